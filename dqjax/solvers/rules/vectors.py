"""Rayleigh quotients, unit vectors and random starts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.components import Apart, Components, totals
from dqjax.algebra.dual import DualNumber
from dqjax.operators.protocol import LinearMap


def inner_and_scale(v: Apart, y: Apart) -> tuple[Apart, DualNumber]:
    """v* y, and 1 / ‖y‖ for a y whose squares neither overflow nor vanish."""
    terms = v.conj() * y
    square, slope, *inner = totals(
        y.standard.squares(), y.standard.dot(y.dual), *terms.standard.arrays, *terms.dual.arrays
    )
    half, scale = len(inner) // 2, lax.rsqrt(square)
    value = Apart(Components(inner[:half]), Components(inner[half:]))
    return value, DualNumber.from_parts(scale, -slope * scale**3)


def unit_length(v: Any) -> Any:
    """v over its dual 2-norm, for a v whose squares neither overflow nor vanish."""
    x = Apart.of(v)
    return v * inner_and_scale(x, x)[1]


def generic(shape: tuple[int, ...], dtype: Any, seed: int = 0) -> Array:
    """Fixed Gaussian numbers of unit total length, which no input is built to avoid."""
    if math.prod(shape) > 2**16:
        return _gaussian(jax.random.key(seed, impl="threefry2x32"), shape, dtype)
    # A constant compiles much faster than a generator, and RandomState's stream never changes.
    draws = np.random.RandomState(seed).standard_normal(shape)
    return jnp.asarray(draws / np.linalg.norm(draws), dtype)


def _gaussian(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    draws = jax.random.normal(key, shape, jnp.float32).astype(dtype)
    return draws / jnp.linalg.norm(draws)


def probe(A: LinearMap, key: Array | None = None, seed: int = 0) -> Array:
    """A Gaussian unit vector for one part of A, from a key or else fixed by the seed."""
    shape = A.n, 2**A.ring.rank
    draws = (
        generic(shape, A.real_dtype, seed) if key is None else _gaussian(key, shape, A.real_dtype)
    )
    return A.ring.from_components(draws)
