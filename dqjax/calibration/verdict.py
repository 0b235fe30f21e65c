"""Whether a calibration can be trusted, and if it cannot, the cause."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.rigid import translation
from dqjax.calibration.definite import least_eigenvector
from dqjax.calibration.kronecker import Start
from dqjax.calibration.least_squares import Fit
from dqjax.calibration.pairs import Pairs, einsum, split, squares
from dqjax.calibration.result import HandEyeStatus as Status

# The swing of a direction is how far the rotations move it, as a root mean square. An error in
# position is magnified by one over the swing in the translation of X along that direction.
_LEAST_SWING = float(np.radians(2))
_SWING_OVER_NOISE = 3.0  # noise alone swings a direction by √2 of its standard deviation
_MISFIT = 0.3  # residuals above this share of the motion are no longer noise
_LEAST_INLIERS = 0.6
_BETTER = 4.0  # the factor by which inverted poses must lower the product of the two variances
_EVIDENCE = 40.0  # and the χ² by which they must win, which matters for few pairs
_SAME_UNITS = 1.05  # the ratio that a camera's calibration can explain
_STANDARD_ERRORS = 5.0


def verdict(
    pairs: Pairs, given: Start, inverted: Start, fit: Fit, variance: Array
) -> tuple[Array, Array]:
    """The status, and the direction in which the translation of X is least well determined.

    ``given`` and ``inverted`` are the starts for B and for its inverse, and ``variance`` is that of
    the residuals of ``fit``.
    """
    count, kept = pairs.present.sum().astype(variance.dtype), fit.weights.sum()
    spare = jnp.maximum(3 * (count - pairs.unknowns) - 3, 1)
    turns = pairs.turns(fit.weights, split(pairs.A)[0])
    swings = einsum("n,nij,nik->jk", fit.weights / kept, turns, turns)
    direction = least_eigenvector(swings)
    direction *= jnp.sign(direction[jnp.argmax(jnp.abs(direction))])
    weakest, typical = einsum("i,ij,j", direction, swings, direction), jnp.trace(swings) / 3
    least = pairs.resolution(given.weights)

    def fits(variance: Array, weights: Array) -> Array:
        spread = jnp.maximum(pairs.spread(weights, pairs.A), pairs.spread(weights, pairs.B))
        motion = jnp.stack([jnp.maximum(typical / 2, (_LEAST_SWING / _MISFIT) ** 2), spread])
        return variance <= _MISFIT**2 * motion + 4 * least

    gain = jnp.log(jnp.minimum(given.variance, variance) / inverted.variance).sum()
    is_inverted = (gain > np.log(_BETTER) + _EVIDENCE / spare) & (count > pairs.unknowns + 1)
    is_inverted &= fits(inverted.variance, inverted.weights).all()
    # Inverting A instead of B gives the same fit with X and Z exchanged. X is seldom the longer.
    blames_A = squares(translation(inverted.X)) > squares(translation(inverted.Z))

    good = fits(variance, fit.weights)
    noise = jnp.where(is_inverted, inverted.variance[0], jnp.where(good[0], variance[0], 0))
    needed = jnp.maximum(_LEAST_SWING**2, _SWING_OVER_NOISE**2 * noise)
    causes = {
        Status.TOO_FEW: count <= pairs.unknowns,
        Status.LITTLE_ROTATION: typical < needed,
        Status.ONE_AXIS: weakest < needed,
        Status.A_INVERTED: is_inverted & blames_A,
        Status.B_INVERTED: is_inverted,
        Status.DIFFERENT_UNITS: _units_differ(given, spare) & fits(given.variance, given.weights)[0],
        Status.NO_FIT: ~good.all() | (kept < _LEAST_INLIERS * count) | (kept <= pairs.unknowns),
        Status.MAX_ITER: ~fit.finished,
    }
    codes = [np.int32(status) for status in causes]
    return jnp.select(list(causes.values()), codes, np.int32(Status.CONVERGED)), direction


def _units_differ(given: Start, spare: Array) -> Array:
    """Noise on one side alone moves the ratio by a factor of up to the correlation."""
    correlation = jnp.clip(given.correlation, 0, 1)
    error = jnp.sqrt((1 - correlation**2) * jnp.expm1(_STANDARD_ERRORS**2 / spare))
    allowed = jnp.maximum(np.log(_SAME_UNITS), error - jnp.log(correlation))
    return (jnp.abs(jnp.log(given.ratio)) > allowed) & (correlation**2 > 1 - 2 * _MISFIT)
