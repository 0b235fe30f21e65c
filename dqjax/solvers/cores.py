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

from dqjax.operators.dense import Dense
from dqjax.solvers.problem import Problem
from dqjax.solvers.solution import Solution

_LEAST_BYTES = 2**20  # of matrices for a core; with less, starting a thread does not pay
_LARGEST_ORDER = 256  # above this, XLA shares out each product by itself


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_count(problem: Problem) -> int:
    """How many threads should share a problem whose arrays are known, along its first axis."""
    A = problem.A
    if not isinstance(A, Dense) or len(A.shape) < 3 or A._n > _LARGEST_ORDER:
        return 1
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        return 1
    if not set(_batch_shapes(problem)) <= {(), A.shape[:-2]}:
        return 1
    return max(1, min(_cores(), A.shape[0], 2 * A.matrix.standard.nbytes // _LEAST_BYTES))


def _batch_shapes(problem: Problem) -> list[tuple[int, ...]]:
    pairs = zip(jax.tree.leaves(problem), problem.core_ndims(), strict=True)
    return [x.shape[: x.ndim - ndim] for x, ndim in pairs]


def shared(run: Callable[..., Solution], stage: Any, problem: Problem, count: int) -> Solution:
    """``run(stage, problem, None)`` in ``count`` threads."""
    total, x64 = problem.A.shape[0], jax.config.read("jax_enable_x64")
    size = -(-total // count)

    def one(start: int) -> Solution:
        with jax.enable_x64(x64):  # a thread does not inherit the caller's context
            return jax.block_until_ready(_share(run, stage, size, problem, start))

    starts = range(0, total, size)
    with ThreadPoolExecutor(len(starts)) as pool:
        return _joined(total, list(pool.map(one, starts)))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _share(run: Any, stage: Any, size: int, problem: Problem, start: int) -> Solution:
    """Every share has one size and so one program: the last may overlap the one before it."""
    leaves, tree = jax.tree.flatten(problem)
    leaves = [
        lax.dynamic_slice_in_dim(x, start, size) if batch else x
        for x, batch in zip(leaves, _batch_shapes(problem), strict=True)
    ]
    return run(stage, jax.tree.unflatten(tree, leaves), None)


@partial(jax.jit, static_argnums=0)
def _joined(total: int, shares: list[Solution]) -> Solution:
    def join(*arrays: Any) -> Any:
        overlap = sum(map(len, arrays)) - total
        return jnp.concatenate([*arrays[:-1], arrays[-1][overlap:]])

    return jax.tree.map(join, *shares)
