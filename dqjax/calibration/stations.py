"""Stations: the readings that were taken with the hand in one pose.

Such readings share most of their error, so they can neither check each other nor show the noise.
Each station therefore has the weight of one pair, however long the hand rested there.
"""

import numpy as np
from jax import Array

from dqjax.calibration.pairs import PosePairs, mean, squares
from dqjax.runtime.backend import fori_loop, matmul, scatter_add, xp

# A hand has not moved if it stays within this turn and this share of the range of its positions.
AT_REST = float(np.radians(0.5)), 0.01
_NO_MOTION = 1e-9  # the weight of a motion that is a rest, which any X fits
# Two unrelated orders in which to line up the poses. A station that one splits, the other joins.
_ORDERS = np.sin(np.arange(1, 25) ** 2).reshape(2, 12)


def stations(pairs: PosePairs) -> tuple[Array, Array]:
    """For each pair, the index of the pair that stands for its station, and its share of that."""
    present, n = pairs.present, len(pairs.present)
    weights = present.astype(pairs.A.dtype)
    moves = (pairs.A - pairs.centre(weights, pairs.A))[:, :3]
    radius = xp.sqrt(xp.where(present, squares(moves[..., 3]), 0).max())
    rounding = pairs.eps * xp.sqrt(mean(weights, squares(pairs.A[:, :3, 3])))
    length = xp.maximum(2 * AT_REST[1] * radius + rounding, xp.finfo(weights.dtype).tiny)
    turns = moves[..., :3].reshape(n, 9) / (2**0.5 * AT_REST[0])
    places = xp.concatenate([turns, xp.where(present[:, None], moves[..., 3], 0) / length], 1)

    def merge(k: Array, station: Array) -> Array:
        order = xp.asarray(_ORDERS, places.dtype)[k]
        return _leaders(places[station], present, order)[station]

    station = fori_loop(0, len(_ORDERS), merge, xp.arange(n, dtype=np.int32))
    share = weights / xp.maximum(scatter_add((n,), (station,), weights)[station], 1)
    if pairs.motions:
        share *= xp.where((places**2).sum(1) <= 1, _NO_MOTION, 1)
    return station, share


def _leaders(places: Array, present: Array, direction: Array) -> Array:
    """For each point, one of those within about 1 of it. Sorting brings them together."""
    order = xp.argsort(xp.where(present, matmul(places, direction), xp.inf), stable=True)
    places, index = places[order], xp.arange(len(order), dtype=np.int32)

    def distance_to(other: Array) -> Array:
        return xp.sqrt(((places - places[other]) ** 2).sum(1))

    def run_starts(begins: Array) -> Array:
        run = xp.cumsum(begins & (index > 0), dtype=np.int32)
        return scatter_add((len(run),), (run,), xp.where(begins, index, 0))[run]

    before = xp.maximum(index - 1, 0)
    apart = ~((distance_to(before) <= 1) & present[order])
    # Each frame of a slow video is near the last, so a run is cut at every unit from its start.
    lap = xp.floor(distance_to(run_starts(apart)))
    leaders = order[run_starts(apart | (lap != lap[before]))].astype(np.int32)
    return scatter_add((len(order),), (order,), leaders)
