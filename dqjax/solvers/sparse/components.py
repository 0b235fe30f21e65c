"""The strongly connected components of a sparse matrix, and vectors carried between them."""

from __future__ import annotations

from graphlib import TopologicalSorter
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.entries import Listed, is_filled
from dqjax.runtime.backend import xp
from dqjax.runtime.factorizations import Factors
from dqjax.solvers.dense.limits import SMALL
from dqjax.solvers.linear.correction import shifted
from dqjax.solvers.linear.gmres import Map, gmres
from dqjax.solvers.rules.adjoint import Sparse, rows_of
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.rows import Parts, length, times, width
from dqjax.solvers.sparse.factors import factor_cost, factorise

# By this much a vector may grow in one solve, far enough from overflow for its squares.
_LARGEST = 1e100
_FEW_ROWS = 24  # which take less time to solve with than SuperLU does to set up
_NEAR = 3  # so many arcs are followed at once, before a search is set up
_STEPS = 2000  # of a solve with a block whose factors would cost more


class Arcs(NamedTuple):
    """Among so many components. An arc may repeat."""

    size: int
    source: np.ndarray
    target: np.ndarray

    def matrix(self) -> Sparse:
        from scipy.sparse import csr_array

        order = np.argsort(self.source, kind="stable")
        starts = np.searchsorted(self.source[order], np.arange(self.size + 1)).astype(np.int32)
        target = self.target[order].astype(np.int32)
        return csr_array((np.ones(len(order)), target, starts), (self.size,) * 2)

    def beyond(self, starts: Array) -> np.ndarray:
        """Marks what can be reached from any of the starts along one arc or more."""
        from scipy.sparse.csgraph import breadth_first_order

        reached, root = np.zeros(self.size + 1, bool), self.size
        reached[starts] = True
        first, reached[starts] = self.target[reached[self.source]], False
        for _ in range(_NEAR):
            reached[first] = True
            first = self.target[reached[self.source] & ~reached[self.target]]
        if len(first):
            source, target = (
                np.append(self.source, [root] * len(first)),
                np.append(self.target, first),
            )
            graph = Arcs(root + 1, source, target).matrix()
            reached[breadth_first_order(graph, root, return_predecessors=False)] = True
        return reached[:root]


class Components(NamedTuple):
    """Arcs between components lead from a higher label to a lower one."""

    label: Array  # of each node
    size: Array
    arcs: Arcs  # between components, in either part
    standard_arcs: Arcs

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

        def between(arcs: Array) -> Arcs:
            return Arcs(count, label[row[arcs]], label[column[arcs]])

        if np.any(label[row] < label[column]):  # SciPy finds this order, but promises none
            later = dict(enumerate(between(apart).matrix().tolil().rows))
            label = np.argsort(list(TopologicalSorter(later).static_order()))[label]
        standard = is_filled(data.from_parts(data.standard, data.standard))
        return cls(label, xp.bincount(label), between(apart), between(apart & standard))


class _Stretch(NamedTuple):
    """Rows that are solved for together."""

    rows: Array
    standard: Map  # their entries of a product
    dual: Map
    square: Sparse  # their diagonal block, which is dense if it is small


class Extension:
    """The eigenvectors of the whole matrix, from those of one block.

    They live on the nodes that reach the block. Their entries can span more than the range of a
    float, so they are found a stretch at a time, and what is known is scaled down in between.
    """

    def __init__(self, matrix: Stored, components: Components, block: Array) -> None:
        label, (count, source, target) = components.label, components.arcs
        nodes = xp.flatnonzero(Arcs(count, target, source).beyond(block)[label])
        self._matrix, self._components = matrix, components
        self._own = rows_of(xp.flatnonzero(label == block), width(matrix.ring))
        self._nodes = nodes[np.argsort(-label[nodes], kind="stable")]
        self._slices: dict[tuple[int, int], _Stretch] = {}

    def _slice(self, start: int, stop: int) -> _Stretch:
        if (start, stop) not in self._slices:
            rows = rows_of(self._nodes[start:stop], width(self._matrix.ring))
            standard, dual = self._matrix.parts.map(itemgetter(rows))
            square: Sparse = standard[:, rows]
            square = square.toarray() if len(rows) <= _FEW_ROWS else square
            self._slices[start, stop] = _Stretch(rows, standard.__matmul__, dual.__matmul__, square)
        return self._slices[start, stop]

    def vector(self, own: Parts, value: Parts) -> Parts:
        """For a pair of the block whose value has a complex λ_s."""
        ring, components = self._matrix.ring, self._components
        x = xp.zeros((2, self._matrix.n * width(ring)), complex)
        x[:, self._own] = own
        stretches = [(0, len(self._nodes))] if len(self._nodes) else []
        while stretches:
            start, stop = stretches.pop()
            labels = components.label[self._nodes[start:stop]]
            cuts = start + 1 + (labels[1:] != labels[:-1]).nonzero()[0]
            large = bool(components.size[labels].max() > SMALL)
            if not (large and len(cuts)):
                rows, standard, dual, square = self._slice(start, stop)
                solve = _solver(square, value.standard[0], large)
                entries = solve(-standard(x[0]))
                if np.abs(entries).max() <= _LARGEST or not len(cuts):
                    x[0, rows] = entries
                    x /= np.abs(x[0]).max()
                    turned = times(ring, x[0, rows], value.dual)
                    x[1, rows] = solve(turned - dual(x[0]) - standard(x[1]))
                    if not np.isfinite(x[:, rows]).all():
                        break
                    continue
            middle = int(cuts[len(cuts) // 2])
            stretches += [(start, middle), (middle, stop)]
        return Parts(*x)


def _solver(standard: Sparse, t: Array, large: bool) -> Map:
    if isinstance(standard, np.ndarray):
        return Factors.of(shifted(xp.asarray(standard), t)).solve
    if not large or factor_cost(standard) <= _STEPS:
        return factorise(standard, t, ordered=not large).solve

    def solve(b: Array) -> Array:
        size = length(b) or 1
        return gmres(lambda z: standard @ z - t * z, lambda z: z, b / size, 1e-14, _STEPS).x * size

    return solve
