"""Agents that are held still, as a graph without any."""

import numpy as np
from jax import Array

from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.storage import Plain
from dqjax.graphs.graph import Graph, arc_gains, batch_shape, fixed_flags
from dqjax.graphs.routes import each_graph
from dqjax.operators.indices import at_nodes, in_range
from dqjax.runtime.backend import xp
from dqjax.runtime.direct import direct
from dqjax.runtime.records import updated


def checked_fixed(graph: Graph, fixed: Plain) -> Array:
    """Flags (..., n), from such flags or from a list of nodes."""
    flags = fixed_flags(fixed, graph.num_nodes)
    check_broadcast(graph=batch_shape(graph), fixed=flags.shape[:-1])
    return flags


def steering_gains(graph: Graph, fixed: Array | None) -> Array:
    """The gains, with 0 on the arcs along which a fixed agent would steer."""
    gain = arc_gains(graph)
    return gain if fixed is None else xp.where(at_nodes(fixed, graph.source), 0, gain)


@direct()
def grounded(graph: Graph, fixed: Array) -> Graph:
    """The graph in which the first fixed node stands for them all, and the others are padding.

    Its Laplacian has that node's 0, and the eigenvalues of the grounded Laplacian.
    """

    def one(graph: Graph, fixed: Array) -> Graph:
        n, root = graph.num_nodes, xp.argmax(fixed, -1, keepdims=True).astype(np.int32)
        moved = at_nodes(fixed, graph.target) & in_range(graph.source, graph.target, n)
        mask = xp.ones(n, bool) if graph.node_mask is None else graph.node_mask
        leads = (xp.arange(n) == root) & xp.any(mask & fixed, -1, keepdims=True)
        return updated(
            graph,
            target=xp.where(moved, root, graph.target),
            gain=steering_gains(graph, fixed),
            node_mask=(mask & ~fixed) | leads,
        )

    return each_graph(one, updated(graph, information=None), (fixed, 1))


@direct()
def all_leaders(leaders: Array, fixed: Array, node_mask: Array | None) -> Array:
    """The leaders of a `grounded` graph, with the fixed nodes that it took for padding."""
    return leaders | (fixed if node_mask is None else fixed & node_mask)
