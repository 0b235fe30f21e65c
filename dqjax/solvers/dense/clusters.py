"""Clusters: the eigenvalues of a Schur form, grouped where rounding cannot part them.

A cluster joins its nearest neighbour while its own uncertainty, its condition number times the
rounding error, reaches that far. Rounding scatters a Jordan block over a circle, and its cluster
grows in this way until it is whole. Then it is well conditioned, and stops. It leaves
well-conditioned neighbours alone.

In a paired matrix a cluster of odd size always joins its neighbour, so exactly half of each cluster
stands for the quaternion matrix.
"""

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, xp
from dqjax.solvers.dense.schur import Clusters, Decomposition, mean, most
from dqjax.solvers.rules.ordering import coincide, folded, roundings

# A cluster that is this many times its own uncertainty from another stays apart from it.
_CLEAR = 16
_NEAREST = 1 + 2**-20  # a compiler may round one distance in two ways
# The eigenvalues of a Hermitian matrix that count as one may span this share of the tolerance,
# which their residuals use up.
WIDEST = 3 / 4


def cluster(found: Decomposition, hermitian: Array | None, tolerance: float) -> Clusters:
    """The clusters after one round of joins, with the condition numbers that they had before.

    ``tolerance`` is that of a Hermitian matrix's residuals, in rounding errors.
    """
    joins, nearest = _joins(found)
    if hermitian is not None:

        def by_runs(joins: Array) -> Array:
            return xp.where(hermitian, _runs(found, WIDEST * tolerance), joins)

        joins = branch(for_any(hermitian), by_runs, joins)
    return _merged(found, joins, nearest)


def _runs(found: Decomposition, widest: float) -> Array:
    """Which real eigenvalues rounding cannot part, in runs no wider than ``widest`` errors."""
    x, index = xp.diagonal(found.T).real, xp.arange(len(found.T))
    lower = found.block & ((x < x[:, None]) | ((x == x[:, None]) & (index < index[:, None])))
    previous = xp.where(lower, x, -np.inf).max(1)
    second = found.paired & (lower.sum(1) % 2 == 1)
    starts = ~second & ~coincide(x, roundings(len(x)) * found.noise, previous, 0)
    start = xp.where(starts & (lower | (index == index[:, None])), x, -np.inf).max(1)
    offset = xp.where(second, previous, x) - start
    piece = xp.where(offset > 0, xp.floor(offset / (widest * found.noise)), 0)
    return found.block & (start == start[:, None]) & (piece == piece[:, None])


def _joins(found: Decomposition) -> tuple[Array, Array]:
    """Which clusters must join, and the distance from each to its nearest neighbour."""
    old, unit = found.clusters, xp.where(found.noise > 0, found.noise, 1)
    x, y = old.centre.real, old.centre.imag

    def distances(y: Array) -> Array:
        return unit * xp.sqrt(((x[:, None] - x) / unit) ** 2 + ((y[:, None] - y) / unit) ** 2)

    distance, height = distances(y), xp.where(old.real, 0, y)  # a real cluster's mean is real
    odd = found.paired & (old.same.sum(1) % 2 == 1)
    # The scatter of an ill-conditioned cluster is no reason to doubt a well-conditioned neighbour.
    extent = old.spread + (y - height)
    doubt = xp.where(extent <= found.radius, _CLEAR * found.radius, np.inf)
    uncertain = (odd[:, None] & odd) | (distances(height) <= xp.minimum(doubt[:, None], doubt))
    distance = xp.where(found.block & ~old.same & uncertain, distance, xp.inf)
    nearest = distance.min(1)
    error = found.radius[:, None] + xp.maximum(old.spread[:, None], old.spread)
    error += 2 * xp.minimum(extent[:, None], extent)  # two scattered clusters may share one circle
    # A large first-order error holds only as far as the nearest neighbour. The least holds for all.
    is_nearest = (distance <= nearest[:, None] * _NEAREST) & found.block
    error, least = xp.where(is_nearest, error, 0), roundings(len(unit)) * found.noise
    joins = coincide(old.centre[:, None], error, old.centre, least) & (distance < np.inf)
    joins |= is_nearest & odd[:, None]
    return old.same | joins | joins.T, nearest


def _merged(found: Decomposition, joins: Array, nearest: Array) -> Clusters:
    """The clusters after those joins, and after any that must has joined its own conjugate."""
    old, paired, values = found.clusters, found.paired, xp.diagonal(found.T)
    label = connected_labels(joins)
    same, points = label[:, None] == label, folded(values, paired)
    centre = mean(same, points)
    spread = most(same, xp.abs(points - centre))
    # A large radius counts only once no neighbour is nearer than the conjugate.
    within = xp.where(
        2 * centre.imag <= nearest, found.radius, roundings(len(values)) * found.noise
    )
    real = paired & (same & (old.real | (centre.imag <= within + 2 * spread))).any(1)
    height, index = xp.where(real, 0, values.imag), xp.arange(len(values))
    above = (height > height[:, None]) | ((height == height[:, None]) & (index < index[:, None]))
    rank = (same & above).sum(1)
    upper = ~paired | xp.where(real, rank % 2 == 0, 2 * rank < same.sum(1))
    return Clusters(label, real, upper, centre, spread, old.condition)
