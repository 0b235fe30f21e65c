"""Sparse positive definite systems on the host, with a few unknowns for each node of a graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dqjax.graphs.forest import Forest
from dqjax.graphs.numpy_arcs import Arcs

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array
    from scipy.sparse.linalg import SuperLU

Solve = Callable[[np.ndarray], np.ndarray]

_CHEAP_SEPARATOR = 700  # unknowns in a dense block that is quicker to factorise than to avoid
_LEAST_DAMPING = 1e-15  # a few roundings of the diagonal
_ROUGH = 1e-3  # a relative residual that is enough for the direction of a step


def difference(arcs: Arcs, blocks: np.ndarray, scale: np.ndarray) -> csr_array:
    """The sparse map from node values y to scale (y_j - block y_i) on each arc (i, j).

    ``blocks`` has shape (m, b, b), and ``scale`` (m,) or (m, b).
    """
    from scipy.sparse import csr_array

    m, b, _ = blocks.shape
    # Entries that are zero on every arc are left out; column b stands for the target's term.
    row, column = np.nonzero(np.column_stack([blocks.any(0), np.ones(b, bool)]))
    of_target = column == b
    column = np.where(of_target, row, column)
    data = -blocks[:, row, column]
    data[:, of_target] = 1
    data *= scale[:, row] if scale.ndim == 2 else scale[:, None]
    ends = np.column_stack([arcs.source, arcs.target]).astype(np.int64)
    columns = (b * ends)[:, of_target.astype(int)] + column
    starts = np.append(0, np.cumsum(np.tile(np.bincount(row), m)))
    return csr_array((data.ravel(), columns.ravel(), starts), shape=(m * b, arcs.n * b))


class Systems:
    """Solves normal equations DᴴD y = rhs for `difference` maps D of one graph.

    Graphs that lie in space have small separators, and their systems are factorised. A graph
    that joins nodes at random would fill its factors, but conjugate gradients suit it. They get
    as much work as a factorisation would take, and a factorisation follows if that runs out.

    ``held`` lists the nodes that do not move, by default the forest's roots.
    """

    def __init__(self, arcs: Arcs, forest: Forest, held: np.ndarray | None = None) -> None:
        self.source, self.target = arcs.source, arcs.target
        self.n, self.held = arcs.n, forest.roots if held is None else held
        # A level of the search separates the graph, and so does one node from each cycle.
        cycles = len(arcs) - arcs.n + len(forest.roots)
        self.separator = min(int(np.bincount(forest.depth).max()), cycles)
        self.order: np.ndarray | None = None  # from the first factorisation with b = 1

    def solver(
        self,
        D: csr_array,
        *,
        anchored: bool = True,
        damping: float = _LEAST_DAMPING,
        tol: float = _ROUGH,
    ) -> Solve:
        """The map rhs -> y, on arrays (n b, k). ``anchored`` holds y at 0 on the held nodes.

        ``damping`` enlarges the diagonal by that fraction, which keeps the pivots positive.
        ``tol`` is the relative residual that is enough for conjugate gradients.
        """
        b, nodes = D.shape[1] // self.n, self._nodes(anchored)
        columns = D[:, _unknowns(nodes, b)]
        matrix = (columns.T.conj(copy=False).tocsr() @ columns).tocsc()
        return self._solver(matrix, nodes, b, anchored, damping, tol)

    def block_solver(self, blocks: np.ndarray, stiffness: np.ndarray, damping: float) -> Solve:
        """`solver` for DᵀKD, where D is the `difference` of the blocks and K has ``stiffness``.

        Both have shape (m, b, b). Full blocks add up several times faster than single entries.
        """
        from scipy.sparse import bsr_array, csr_array

        b, nodes = blocks.shape[-1], self._nodes(anchored=True)
        place = np.full(self.n, -1)
        place[nodes] = np.arange(k := len(nodes))
        i, j = place[self.source], place[self.target]
        row, column, across = np.r_[i, i, j, j], np.r_[i, j, i, j], -stiffness @ blocks
        terms = np.concatenate([-blocks.mT @ across, across.mT, across, stiffness])
        free = np.flatnonzero((row >= 0) & (column >= 0))
        keys, slot = np.unique(row[free] * k + column[free], return_inverse=True)
        sums = csr_array((np.ones(len(free)), (slot, free)), (len(keys), len(terms)))
        data = (sums @ terms.reshape(-1, b * b)).reshape(-1, b, b)
        starts = np.searchsorted(keys, np.arange(k + 1) * k)
        matrix = bsr_array((data, keys % max(k, 1), starts), shape=(k * b, k * b)).tocsr().T
        return self._solver(matrix, nodes, b, True, damping, _ROUGH)

    def _nodes(self, anchored: bool) -> np.ndarray:
        """Those that move, in the order of elimination once that is known."""
        nodes = np.arange(self.n) if self.order is None else self.order
        return nodes[~np.isin(nodes, self.held)] if anchored else nodes

    def _solver(
        self,
        matrix: csc_array,
        nodes: np.ndarray,
        b: int,
        anchored: bool,
        damping: float,
        tol: float,
    ) -> Solve:
        free = _unknowns(nodes, b)
        diagonal = matrix.diagonal().real
        matrix.setdiag(np.where(diagonal > 0, diagonal * (1 + damping), 1))
        ordered = self.order is not None
        dense = b * self.separator
        steps = dense**3 // max(matrix.nnz, 1) if dense > _CHEAP_SEPARATOR else 0
        factors = None if steps else factorise(matrix, ordered)
        if factors is not None and b == 1 and anchored and not ordered:
            self.order = np.append(nodes[np.argsort(factors.perm_c)], self.held)

        def solve(rhs: np.ndarray) -> np.ndarray:
            nonlocal factors, steps
            y = np.zeros_like(rhs)
            if factors is None:
                y[free], taken = _conjugate_gradients(matrix, rhs[free], tol, steps)
                steps -= taken
                if steps > 0:
                    return y
                factors = factorise(matrix, ordered)
            y[free] = factors.solve(rhs[free])
            return y

        return solve


def _unknowns(nodes: np.ndarray, b: int) -> np.ndarray:
    return (b * nodes[:, None] + np.arange(b)).ravel()


def factorise(matrix: csc_array, ordered: bool) -> SuperLU:
    """Factors of a Hermitian matrix with the pivots on its diagonal, as Cholesky takes them."""
    from scipy.sparse.linalg import splu

    ordering = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    return splu(
        matrix,
        ordering,
        diag_pivot_thresh=0,
        relax=4,
        panel_size=4,
        options={"SymmetricMode": True},
    )


def _conjugate_gradients(
    matrix: csc_array, rhs: np.ndarray, tol: float, limit: int
) -> tuple[np.ndarray, int]:
    """The solution and the number of steps, with the diagonal as preconditioner."""
    diagonal = matrix.diagonal().real[:, None]
    y, residual, direction = np.zeros_like(rhs), rhs.copy(), rhs / diagonal
    first = size = (residual.conj() * direction).real.sum()
    for step in range(limit):
        if not size > tol**2 * first:
            return y, step
        image = matrix @ direction
        length = size / (direction.conj() * image).real.sum()
        y += length * direction
        residual -= length * image
        scaled = residual / diagonal
        size, previous = (residual.conj() * scaled).real.sum(), size
        direction = scaled + size / previous * direction
    return y, limit
