"""Whether a calibration can be trusted, and if it cannot, the cause."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.calibration.kronecker import Start
from dqjax.calibration.least_squares import Fit
from dqjax.calibration.observability import (
    LEAST_SWING,
    noise_floor,
    rotation_is_known,
    swings_of,
    unchecked,
    under,
    weakest_direction,
)
from dqjax.calibration.pairs import PosePairs, squares
from dqjax.calibration.result import HandEyeStatus as Status
from dqjax.runtime.backend import einsum, matmul, xp
from dqjax.runtime.batches.blocks import replaced

_MISFIT = 0.3  # residuals above this share of the motion are no longer noise
_LEAST_INLIERS = 0.6  # of the pairs beyond those that any X and Z can meet
_BETTER = float(np.log(4))  # by which inverting must lower the logarithms of the two variances
_EVIDENCE = 12.0  # and the χ² by which it must win besides, which matters for few pairs
_SAME_UNITS = float(np.log(1.05))  # the ratio that a camera's own calibration can explain
_STANDARD_ERRORS = 5.0


class Unknown(NamedTuple):
    """What the pairs leave open. A matrix projects on shifts of X in the hand's frame."""

    direction: Array  # (3,), in which the translation of X is least well determined
    axes: Array  # (2, 12), flags on the twists of X and Z along their own axes, and their frames'
    free: Array  # (3, 3), the shifts about which the pairs say nothing at all


class Verdict(NamedTuple):
    """The status, and what its message and the covariance need."""

    status: Array
    unknown: Unknown
    swing: Array  # the one that the status judged, in radians
    noise: Array  # in rotation, in radians
    unchecked: Array  # (n,), flags on the pairs on which a direction rests


def verdict(pairs: PosePairs, given: Start, inverted: Start, fit: Fit) -> Verdict:
    """``given`` and ``inverted`` are the starts for B and for its inverse."""
    spare, kept = xp.round(pairs.share.sum()) - pairs.unknowns, fit.inliers.sum() - pairs.unknowns
    freedom = xp.maximum(3 * spare - 3, 1)
    swings = swings_of(pairs, fit.inliers, pairs.A)
    direction = weakest_direction(swings)
    weakest, typical = einsum("i,ij,j", direction, swings, direction), xp.trace(swings) / 3

    def fits(variance: Array, start: Start) -> Array:
        turn = xp.maximum(typical / 2, (LEAST_SWING / _MISFIT) ** 2)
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
    floor = noise_floor(noise, 3 * typical)
    needed = xp.maximum(LEAST_SWING**2, floor)
    was_held = (xp.trace(fit.held) > 0) & good.all()
    # The fewest pairs never check each other. Only if they fit exactly are they taken on trust.
    exact = (spare == 1) & (fit.variance < 2 * given.least).all()
    lone = unchecked(pairs, fit.inliers, floor) & ~exact
    causes = {
        Status.NOT_FINITE: ~(xp.isfinite(pairs.A) & xp.isfinite(pairs.B)).all(),
        Status.TOO_FEW: spare < 1,
        Status.LITTLE_ROTATION: typical < needed,
        Status.ONE_AXIS: (weakest < needed) | was_held,
        Status.A_INVERTED: is_inverted & (length_X > length_Z),
        Status.B_INVERTED: is_inverted,
        Status.DIFFERENT_UNITS: _units_differ(given, freedom) & fits(given.variance, given)[0],
        Status.NO_FIT: ~(good.all() & (kept >= _LEAST_INLIERS * spare)),
        Status.UNCHECKED: lone.any(),
        Status.MAX_ITER: ~fit.finished,
    }
    codes = [np.int32(status) for status in causes]
    status = xp.select(list(causes.values()), codes, np.int32(Status.CONVERGED))
    little, one_axis, rests_on_one = (
        status == x.value for x in (Status.LITTLE_ROTATION, Status.ONE_AXIS, Status.UNCHECKED)
    )
    lone &= rests_on_one
    nothing = Unknown(direction, xp.zeros((2, 12), bool), xp.zeros_like(swings))
    unknown = replaced(
        little | one_axis | rests_on_one,
        lambda: _unknown(pairs, fit, given.least, floor, little, lone),
        nothing,
    )
    swing = xp.sqrt(xp.maximum(xp.where(little, typical, weakest), 0))
    return Verdict(status, unknown, swing, xp.sqrt(noise), lone)


def _unknown(
    pairs: PosePairs, fit: Fit, least: Array, floor: Array, little: Array, lone: Array
) -> Unknown:
    """For a fit with one weak direction, or with ``little`` rotation, or with ``lone`` pairs."""
    first = lone & (pairs.station == pairs.station[xp.argmax(lone)])
    weights = xp.where(first, 0, fit.inliers)
    swings, same = swings_of(pairs, weights, pairs.A), xp.eye(3, dtype=floor.dtype)
    direction = weakest_direction(swings)
    # The direction in the frames of the hand and of the base, and in those of X and of Z.
    outer = xp.stack([direction, matmul(pairs.centre(weights, pairs.A)[:3, :3], direction)])
    inner = einsum("kij,ki->kj", xp.stack([fit.poses[0], fit.poses[-1]])[:, :3, :3], outer)
    # An axis is clear of it if their cosine is within about three standard errors of zero.
    error = floor / (weights.sum() * xp.trace(swings) / 3) + pairs.eps
    shifts = xp.stack([inner, outer]) ** 2 > xp.minimum(error, LEAST_SWING**2)
    shifts |= little | (lone & ~first).any()
    turns = ~rotation_is_known(pairs, weights, fit.variance, least)
    axes = xp.concatenate([xp.zeros_like(shifts), shifts], -1).reshape(2, 12) | turns
    return Unknown(direction, axes, xp.where(lone.any(), 0 * same, under(floor, swings, direction)))


def _correlated(start: Start) -> Array:
    return 1 - start.correlation < _MISFIT


def _units_differ(given: Start, freedom: Array) -> Array:
    """Noise on one side alone moves the ratio by a factor of up to the correlation."""
    correlation = xp.clip(given.correlation, 0, 1)
    error = xp.sqrt((1 - correlation**2) * xp.expm1(_STANDARD_ERRORS**2 / freedom))
    allowed = xp.maximum(_SAME_UNITS, error - xp.log(correlation))
    return (xp.abs(xp.log(given.ratio)) > allowed) & _correlated(given)
