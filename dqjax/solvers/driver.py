"""From a method for one matrix to a public solver: batch axes, compilation and derivatives."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.records import is_concrete, updated
from dqjax.operators.protocol import LinearMap, over_batch
from dqjax.solvers.loop import when
from dqjax.solvers.solution import Solution, Status

# ``method(*options, A, tol, key, v0)`` solves one problem; the options are static.
Stage = tuple[Callable[..., Solution], tuple[Any, ...]]


def checked_count(name: str, count: Any) -> int:
    """A static argument that must be a positive integer."""
    try:
        count = operator.index(count)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit), got {type(count).__name__}"
        ) from None
    if not 0 < count < 2**31:
        raise ValueError(f"{name} must be at least 1 and below 2³¹, got {count}")
    return count


def checked_key(key: Any) -> Array | None:
    """A key of either style as a typed key array."""
    dtype = getattr(key, "dtype", None)
    if key is None or (dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        return key
    if dtype != np.uint32:
        raise TypeError(f"key must come from jax.random.key, got {key!r}")
    return jax.random.wrap_key_data(key)


def solve(
    A: LinearMap, stages: Sequence[Stage], tol: Any, key: Any = None, v0: Any = None
) -> Solution:
    """Run the first stage on every member, and each later one on those still unsolved."""
    inputs = A, tol, key, v0
    traced = not is_concrete(inputs)
    if traced:  # the loops are never differentiated
        inputs = lax.stop_gradient(inputs)
    solution = _run(stages[0], inputs, None)
    for stage in stages[1:]:
        # Outside jit, a stage that no member needs is not even compiled.
        if is_concrete(solution) and solution.status.is_fully_addressable:
            if not _unsolved(np.asarray(solution.status)).any():
                break
        solution = _run(stage, inputs, solution)
    return solution


def _unsolved(status: Any) -> Any:
    final = Status.CONVERGED, Status.NOT_FINITE, Status.TOL_UNREACHABLE
    return (status != final[0].value) & (status != final[1].value) & (status != final[2].value)


@partial(jax.jit, static_argnums=0)
def _run(stage: Stage, inputs: Any, previous: Solution | None) -> Solution:
    method = partial(stage[0], *stage[1])

    def retry(inputs: Any, previous: Solution) -> Solution:
        solution = method(*inputs)
        return updated(solution, iterations=solution.iterations + previous.iterations)

    def one(inputs: Any, previous: Solution | None) -> Solution:
        if previous is None:
            return method(*inputs)
        return when(_unsolved(previous.status).any(), retry, inputs, previous)

    A, tol, key, v0 = inputs
    ndims = A._core_ndims() + [0] * len(jax.tree.leaves((tol, key)))
    ndims += [1 + len(A._ring.tail)] * len(jax.tree.leaves(v0))
    return over_batch(one, (inputs, previous), ndims + solution_ndims(previous))


def solution_ndims(solution: Solution | None) -> list[int]:
    """For each leaf of a solution, the number of axes after the batch axes."""
    return [x.ndim - solution.iterations.ndim for x in jax.tree.leaves(solution) if solution]
