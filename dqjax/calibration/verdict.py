"""Whether a calibration can be trusted, and if it cannot, the cause."""

import numpy as np
from jax import Array

from dqjax.calibration.definite import least_eigenvector
from dqjax.calibration.kronecker import Start
from dqjax.calibration.least_squares import Fit
from dqjax.calibration.pairs import Pairs, squares
from dqjax.calibration.result import HandEyeStatus as Status
from dqjax.runtime.backend import einsum, xp

# The swing of a direction is how far the rotations move it, as a root mean square. An error in
# position is magnified by one over the swing in the translation of X along that direction.
_LEAST_SWING = float(np.radians(2))
_SWING_OVER_NOISE = 3.0  # noise alone swings a direction by √2 of its standard deviation
_MISFIT = 0.3  # residuals above this share of the motion are no longer noise
_LEAST_INLIERS = 0.6  # of the pairs beyond those that any X and Z can meet
_BETTER = float(np.log(4))  # by which inverting must lower the logarithms of the two variances
_EVIDENCE = 12.0  # and the χ² by which it must win besides, which matters for few pairs
_SAME_UNITS = float(np.log(1.05))  # the ratio that a camera's own calibration can explain
_STANDARD_ERRORS = 5.0


def verdict(pairs: Pairs, given: Start, inverted: Start, fit: Fit) -> tuple[Array, Array]:
    """The status, and the direction in which the translation of X is least well determined.

    ``given`` and ``inverted`` are the starts for B and for its inverse.
    """
    spare, kept = (
        x.sum(dtype=pairs.A.dtype) - pairs.unknowns for x in (pairs.present, fit.inliers)
    )
    freedom = xp.maximum(3 * spare - 3, 1)
    turns = (pairs.A - pairs.centre(fit.inliers, pairs.A))[:, :3, :3]
    swings = einsum("nij,nik->jk", fit.inliers[:, None, None] * turns, turns) / fit.inliers.sum()
    direction = least_eigenvector(swings)
    direction *= xp.sign(direction[xp.argmax(xp.abs(direction))])
    weakest, typical = einsum("i,ij,j", direction, swings, direction), xp.trace(swings) / 3

    def fits(variance: Array, start: Start) -> Array:
        turn = xp.maximum(typical / 2, (_LEAST_SWING / _MISFIT) ** 2)
        return variance <= _MISFIT**2 * xp.stack([turn, start.spread]) + 4 * start.least

    # Translations that do not correlate can still seem to fit, with a ratio of units near zero.
    turn_gain, shift_gain = xp.log(given.variance / inverted.variance)
    gain = turn_gain + xp.where(_correlated(inverted), shift_gain, 0)
    is_inverted = (spare > 1) & (gain > _BETTER + _EVIDENCE / freedom)
    is_inverted &= fits(inverted.variance, inverted).all()
    # Inverting A instead of B gives the same fit with X and Z exchanged. X is seldom the longer.
    length_X, length_Z = squares(inverted.poses[:, :3, 3])

    good = fits(fit.variance, given)
    noise = xp.where(is_inverted, inverted.variance[0], xp.where(good[0], fit.variance[0], 0))
    needed = xp.maximum(_LEAST_SWING**2, _SWING_OVER_NOISE**2 * noise)
    causes = {
        Status.NOT_FINITE: ~(xp.isfinite(pairs.A) & xp.isfinite(pairs.B)).all(),
        Status.TOO_FEW: spare < 1,
        Status.LITTLE_ROTATION: typical < needed,
        Status.ONE_AXIS: weakest < needed,
        Status.A_INVERTED: is_inverted & (length_X > length_Z),
        Status.B_INVERTED: is_inverted,
        Status.DIFFERENT_UNITS: _units_differ(given, freedom) & fits(given.variance, given)[0],
        Status.NO_FIT: ~(good.all() & (kept >= _LEAST_INLIERS * spare)),
        Status.MAX_ITER: ~fit.finished,
    }
    codes = [np.int32(status) for status in causes]
    return xp.select(list(causes.values()), codes, np.int32(Status.CONVERGED)), direction


def _correlated(start: Start) -> Array:
    return 1 - start.correlation < _MISFIT


def _units_differ(given: Start, freedom: Array) -> Array:
    """Noise on one side alone moves the ratio by a factor of up to the correlation."""
    correlation = xp.clip(given.correlation, 0, 1)
    error = xp.sqrt((1 - correlation**2) * xp.expm1(_STANDARD_ERRORS**2 / freedom))
    allowed = xp.maximum(_SAME_UNITS, error - xp.log(correlation))
    return (xp.abs(xp.log(given.ratio)) > allowed) & _correlated(given)
