"""Frozen dataclasses as pytrees that `jax.export` can serialise."""

from __future__ import annotations

import ast
import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class Waitable:
    """A pytree of arrays. `record` and `pytree` add its method; inherit it to tell an editor."""

    __slots__ = ()

    def block_until_ready(self) -> Self:
        """Wait until every array has been computed, and return this object."""
        jax.block_until_ready(jax.tree.leaves(self))
        return self


def assign(record: T, **fields: object) -> T:
    """Set fields of a frozen record that is still being built."""
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


def updated(record: T, **fields: object) -> T:
    """A copy with other fields, which skips the constructor's checks."""
    return assign(copy.copy(record), **fields)


def _saved_name(cls: type) -> str:
    """It leaves out the module, so a class may move, and no two may share a name."""
    return f"dqjax.{cls.__qualname__}"


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a registered pytree whose static data are Python literals."""

    def serialize(static: object) -> bytes:
        try:
            ast.literal_eval(repr(static))
        except (SyntaxError, ValueError):
            raise TypeError(
                f"{cls.__name__} holds Python objects that cannot be serialised: build it inside "
                "the exported function, from arrays that are its arguments"
            ) from None
        return repr(static).encode()

    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=_saved_name(cls),
        serialize_auxdata=serialize,
        deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
    )


def _finished(cls: type[T]) -> type[T]:
    if not issubclass(cls, Waitable):
        cls.block_until_ready = Waitable.block_until_ready  # type: ignore[attr-defined]
    return exportable(cls)


def record(cls: type[T]) -> type[T]:
    """Register a dataclass of results, as `jax.tree_util.register_dataclass` does.

    It can then cross `jax.export`, and has ``block_until_ready()``.
    """
    return _finished(jax.tree_util.register_dataclass(cls))


def result_tuple(cls: type[T]) -> type[T]:
    """Let a named tuple of results cross `jax.export`."""
    return jax.export.register_namedtuple_serialization(cls, serialized_name=_saved_name(cls))


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """`record` for a dataclass whose constructor checks its arguments; the named fields are static.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips ``__init__``.
    """

    def register(cls: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(record: object) -> tuple[list[tuple[Any, object]], tuple[object, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in names]
            return children, tuple(getattr(record, name) for name in static)

        def unflatten(fixed: Iterable[object], children: Iterable[object]) -> object:
            fields = zip((*static, *names), (*fixed, *children), strict=True)
            return assign(object.__new__(cls), **dict(fields))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return _finished(cls)

    return register


def is_concrete(tree: object) -> bool:
    """Whether the values are known now, outside jit, vmap and grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_printable(record: object, field: object) -> bool:
    """Whether a record holds known numbers, going by one field, and not tracers or placeholders."""
    return is_concrete(record) and isinstance(field, (jax.Array, np.ndarray, np.generic))
