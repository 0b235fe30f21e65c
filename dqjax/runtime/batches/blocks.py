"""Batches of matrices: taking them a block at a time, and skipping work that no member needs.

XLA gives each intermediate result of a batch its own array. On a CPU, arrays of many megabytes are
fresh pages from the operating system at every call, which cost more than the arithmetic on small
matrices. Those of one block stay in the cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.runtime.batches.meshes import on_one_device
from dqjax.runtime.namespace import is_hosted
from dqjax.runtime.promotion import compiled

R = TypeVar("R")

_BLOCK_BYTES = 2**19  # of arguments; with its intermediates, a block then fits in a core's cache
_LEAST_BYTES = 2**21  # a smaller batch gains nothing from a loop


def _is_large_batch(batch: tuple[int, ...], args: object) -> bool:
    """Whether to cut arguments with these leading axes, which symbolic sizes also rule out."""
    leaves = jax.tree.leaves(args)
    if not batch or not all(isinstance(size, int) for x in leaves for size in x.shape):
        return False
    return _bytes(leaves) >= _LEAST_BYTES and on_one_device()


def _bytes(leaves: list[Array]) -> int:
    return sum(x.size * x.dtype.itemsize for x in leaves)


def _block_size(count: int, ideal: float) -> int:
    """A size near the ideal. One that divides the count saves a padded copy of the batch."""
    sizes = range(max(1, int(ideal / 4)), min(count, int(4 * ideal) + 1) + 1)
    return min(sizes, key=lambda size: (count % size > 0, abs(math.log(size / ideal))))


def in_blocks(
    on_block: Callable[..., R], whole: Callable[..., R], batch: tuple[int, ...], *args: Any
) -> R:
    """``whole(*args)``, for pytrees whose arrays all have the leading axes ``batch``.

    On a CPU a large batch goes to ``on_block`` instead, in pieces with one leading axis.
    """
    if not _is_large_batch(batch, args):
        return whole(*args)
    count = math.prod(batch)
    size = _block_size(count, count * _BLOCK_BYTES / _bytes(jax.tree.leaves(args)))

    def cut(x: Array) -> Array:
        member = x.shape[len(batch) :]
        padding = [(0, -count % size)] + [(0, 0)] * len(member)
        return jnp.pad(x.reshape(count, *member), padding, "edge").reshape(-1, size, *member)

    def join(x: Array) -> Array:
        member = x.shape[2:]
        return x.reshape(len(x) * size, *member)[:count].reshape(*batch, *member)

    def looped(*args: Any) -> R:
        blocks = jax.tree.map(cut, args)
        return jax.tree.map(join, lax.map(lambda block: on_block(*block), blocks))

    return lax.platform_dependent(*args, cpu=looped, default=whole)


def mapped_axes(batched: list[Any]) -> tuple[Any, ...]:
    """The ``in_axes`` for the flags that a `custom_vmap` rule is given."""
    return jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))


def over_leading_axes(function: Callable[..., R], batch: tuple[int, ...], *args: Any) -> R:
    """One `jax.vmap` over all the leading axes ``batch``, which every array has."""
    if len(batch) < 2:
        return (jax.vmap(function) if batch else function)(*args)
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), args)
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), jax.vmap(function)(*flat))


def gathering_vmap(function: Callable[..., R]) -> Callable[..., R]:
    """For a function of any leading axes: let `jax.vmap` add one, so that it sees the whole batch.

    The arguments must share their leading axes. The result has no derivative of its own.
    """
    gathering = jax.custom_batching.custom_vmap(function)

    @gathering.def_vmap
    def mapped(_: int, batched: list[Any], *args: Any) -> tuple[R, Any]:
        if all(jax.tree.leaves(batched)):
            result = gathering(*args)
        else:  # what the members share is then worked on once
            result = jax.vmap(function, mapped_axes(batched))(*args)
        return result, jax.tree.map(lambda _: True, result)

    return gathering


def each_matrix(function: Callable[..., R]) -> Callable[..., R]:
    """A function of one matrix, for any leading axes. The result has no derivative of its own.

    Further arguments must have the same leading axes.
    """
    single = compiled(function)

    def batched(matrices: Any, *others: Any) -> R:
        batch = matrices.shape[:-2]
        whole = partial(over_leading_axes, single, batch)
        return in_blocks(jax.vmap(single), whole, batch, matrices, *others)

    return gathering_vmap(batched)


@jax.custom_batching.custom_vmap
def any_member(flags: Array) -> Array:
    """Whether any flag is set, also across `jax.vmap`, so that a `lax.cond` on it stays one."""
    return jnp.any(flags)


@any_member.def_vmap
def _any_across(_: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_member(flags), False


def replaced(flag: Array, replacement: Callable[[], R], usual: R) -> R:
    """``replacement()`` if the flag is set. Under vmap it runs only if some member needs it."""
    if is_hosted():
        return replacement() if flag else usual

    def replace() -> R:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), replacement(), usual)

    return lax.cond(any_member(flag), replace, lambda: usual)
