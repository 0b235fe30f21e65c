"""The Laplacian of a graph."""

from __future__ import annotations

import math
from typing import Any, Literal, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import broadcast_to, concatenate
from dqjax.algebra.dual import Dual, convert
from dqjax.graphs.graph import Graph, arc_gains, batch_shape
from dqjax.graphs.numpy_arcs import check_graph
from dqjax.graphs.routes import each_graph
from dqjax.operators.indices import at_nodes
from dqjax.operators.protocol import require_dense
from dqjax.operators.sparse import SparseMatrix, scatter_dense
from dqjax.runtime.backend import scatter_add, xp
from dqjax.runtime.batches.devices import each_member
from dqjax.runtime.direct import direct
from dqjax.runtime.promotion import fused, lenient
from dqjax.runtime.records import is_concrete, updated


@overload
def laplacian(
    graph: Graph,
    *,
    sparse: Literal[False] = False,
    directed: bool = True,
    normalization: str | None = None,
) -> Dual: ...
@overload
def laplacian(
    graph: Graph, *, sparse: Literal[True], directed: bool = True, normalization: str | None = None
) -> SparseMatrix: ...
@overload
def laplacian(
    graph: Graph, *, sparse: bool, directed: bool = True, normalization: str | None = None
) -> Dual | SparseMatrix: ...
@lenient
def laplacian(
    graph: Graph, *, sparse: bool = False, directed: bool = True, normalization: str | None = None
) -> Dual | SparseMatrix:
    """D - A, where A holds the arc weights and D the out-degrees, both times the gains.

    Args:
        graph: one graph, or a batch. Repeated arcs add up.
        sparse: return a `SparseMatrix`, whose memory is in proportion to the arcs.
        directed: if false, add the arc (j, i) with the conjugate weight for each arc (i, j), which
            makes the result Hermitian.
        normalization: "sym" for D^(-1/2) (D - A) D^(-1/2), or "rw" for D⁻¹ (D - A). The inverse of
            a degree of 0 counts as 0, so that node's row stays zero.

    Returns:
        Matrices (..., n, n) of the weights' type. The weights' signs count as stored, so call
        `align_signs` first if the spectrum is to describe poses.

    >>> laplacian(Graph(2, [0], [1], [1.0], gain=[3.0])).standard.tolist()
    [[3.0, -3.0], [0.0, 0.0]]
    """
    check_graph(graph)
    if normalization not in (None, "sym", "rw"):
        raise ValueError(f"normalization must be None, 'sym' or 'rw', got {normalization!r}")
    n, graph = graph.num_nodes, updated(graph, information=None, node_mask=None)
    if sparse:
        # Indices that stay known let SparseMatrix pick a fast layout.
        known = is_concrete((graph.source, graph.target))
        places = _positions(np, graph, directed) if known else _traced_positions(graph, directed)
        return SparseMatrix(n, *places, _entries(graph, directed, normalization))
    require_dense(n, type(graph.weight), graph.weight.dtype, math.prod(batch_shape(graph)))
    return _dense(graph, directed, normalization)


def _positions(library: Any, graph: Graph, directed: bool) -> tuple[Array, Array]:
    """The rows and columns of the entries: the diagonal, the arcs, and perhaps their reverses."""
    source, target = library.broadcast_arrays(graph.source, graph.target)
    nodes = library.arange(graph.num_nodes, dtype=source.dtype)
    nodes = library.broadcast_to(nodes, (*source.shape[:-1], len(nodes)))
    row = library.concatenate([nodes, source] + [target] * (not directed), axis=-1)
    return row, library.concatenate([nodes, target] + [source] * (not directed), axis=-1)


@fused(1)
def _traced_positions(graph: Graph, directed: bool) -> tuple[Array, Array]:
    def one(source: Array, target: Array) -> tuple[Array, Array]:
        return _positions(jnp, updated(graph, source=source, target=target), directed)

    return each_member(one, (graph.source, graph.target), [1, 1])


@direct(1, 2)
def _entries(graph: Graph, directed: bool, normalization: str | None) -> Dual:
    def one(graph: Graph) -> Dual:
        n, gain, (row, column) = graph.num_nodes, arc_gains(graph), _positions(xp, graph, directed)
        arcs = graph.weight.map_parts(lambda part: part * graph.weight.ring.spread(-gain))
        pieces = [arcs] if directed else [arcs, arcs.conj()]
        degrees = scatter_add((n,), (row[..., n:],), xp.concatenate([gain] * len(pieces), -1))
        pieces.insert(0, convert(degrees, type(arcs)))
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in pieces))
        entries = concatenate([broadcast_to(x, (*batch, x.shape[-1])) for x in pieces], -1)
        if normalization is None:
            return entries
        factors = entries.ring.spread(_factors(degrees, row, column, normalization))
        return entries.map_parts(lambda part: part * factors)

    return each_graph(one, graph)


def _factors(degrees: Array, row: Array, column: Array, normalization: str) -> Array:
    """What normalises each entry. It has a finite derivative at a degree of 0."""
    safe = xp.where(degrees == 0, 1, degrees)
    inverse = xp.where(degrees == 0, 0, 1 / (xp.sqrt(safe) if normalization == "sym" else safe))
    return at_nodes(inverse, row) * (at_nodes(inverse, column) if normalization == "sym" else 1)


@direct(1, 2)
def _dense(graph: Graph, directed: bool, normalization: str | None) -> Dual:
    def one(graph: Graph) -> Dual:
        row, column = _positions(xp, graph, directed)
        return scatter_dense(graph.num_nodes, row, column, _entries(graph, directed, normalization))

    return each_graph(one, graph)
