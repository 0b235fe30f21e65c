"""Indices and axes that count entries, so that none reaches a quaternion's axis of 4."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from numpy.lib.array_utils import normalize_axis_tuple

from dqjax.algebra.rings import Ring


def normalize_axes(axis: int | Iterable[int] | None, ndim: int) -> tuple[int, ...]:
    """Axes counted from the front; None means all."""
    if axis is None:
        return tuple(range(ndim))
    return normalize_axis_tuple(tuple(axis) if isinstance(axis, Iterable) else axis, ndim)


def entry_index(index: Any, ring: Ring) -> tuple[Any, ...]:
    """An index over entries as an index into one part."""
    items = index if isinstance(index, tuple) else (index,)
    items = tuple(jnp.asarray(item) if isinstance(item, list) else item for item in items)
    if not ring.tail:
        return items
    rest = () if any(item is Ellipsis for item in items) else (Ellipsis,)
    return (*items, *rest, slice(None))


@dataclass(frozen=True)
class Updater:
    """What ``x.at`` returns. Keyword options are those of JAX's own ``.at``."""

    _array: Any
    _promote: Callable[..., Any]
    _index: Any = ()

    def __getitem__(self, index: Any) -> Updater:
        return replace(self, _index=entry_index(index, self._array.ring))

    def _update(self, method: str, value: Any, options: dict[str, Any]) -> Any:
        array, value = self._promote(self._array, value)
        if array is not self._array:
            raise TypeError(
                f"cannot put a {type(value).__name__} in a {type(self._array).__name__} array"
            )
        return jax.tree.map(
            lambda part, new: getattr(jnp.asarray(part).at[self._index], method)(new, **options),
            array,
            value,
        )

    def get(self, **options: Any) -> Any:
        return self._array.map_parts(lambda part: jnp.asarray(part).at[self._index].get(**options))

    def set(self, value: Any, **options: Any) -> Any:
        return self._update("set", value, options)

    def add(self, value: Any, **options: Any) -> Any:
        return self._update("add", value, options)

    def subtract(self, value: Any, **options: Any) -> Any:
        return self._update("subtract", value, options)

    def multiply(self, value: Any, **options: Any) -> Any:
        """Multiply from the right. An index that repeats applies one of its factors."""
        return self.set(self.get() * value, **options)

    def divide(self, value: Any, **options: Any) -> Any:
        """Divide from the right. An index that repeats applies one of its divisors."""
        return self.set(self.get() / value, **options)
