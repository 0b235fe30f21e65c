"""The strongly connected components of a sparse matrix, and vectors carried between them."""

from __future__ import annotations

from graphlib import TopologicalSorter
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.host import Listed, is_filled
from dqjax.runtime.backend import xp
from dqjax.solvers.dense.spectrum import SMALL
from dqjax.solvers.linear.gmres import Map, gmres
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.rows import Parts, length, times, width
from dqjax.solvers.sparse.adjoint import Sparse, rows_of
from dqjax.solvers.sparse.factors import factor_cost, factorise

_LARGEST = (
    1e100  # by which a vector may grow in one solve, far enough from overflow for its squares
)
_STEPS = 2000  # of a solve with a block whose factors would cost more


class Components(NamedTuple):
    """Arcs between components lead from a higher label to a lower one."""

    label: Array  # of each node
    size: Array
    arcs: Sparse  # between components, in either part
    standard_arcs: Sparse

    @classmethod
    def of(cls, n: int, entries: Listed) -> Components | None:
        """None for a matrix that is all one component."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        row, column, data = entries
        starts = np.searchsorted(row, np.arange(n + 1)).astype(np.int32)
        pattern = csr_array((xp.ones(len(row)), column.astype(np.int32), starts), (n, n))
        count, label = connected_components(pattern, connection="strong")
        if count == 1:
            return None
        apart = label[row] != label[column]

        def between(arcs: Array) -> Sparse:
            return csr_array(
                (xp.ones(arcs.sum()), (label[row[arcs]], label[column[arcs]])), (count, count)
            )

        if np.any(label[row] < label[column]):  # SciPy finds this order, but promises none
            later = dict(enumerate(between(apart).tolil().rows))
            label = np.argsort(list(TopologicalSorter(later).static_order()))[label]
        standard = is_filled(data.from_parts(data.standard, data.standard))
        return cls(label, xp.bincount(label), between(apart), between(apart & standard))


def beyond(arcs: Sparse, starts: Array) -> Array:
    """Marks what can be reached from any of the starts along one arc or more."""
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.csgraph import breadth_first_order

    count, first = arcs.shape[0], np.unique(arcs[starts].indices)
    graph = vstack(
        [arcs, csr_array((xp.ones(len(first)), first, [0, len(first)]), (1, count))], "csr"
    )
    graph.resize(count + 1, count + 1)
    reached = xp.zeros(count + 1, bool)
    reached[breadth_first_order(graph, count, return_predecessors=False)] = True
    return reached[:count]


def extended(
    matrix: Stored, components: Components, block: Array, own: Parts, value: Parts
) -> Parts:
    """The eigenvector of the whole matrix, from that of a block. Its value has a complex λ_s.

    It lives on the nodes that reach the block. Their entries can span more than the range of a
    float, so they are found a stretch at a time, and what is known is scaled down in between.
    """
    ring, step, label, t = matrix.ring, width(matrix.ring), components.label, value.standard[0]
    x = xp.zeros((2, matrix.n * step), complex)
    x[:, rows_of(xp.flatnonzero(label == block), step)] = own
    nodes = xp.flatnonzero(beyond(components.arcs.T.tocsr(), xp.array([block]))[label])
    stretches = [nodes[np.argsort(-label[nodes], kind="stable")]] if len(nodes) else []
    while stretches:
        nodes = stretches.pop()
        rows, labels = rows_of(nodes, step), label[nodes]
        starts, large = (
            xp.flatnonzero(np.diff(labels)) + 1,
            bool(components.size[labels].max() > SMALL),
        )
        if not (large and len(starts)):
            standard, dual = matrix.parts.map(itemgetter(rows))
            solve = _solver(standard[:, rows], t, large)
            entries = solve(-(standard @ x[0]))
            if np.abs(entries).max() <= _LARGEST or not len(starts):
                x[0, rows] = entries
                x /= np.abs(x[0]).max()
                x[1, rows] = solve(
                    times(ring, x[0, rows], value.dual) - dual @ x[0] - standard @ x[1]
                )
                if not np.isfinite(x[:, rows]).all():
                    break
                continue
        stretches += xp.split(nodes, [int(starts[len(starts) // 2])])
    return Parts(*x)


def _solver(standard: Sparse, t: Array, large: bool) -> Map:
    if not large or factor_cost(standard) <= _STEPS:
        return factorise(standard, t, ordered=not large).solve

    def solve(b: Array) -> Array:
        size = length(b) or 1
        return gmres(lambda z: standard @ z - t * z, lambda z: z, b / size, 1e-14, _STEPS).x * size

    return solve
