"""Frozen dataclasses as pytrees, for classes whose constructors check their arguments."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def assign(record: T, **fields: Any) -> T:
    """Set fields of a frozen record that is still being built."""
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def updated(record: T, **fields: Any) -> T:
    """A copy with other fields, which skips the constructor's checks."""
    return assign(copy.copy(record), **fields)


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass; the named fields are static and the others hold leaves.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips ``__init__``.
    """

    def register(cls: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names]
            return children, tuple(getattr(record, name) for name in static)

        def unflatten(fixed: Any, children: Any) -> Any:
            fields = zip((*static, *names), (*fixed, *children), strict=True)
            return assign(object.__new__(cls), **dict(fields))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def is_concrete(tree: Any) -> bool:
    """Whether the values are known now, outside jit, vmap and grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
