"""The matrices that the benchmarks solve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import dqjax as dq


@partial(jax.jit, static_argnums=(0, 1))
def separated(shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Matrices (*shape, n) on which the power method takes about 70 steps.

    The dominant eigenvalue is 1 + ε, and the others are distinct and fill a disc of radius 2/3.
    """
    *batch, n = shape
    keys = jax.random.split(jax.random.key(0), 3)
    share, turn = jax.random.uniform(keys[0], (2, *shape), dtype)
    values = (
        (2 / 3 * jnp.sqrt(share.at[..., 1].set(1)) * jnp.exp(1j * jnp.pi * turn)).at[..., 0].set(1)
    )
    B = dq.DualComplex(values[..., None] * jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype))
    return dq.random.similar(keys[1], B)


@partial(jax.jit, static_argnums=(0, 1))
def gaussian(shape: tuple[int, ...], dtype: Any = float, seed: int = 0) -> Any:
    """Gaussian matrices (*shape, n), scaled to a spectral radius near 1."""
    n = shape[-1]
    return dq.random.normal(jax.random.key(seed), (*shape, n), dtype) * (4 * n) ** -0.5
