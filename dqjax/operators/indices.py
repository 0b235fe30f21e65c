"""The index arrays and masks of sparse matrices and graphs."""

from typing import Any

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


def checked_mask(name: str, mask: Plain, n: int) -> Array:
    """Flags (..., n), as an array that stays known if they are."""
    flags: Any = np.array(mask) if is_concrete(mask) and not isinstance(mask, Array) else mask
    flags = flags if hasattr(flags, "dtype") else jnp.asarray(flags)
    if flags.dtype != bool:
        raise TypeError(f"{name} must hold a boolean for each node, got {flags.dtype}")
    if flags.shape[-1:] != (n,):
        raise ValueError(f"with {n} nodes, {name} must have shape (..., {n}); got {flags.shape}")
    with jax.ensure_compile_time_eval():
        return flags if isinstance(flags, Array) else jax.device_put(flags)


def at_nodes(values: Array, nodes: Array) -> Array:
    """The values (..., n) at nodes (..., m), which are clipped. Leading axes broadcast."""
    axes = max(values.ndim, nodes.ndim)
    values, nodes = (x[(None,) * (axes - x.ndim)] for x in (values, nodes))
    return xp.take_along_axis(values, xp.clip(nodes, 0, values.shape[-1] - 1), -1)
