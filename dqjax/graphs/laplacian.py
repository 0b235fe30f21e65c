"""The Laplacian of a graph."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from dqjax.algebra.arrays import broadcast_to, concatenate
from dqjax.algebra.dual import convert
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.operators.sparse import SparseMatrix, scatter_dense


def laplacian(graph: Graph, *, sparse: bool = False, directed: bool = True) -> Any:
    """D - A, where A holds the arc weights and D the out-degrees, both times the gains.

    Repeated arcs add up. ``directed=False`` adds the arc (j, i) with the conjugate weight
    for each arc (i, j), which makes the result Hermitian. The result is a dense (..., n, n)
    array of the weights' type, or with ``sparse=True`` a `SparseMatrix`.
    """
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")
    n = graph.num_nodes
    with jax.ensure_compile_time_eval():  # known indices let SparseMatrix pick a fast layout
        source, target = jnp.broadcast_arrays(graph.source, graph.target)
        nodes = jnp.broadcast_to(jnp.arange(n, dtype=source.dtype), (*source.shape[:-1], n))
        row = jnp.concatenate([nodes, source] + [target] * (not directed), axis=-1)
        column = jnp.concatenate([nodes, target] + [source] * (not directed), axis=-1)
    entries = _entries(graph.weight, arc_gains(graph), row, n, directed)
    if sparse:
        return SparseMatrix(n, row, column, entries)
    return scatter_dense(n, row, column, entries)


@partial(jax.jit, static_argnums=(3, 4))
def _entries(weight: Any, gain: jax.Array, row: jax.Array, n: int, directed: bool) -> Any:
    arcs = weight * -gain
    if not directed:
        arcs, gain = concatenate([arcs, arcs.conj()], -1), jnp.concatenate([gain, gain], -1)
    count = partial(jax.ops.segment_sum, num_segments=n)
    degree = jnp.vectorize(count, signature="(m),(m)->(n)")(gain, row[..., n:])
    batch = jnp.broadcast_shapes(degree.shape[:-1], arcs.shape[:-1])
    parts = convert(degree, type(arcs)), arcs
    return concatenate([broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1)
