"""Making device arrays from known values in NumPy, since each JAX operation would compile."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.arrays import stack
from dqjax.algebra.dual import Dual, DualComplex, DualNumber, as_dual
from dqjax.algebra.records import is_concrete

T = TypeVar("T")


def on_device(tree: T) -> T:
    """NumPy arrays as JAX arrays, which stay known even while a function is being traced."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def real_array(name: str, values: ArrayLike, dtype: DTypeLike) -> Array:
    """``values`` as an array of that real dtype."""
    if isinstance(values, Array) and values.dtype == dtype:
        return values
    if isinstance(values, Dual):
        raise TypeError(f"{name} must be a plain real array, got a {type(values).__name__}")
    array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    return array.astype(dtype) if isinstance(array, Array) else on_device(np.asarray(array, dtype))


def dual_array(values: object) -> Dual:
    """A dual array from one, from a list of dual values, or from plain numbers."""
    if isinstance(values, Dual):
        return values
    if isinstance(values, (list, tuple)) and any(isinstance(x, Dual) for x in values):
        if not is_concrete(values) or len({(type(x), np.shape(x)) for x in values}) > 1:
            return stack(values)
        return on_device(jax.tree.map(lambda *parts: np.stack(parts), *values))
    if not is_concrete(values):
        return as_dual(values)
    array = np.asarray(values)
    if array.dtype.kind in "biu":
        array = array.astype(float)
    kind = DualComplex if np.iscomplexobj(array) else DualNumber
    return kind.from_parts(*on_device((array, np.zeros_like(array))))
