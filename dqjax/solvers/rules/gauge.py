"""The one gauge: (v u, u* λ u) is as good a pair as (v, λ) for any unit u, and this fixes u."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from dqjax.algebra.dual import DualNumber


def gauge_factor(v: Any) -> Any:
    """The unit u that makes the leading entry of v u a positive dual number.

    That entry is the first with at least half the largest magnitude, a choice that survives
    balanced graphs, where all the magnitudes tie.
    """
    components = v.ring.components
    squares = jnp.sum(jnp.square(components(lax.stop_gradient(v.standard))), -1)
    # The slack keeps rounding from deciding about an entry of exactly half.
    slack = float(jnp.finfo(squares.dtype).eps) ** 0.5
    entry = v[jnp.argmax(squares >= (0.25 - slack / 4) * squares.max())].conj()
    standard, dual = components(entry.standard), components(entry.dual)
    scale = lax.rsqrt(jnp.sum(standard * standard))
    return entry * DualNumber.from_parts(scale, -jnp.sum(standard * dual) * scale**3)
