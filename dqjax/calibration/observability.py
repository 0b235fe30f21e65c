"""Which directions of X the motions determine, and which of them rest on one pair.

The swing of a direction is how far the rotations move it, as a root mean square. An error in
position is magnified by one over the swing in the translation of X along that direction. A matrix
of swings is the quadratic form that gives their squares.
"""

import numpy as np
from jax import Array

from dqjax.calibration.definite import ROUNDINGS, inverse, is_definite, least_eigenvector
from dqjax.calibration.pairs import PosePairs, mean, product, squares
from dqjax.runtime.backend import einsum, matmul, xp

LEAST_SWING = float(np.radians(2))
SWING_OVER_NOISE = 3.0  # noise alone swings a direction by √2 of its standard deviation


def swings_of(pairs: PosePairs, weights: Array, x: Array) -> Array:
    """The swings (3, 3) of the poses (n, 4, 4), in the frame that moves."""
    turns = (x - pairs.centre(weights, x))[:, :3, :3]
    return einsum("nij,nik->jk", weights[:, None, None] * turns, turns) / weights.sum()


def noise_floor(variance: Array, size: Array | float) -> Array:
    """The squared swing that noise in rotation explains, or the rounding of sums of this size."""
    return SWING_OVER_NOISE**2 * variance + ROUNDINGS * xp.finfo(variance.dtype).eps * size


def weakest_direction(swings: Array) -> Array:
    """The unit vector that swings least, with its largest component positive."""
    direction = least_eigenvector(swings)
    return direction * xp.sign(direction[xp.argmax(xp.abs(direction))])


def under(floor: Array, swings: Array, direction: Array) -> Array:
    """The projector on the directions that swing under the floor: none, the weakest, or all.

    No turn moves one direction alone, so two cannot be weak unless the third nearly is.
    """
    weak = xp.outer(direction, direction) * (einsum("i,ij,j", direction, swings, direction) < floor)
    return xp.where(xp.trace(swings) / 3 < floor, xp.eye(3, dtype=swings.dtype), weak)


def levers(pairs: PosePairs, weights: Array, x: Array, least: Array) -> Array:
    """The positions (n, 3) of the point on the moving side that moves least, about their mean.

    The two sides have the same levers but for the rotation of Z, whatever the translation of X.
    """
    moves, swings = (x - pairs.centre(weights, x))[:, :3], swings_of(pairs, weights, x)
    pull = mean(weights, einsum("nij,ni->nj", moves[..., :3], moves[..., 3]))
    ridge = noise_floor(least[0], xp.trace(swings)) * xp.eye(3, dtype=x.dtype)
    return moves[..., 3] - matmul(moves[..., :3], matmul(inverse(swings + ridge), pull))


def rotation_is_known(pairs: PosePairs, weights: Array, variance: Array, least: Array) -> Array:
    """Whether every turn of Z moves an axis of the motions, or their levers, beyond the noise."""
    turns = (pairs.A - pairs.centre(weights, pairs.A))[:, :3, :3]
    arms, same = levers(pairs, weights, pairs.A, least), xp.eye(3, dtype=turns.dtype)
    moments = mean(weights, arms[:, :, None] * arms[:, None])
    noise = variance[1] + variance[0] * pairs.spread(weights, pairs.A)
    signal = mean(weights, product(turns, turns.mT)) / variance[0]
    signal += (mean(weights, squares(arms)) * same - moments) / noise
    return is_definite(signal - noise_floor(xp.ones((), turns.dtype), xp.trace(signal)) * same)


def unchecked(pairs: PosePairs, weights: Array, floor: Array) -> Array:
    """Flags (n,) on the readings of each station on which a direction rests.

    Without it the direction swings under the floor, and has lost over half of its information.
    """
    total, same = weights.sum(), xp.eye(3, dtype=weights.dtype)
    turns = (pairs.A - pairs.centre(weights, pairs.A))[:, :3, :3]
    turns, own = pairs.by_station(weights, turns)
    parts = product(turns.mT, turns)
    whole, left = total * mean(weights, parts), (total - own)[:, None, None]
    # Without the station, the mean of the poses moves too.
    others = whole - parts * own[:, None, None] * (1 if pairs.motions else total / left)
    checked = is_definite(others - left * floor * same) | is_definite(others - whole / 2)
    return (weights > 0) & ~checked
