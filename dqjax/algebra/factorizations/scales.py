"""The sizes against which a factorisation tells a number from rounding error."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.derivatives import resolution
from dqjax.algebra.dual import D, Dual

# Taking a small gap or pivot g for zero costs the standard part an error g, and dividing by it
# costs the dual part about eps / g. The first also changes what the factors mean, so it must be
# this many times cheaper: that is below about 2e-9 in float64 and 4e-5 in float32.
NEGLECT_ADVANTAGE = 64


def rounding(A: Dual) -> float:
    """The relative error of forming and factoring a matrix: several times what is measured."""
    return 4 * (2 + math.sqrt(max(A.shape[-2:]))) * float(jnp.finfo(A.dtype).eps)


def unresolved(A: Dual) -> float:
    """The relative gap or pivot up to which a factor of this matrix has no derivative."""
    return max(rounding(A), resolution(A.dtype))


def power_of_two(size: Array) -> Array:
    """The largest that is at most ``size``, to divide by without rounding; 1 for 0 and infinity."""
    size = lax.stop_gradient(jnp.where((size > 0) & jnp.isfinite(size), size, 1))
    return size / (2 * jnp.frexp(size)[0])


class Units(NamedTuple):
    """The size of each part of a matrix. ε has no natural size, so each has its own unit."""

    standard: Array
    dual: Array
    finite: Array

    @classmethod
    def of(cls, A: Dual) -> Units:
        peaks = [jnp.max(jnp.abs(part)) for part in A.parts]
        finite = jnp.isfinite(A.standard).all() & jnp.isfinite(A.dual).all()
        return cls(power_of_two(peaks[0]), power_of_two(peaks[1]), finite)

    def removed(self, A: D) -> D:
        """The matrix with parts of size about 1, or zero if it is not finite."""
        parts = A.standard / self.standard, A.dual / self.dual
        return A.from_parts(*(jnp.where(self.finite, part, 0) for part in parts))

    def restored(self, x: D, power: int) -> D:
        """A result that scales as the matrix to the power -1, 0 or 1; NaN if that is not finite."""
        unit = jnp.where(self.finite, self.standard**power, jnp.nan)
        return x.from_parts(x.standard * unit, x.dual * (self.dual * (unit / self.standard)))
