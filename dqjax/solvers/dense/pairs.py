"""Every eigenpair of a stored matrix, before it is ordered and certified."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import matmul, select, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.clusters import Decomposition, Symmetry, mean, most
from dqjax.solvers.dense.eigenbasis import eigenbasis
from dqjax.solvers.rules.certify import Candidate, code, verdict
from dqjax.solvers.rules.equality import roundings
from dqjax.solvers.rules.matrix import Matrix, Stored
from dqjax.solvers.rules.ordering import Target, order_values, standard_form
from dqjax.solvers.rules.rows import Parts, dot, inner, length, rough_abs, scalar_of, width
from dqjax.solvers.rules.stopping import Rule, Sizes
from dqjax.solvers.solution import Status

# What a pair leaves out on purpose may take this share of the tolerance.
NEGLIGIBLE = 1 / 4
# A matrix may be far larger than its eigenvalues. Their errors are then held to this many times
# the largest of them, and not to the matrix.
_LARGEST_SCALE = 10
# A Schur form is exact for a matrix that differs by up to this many rounding errors along any one
# pair of vectors. Near a Jordan block, λ_d feels them in full.
_BACKWARD_ERROR = 4


class Pairs(NamedTuple):
    """Eigenpairs on a leading axis, in a rule's units."""

    value: Parts
    vector: Parts
    claim: Array
    merit: Array
    radius: Array  # how far rounding may have moved λ_s
    condition: Parts  # as in `Rule.trusts`, within its block
    hermitian: Array

    @classmethod
    def blank(cls, matrix: Matrix, k: int, dtype: DTypeLike) -> Pairs:
        step = width(matrix.ring)
        rows = xp.zeros((k, step * matrix.n), dtype)
        scalars, real, claim = rows[:, :step], rows[:, 0].real, xp.zeros(k, np.int32)
        value, vector, condition = (Parts(x, x) for x in (scalars, rows, real))
        return cls(value, vector, claim, real, real, condition, claim > 0)

    def times_units(self, unit_s: Array, unit_d: Array) -> Pairs:
        """The pairs of a matrix whose parts are larger by these factors."""
        value, ratio = (
            Parts(self.value.standard * unit_s, self.value.dual * unit_d),
            unit_d / unit_s,
        )
        vector, condition = (Parts(s, d * ratio) for s, d in (self.vector, self.condition))
        merit, radius = self.merit * unit_s, self.radius * unit_s
        return Pairs(value, vector, self.claim, merit, radius, condition, self.hermitian)

    def take(self, index: Array) -> Pairs:
        return jax.tree.map(lambda x: x[index], self)

    def first(self, ring: Ring, target: Target, rule: Rule) -> Pairs:
        """The pairs that the target asks for, in order."""
        value, known = standard_form(ring, self.value), self.claim != Status.DEFECTIVE.value
        order = order_values(target, self.merit, value, known, self.radius, rule)
        return self.take(order[: target.request.k])

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.vector, self.claim, self.value, hermitian=self.hermitian)


def trusted_scale(rule: Rule, largest: Array, floor: float = 0.0) -> Array:
    """The size beside which the error in an eigenvalue must be small."""
    return xp.minimum(xp.maximum(rule.scale_s, largest), _LARGEST_SCALE * largest + floor)


def general_pairs(
    matrix: Stored,
    reach: Array,
    hermitian: Array,
    rule: Rule,
    target: Target,
    eps: float,
    floor: float = 0.0,
) -> Pairs:
    """The n pairs of any matrix. ``reach`` relates its rows; see `decompose` for the rest."""
    ring, symmetry = matrix.ring, Symmetry(hermitian, rule.precision.tolerance)
    negligible = NEGLIGIBLE * rule.accuracy * rule.scale_d
    reduction, basis = eigenbasis(matrix, reach, eps, floor, negligible, symmetry)
    found, clean, tie = reduction.standard, reduction.clean, reduction.tie
    clusters = found.clusters

    # Where a copy acts on another, that other has no eigenvector, and repeats one that exists.
    place = xp.argsort(~basis.chosen, stable=True)[: matrix.n]
    donors = tie[place] & clean & basis.chosen
    source = xp.where(~clean[place] & donors.any(1), xp.argmax(donors, 1), place)
    X, weights = found.solved.vectors, basis.weights[:, source].T
    columns = xp.stack([*reduction.vectors, X]).mT
    sums = xp.stack([weights, weights, reduction.own.coupling[:, source].T])
    rows = xp.concatenate([matmul(finite(sums), finite(columns)), X.T[source][None]])
    right, right_dual, image, own = matmul(rows, found.Q[xp.argsort(found.order)].T)
    scale = 1 / rough_abs(right).max(1, keepdims=True)
    vector = Parts(right * scale, select(clean[source], right_dual * scale, 0 * scale))

    # The dual part of a simple class is the quaternion by which R multiplies its vector.
    dual = inner(ring, own, image) * (1 / dot(own, own))[:, None]
    dual = select(basis.repeated[source], scalar_of(ring, basis.dual[source]), dual)
    dual = xp.where(hermitian, scalar_of(ring, dual[:, 0].real), dual)
    standard, largest = found.value, xp.abs(clusters.centre).max()
    noise = xp.abs(standard.imag) <= NEGLIGIBLE * rule.precision.tolerance / eps * found.noise
    harmless = xp.abs(standard.imag) * reduction.growth <= negligible  # to the dual residual
    noise &= clusters.real | ((xp.abs(standard.imag) <= found.radius) & harmless)
    standard = xp.where(noise, standard.real, standard)[source]
    value = Parts(scalar_of(ring, standard), select(clean[source], dual, 0 * dual))

    # Where λ_s repeats, λ_d is an eigenvalue of R, whose condition multiplies the error in R.
    change, growth = found.noise[source], reduction.growth[source]
    factor = _BACKWARD_ERROR * basis.condition[source]
    sizes = Sizes(change, eps * factor, xp.abs(standard), length(dual), growth * factor)
    condition = Parts(clusters.condition[source], reduction.condition.dual[source] * factor)
    scale = trusted_scale(rule, largest, floor)
    ring_gap = _ring_gap(found)
    trusted = rule._replace(scale_s=scale).trusts(sizes, condition) & (ring_gap[source] == 0)
    claim = verdict(trusted | hermitian, Status.INACCURATE)
    refused = ~clean[source] if target.request.allow_defective else reduction.defective[place]
    is_one = _is_one_value(found, rule, eps)
    cause = xp.where(is_one, code(Status.DEFECTIVE), code(Status.INACCURATE))
    claim = xp.where(refused, cause[source], claim)

    # Any member of a scattered cluster may be a true eigenvalue, so the foremost gives its place.
    members = xp.diagonal(found.T)
    members = xp.where(found.paired & (members.imag < 0), members.conj(), members)
    lead = xp.maximum(target.merit(members) - target.merit(clusters.centre), 0)
    merit = target.merit(clusters.centre) + most(clusters.same & found.defective, lead)
    return Pairs(
        value,
        vector,
        claim,
        merit[source],
        (found.radius + roundings(len(X)) * xp.where(is_one, ring_gap, clusters.spread))[source],
        condition,
        hermitian | xp.zeros(matrix.n, bool),
    )


def _ring_gap(found: Decomposition) -> Array:
    """For a value that may be one point of a Jordan block's ring, the gap to the next; else 0.

    A change δ scatters a block into points that are at most 2π κ δ apart, and there the first-order
    error κ δ is too small. δ may be twice the usual backward error.
    """
    clusters = found.clusters
    condition = xp.minimum(clusters.condition[:, None], clusters.condition)
    gaps = rough_abs(clusters.centre[:, None] - clusters.centre)
    near = gaps <= 4 * np.pi * _BACKWARD_ERROR * condition * found.noise
    near &= found.block & ~clusters.same & (condition > roundings(len(gaps)))
    return most(near & ~found.defective[:, None], gaps)


def _is_one_value(found: Decomposition, rule: Rule, eps: float) -> Array:
    """Whether a cluster's centre is its eigenvalue, and not the mean of ill-conditioned ones.

    Rounding scatters a Jordan block over a ring, on which the squares of the offsets cancel.
    """
    clusters, values, size = found.clusters, xp.diagonal(found.T), found.noise / eps
    values = xp.where(found.paired & ~clusters.real & (values.imag < 0), values.conj(), values)
    offsets = (values - mean(clusters.same, values)) * (1 / xp.where(size > 0, size, 1))
    moment = xp.abs(mean(clusters.same, offsets * offsets))
    return (moment <= rule.precision.tolerance) & (clusters.condition * eps <= rule.precision.bound)
