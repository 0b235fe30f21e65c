"""The leading eigenvectors of a sparse A_s, from one run of Arnoldi's method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dqjax.solvers.krylov.arnoldi import Arnoldi, extended, restarted, ritz_pairs
from dqjax.solvers.krylov.search import Search
from dqjax.solvers.krylov.transforms import Transform
from dqjax.solvers.linear.gmres import basis_size, project_out
from dqjax.solvers.rules.rows import length, partner, spanned
from dqjax.solvers.rules.starts import probe_row
from dqjax.solvers.sparse.exclusion import Disc, Plane, Polynomial, Vector, shortfall

# The basis has this many vectors, and so many more for each eigenvalue.
_BASIS, _EACH = 16, 4
# A long run has a crowd of eigenvalues to part. Its basis grows with it, up to this many times.
_GROWTH_STEPS, _MOST_GROWTH = 96, 3
# The residual to reach in any dtype: the nearer the eigenvalues found, the less can hide by them.
_ACCURACY = 1e-13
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


@dataclass
class _Operator(Transform):
    """A_s, or an inverse with any shift, whose Ritz values count for less outside the disc."""

    plane: Plane
    disc: Disc

    def merit(self, theta: Vector, slack: Vector = 0.0) -> Vector:
        value = self.plane.value(theta)
        return self.target.merit(value) - 2 * self.disc.distance(value)


def leading_vectors(search: Search, disc: Disc) -> Leading | None:
    """None if the run is too slow, or cannot rule out other eigenvalues."""
    matrix, inverse, k = search.matrix, search.inverse, search.k
    plane, product = Plane.of(inverse), matrix.standard if inverse is None else inverse.solve
    start = probe_row(matrix.ring, matrix.n, np.float64, seed=int(search.seed))
    operator = _Operator(product, search.target, start[None][:0], start, 1, plane, disc)
    largest = min(basis_size(len(start), _MOST_GROWTH * _BASIS), len(start) // 2 - _EACH * k)
    state = Arnoldi.of(start, _BASIS + _EACH * k)
    dropped, log_lead = np.zeros(0, complex), 0.0
    least, mark, due, looked = math.inf, math.inf, _SPELL, 0
    while state.steps + (m := len(state.images)) <= search.target.request.max_products:
        for j in range(state.size, m):
            state = extended(operator, state)
            if not _DWARFED * abs(state.images[j, j]) < (added := state.images[j, j + 1].real):
                return None
            log_lead -= math.log(added)
        pairs, steps = ritz_pairs(operator, state), int(state.steps)
        residual = pairs.residual / (min(_ACCURACY, search.accuracy) * plane.scale(pairs.value))
        ritz = _Ritz(pairs.value, operator.merit(pairs.value), residual, pairs.coefficients.T)
        if not np.isfinite(ritz.residual[:k]).all():
            return None
        left = _EVIDENCE + math.log(max(1, ritz.residual[:k].max()))
        ready = left == _EVIDENCE and steps >= _LATER * looked
        if ready and (taken := _taken(search, plane, ritz, state.basis[:m], steps)):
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
            mark, due = least, 2 * steps + m
        wanted = min(_BASIS * steps // _GROWTH_STEPS, largest) + _EACH * k
        state, dropped = (
            restarted(state, pairs, max(m, wanted)),
            np.append(dropped, ritz.theta[m // 2 :]),
        )
    return None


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
