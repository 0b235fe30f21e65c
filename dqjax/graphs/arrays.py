"""Making device arrays from known values in NumPy, since each JAX operation would compile."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.arrays import stack
from dqjax.algebra.dual import Dual, DualComplex, DualNumber, as_dual
from dqjax.algebra.storage import Plain
from dqjax.runtime.records import is_concrete

Values = Dual | ArrayLike | Sequence["Values"]


def on_device(array: np.ndarray) -> Array:
    """A JAX array that stays known even while a function is being traced.

    It may share the array's memory, so pass a copy of an array that belongs to the caller.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def real_array(name: str, values: Plain, dtype: DTypeLike) -> Array:
    """``values`` as an array of that real dtype."""
    if isinstance(values, Array) and values.dtype == dtype:
        return values
    if isinstance(values, Dual):
        raise TypeError(f"{name} must be a plain real array, got a {type(values).__name__}")
    array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    return array.astype(dtype) if isinstance(array, Array) else on_device(np.array(array, dtype))


def dual_array(values: object) -> Dual:
    """A dual array from one, from lists of dual values, or from plain numbers."""
    if isinstance(values, Dual):
        return values
    if isinstance(values, (list, tuple)) and holds_duals(values):
        items = [dual_array(x) if holds_duals(x) else x for x in values]
        if not is_concrete(items) or len({(type(x), np.shape(x)) for x in items}) > 1:
            return stack(items)
        return jax.tree.map(lambda *parts: on_device(np.stack(parts)), *items)
    if not is_concrete(values):
        return as_dual(values)
    array = np.array(values)
    if array.dtype.kind in "OSU":
        raise TypeError(
            f"expected dual values or numbers, got {type(values).__name__} of {array.dtype}; "
            "dq.rigid makes poses from other forms"
        )
    if array.dtype.kind in "biu":
        array = array.astype(float)
    kind = DualComplex if np.iscomplexobj(array) else DualNumber
    return kind.from_parts(on_device(array), on_device(np.zeros_like(array)))


def holds_duals(values: object) -> bool:
    """Whether this is a dual array, or lists with one among them."""
    leaves = jax.tree.leaves(values, lambda x: isinstance(x, Dual))
    return any(isinstance(x, Dual) for x in leaves)
