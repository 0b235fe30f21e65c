"""The one gauge: (v u, u* λ u) is as good a pair as (v, λ) for any unit u, and this fixes u."""

from operator import add

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import xp
from dqjax.solvers.rules.rows import Parts, conjugate, normalised, per_node, width


def leading_entry(ring: Ring, z: Array, eps: float) -> Array:
    """The index of the first entry with at least half the largest magnitude.

    That choice survives balanced graphs, where all the magnitudes tie.
    """
    squares = per_node(add, z.real**2 + z.imag**2, width(ring))
    # The slack keeps rounding from deciding about an entry of exactly half.
    large = squares >= (1 - eps**0.5) / 4 * squares.max(-1, keepdims=True)
    return xp.argmax(large, -1)


def gauge_factor(ring: Ring, v: Parts, eps: float) -> Parts:
    """The unit u that makes the leading entry of v u a positive dual number."""
    lead = leading_entry(ring, v.standard, eps)
    place = lead[..., None] * width(ring) + np.arange(width(ring), dtype=np.int32)
    entry = v.map(lambda z: xp.take_along_axis(z, place, -1))
    return normalised(entry.map(lambda scalar: conjugate(ring, scalar)))
