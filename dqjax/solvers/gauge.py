"""The one gauge: (v u, u* λ u) is as good a pair as (v, λ) for any unit u, and this fixes u."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from dqjax.algebra.dual import DualNumber


def inner(v: Any, y: Any) -> Any:
    """v* y for two vectors."""
    return (v.conj() * y).sum()


def unit_length(v: Any) -> Any:
    """v over its dual 2-norm, for a standard part whose squares neither overflow nor vanish."""
    standard, dual = v._ring.components(v.standard), v._ring.components(v.dual)
    scale = lax.rsqrt(jnp.sum(standard * standard))
    return v * DualNumber._of(scale, -jnp.sum(standard * dual) * scale**3)


def gauge_factor(v: Any) -> Any:
    """The unit u that makes the first entry of v u with at least half the largest magnitude a
    positive dual number."""
    squares = jnp.sum(jnp.square(v._ring.components(lax.stop_gradient(v.standard))), -1)
    # The slack keeps rounding from deciding about an entry of exactly half.
    slack = float(jnp.finfo(squares.dtype).eps) ** 0.5
    pivot = jnp.argmax(squares >= (0.25 - slack / 4) * squares.max())
    return unit_length(v[pivot].conj())
