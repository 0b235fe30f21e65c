"""From a method for one matrix to a public solver: batch axes, compilation and derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from dqjax.algebra.records import is_concrete
from dqjax.operators.dense import Dense, as_operator
from dqjax.operators.protocol import LinearMap, matched
from dqjax.runtime.cores import share_count, shared
from dqjax.runtime.devices import each_member
from dqjax.runtime.loop import when
from dqjax.solvers.derivative import attach, differentiable
from dqjax.solvers.linear.correction import Strategy
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, Status

# ``method(*options, problem)`` solves for one matrix; the options are static.
Stage = tuple[Callable[..., Solution], tuple[Any, ...]]

_LARGEST_SHARED = 256  # above this order, XLA shares out each product by itself


def solve(problem: Problem, stages: Sequence[Stage], strategy: Strategy) -> Solution:
    """Run the first stage on every member, and each later one on those still unsolved."""
    traced = not is_concrete(problem)
    frozen = lax.stop_gradient(problem) if traced else problem  # no loop is differentiated
    # The solvers for a dominant pair begin with products alone. LAPACK has threads of its own.
    count = thread_count(problem) if strategy is Strategy.DOMINANT and not traced else 1
    if count > 1:
        own = tuple(map(bool, _batch_shapes(problem)))
        solution = shared(_run, stages[0], problem, own, problem.A.shape[0], count)
    else:
        solution = _run(stages[0], frozen, None)
    for stage in stages[1:]:
        known = is_concrete(solution) and solution.status.is_fully_addressable
        if known and not _unsolved(np.asarray(solution.status)).any():
            break  # outside jit, a stage that no member needs is not even compiled
        solution = _run(stage, frozen, solution)
    return _attach(strategy, problem.A, solution) if traced else solution


def has_derivative(A: Any, solution: Solution, *, factorize: bool = False) -> Array:
    """Which pairs of a solution for A have derivatives: those that converged and are simple.

    The others have NaN derivatives, and this is the mask that leaves them out of a loss.
    Pass ``factorize=True`` after `eigs` with a shift, to test with a factorisation as it does.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    A, vector, batch = as_operator(A), solution.vector, solution.iterations.ndim
    if vector.shape[batch] != A.n:
        raise ValueError(f"A has shape {A.shape}, but the solution's vector has {vector.shape}")
    strategy = Strategy.ANY if solution.status.ndim > batch else Strategy.DOMINANT
    arguments = lax.stop_gradient((matched(A, vector)[0], solution))
    return _differentiable(Strategy.FACTORISE if factorize else strategy, *arguments)


def thread_count(problem: Problem) -> int:
    """How many threads should share a problem whose arrays are known, along its first axis."""
    A = problem.A
    if not isinstance(A, Dense) or len(A.shape) < 3 or A.n > _LARGEST_SHARED:
        return 1
    if not set(_batch_shapes(problem)) <= {(), A.shape[:-2]}:
        return 1
    return share_count(A.shape[0], 2 * A.matrix.standard.nbytes)


def _batch_shapes(problem: Problem) -> list[tuple[int, ...]]:
    pairs = zip(jax.tree.leaves(problem), problem.core_ndims(), strict=True)
    return [x.shape[: x.ndim - ndim] for x, ndim in pairs]


def _unsolved(status: Any) -> Any:
    final = Status.CONVERGED, Status.NOT_FINITE, Status.TOL_UNREACHABLE
    return (status != final[0].value) & (status != final[1].value) & (status != final[2].value)


def _solution_ndims(solution: Any) -> list[int]:
    """For each leaf of a solution, the number of axes after the batch axes."""
    return [x.ndim - solution.iterations.ndim for x in jax.tree.leaves(solution)]


@partial(jax.jit, static_argnums=0)
def _run(stage: Stage, problem: Problem, previous: Solution | None) -> Solution:
    method = partial(stage[0], *stage[1])

    def retry(problem: Problem, previous: Solution) -> Solution:
        solution = method(problem)
        return replace(solution, iterations=solution.iterations + previous.iterations)

    def one(problem: Problem, previous: Solution | None) -> Solution:
        if previous is None:
            return method(problem)
        return when(_unsolved(previous.status).any(), retry, problem, previous)

    return each_member(one, (problem, previous), problem.core_ndims() + _solution_ndims(previous))


def _each(function: Callable[..., Any], strategy: Strategy, A: LinearMap, solution: Any) -> Any:
    ndims = A.core_ndims() + _solution_ndims(solution)
    return each_member(partial(function, strategy), (A, solution), ndims)


_attach = jax.jit(partial(_each, attach), static_argnums=0)
_differentiable = jax.jit(partial(_each, differentiable), static_argnums=0)
