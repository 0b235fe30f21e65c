"""Which nodes of a graph are joined, computed on the host."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dqjax.graphs.graph import Graph

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SHOWN = 5  # components in a description, and ids in each
_TRAJECTORY = 0.8  # the share of its nodes that are joined to the next; sessions leave gaps


def adjacency(n: int, source: np.ndarray, target: np.ndarray) -> csr_array:
    """The SciPy sparse matrix that counts the arcs from row to column."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(source)), (source, target)), shape=(n, n))


def component_labels(n: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Labels 0, 1, … in order of each component's first node; directions are ignored."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(adjacency(n, source, target), directed=False)[1]


def first_nodes(labels: np.ndarray) -> np.ndarray:
    """The first node of each component."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(labels), prepend=-1))


def odometry_arcs(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Flags on the first arc between each node and the next, if the graph is a trajectory."""
    steps = np.flatnonzero(np.abs(source - target) == 1)
    first = np.unique(np.minimum(source, target)[steps], return_index=True)[1]
    flags = np.zeros(len(source), bool)
    flags[steps[first]] = len(first) >= _TRAJECTORY * (len(np.union1d(source, target)) - 1)
    return flags


def components(graph: Graph) -> np.ndarray:
    """The component of each node of one graph. Arcs of gain 0 are absent. Not under jit."""
    present = np.ones(graph.num_arcs, bool) if graph.gain is None else np.asarray(graph.gain) != 0
    source, target = np.asarray(graph.source), np.asarray(graph.target)
    if max(present.ndim, source.ndim, target.ndim) > 1:
        raise ValueError("components takes one graph, got a batch")
    return component_labels(graph.num_nodes, source[present], target[present])


def describe_components(graph: Graph) -> str:
    """The components by node id, largest first, as in "2 components: {0, 1, 2}, {7, 9}"."""
    labels, ids = components(graph), graph.node_ids
    sizes = np.bincount(labels)
    parts = []
    for label in np.argsort(-sizes, kind="stable")[:_SHOWN]:
        members = ids[labels == label]
        listed = ", ".join(map(str, members[:_SHOWN]))
        abridged = f"{{{listed}, …, {members[-1]}}} ({len(members)} nodes)"
        whole = f"{{{', '.join(map(str, members[: _SHOWN + 1]))}}}"
        parts.append(abridged if len(members) > _SHOWN + 1 else whole)
    rest = f" and {len(sizes) - _SHOWN} more" if len(sizes) > _SHOWN else ""
    return f"{len(sizes)} component{'s' * (len(sizes) > 1)}: {', '.join(parts)}{rest}"
