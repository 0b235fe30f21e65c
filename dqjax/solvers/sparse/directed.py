"""The leading pairs of a sparse matrix that is not Hermitian, where they are well conditioned.

One run of Arnoldi's method finds the vectors. For each, one solve gives the dual part, and another,
at random, gives the condition and shows that no copy was missed. Any doubt leaves all to the
general Krylov method.

The run also gives evidence that it missed no eigenvalue. The last row of its basis is p(B) z, for
the operator B, the random unit start z and a known polynomial p. If w is a unit left eigenvector
for μ, then |p(μ)| |w* z| ≤ 1. So where p is large, an eigenvalue can lie only if z was nearly
orthogonal to w. This holds for any B, normal or not.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import xp
from dqjax.solvers.krylov.arnoldi import Arnoldi, Progress, Ritz, Transform, arnoldi
from dqjax.solvers.krylov.gmres import ROUGH, basis_size, solve_projected, step_limit
from dqjax.solvers.krylov.subspace import Inverse, Search
from dqjax.solvers.rules.certify import Pairs, code
from dqjax.solvers.rules.ordering import Target, coincide
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    length,
    partner,
    project_out,
    scalar_of,
    spanned,
    times,
    width,
)
from dqjax.solvers.rules.stopping import Sizes
from dqjax.solvers.solution import Status

Vector = Any  # a NumPy array

# A random vector has less than this share of its usual component along a given one, once in a
# million draws.
UNLIKELY = 1e-3
_BOTH = 2.5e-4  # the product of two such shares is below this as rarely
# p vanishes at the eigenvalues that were found, and says nothing within this share of them.
BLIND = 1e-8

# The regions narrow to a point at either end of the real axis, so the samples crowd there.
_QUARTER = np.exp(1j * np.append(np.geomspace(1e-6, 0.2, 36), np.linspace(0.27, np.pi / 2, 16)))
_CIRCLE = np.concatenate([[1, -1], _QUARTER, -_QUARTER, _QUARTER.conj(), -_QUARTER.conj()])
_CLOSE = 16  # roots are also sampled to either side, where the others may move the least value
# The gauge has yet to move the residuals, so they must pass at this share of the tolerance.
_ROOM = 1 / 2
# One random vector finds a length this many times too short once in a hundred tries.
_UNLUCKY = 10
# An LU and its few solves take as long as this many steps, beyond the arithmetic of its fill.
_SET_UP = 80
# The basis has this many vectors, and so many more for each eigenvalue.
_FIRST_BASIS, _EACH = 16, 4
# A long run has a crowd of eigenvalues to part. Its basis grows with it, up to this size.
_STEPS_A_VECTOR, _LARGEST_BASIS = 6, 48
# The residual to reach in any dtype: the nearer the eigenvalues found, the less can hide by them.
_ACCURACY = 1e-13
# A product that adds less than this share of itself has lost too many digits, as beside a shift.
_CANCELLED = 1e-5
# Sort keys within this many times their accuracy are taken together. Others are ruled out within
# the second, or halfway to the next, which bounds the condition that the pairs may have.
_TIED, _EXCLUDED = 16, 4000
# A vector with less than this beyond those before it is one of them again.
_NEW = 1e-5
# After so many steps, the logarithm of what is left to do must fall by the second whenever the run
# doubles in length. The evidence that it missed nothing counts for no more than the third.
_FIRST_TEST, _PACE, _EVIDENCE = 100, 2, 30
_LATER = 1.1  # times the steps, between looks at the evidence: each costs their square


class Disc(NamedTuple):
    """One that holds the whole spectrum."""

    centre: float
    radius: float

    @classmethod
    def around(cls, centres: Vector, radii: Vector) -> Disc:
        middle = ((centres.real - radii).min() + (centres.real + radii).max()) / 2
        return cls(middle, (np.abs(centres - middle) + radii).max())

    def distance(self, points: Vector) -> Vector:
        return np.maximum(np.abs(points - self.centre) - self.radius, 0)


class Plane(NamedTuple):
    """That of the operator's eigenvalues θ. It is A_s, or else the inverse of A_s - shift."""

    shift: complex | None

    @classmethod
    def of(cls, inverse: Inverse | None) -> Plane:
        return cls(None if inverse is None else complex(inverse.shift))

    def image(self, value: Vector) -> Vector:
        return value if self.shift is None else 1 / (value - self.shift)

    def value(self, theta: Vector) -> Vector:
        return theta if self.shift is None else self.shift + 1 / theta

    def scale(self, theta: Vector) -> Vector:
        """What a residual or a distance at θ is measured against."""
        return np.maximum(np.abs(theta), self.shift is None)

    def blind(self, value: Vector) -> Vector:
        """How far from an eigenvalue of A_s another could hide."""
        near = np.maximum(np.abs(value), 1) if self.shift is None else np.abs(value - self.shift)
        return BLIND * near


class Polynomial(NamedTuple):
    """p, by its roots and the logarithm of its leading coefficient."""

    found: Vector
    others: Vector
    log_lead: float


def shortfall(p: Polynomial, plane: Plane, disc: Disc, search: Search, cutoff: float) -> float:
    """By how much log |p| has yet to grow, to rule out other eigenvalues beyond the cutoff.

    A quaternion matrix has each with its conjugate, and their left vectors are orthogonal. Where
    both have one sort key, z must have missed both, which is as unlikely for a smaller p.
    """
    matrix, target = search.matrix, search.target
    paired = bool(matrix.ring.tail) and not np.imag(target.shift)
    needed = (matrix.n * width(matrix.ring)) ** 0.5 / (_BOTH**0.5 if paired else UNLIKELY)
    return np.log(needed) - least_growth(p, plane, disc, target, cutoff, paired)


def least_growth(
    p: Polynomial, plane: Plane, disc: Disc, target: Target, cutoff: float, paired: bool = False
) -> float:
    """The least log |p| where an eigenvalue with a sort key of ``cutoff`` or more could be.

    If ``paired``, it is the mean over a point and its conjugate. Where p has no root, it is least
    on the boundary; and there, beside a root.
    """
    found, others = plane.value(p.found), plane.value(p.others)
    if np.any((target.sort_key(others) >= cutoff) & (disc.distance(others) == 0)):
        return -np.inf
    roots = np.append(found, others)
    rim = disc.centre + disc.radius * np.append(_CIRCLE, _direction(roots - disc.centre))
    feet = _at_sort_key(target, cutoff, roots)
    close = np.abs(feet - roots).argsort()[:_CLOSE]
    aside = feet[close] + [[0.5j], [-0.5j]] * (feet - roots)[close]
    level = _at_sort_key(target, cutoff, np.concatenate([rim, feet, *aside]))
    points = np.concatenate(
        [found, rim[target.sort_key(rim) >= cutoff], level[disc.distance(level) == 0]]
    )
    theta = plane.image(np.stack([points, points.conj()]) if paired else points[None])[..., None]
    own = np.maximum(np.abs(theta - p.found), BLIND * plane.scale(p.found))
    logs = np.log(own).sum(-1) + np.log(np.abs(theta - p.others)).sum(-1)
    return logs.mean(0).min() + p.log_lead


def _direction(z: Vector) -> Vector:
    return np.exp(1j * np.angle(z))


def _at_sort_key(target: Target, sort_key: float, points: Vector) -> Vector:
    """For each point, the nearest with this sort key."""
    if target.which in ("LR", "SR"):
        return (sort_key if target.which == "LR" else -sort_key) + 1j * points.imag
    return target.shift + abs(sort_key) * _direction(points - target.shift)


class _Leading(NamedTuple):
    """Unit eigenvectors for the first k eigenvalues and any that tie. A copy may be missing."""

    vectors: Vector
    rows: Vector  # orthonormal, with the same span over the ring
    margin: float  # no other eigenvalue comes within this of their sort keys
    steps: int


def well_conditioned_pairs(search: Search, disc: Disc) -> Pairs | None:
    """The first k pairs, or None. Any inverse of the search may have a shift of its own."""
    if (leading := _leading_vectors(search, disc)) is None:
        return None
    matrix, rule, V = search.matrix, search.rule, leading.vectors
    ring, step, images = matrix.ring, width(matrix.ring), matrix.standard(V)
    value, forcing = np.vecdot(V, images), matrix.dual(V)
    z = probe_row(ring, matrix.n, np.float64, seed=int(search.seed) + 1)
    rough, accuracy = UNLIKELY / len(z) ** 0.5, float(rule.solve_accuracy)
    sides = np.stack([-forcing, np.broadcast_to(z, V.shape)], 1)
    errors = np.tile([accuracy, rough], (len(V), 1))
    if (solved := _solves(search, leading, value, sides, errors, leading.steps)) is None:
        return None
    (X, Y), leftovers, steps = solved
    # Another eigenvalue as close as the search is blind would make a random solution large.
    if np.any(length(Y) * Plane.of(search.inverse).blind(value) > rough):
        return None

    # The rows of ``left`` give a vector's shares along the eigenvectors, if it is in their span.
    basis, own = all_spanned(ring, V), np.repeat(np.eye(len(V), dtype=bool), step, 1)
    left, root = xp.linalg.inv(leading.rows.conj() @ basis.T), (V.shape[1] / step) ** 0.5
    G, shares = leftovers @ leading.rows.conj().T @ left.T
    response = shares[own].reshape(-1, step)
    condition = xp.maximum(length(left[::step]), length(response) * root)
    radius = 4 * search.eps * condition * np.maximum(1, np.abs(value))
    if not radius.max() <= leading.margin:
        return None

    value = np.where(np.abs(value.imag) <= radius, value.real, value)
    others = np.stack([value, value.conj()], -1).ravel() if ring.tail else value
    tied = own | coincide(value[:, None], radius[:, None], others, np.repeat(radius, step))
    X, Y = np.stack([X, Y]) + np.where(tied, 0, [G, shares] / (others - value[:, None])) @ basis
    values = Parts(scalar_of(ring, value), -G[own].reshape(-1, step))

    # Copies that act on each other through A_d show in these residuals, and near ones in ‖X‖.
    standard = images - V * value[:, None]
    dual = matrix.standard(X) + forcing - X * value[:, None] - times(ring, V, values.dual)
    sizes = Sizes(length(standard) / _ROOM, length(dual) / _ROOM, *values.map(length), length(X))
    if not np.all(rule.passes(sizes)):
        return None

    # The dual part of the random solve shows that of the left vector. It seldom needs a step.
    onward = times(ring, Y, values.dual) - times(ring, X, response) - matrix.dual(Y)
    errors = np.maximum(length(onward), rule.harmless_dual(condition, sizes.residual_s)) * ROUGH
    solved = _solves(search, leading, value, onward[:, None], errors[:, None] / root, steps)
    if solved is None:
        return None
    shares, steps = solved[1][0] @ leading.rows.conj().T @ left.T, solved[2]
    conditions = Parts(condition, length(shares[own].reshape(-1, step)) * root * _UNLUCKY)
    if not np.all(rule.trusts(sizes, conditions)):
        return None
    claim, key = xp.full(len(V), code(Status.CONVERGED)), search.target.sort_key(value)
    no, count = xp.zeros(len(V), bool), xp.asarray(steps, np.int32)
    pairs = Pairs(Parts(V, X), claim, values, conditions, radius, key, no, count)
    return pairs.first(ring, search.target, rule) if len(V) > 1 else pairs


def _solves(
    search: Search, leading: _Leading, value: Vector, sides: Vector, errors: Vector, steps: int
) -> tuple[Vector, Vector, int] | None:
    """For each value's right-hand sides: the solutions beyond the span, and what they leave in it.

    The results lead with the axis of the sides. The third is the count of steps so far.
    """
    matrix, inverse, budget = search.matrix, search.inverse, search.target.request.max_products
    solutions, leftovers = np.zeros_like(sides), sides.copy()
    for i in np.flatnonzero((length(sides) > errors).any(1)):
        t = value[i]
        near = inverse or (search.factorise and search.factorise(t, leading.steps - _SET_UP))
        precondition = near.solve if near else lambda z: z
        for turn, (b, error) in enumerate(zip(sides[i], errors[i], strict=True)):
            most = xp.asarray(min(budget - steps, step_limit(leading.steps)))
            x, converged, count = solve_projected(
                matrix.standard, leading.rows, t, b, precondition, error / length(b), most
            )
            steps += int(count)
            if not (converged or not b.any()) or steps > budget:
                return None
            solutions[i, turn], leftovers[i, turn] = x, b - matrix.standard(x) + t * x
    return solutions.swapaxes(0, 1), leftovers.swapaxes(0, 1), steps


@dataclass
class _Operator(Transform):
    """A_s, or an inverse with any shift, whose Ritz values count for less outside the disc."""

    plane: Plane
    disc: Disc

    def sort_key(self, theta: Vector, slack: Vector = 0.0) -> Vector:
        value = self.plane.value(theta)
        return self.target.sort_key(value) - 2 * self.disc.distance(value)


def _leading_vectors(search: Search, disc: Disc) -> _Leading | None:
    """None if the run is too slow, or cannot rule out other eigenvalues."""
    matrix, inverse, k = search.matrix, search.inverse, search.k
    product = matrix.standard if inverse is None else inverse.solve
    start = probe_row(matrix.ring, matrix.n, np.float64, seed=int(search.seed))
    operator = _Operator(product, search.target, start[None][:0], start, 1, Plane.of(inverse), disc)
    largest = min(basis_size(len(start), _LARGEST_BASIS), len(start) // 2 - _EACH * k)

    def room(steps: Array | int) -> int:
        return max(_FIRST_BASIS, min(int(steps) // _STEPS_A_VECTOR, largest)) + _EACH * k

    evidence, most = _Evidence(search, operator), search.target.request.max_products
    if most >= room(0):
        arnoldi(operator, evidence.assess, room, len(start), xp.asarray(most - room(most)))
    return evidence.leading


@dataclass
class _Evidence:
    """What a run has shown so far. It is assessed whenever its basis is full."""

    search: Search
    operator: _Operator
    leading: _Leading | None = None
    dropped: tuple[complex, ...] = ()  # the Ritz values that restarts left out
    log_lead: float = 0.0
    kept: int = 0  # vectors, at the last restart
    looked: int = 0  # the step of the last look at the polynomial
    least: float = math.inf  # the logarithm of what was left to do, at its least
    mark: float = math.inf  # the same when the pace was last tested
    due: int = _FIRST_TEST

    def assess(self, state: Arnoldi, ritz: Ritz) -> Progress:
        left: Any = math.exp(self._log_left(state, ritz))
        return Progress(ritz.valid, left, left)

    def _log_left(self, state: Arnoldi, ritz: Ritz) -> float:
        """Zero once the leading pairs are sure, and NaN if the run should stop."""
        search, plane, m, steps = (
            self.search,
            self.operator.plane,
            len(ritz.value),
            int(state.steps),
        )
        added, own = (np.diagonal(state.images, x)[self.kept :] for x in (1, 0))
        accuracy = min(_ACCURACY, search.rule.vector_accuracy)
        ritz = ritz._replace(residual=ritz.residual / (accuracy * plane.scale(ritz.value)))
        residual = ritz.residual[: search.k].max()
        if not (np.all(_CANCELLED * np.abs(own) < added.real) and np.isfinite(residual)):
            return math.nan
        self.log_lead -= np.log(added.real).sum()
        left, key = (
            _EVIDENCE + math.log(max(1, float(residual))),
            self.operator.sort_key(ritz.value),
        )
        ready = residual <= 1 and steps >= _LATER * self.looked
        if ready and (taken := _taken(search, plane, ritz, key, state.basis[:m], steps)):
            (leading, count), self.looked = taken, steps
            others = np.append(ritz.value[count:], self.dropped)
            p, cutoff = Polynomial(ritz.value[:count], others, self.log_lead), key[count - 1]
            left = min(
                left, shortfall(p, plane, self.operator.disc, search, cutoff - leading.margin)
            )
            if left <= 0:
                self.leading = leading
                return 0
        self.least, self.kept = min(self.least, left), m // 2
        self.dropped += tuple(ritz.value[m // 2 :])
        if steps >= self.due:
            if not self.least <= self.mark - _PACE:
                return math.nan
            self.mark, self.due = self.least, 2 * steps + m
        return left


def _taken(
    search: Search, plane: Plane, ritz: Ritz, key: Vector, basis: Vector, steps: int
) -> tuple[_Leading, int] | None:
    """The vectors of the leading Ritz values and the number of those, once all have converged.

    A class and its conjugate are two Ritz values. They give one vector, or two if it is repeated.
    """
    ring, value = search.matrix.ring, plane.value(ritz.value)
    lower = (value.imag < 0) & bool(ring.tail)
    value = np.where(lower, value.conj(), value)
    error = search.eps * np.maximum(1, np.abs(value))
    vectors, rows = basis[:0], basis[:0]
    places: list[int] = []
    for i, residual in enumerate(ritz.residual):
        gap = key[i - 1] - key[i]
        if len(vectors) >= search.k and gap > _TIED * error[i - 1]:
            return _Leading(vectors, rows, min(gap / 2, _EXCLUDED * error[i - 1]), steps), i
        if not residual <= 1:
            return None
        z = ritz.coefficients[:, i] @ basis
        z = partner(z) if lower[i] else z
        rest = project_out(rows, z)[0]
        if length(rest) > _NEW:
            rest = project_out(rows, rest)[0]
            z = project_out(vectors[np.abs(value[places] - value[i]) <= _TIED * error[i]], z)[0]
            vectors, places = np.concatenate([vectors, [z / length(z)]]), [*places, i]
            rows = np.concatenate([rows, spanned(ring, rest / length(rest))])
    return None
