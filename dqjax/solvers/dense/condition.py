"""Condition numbers: how far rounding may have moved each part of each eigenvalue."""

import numpy as np
from jax import Array

from dqjax.runtime.backend import matmul, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.schur import Clusters, Decomposition, Eigenvectors, mean, most
from dqjax.solvers.rules.ordering import folded, roundings
from dqjax.solvers.rules.rows import Parts, dot, length, overlap, rough_abs
from dqjax.solvers.rules.stopping import Rule

# A Schur form is exact for a matrix that differs by up to this many rounding errors along any one
# pair of vectors. Near a Jordan block, λ_d feels them in full.
BACKWARD_ERROR = 4
# A matrix may be far larger than its eigenvalues. Their errors are then held to this many times
# the largest of them, and not to the matrix.
_LARGEST_SCALE = 10


def condition_numbers(vectors: Eigenvectors, clusters: Clusters) -> Array:
    """The worst of each cluster: the lengths of a left and a right vector, over their product."""
    left, right = (length(x) / xp.diagonal(x).real for x in (vectors.left, vectors.right.T))
    return xp.fmin(most(clusters.same, left * right), np.finfo(left.dtype).max ** 0.5)


def is_defective(found: Decomposition) -> Array:
    """Whether the copies of an eigenvalue act on each other by more than rounding explains."""
    clusters, (_, right, coupling) = found.clusters, found.vectors
    action = most(clusters.same, length(coupling.T) / xp.diagonal(right).real)
    return found.several & ~(action + clusters.spread <= BACKWARD_ERROR * found.radius)


def dual_condition(left: Parts, right: Parts, copies: Array) -> Array:
    """‖w_d‖, where w* v = 1 in both parts, v_s has unit length, and v_d is orthogonal to it."""
    (Y, Y_d), (X, X_d) = left.map(finite), right.map(finite)
    pivots = xp.diagonal(Y).real * xp.diagonal(X).real
    excess = (matmul(Y_d, X) + matmul(Y, X_d)) * (1 / pivots)
    along = overlap(X.T, X_d.T) * (1 / dot(X.T, X.T))
    rows = left.dual - matmul(xp.where(copies, excess, 0), Y) + along[:, None] * Y
    return xp.nan_to_num(length(rows) * length(X.T) / pivots, nan=np.inf)


def dual_condition_bound(
    found: Decomposition, YG: Array, GX: Array, copies: Array, rule: Rule
) -> tuple[Array, Array]:
    """A bound on `dual_condition` that takes no solve, and whether it clears each λ_d of doubt.

    With S the inverse of T - λ away from v, w_d* = -w* G S + (v* S G v) w*. If the eigenvalues are
    simple, ‖S‖ is at most the sum of the others' condition numbers over their gaps.
    """
    (Y, X, _), values = found.vectors, xp.diagonal(found.T)
    pivots, others = xp.diagonal(Y).real * xp.diagonal(X).real, found.block & ~copies
    terms = found.clusters.condition / rough_abs(values[:, None] - values)
    images = (length(YG) * length(X.T) + length(Y) * length(GX.T)) / pivots
    bound = xp.where(others, terms, 0).sum(1) * images
    allowed = rule.dual_bound * (rule.scale_d + xp.abs((Y * GX.T).sum(1)) / pivots)
    # The right vector's dual part is within the same bound, and adds as much error again.
    cleared = 4 * BACKWARD_ERROR * found.noise * bound <= allowed
    return bound, cleared & ~(found.block & found.several).any(1)


def trusted_scale(rule: Rule, largest: Array, floor: float = 0.0) -> Array:
    """The size beside which the error in an eigenvalue must be small."""
    return xp.minimum(xp.maximum(rule.scale_s, largest), _LARGEST_SCALE * largest + floor)


def scatter_gap(found: Decomposition) -> Array:
    """For a value that may be one point of a scattered Jordan block, the gap to the next; else 0.

    A change δ scatters a block into points that are at most 2π κ δ apart, and there the first-order
    error κ δ is too small. δ may be twice the usual backward error.
    """
    clusters = found.clusters
    condition = xp.minimum(clusters.condition[:, None], clusters.condition)
    gaps = rough_abs(clusters.centre[:, None] - clusters.centre)
    near = gaps <= 4 * np.pi * BACKWARD_ERROR * condition * found.noise
    near &= found.block & ~clusters.same & (condition > roundings(len(gaps)))
    return most(near & ~found.defective[:, None], gaps)


def is_one_value(found: Decomposition, rule: Rule, eps: float) -> Array:
    """Whether a cluster's centre is its eigenvalue, and not the mean of ill-conditioned ones.

    Rounding scatters a Jordan block over a circle, on which the squares of the offsets cancel.
    """
    clusters, size = found.clusters, xp.maximum(found.noise / eps, np.finfo(found.T.dtype).tiny)
    values = folded(xp.diagonal(found.T), found.paired & ~clusters.real)
    offsets = (values - mean(clusters.same, values)) * (1 / size)
    moment = xp.abs(mean(clusters.same, offsets * offsets))
    return (moment <= rule.precision.tolerance) & (clusters.condition * eps <= rule.precision.bound)
