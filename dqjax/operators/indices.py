"""Checking the index arrays of sparse matrices and graphs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.storage import Plain
from dqjax.runtime.backend import xp
from dqjax.runtime.records import is_concrete


def checked_indices(name: str, indices: Plain, size: int) -> Array:
    """``indices`` as int32. Known values must lie in 0 … size - 1, and they stay known."""
    concrete = is_concrete(indices)
    array = np.asarray(indices) if concrete else jnp.asarray(indices)
    if array.ndim == 0 or (array.size and not np.issubdtype(array.dtype, np.integer)):
        raise TypeError(f"{name} must be an array of integers, got {array.dtype} {array.shape}")
    if not concrete:
        return jnp.asarray(array, jnp.int32)
    if array.size and (array.min() < 0 or array.max() >= size):
        wrong = array[(array < 0) | (array >= size)][0]
        raise ValueError(f"{name} must lie between 0 and {size - 1}, got {wrong}")
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(np.int32))


def in_range(first: Array, second: Array, size: int) -> Array:
    """Which index pairs are valid. Traced ones cannot raise, so callers put NaN at the rest."""
    return (xp.minimum(first, second) >= 0) & (xp.maximum(first, second) < size)
