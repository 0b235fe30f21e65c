"""Sharing a batch of small dense matrices among the cores of a CPU.

XLA runs a loop of small kernels on one core, but it runs calls from different threads side by
side. So a call whose arguments are known is cut into one call for each core.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_LEAST_BYTES = 2**20  # of matrices for a core; with less, starting a thread does not pay


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_count(members: int, size: int) -> int:
    """How many threads should share a batch of known matrices that take ``size`` bytes."""
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        return 1
    return max(1, min(_cores(), members, size // _LEAST_BYTES))


def shared(
    run: Callable[..., Any], stage: Any, problem: Any, own: tuple[bool, ...], total: int, count: int
) -> Any:
    """``run(stage, problem, None)`` in ``count`` threads; ``own`` marks the batched leaves."""
    x64 = jax.config.read("jax_enable_x64")
    size = -(-total // count)

    def one(start: int) -> Any:
        with jax.enable_x64(x64):  # a thread does not inherit the caller's context
            return jax.block_until_ready(_share(run, stage, size, own, problem, start))

    starts = range(0, total, size)
    with ThreadPoolExecutor(len(starts)) as pool:
        return _joined(total, list(pool.map(one, starts)))


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _share(run: Any, stage: Any, size: int, own: tuple[bool, ...], problem: Any, start: int) -> Any:
    """Every share has one size and so one program: the last may overlap the one before it."""
    leaves, tree = jax.tree.flatten(problem)
    leaves = [
        lax.dynamic_slice_in_dim(x, start, size) if batch else x
        for x, batch in zip(leaves, own, strict=True)
    ]
    return run(stage, jax.tree.unflatten(tree, leaves), None)


@partial(jax.jit, static_argnums=0)
def _joined(total: int, shares: list[Any]) -> Any:
    def join(*arrays: Any) -> Any:
        overlap = sum(map(len, arrays)) - total
        return jnp.concatenate([*arrays[:-1], arrays[-1][overlap:]])

    return jax.tree.map(join, *shares)
