"""Batches of matrices: taking them a block at a time, and skipping work that no member needs.

XLA gives each intermediate result of a batch its own array. On a CPU, arrays of many megabytes are
fresh pages from the operating system at every call, which cost more than the arithmetic on small
matrices. Those of one block stay in the cache.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.promotion import compiled
from dqjax.algebra.storage import DualArray

R = TypeVar("R")
A = TypeVar("A", bound=DualArray)

_BLOCK_BYTES = 2**19  # of arguments; with its intermediates, a block then fits in a core's cache
_LEAST_BYTES = 2**21  # a smaller batch gains nothing from a loop


def on_one_device() -> bool:
    """Whether arrays may be cut into blocks.

    A traced array does not tell whether it is spread over devices, and a loop would gather it.
    """
    return jax.device_count() == 1 and not jax.sharding.get_abstract_mesh().manual_axes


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
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            result = jax.vmap(function, axes)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return gathering


def each_matrix(function: Callable[[A], R]) -> Callable[[A], R]:
    """A function of one matrix, for any leading axes. The result has no derivative of its own."""
    single = compiled(function)

    def batched(matrices: A) -> R:
        batch, whole = matrices.shape[:-2], single
        for _ in batch:
            whole = jax.vmap(whole)
        return in_blocks(jax.vmap(single), whole, batch, matrices)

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

    def replace() -> R:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), replacement(), usual)

    return lax.cond(any_member(flag), replace, lambda: usual)
