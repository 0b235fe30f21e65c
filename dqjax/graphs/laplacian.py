"""The Laplacian of a graph."""

from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np

from dqjax.algebra.arrays import broadcast_to, concatenate
from dqjax.algebra.dual import Dual, convert
from dqjax.algebra.promotion import lenient
from dqjax.algebra.records import is_concrete
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.operators.sparse import SparseMatrix, scatter_dense


@overload
def laplacian(graph: Graph, *, sparse: Literal[False] = False, directed: bool = True) -> Dual: ...
@overload
def laplacian(graph: Graph, *, sparse: Literal[True], directed: bool = True) -> SparseMatrix: ...
@overload
def laplacian(graph: Graph, *, sparse: bool, directed: bool = True) -> Dual | SparseMatrix: ...
@lenient
def laplacian(graph: Graph, *, sparse: bool = False, directed: bool = True) -> Dual | SparseMatrix:
    """D - A, where A holds the arc weights and D the out-degrees, both times the gains.

    Repeated arcs add up. ``directed=False`` adds the arc (j, i) with the conjugate weight
    for each arc (i, j), which makes the result Hermitian. The result is a dense (..., n, n)
    array of the weights' type, or with ``sparse=True`` a `SparseMatrix`.
    """
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")
    n = graph.num_nodes
    xp: Any = np if is_concrete((graph.source, graph.target)) else jnp
    # Indices that stay known let SparseMatrix pick a fast layout.
    source, target = xp.broadcast_arrays(graph.source, graph.target)
    nodes = xp.broadcast_to(xp.arange(n, dtype=source.dtype), (*source.shape[:-1], n))
    row = xp.concatenate([nodes, source] + [target] * (not directed), axis=-1)
    column = xp.concatenate([nodes, target] + [source] * (not directed), axis=-1)
    entries = _entries(graph, row, directed)
    if sparse:
        return SparseMatrix(n, row, column, entries)
    return scatter_dense(n, row, column, entries)


@partial(jax.jit, static_argnums=2)
@lenient
def _entries(graph: Graph, row: jax.Array, directed: bool) -> Dual:
    n, gain = graph.num_nodes, arc_gains(graph)
    arcs = graph.weight * -gain
    if not directed:
        arcs, gain = concatenate([arcs, arcs.conj()], -1), jnp.concatenate([gain, gain], -1)
    count = partial(jax.ops.segment_sum, num_segments=n)
    degree = jnp.vectorize(count, signature="(m),(m)->(n)")(gain, row[..., n:])
    batch = jnp.broadcast_shapes(degree.shape[:-1], arcs.shape[:-1])
    parts = convert(degree, type(arcs)), arcs
    return concatenate([broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)
