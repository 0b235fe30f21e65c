"""Making and rearranging arrays of dual values, as `jax.numpy` does for plain ones."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.dual import Axis, D, Dual, DualQuaternion, promote
from dqjax.algebra.indexing import normalize_axes

Shape = int | Sequence[int]


def _filled(values: Array, kind: type[Dual]) -> Any:
    return kind(kind.ring.embed(values))


def zeros(
    shape: Shape, dtype: DTypeLike | None = None, *, kind: type[Dual] = DualQuaternion
) -> Any:
    """Zeros of the given dual type."""
    return _filled(jnp.zeros(shape, dtype), kind)


def ones(shape: Shape, dtype: DTypeLike | None = None, *, kind: type[Dual] = DualQuaternion) -> Any:
    """Ones of the given dual type."""
    return _filled(jnp.ones(shape, dtype), kind)


def eye(
    n: int,
    m: int | None = None,
    k: int = 0,
    dtype: DTypeLike | None = None,
    *,
    kind: type[Dual] = DualQuaternion,
) -> Any:
    """An n × m matrix with ones on diagonal k."""
    return _filled(jnp.eye(n, m, k, dtype), kind)


def reshape(x: D, shape: Shape) -> D:
    """The same entries in a new shape."""
    return x.reshape(shape)


def broadcast_to(x: D, shape: Shape) -> D:
    """``x`` repeated to fill ``shape``."""
    sizes = (shape,) if isinstance(shape, int) else shape
    return x.map_parts(lambda part: jnp.broadcast_to(part, (*sizes, *x.ring.tail)))


def _joined(name: str, values: Sequence[Any]) -> tuple[Dual, ...]:
    if len(values) == 0:
        raise ValueError(f"{name} needs at least one array")
    return promote(*values)


def stack(values: Sequence[Any], axis: int = 0) -> Any:
    """Join along a new axis, in the widest of the types."""
    duals = _joined("stack", values)
    (position,) = normalize_axes(axis, duals[0].ndim + 1)
    return jax.tree.map(lambda *parts: jnp.stack(parts, position), *duals)


def concatenate(values: Sequence[Any], axis: int = 0) -> Any:
    """Join along an existing axis, in the widest of the types."""
    duals = _joined("concatenate", values)
    (position,) = normalize_axes(axis, duals[0].ndim)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, position), *duals)


def where(condition: ArrayLike, x: Any, y: Any) -> Any:
    """Entries of ``x`` where the condition holds, and of ``y`` elsewhere."""
    x, y = promote(x, y)
    mask = x.ring.spread(jnp.asarray(condition))
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), x, y)


def sum(x: D, axis: Axis = None, keepdims: bool = False) -> D:
    """The sum over the given axes, or over all."""
    return x.sum(axis, keepdims)


def diagonal(x: D, offset: int = 0) -> D:
    """A diagonal of each matrix in the last two axes."""
    if x.ndim < 2:
        raise ValueError(f"diagonal needs shape (..., m, n), got {x.shape}")
    rows = x.ndim - 2
    return x.map_parts(
        lambda part: jnp.moveaxis(jnp.diagonal(part, offset, rows, rows + 1), -1, rows)
    )


def diag(x: D, k: int = 0) -> D:
    """Diagonal k of a matrix, or the matrix with a vector on diagonal k."""
    if x.ndim == 2:
        return diagonal(x, k)
    if x.ndim != 1:
        raise ValueError(f"diag needs a vector or a matrix, got shape {x.shape}")
    size, positions = len(x) + abs(k), jnp.arange(len(x))
    matrix = zeros((size, size), x.dtype, kind=type(x))
    return matrix.at[positions + max(-k, 0), positions + max(k, 0)].set(x)


def trace(x: D, offset: int = 0) -> D:
    """The sum of a diagonal of each matrix in the last two axes."""
    return diagonal(x, offset).sum(-1)


def isfinite(x: Dual) -> Array:
    """Whether each entry is finite in both parts."""
    components = x.ring.components
    return jnp.all(jnp.isfinite(components(x.standard)) & jnp.isfinite(components(x.dual)), -1)
