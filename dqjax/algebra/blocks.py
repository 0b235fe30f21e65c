"""Large batches of matrices on a CPU, taken a block at a time.

XLA gives each intermediate result of a batch its own array. Arrays of many megabytes are fresh
pages from the operating system at every call, which cost more than the arithmetic on small
matrices. Those of one block stay in the cache.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

R = TypeVar("R")

_BLOCK_BYTES = 2**19  # of arguments; with its intermediates, a block then fits in a core's cache
_LEAST_BYTES = 2**21  # a smaller batch gains nothing from a loop


def _is_large_batch(batch: tuple[int, ...], args: object) -> bool:
    """Whether `in_blocks` would cut arguments with these leading axes.

    A traced array does not tell whether it is spread over several devices, and a loop would
    gather it. Nor can an exported function with symbolic sizes be cut.
    """
    leaves = jax.tree.leaves(args)
    if not batch or not all(isinstance(size, int) for x in leaves for size in x.shape):
        return False
    return _bytes(leaves) >= _LEAST_BYTES and jax.device_count() == 1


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
