"""One set of pairs, and the statistics over it that every stage needs.

Inside this room a pose is a homogeneous matrix, which has no sign to choose as a quaternion does.
An axis of length 2 runs over rotation and translation. A variance is that of one coordinate.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from jax import Array

from dqjax.runtime.backend import einsum, fori_loop, scatter_add, xp
from dqjax.runtime.records import pytree

_CHI2_MEDIAN = 2.366  # of χ² with 3 degrees of freedom
_BISECTIONS = 9  # they find a median within 10% among values that span 20 decades
_HALF_WIDTH = 16.0  # the χ² of both residuals at which a pair's weight falls to a quarter
FINEST = 1e-7  # no sensor resolves this share of a radian, or of the extent of its motion
_ROUNDINGS = 8  # in one residual

CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).mT.reshape(3, 9)  # of each v -> e_k × v


@pytree("motions", "robust", "eps")
@dataclass(frozen=True)
class PosePairs:
    """Poses A and B (n, 4, 4), which are the identity where ``present`` is False.

    Wherever pairs are counted or weighed, each counts as its ``share``.
    """

    A: Array
    B: Array
    present: Array
    station: Array  # (n,), the index of one pair with the same A
    share: Array  # (n,), one over the number of such pairs, and 0 if the pair is not present
    motions: bool
    robust: bool
    eps: float  # the rounding error of the poses as they were given

    @property
    def unknowns(self) -> int:
        """The number of poses to find. So many pairs say nothing about the noise."""
        return 1 if self.motions else 2

    def centre(self, weights: Array, x: Array) -> Array:
        """The mean of the poses (n, 4, 4), which Z absorbs. Motions have no Z: the identity."""
        return xp.eye(4, dtype=x.dtype) if self.motions else mean(weights, x)

    def by_station(self, weights: Array, x: Array) -> tuple[Array, Array]:
        """For each pair, the weighted mean of x (n, k, l) over its station, and their weight."""
        sums, own = (
            scatter_add((len(x),), (self.station,), y, y.shape[1:])[self.station]
            for y in (weights[:, None, None] * x, weights)
        )
        return sums / xp.where(own > 0, own, 1)[:, None, None], own

    def spread(self, weights: Array, x: Array) -> Array:
        """The variance of the positions of A or of B."""
        return mean(weights, squares((x - self.centre(weights, x))[:, :3, 3])) / 3

    def resolution(self, weights: Array) -> Array:
        """The variances (2,) below which residuals say nothing about the noise."""
        rounding = (_ROUNDINGS * self.eps) ** 2
        reach = mean(weights, squares(self.A[:, :3, 3]) + squares(self.B[:, :3, 3]))
        length = FINEST**2 * self.spread(weights, self.A) + rounding * reach
        return xp.stack([FINEST**2 + rounding, xp.where(length > 0, length, rounding)])

    def median_variance(self, errors: Array, least: Array) -> Array:
        """The variances (2,), ``least`` or more, that medians of squared residuals (2, n) imply."""
        # The rank leaves room for the pairs that the fit can meet exactly.
        rank = (xp.round(self.share.sum()) + self.unknowns) // 2 + 0.5
        errors = xp.where(self.present, errors / _CHI2_MEDIAN, 0)

        def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            bound, factor = state[0], xp.sqrt(state[1])
            below = xp.where(errors <= (bound / factor)[:, None], self.share, 0).sum(-1)
            return xp.where(below > rank, bound / factor, bound), factor

        largest = errors.max(-1) + least
        return fori_loop(0, _BISECTIONS, bisect, (largest, largest / least))[0]

    def robust_weights(self, errors: Array, variance: Array) -> Array:
        """Geman and McClure's weights (n,) for squared residuals (2, n)."""
        chi_squared = errors[0] / variance[0] + errors[1] / variance[1]
        return self.share / (1 + chi_squared / _HALF_WIDTH) ** 2


def mean(weights: Array, x: Array) -> Array:
    """The weighted mean along the first axis."""
    return einsum("n,n...->...", weights, x) / weights.sum()


def squares(x: Array) -> Array:
    """The squared lengths of vectors (..., 3). Unlike a reduction, this fuses with its input."""
    return x[..., 0] ** 2 + x[..., 1] ** 2 + x[..., 2] ** 2


def product(a: Array, b: Array) -> Array:
    """Of many tiny matrices, for which a matrix product's overhead exceeds its arithmetic."""
    return reduce(add, (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1])))


def homogeneous(R: Array, t: Array) -> Array:
    """The poses (..., 4, 4) of rotation matrices and translations."""
    last = xp.broadcast_to(xp.eye(4, dtype=R.dtype)[3], (*t.shape[:-1], 1, 4))
    return xp.concatenate([xp.concatenate([R, t[..., None]], -1), last], -2)


def inverted(x: Array) -> Array:
    """The inverses of poses (..., 4, 4)."""
    R, t = x[..., :3, :3], x[..., :3, 3]
    return homogeneous(R.mT, -product(t[..., None, :], R)[..., 0, :])
