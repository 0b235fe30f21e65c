"""exp(-tL) for a real Laplacian L, at a time t when its slowest mode has decayed by a fair share.

The eigenvalue λ of L with the least real part is the eigenvalue exp(-tλ) with the greatest modulus.
Squaring doubles t. The matrix is stochastic, so nothing cancels, and a rate far below the largest
gain keeps its digits.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.components import totals
from dqjax.runtime.backend import is_hosted, matmul, select, while_loop, xp

_FIRST_TIME = 1 / 8  # over the largest degree, so that ‖tL‖ is at most 1/4
_TAYLOR_DEGREE = {32: 6, 64: 12}  # by the bits of a float: enough for that norm
_LEAST_TRACE = 0.25  # of the decaying modes, at the time that is taken
_MOST_HIDDEN = 0.75  # the modulus that the traces may have missed, at twice that time or later


class Network(NamedTuple):
    """The real graph of the gains, without loops."""

    gains: Array  # (n, n)
    reaches: Array  # (n, n) flags: the row's node reaches the column's
    leaders: Array
    unpadded: Array


class Decay(NamedTuple):
    """exp(-tL) on the vectors that are 0 at a root, where the constant mode is gone."""

    matrix: Array
    sizes: Array  # of the terms that made each entry within a block, and so of its rounding error
    reaches: Array  # as in the network, but the root stands alone
    root: Array  # one of the leaders
    frequency: Array  # 1 / t
    cancelled: Array  # t times the negative gains of a node, beside which no rate keeps its digits

    @property
    def within_blocks(self) -> Array:
        """The matrix without the coupling of its blocks, which moves no eigenvalue."""
        return xp.where(self.reaches & self.reaches.T, self.matrix, 0)


def sums(*arrays: Array) -> tuple[Array, ...]:
    """`totals`, also for NumPy."""
    return tuple(x.sum(-1) for x in arrays) if is_hosted() else totals(*arrays)


def decay(network: Network, wanted: Array) -> Decay:
    """For a graph with a spanning tree. Unless ``wanted``, no squaring is done."""
    gains, reaches, leaders, unpadded = network
    degrees, bounds = sums(gains, xp.abs(gains))
    degree = xp.where(bounds.max() > 0, bounds.max(), 1)
    start = _exponential((gains - xp.diag(degrees)) * (_FIRST_TIME / degree))
    cancelled = (bounds - degrees).max() / degree * (_FIRST_TIME / 2)
    T, halved = _stochastic_power(start, network, cancelled, wanted)
    # Subtracting the row of the most visited leader cancels the fewest digits.
    (visits,) = sums(xp.where(leaders, T.T, 0))
    root, index = xp.argmax(xp.where(leaders, visits, -np.inf)), xp.arange(len(T))
    kept = unpadded & (index != root)
    reaches = reaches & kept & kept[:, None]
    return Decay(
        xp.where(reaches, T - T[root], 0),
        xp.where(reaches & reaches.T, xp.abs(T) + xp.abs(T[root]), 0),
        reaches | (index == index[:, None]),
        root,
        degree * halved / _FIRST_TIME,
        cancelled / halved,
    )


def _exponential(X: Array) -> Array:
    """Taylor's polynomial, evaluated in powers of X³ as Paterson and Stockmeyer do."""
    square = matmul(X, X)
    powers = X, square, matmul(X, square)

    def three_terms(first: int) -> Array:
        a, b, c = (power / math.factorial(first + k) for k, power in enumerate(powers))
        return a + b + c

    *earlier, last = range(1, _TAYLOR_DEGREE[np.finfo(X.dtype).bits], 3)
    total = three_terms(last)
    for first in reversed(earlier):
        total = three_terms(first) + matmul(powers[2], total)
    return total + xp.eye(len(X), dtype=X.dtype)


def _stochastic_power(
    T: Array, network: Network, cancelled: Array, wanted: Array
) -> tuple[Array, Array]:
    """The last square whose decaying modes have a large trace, and the first time over its own.

    Modes that circle a ring can hide a slow one from the trace. So the squares go on until their
    rows nearly agree, which bounds every decaying mode.
    """
    leaders, unpadded = network.leaders, network.unpadded
    followers, one = unpadded & ~leaders, xp.ones((), T.dtype)
    State = tuple[tuple[Array, Array], tuple[Array, Array], Array]

    def square(state: State) -> State:
        (T, halved), last, _ = state
        squared, halved = matmul(T, T), halved / 2
        diagonal = xp.diagonal(squared)
        leading, following = sums(diagonal * leaders, xp.abs(diagonal * followers))
        rows, apart = sums(squared, xp.abs(squared - squared[xp.argmax(unpadded)]))
        large = xp.abs(leading - 1) + following > _LEAST_TRACE
        again = large | (xp.where(unpadded, apart, 0).max() > _MOST_HIDDEN)
        # Negative gains can make a mode grow, by a factor of exp(2 t gain) at most.
        again &= halved > xp.maximum(cancelled, np.finfo(T.dtype).tiny)
        new = squared * (1 / rows)[:, None], halved
        return new, select(large, new, last), again

    return while_loop(lambda state: state[2], square, ((T, one), (T, one), wanted))[1]
