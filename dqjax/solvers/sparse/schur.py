"""The leading eigenvectors of a sparse A_s, from one run of Stewart's Krylov–Schur method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqjax.solvers.krylov.search import Search
from dqjax.solvers.linear.gmres import basis_size, project_out
from dqjax.solvers.rules.rows import length, partner, spanned, width
from dqjax.solvers.rules.starts import probe_row
from dqjax.solvers.sparse.adjoint import standard_of
from dqjax.solvers.sparse.bases import Basis, Vector
from dqjax.solvers.sparse.exclusion import Disc, Plane, Polynomial, shortfall

# A restart keeps this many vectors and adds this many. It keeps so many more for each eigenvalue.
_KEPT, _ADDED, _EACH = 6, 10, 2
# A long run has a crowd of eigenvalues to part. Its basis grows with it, up to this many times.
_GROWTH_STEPS, _MOST_GROWTH = 96, 4
# The residual to reach in any dtype: the nearer the eigenvalues found, the less can hide by them.
_ACCURACY, _ROUGH = 1e-13, 1e-4
# A product that adds less than this share of itself has lost too many digits, as beside a shift.
_DWARFED = 1e-5
# Merits within this many times their accuracy are taken together. Others are ruled out within the
# second, or halfway to the next, which bounds the condition that the pairs may have.
_TIED, _CLEAR = 16, 4000
# A vector with less than this beyond those before it is one of them again.
_NEW = 1e-5
# After so many steps, a run must gain this many e-folds whenever its length doubles. The evidence
# that it missed nothing counts for no more than the last.
_SPELL, _PACE, _EVIDENCE = 100, 2, 30
_LATER = 1.1  # times the steps, between looks at the evidence: each costs their square
_LONG = 2000  # rows, from which a solve takes longer than a restart
_COLUMNS = 1024  # of the basis, which a restart combines while they are in the cache


class Leading(NamedTuple):
    """Unit eigenvectors for the first k eigenvalues and any that tie. A copy may be missing."""

    vectors: Vector
    rows: Vector  # orthonormal, with the same span over the ring
    margin: float  # no other eigenvalue comes within this of their merits
    steps: int


class _Ritz(NamedTuple):
    """Best first."""

    theta: Vector
    rank: Vector
    residual: Vector  # over the accuracy
    weights: Vector


def leading_vectors(
    search: Search, disc: Disc, halfway: Callable[[Vector, int], object]
) -> Leading | None:
    """None if the run is too slow, or cannot rule out other eigenvalues.

    Once the first eigenvalue is roughly known, ``halfway`` is told of it and of the steps so far.
    """
    matrix, inverse, k = search.matrix, search.inverse, search.k
    plane = Plane.of(inverse)
    dimension = matrix.n * width(matrix.ring)
    largest = min(basis_size(dimension, _MOST_GROWTH), (dimension // 2 - 3 * k) / (_KEPT + _ADDED))

    def sizes(steps: float) -> tuple[int, int]:
        growth = max(1, min(steps / _GROWTH_STEPS, largest))
        keep = int(growth * _KEPT) + _EACH * k
        eager = search.target.which == "near" and dimension > _LONG and growth == 1 and steps > 0
        return keep, keep + (int(growth * _ADDED) + k) // (1 + eager)

    operator = standard_of(matrix) if inverse is None else inverse.solve
    basis, keep = Basis(operator, max(sizes(0)[1], sizes(math.inf)[1]), dimension), 0
    basis.rows[0] = probe_row(matrix.ring, matrix.n, np.float64, seed=int(search.seed))
    dropped, log_lead, steps = np.zeros(0, complex), 0.0, 0
    least, mark, due, told, looked = math.inf, math.inf, _SPELL, False, 0
    while steps + (size := sizes(steps)[1]) <= search.target.request.max_products:
        first, keep = keep, sizes(steps)[0]
        for j in range(first, size):
            added = basis.extend(j)
            if not _DWARFED * abs(basis.images[j, j]) < added < math.inf:
                return None
            log_lead, steps = log_lead - math.log(added), steps + 1
        if (restart := _restarted(search, plane, disc, basis, size, keep)) is None:
            return None
        ritz, dropped = restart[0], np.append(dropped, restart[1])
        if not told and (told := ritz.residual[0] * _ACCURACY <= _ROUGH):
            halfway(plane.value(ritz.theta[0]), steps)
        left = _EVIDENCE + math.log(max(1, ritz.residual[:k].max()))
        ready = left == _EVIDENCE and steps >= _LATER * looked
        if ready and (taken := _taken(search, plane, ritz, basis.rows[:keep], steps)):
            (leading, count), looked = taken, steps
            p = Polynomial(ritz.theta[:count], np.append(ritz.theta[count:], dropped), log_lead)
            bar = ritz.rank[count - 1] - leading.margin
            left = min(left, shortfall(p, plane, disc, search, bar))
            if left <= 0:
                return leading
        least = min(least, left)
        if steps >= due:
            if not least <= mark - _PACE:
                return None
            mark, due = least, 2 * steps + size
    return None


def _restarted(
    search: Search, plane: Plane, disc: Disc, basis: Basis, size: int, keep: int
) -> tuple[_Ritz, Vector] | None:
    """Shrink a full basis to its best Schur vectors. Gives their pairs, and the values dropped."""
    from scipy.linalg.lapack import zgees, zgeev, ztrsen

    def rank(theta: Vector) -> Vector:
        value = plane.value(theta)
        return search.target.merit(value) - 2 * disc.distance(value)

    T, _, theta, Z, _, failed = zgees(bool, basis.images[:size, :size].T)
    if failed:
        return None
    T, Z, theta, *_ = ztrsen(np.argsort(np.argsort(-rank(theta))) < keep, T, Z, "N")
    T, last = T[:keep, :keep], basis.images[size - 1, size] * Z[-1, :keep]
    for start in range(0, basis.rows.shape[1], _COLUMNS):
        columns = basis.rows[:size, start : start + _COLUMNS]
        columns[:keep] = Z[:, :keep].T @ columns
    basis.rows[keep] = basis.rows[size]
    basis.images[:] = 0
    basis.images[:keep, :keep], basis.images[:keep, keep] = T.T, last

    kept, _, weights, _ = zgeev(T, False)
    residual = np.abs(last @ weights) / (min(_ACCURACY, search.accuracy) * plane.scale(kept))
    ranks = rank(kept)
    order = np.argsort(-ranks)
    return _Ritz(kept[order], ranks[order], residual[order], weights.T[order]), theta[keep:]


def _taken(
    search: Search, plane: Plane, ritz: _Ritz, basis: Vector, steps: int
) -> tuple[Leading, int] | None:
    """The vectors of the leading Ritz values and the number of those, once all have converged.

    A class and its conjugate are two Ritz values. They give one vector, or two if it is repeated.
    """
    ring, value = search.matrix.ring, plane.value(ritz.theta)
    lower = (value.imag < 0) & bool(ring.tail)
    value = np.where(lower, value.conj(), value)
    error = search.eps * np.maximum(1, np.abs(value))
    vectors, rows = basis[:0], basis[:0]
    places: list[int] = []
    for i, residual in enumerate(ritz.residual):
        gap = ritz.rank[i - 1] - ritz.rank[i]
        if len(vectors) >= search.k and gap > _TIED * error[i - 1]:
            return Leading(vectors, rows, min(gap / 2, _CLEAR * error[i - 1]), steps), i
        if not residual <= 1:
            return None
        z = ritz.weights[i] @ basis
        z = partner(z) if lower[i] else z
        rest = project_out(rows, z)[0]
        if length(rest) > _NEW:
            rest = project_out(rows, rest)[0]
            z = project_out(vectors[np.abs(value[places] - value[i]) <= _TIED * error[i]], z)[0]
            vectors, places = np.concatenate([vectors, [z / length(z)]]), [*places, i]
            rows = np.concatenate([rows, spanned(ring, rest / length(rest))])
    return None
