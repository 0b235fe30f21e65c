"""Indices and axes that count entries, so that none reaches a quaternion's axis of 4."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from dqjax.algebra.rings import Ring
from dqjax.runtime.records import is_concrete

Axis = int | Sequence[int] | None
_Item = ArrayLike | slice | EllipsisType | Sequence["_Item"] | None
Index = _Item | tuple[_Item, ...]


def normalize_axes(axis: int | Iterable[int] | None, ndim: int) -> tuple[int, ...]:
    """Axes counted from the front; None means all."""
    if axis is None:
        return tuple(range(ndim))
    return normalize_axis_tuple(tuple(axis) if isinstance(axis, Iterable) else axis, ndim)


def entry_index(index: Index, ring: Ring) -> tuple[_Item, ...]:
    """An index over entries as an index into one part."""
    items = index if isinstance(index, tuple) else (index,)
    items = tuple(jnp.asarray(item) if isinstance(item, list) else item for item in items)
    if not ring.tail:
        return items
    rest = () if any(item is Ellipsis for item in items) else (Ellipsis,)
    return (*items, *rest, slice(None))


def checked_index(index: Index, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The items of an index into an array of this shape, or NumPy's error for a wrong one."""
    given: tuple[Any, ...] = index if isinstance(index, tuple) else (index,)
    items = tuple(np.asarray(x, None if x else int) if type(x) is list else x for x in given)
    known = tuple(x if is_concrete(x) else np.zeros(x.shape, int) for x in items)
    np.broadcast_to(False, shape)[known]
    return items


def check_broadcast(**shapes: tuple[int, ...]) -> None:
    """Raise unless the named leading shapes broadcast."""
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast, got {listed}") from None
