"""Making and rearranging arrays of dual values, as `jax.numpy` does for plain ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.dual import (
    D,
    Dual,
    DualQuaternion,
    Operand,
    Real,
    as_dual,
    promote,
)
from dqjax.algebra.indexing import normalize_axes
from dqjax.algebra.rings import safe_norm
from dqjax.algebra.storage import Shape, as_sizes
from dqjax.runtime.backend import xp
from dqjax.runtime.promotion import compiled, fused, lenient

# The type that ``kind=`` selects. A default for a type variable needs Python 3.13 at run time.
if TYPE_CHECKING:
    import typing_extensions

    K = typing_extensions.TypeVar("K", bound=Dual, default=DualQuaternion)
else:
    K = TypeVar("K", bound=Dual)
DEFAULT_KIND: Any = DualQuaternion


def check_kind(kind: object, dtype: object) -> None:
    """Raise unless ``kind`` is a dual type and ``dtype`` is not."""
    if isinstance(dtype, type) and issubclass(dtype, Dual):
        raise TypeError(f"dtype is a precision, such as float32: pass kind={dtype.__name__}")
    if not (isinstance(kind, type) and issubclass(kind, Dual)):
        raise TypeError(
            f"kind must be the class DualNumber, DualComplex or DualQuaternion, got {kind!r}"
        )


@fused(1)
def _embedded(array: Array, kind: type[K]) -> K:
    return kind(kind.ring.embed(array))


def zeros(shape: Shape, dtype: DTypeLike | None = None, *, kind: type[K] = DEFAULT_KIND) -> K:
    """An array of dual zeros.

    Args:
        shape: The shape in entries, without a quaternion's axis of 4.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        An array of that shape and type, with every entry 0 + 0ε.

    >>> import dqjax as dq
    >>> dq.zeros(2, kind=dq.DualNumber)
    DualNumber([0 + 0ε, 0 + 0ε])
    """
    check_kind(kind, dtype)
    return _embedded(xp.zeros(shape, dtype), kind)


def ones(shape: Shape, dtype: DTypeLike | None = None, *, kind: type[K] = DEFAULT_KIND) -> K:
    """An array of dual ones.

    Args:
        shape: The shape in entries, without a quaternion's axis of 4.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        An array of that shape and type, with every entry 1 + 0ε.

    >>> import dqjax as dq
    >>> dq.ones(2, kind=dq.DualNumber)
    DualNumber([1 + 0ε, 1 + 0ε])
    """
    check_kind(kind, dtype)
    return _embedded(xp.ones(shape, dtype), kind)


def eye(
    n: int,
    m: int | None = None,
    k: int = 0,
    dtype: DTypeLike | None = None,
    *,
    kind: type[K] = DEFAULT_KIND,
) -> K:
    """A matrix with ones on one diagonal and zeros elsewhere.

    Args:
        n: The number of rows.
        m: The number of columns, by default n.
        k: The diagonal: 0 is the main one, and positive ones lie above it.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        A matrix (n, m) whose dual part is zero.

    >>> import dqjax as dq
    >>> dq.eye(2, kind=dq.DualNumber)
    DualNumber([[1 + 0ε, 0 + 0ε],
                [0 + 0ε, 1 + 0ε]])
    """
    check_kind(kind, dtype)
    return _embedded(jnp.eye(n, m, k, dtype), kind)


def zeros_like(x: D, dtype: DTypeLike | None = None, shape: Shape | None = None) -> D:
    """Dual zeros of the same type as another array.

    Args:
        x: A dual array of any shape.
        dtype: The precision, by default that of ``x``.
        shape: The shape in entries, by default that of ``x``.

    Returns:
        An array with every entry 0 + 0ε.

    >>> import dqjax as dq
    >>> dq.zeros_like(dq.DualNumber([1, 2], [3, 4]))
    DualNumber([0 + 0ε, 0 + 0ε])
    """
    x = as_dual(x)
    return zeros(
        x.shape if shape is None else shape, x.dtype if dtype is None else dtype, kind=type(x)
    )


def ones_like(x: D, dtype: DTypeLike | None = None, shape: Shape | None = None) -> D:
    """Dual ones of the same type as another array.

    Args:
        x: A dual array of any shape.
        dtype: The precision, by default that of ``x``.
        shape: The shape in entries, by default that of ``x``.

    Returns:
        An array with every entry 1 + 0ε.

    >>> import dqjax as dq
    >>> dq.ones_like(dq.DualNumber([1, 2], [3, 4]))
    DualNumber([1 + 0ε, 1 + 0ε])
    """
    return zeros_like(x, dtype, shape).identity()


def reshape(x: D, shape: Shape) -> D:
    """The same entries in a new shape.

    Args:
        x: A dual array of any shape.
        shape: The shape in entries, without a quaternion's axis of 4. One size may be -1.

    Returns:
        An array of that shape and of the type of ``x``.

    >>> import dqjax as dq
    >>> dq.reshape(dq.DualNumber([1, 2], [3, 4]), (-1, 1)).shape
    (2, 1)
    """
    return as_dual(x).reshape(shape)


def broadcast_to(x: D, shape: Shape) -> D:
    """An array repeated to fill a larger shape.

    Args:
        x: A dual array whose shape broadcasts to ``shape``.
        shape: The shape in entries, without a quaternion's axis of 4.

    Returns:
        An array of that shape and of the type of ``x``.

    >>> import dqjax as dq
    >>> dq.broadcast_to(dq.DualNumber(1, 3), 2)
    DualNumber([1 + 3ε, 1 + 3ε])
    """
    x, sizes = as_dual(x), as_sizes(shape)
    return x.map_parts(lambda part: xp.broadcast_to(part, (*sizes, *x.ring.tail)))


def _joined(name: str, values: Sequence[Operand] | Dual) -> tuple[Dual, ...]:
    if len(values) == 0:
        raise ValueError(f"{name} needs at least one array")
    return promote(*values)


@overload
def stack(values: Sequence[D] | D, axis: int = 0) -> D: ...
@overload
def stack(values: Sequence[Operand], axis: int = 0) -> Dual: ...
@lenient
def stack(values: Sequence[Operand] | Dual, axis: int = 0) -> Dual:
    """Join arrays along a new axis.

    Args:
        values: Dual or plain arrays of one shape.
        axis: The position of the new axis in the result.

    Returns:
        An array with one more axis, in the widest of the types.

    >>> import dqjax as dq
    >>> dq.stack([dq.DualNumber(1, 3), 2])
    DualNumber([1 + 3ε, 2 + 0ε])
    """
    duals = _joined("stack", values)
    (position,) = normalize_axes(axis, duals[0].ndim + 1)
    return jax.tree.map(lambda *parts: xp.stack(parts, position), *duals)


@overload
def concatenate(values: Sequence[D] | D, axis: int = 0) -> D: ...
@overload
def concatenate(values: Sequence[Operand], axis: int = 0) -> Dual: ...
@lenient
def concatenate(values: Sequence[Operand] | Dual, axis: int = 0) -> Dual:
    """Join arrays along an existing axis.

    Args:
        values: Dual or plain arrays whose shapes differ only along ``axis``.
        axis: The axis to join along.

    Returns:
        The joined array, in the widest of the types.

    >>> import dqjax as dq
    >>> dq.concatenate([dq.DualNumber([1], [3]), dq.DualNumber([2], [4])])
    DualNumber([1 + 3ε, 2 + 4ε])
    """
    duals = _joined("concatenate", values)
    (position,) = normalize_axes(axis, duals[0].ndim)
    return jax.tree.map(lambda *parts: xp.concatenate(parts, position), *duals)


@overload
def where(condition: ArrayLike, x: D, y: D | Real) -> D: ...
@overload
def where(condition: ArrayLike, x: Real, y: D) -> D: ...
@overload
def where(condition: ArrayLike, x: Operand, y: Operand) -> Dual: ...
@lenient
def where(condition: ArrayLike, x: Operand, y: Operand) -> Dual:
    """Entries of ``x`` where a condition holds, and of ``y`` elsewhere.

    Args:
        condition: A plain boolean array, with one flag for each entry.
        x, y: Dual or plain arrays. All three shapes broadcast.

    Returns:
        An array of the broadcast shape, in the wider of the two types.

    >>> import dqjax as dq
    >>> x = dq.DualNumber([1, 2], [3, 4])
    >>> dq.where(x.standard > 1, x, 0)
    DualNumber([0 + 0ε, 2 + 4ε])
    """
    x, y = promote(x, y)
    mask = x.ring.spread(xp.asarray(condition))
    return jax.tree.map(lambda a, b: xp.where(mask, a, b), x, y)


def diagonal(x: D, offset: int = 0) -> D:
    """A diagonal of each matrix in the last two axes.

    Args:
        x: Dual matrices (..., m, n).
        offset: The diagonal: 0 is the main one, and positive ones lie above it.

    Returns:
        The entries (..., k) of that diagonal.

    >>> import dqjax as dq
    >>> dq.diagonal(dq.DualNumber([[1, 2], [3, 4]], 5))
    DualNumber([1 + 5ε, 4 + 5ε])
    """
    x = as_dual(x)
    if x.ndim < 2:
        raise ValueError(f"diagonal needs shape (..., m, n), got {x.shape}")
    rows = x.ndim - 2
    return x.map_parts(
        lambda part: jnp.moveaxis(jnp.diagonal(part, offset, rows, rows + 1), -1, rows)
    )


def diag(x: D, k: int = 0) -> D:
    """A diagonal of a matrix, or the matrix with a vector on a diagonal.

    Args:
        x: A dual matrix (m, n) or vector (n,).
        k: The diagonal: 0 is the main one, and positive ones lie above it.

    Returns:
        For a matrix, its diagonal k. For a vector, a square matrix of order n + |k|.

    >>> import dqjax as dq
    >>> dq.diag(dq.DualNumber([[1, 2], [3, 4]], 5))
    DualNumber([1 + 5ε, 4 + 5ε])
    """
    x = as_dual(x)
    if x.ndim == 2:
        return diagonal(x, k)
    if x.ndim != 1:
        raise ValueError(f"diag needs a vector or a matrix, got shape {x.shape}")
    size, positions = len(x) + abs(k), jnp.arange(len(x))
    matrix = zeros((size, size), x.dtype, kind=type(x))
    return matrix.at[positions + max(-k, 0), positions + max(k, 0)].set(x)


def trace(x: D, offset: int = 0) -> D:
    """The sum of a diagonal of each matrix in the last two axes.

    Args:
        x: Dual matrices (..., m, n).
        offset: The diagonal: 0 is the main one, and positive ones lie above it.

    Returns:
        The sums (...), in the type of ``x``.

    >>> import dqjax as dq
    >>> dq.trace(dq.DualNumber([[1, 2], [3, 4]], 5))
    DualNumber(5 + 10ε)
    """
    return diagonal(x, offset).sum(-1)


def isfinite(x: Operand) -> Array:
    """Whether each entry is finite in both parts.

    Args:
        x: A dual array of any shape.

    Returns:
        A boolean array of the shape of ``x``.

    >>> import dqjax as dq
    >>> dq.isfinite(dq.DualNumber([1, 2], [3, float("inf")])).tolist()
    [True, False]
    """
    x = as_dual(x)
    components = x.ring.components
    return jnp.all(jnp.isfinite(components(x.standard)) & jnp.isfinite(components(x.dual)), -1)


def isclose(
    a: Operand, b: Operand, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Array:
    """Whether |a - b| <= atol + rtol |b| in each part, entry by entry.

    A quaternion is measured as a whole, as a complex number is. The poses x and -x are not close.

    Args:
        a, b: Dual or plain arrays whose shapes broadcast.
        rtol: The tolerance relative to the same part of ``b``.
        atol: The absolute tolerance.
        equal_nan: Whether NaN is close to NaN.

    Returns:
        A boolean array of the broadcast shape.

    >>> import dqjax as dq
    >>> dq.isclose(dq.DualNumber([1, 1], [1e-9, 1e-3]), 1).tolist()
    [True, False]
    """
    a, b = promote(a, b)
    return _isclose(a, b, rtol, atol, equal_nan)


@compiled
def _isclose(a: Dual, b: Dual, rtol: float, atol: float, equal_nan: bool) -> Array:
    ring = a.ring

    def close(x: Array, y: Array) -> Array:
        x, y = ring.components(x), ring.components(y)
        gap = safe_norm(jnp.where(x == y, 0, x - y), -1)
        size = safe_norm(jnp.where(jnp.isfinite(y), y, 0), -1)
        both_nan = jnp.isnan(x).any(-1) & jnp.isnan(y).any(-1)
        return (gap <= atol + rtol * size) | (both_nan & equal_nan)

    return close(a.standard, b.standard) & close(a.dual, b.dual)


def allclose(
    a: Operand, b: Operand, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Array:
    """Whether `isclose` holds for every entry.

    Args:
        a, b: Dual or plain arrays whose shapes broadcast.
        rtol: The tolerance relative to the same part of ``b``.
        atol: The absolute tolerance.
        equal_nan: Whether NaN is close to NaN.

    Returns:
        One boolean, as an array of shape ().

    >>> import dqjax as dq
    >>> bool(dq.allclose(dq.DualNumber([1, 1], [1e-9, 1e-3]), 1))
    False
    """
    return jnp.all(isclose(a, b, rtol, atol, equal_nan))
