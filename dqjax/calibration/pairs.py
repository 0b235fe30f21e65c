"""One set of pairs, and the statistics over it that every stage needs.

A quantity with a last axis of 2 is given for rotation and then for translation. Variances are
those of one coordinate.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.quaternion import HIGHEST
from dqjax.algebra.records import pytree
from dqjax.algebra.rigid import to_matrix, translation

einsum = partial(jnp.einsum, precision=HIGHEST)

_CHI2_MEDIAN = 2.366  # of χ² with 3 degrees of freedom
_HALF_WIDTH = 16.0  # the χ² of both residuals at which a pair's weight falls to a quarter
_FINEST = 1e-7  # no sensor resolves this share of a radian, or of the extent of its motion
_ROUNDINGS = 8  # in one residual


@pytree("motions")
@dataclass(frozen=True)
class Pairs:
    """Unit poses A and B (n,), which are the identity where ``present`` is False."""

    A: DualQuaternion
    B: DualQuaternion
    present: Array
    motions: bool

    @property
    def unknowns(self) -> int:
        """The number of poses to find. So many pairs can always be fitted exactly."""
        return 1 if self.motions else 2

    def centre(self, weights: Array, x: Array) -> Array:
        """The mean of the values (n, ...), which Z absorbs. Motions have no Z, and give zero."""
        return jnp.zeros_like(x[0]) if self.motions else mean(weights, x)

    def turns(self, weights: Array, rotations: Array) -> Array:
        """The matrices (n, 3, 3) through which the translation of X acts on the residuals."""
        rest = jnp.eye(3, dtype=weights.dtype) if self.motions else mean(weights, rotations)
        return rotations - rest

    def spread(self, weights: Array, x: DualQuaternion) -> Array:
        """The variance of the positions of A or of B."""
        t = translation(x)
        return mean(weights, squares(t - self.centre(weights, t))) / 3

    def resolution(self, weights: Array) -> Array:
        """The variances (2,) below which residuals say nothing about the noise."""
        rounding = (_ROUNDINGS * jnp.finfo(weights.dtype).eps) ** 2
        reach = 4 * mean(weights, squares(self.A.dual) + squares(self.B.dual))
        length = _FINEST**2 * self.spread(weights, self.A) + rounding * reach
        return jnp.stack([_FINEST**2 + rounding, jnp.where(length > 0, length, rounding)])

    def median_variance(self, errors: Array) -> Array:
        """The variances (2,) that the medians of squared residuals (n, 2) imply."""
        count = self.present.sum()
        ordered = jax.lax.sort(jnp.where(self.present, errors.T, jnp.inf), is_stable=False)
        # The rank leaves room for the pairs that the fit can meet exactly.
        rank = jnp.clip((count + self.unknowns - 1) // 2, 0, jnp.maximum(count - 1, 0))
        return ordered[:, rank] / _CHI2_MEDIAN

    def robust_weights(self, errors: Array, variance: Array) -> Array:
        """Geman and McClure's weights (n,) for squared residuals (n, 2)."""
        return self.present / (1 + (errors / variance).sum(-1) / _HALF_WIDTH) ** 2


def mean(weights: Array, x: Array) -> Array:
    """The weighted mean along the first axis."""
    return einsum("n,n...->...", weights / weights.sum(), x)


def squares(x: Array) -> Array:
    """The squared lengths along the last axis."""
    return jnp.sum(x * x, -1)


def split(x: DualQuaternion) -> tuple[Array, Array]:
    """Rotation matrices and translations."""
    matrix = to_matrix(x)
    return matrix[..., :3, :3], matrix[..., :3, 3]
