"""Sharing work, such as a batch of small dense matrices, among the cores of a CPU.

XLA runs a loop of small kernels on one core, but it runs calls from different threads side by
side. So a call whose arguments are known is cut into one call for each core.
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Arguments = TypeVar("Arguments")
Result = TypeVar("Result")

_LEAST_BYTES = 2**20  # of matrices for a core; with less, starting a thread does not pay


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_helpers = ThreadPoolExecutor(core_count(), "dqjax-share")


def side_by_side(tasks: Sequence[Callable[[], Result]], threads: bool = True) -> list[Result]:
    """The results of NumPy's work that lets other threads run. The caller takes its share."""
    waiting, results, helpers = iter(range(len(tasks))), {}, []

    def work() -> None:
        for i in waiting:
            results[i] = tasks[i]()

    with contextlib.suppress(RuntimeError):  # no work may be handed on while Python exits
        for _ in range(min(core_count(), len(tasks)) - 1 if threads else 0):
            helpers.append(_helpers.submit(copy_context().run, work))
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[i] for i in range(len(tasks))]


def in_shares(function: Callable[[np.ndarray], Result], members: np.ndarray) -> Result:
    """Such a function of a batch, on a share of the members in each thread."""
    shares = np.array_split(members, min(core_count(), len(members)))
    results = side_by_side([partial(function, share) for share in shares])
    return jax.tree.map(lambda *x: np.concatenate(x), *results)


def share_count(members: int, size: int) -> int:
    """How many threads should share a batch of matrices that take ``size`` bytes."""
    return max(1, min(core_count(), members, size // _LEAST_BYTES))


def shared(
    run: Callable[[Arguments], Result],
    arguments: Arguments,
    own: tuple[bool, ...],
    total: int,
    count: int,
) -> Result:
    """``run(arguments)`` in ``count`` threads. The leaves marked ``own`` have ``total`` members."""
    x64, size = jax.config.read("jax_enable_x64"), -(-total // count)

    def one(start: int) -> Result:
        with jax.enable_x64(x64):  # a thread does not inherit the caller's context
            return jax.block_until_ready(_share(run, size, own, arguments, start))

    starts = range(0, total, size)
    with ThreadPoolExecutor(len(starts)) as pool:
        return _joined(total, list(pool.map(one, starts)))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _share(
    run: Callable[[Arguments], Result],
    size: int,
    own: tuple[bool, ...],
    arguments: Arguments,
    start: int,
) -> Result:
    """Every share has one size and so one program: the last may overlap the one before it."""
    leaves, tree = jax.tree.flatten(arguments)
    pairs = zip(leaves, own, strict=True)
    return run(
        jax.tree.unflatten(
            tree, [lax.dynamic_slice_in_dim(x, start, size) if mine else x for x, mine in pairs]
        )
    )


@partial(jax.jit, static_argnums=0)
def _joined(total: int, shares: list[Result]) -> Result:
    def join(*arrays: Array) -> Array:
        overlap = sum(map(len, arrays)) - total
        return jnp.concatenate([*arrays[:-1], arrays[-1][overlap:]])

    return jax.tree.map(join, *shares)
