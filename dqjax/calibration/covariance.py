"""The covariance of a fit, and the directions in which it is infinite."""

from dataclasses import replace

from jax import Array

from dqjax.calibration.definite import inverse
from dqjax.calibration.least_squares import (
    Fit,
    held_inverse,
    jacobian,
    precisions,
    predicted,
    residuals,
)
from dqjax.calibration.pairs import PosePairs, product
from dqjax.runtime.backend import matmul, xp
from dqjax.runtime.batches.blocks import replaced

_ISOTROPIC_PAIRS = 20  # the weight, in pairs, of the belief that noise is alike in all directions
_FEW = 7.0  # widens a covariance by 1 + _FEW / (degrees of freedom), much as the F distribution
_EFFICIENCY = 0.95  # of the robust weights on Gaussian noise


def covariance(pairs: PosePairs, poses: Array, fit: Fit, least: Array) -> Array:
    """The covariance of the twists from these poses to the true ones, with the held ones fixed.

    A camera's noise is larger in depth, and its rotation and translation err together. So this is
    a sandwich estimate around the 6 × 6 covariance of the residuals, shrunk towards a diagonal.
    The readings of a station enter by their mean.
    """
    inliers, (r, errors) = fit.inliers, residuals(pairs, poses)
    precision = precisions(pairs, inliers, errors, least)

    def station_means() -> tuple[Array, Array, Array]:
        turned, own = pairs.by_station(inliers, r.transpose(2, 0, 1))
        return turned.transpose(1, 2, 0), pairs.by_station(inliers, pairs.B)[0], own

    repeated = (pairs.present & (pairs.share < 1)).any()
    r, B, own = replaced(repeated, station_means, (r, pairs.B, inliers))
    J = jacobian(replace(pairs, B=B))
    weighted = J * xp.sqrt(inliers)[:, None]
    rows = weighted.reshape(2, -1, J.shape[-1])
    normals = matmul(rows.mT, rows) * precision[:, None, None]
    gain, count = held_inverse(normals[0] + normals[1], fit.held), inliers.sum()
    freedom = xp.maximum(3 * count - matmul(normals.reshape(2, -1), gain.ravel()), 0.5)
    variance = (r**2 * inliers).sum((1, 2)) / freedom + least

    scaled = (r * xp.sqrt(inliers) * xp.sqrt(3 / freedom)[:, None, None]).reshape(6, -1)
    observed = matmul(scaled, scaled.T) + xp.diag(least.repeat(3))
    share = count / (count + _ISOTROPIC_PAIRS)
    noise = share * observed + (1 - share) * xp.diag(variance.repeat(3))
    noise = precision.repeat(3)[:, None] * noise * precision.repeat(3)
    spread = matmul(noise, weighted.reshape(6, -1)).reshape(J.shape)

    # With the fewest pairs every leverage is 1, and the status speaks for that.
    leverage = predicted(J, gain) * (precision[:, None] * own)[..., None, None]
    hidden = _hidden_error(leverage * (count > pairs.unknowns + 1.5), r.mT, variance)
    hidden *= precision[:, None, None, None] ** 2
    spread += product(hidden, weighted.swapaxes(1, 2)).swapaxes(1, 2)

    filling = matmul(weighted.reshape(-1, len(gain)).T, spread.reshape(-1, len(gain)))
    widening = (1 + _FEW / freedom.min()) / (_EFFICIENCY if pairs.robust else 1)
    return matmul(matmul(gain, filling), gain) * widening


def _hidden_error(leverage: Array, r: Array, variance: Array) -> Array:
    """The covariance (2, n, 3, 3) to add to each pair's noise, for an error that the fit hides.

    The fit absorbs the share h of a pair's error, its leverage. So the others check the pair only
    to a variance of σ² / (1 - h), and find it off by r / (1 - h). Both are added, with powers of h
    that keep them whole near 1 and remove them for an ordinary pair. An error too small to make an
    outlier then moves X by at most about 5 standard deviations.
    """
    rest = inverse(xp.eye(3, dtype=leverage.dtype) - leverage)
    gain = product(leverage, product(leverage, rest))
    shift = product(gain, r[..., None])
    return product(leverage, gain) * variance[:, None, None, None] + shift * shift.mT


def with_unknowns(covariance: Array, unknown: Array) -> Array:
    """The covariance with an infinite variance, and no correlation, for each flagged coordinate."""
    infinite = xp.diag(xp.where(unknown, xp.inf, xp.zeros_like(covariance[0])))
    return xp.where(unknown[:, None] | unknown, infinite, covariance)
