"""From methods for one matrix to a public solver: where they run, batch axes and derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from dqjax.operators.dense import Dense
from dqjax.runtime.devices import each_member
from dqjax.runtime.direct import placed_like, with_numpy
from dqjax.runtime.members import Cost, bounded
from dqjax.runtime.numpy_batch import NumpyBatch, store
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.solvers.dense.limits import numpy_chunk, work_space
from dqjax.solvers.derivative import Strategy, with_derivative
from dqjax.solvers.routes import Route, runs_directly
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, solution_ndims
from dqjax.solvers.stages import (
    SQUARING,
    Stage,
    attempted,
    cleared,
    in_turn,
    unsolved,
)

Result = TypeVar("Result")

_THREADED = 256  # above this order, dense work gains from the threads of BLAS


def solve(problem: Problem, request: Request, route: Route, strategy: Strategy) -> Solution:
    """The solution, as a differentiable function of A."""
    if is_concrete(problem):
        return solve_frozen(problem, request, route)
    return with_derivative(
        strategy, problem.A, solve_frozen(lax.stop_gradient(problem), request, route)
    )


def solve_frozen(problem: Problem, request: Request, route: Route) -> Solution:
    """The solution of a problem that is not being differentiated."""
    stages = route.stages
    if route.direct and stages[0] == SQUARING:
        return _in_chunks(problem, request, stages)
    if route.direct:
        return one_by_one(partial(in_turn, stages, request), problem)
    solution = _run(None, stages[0], request, problem, None)
    for before, stage in zip(stages, stages[1:], strict=False):
        known = is_concrete(solution) and solution.status.is_fully_addressable
        if known and not unsolved(np.asarray(solution.status), before).any():
            break  # outside jit, a stage that no member needs is not even compiled
        solution = _run(before, stage, request, problem, solution)
    return solution


def for_each_matrix(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A dense analysis of one matrix, for each member. It has no derivative."""
    if runs_directly(problem):
        return one_by_one(function, problem)
    return _analyse(function, lax.stop_gradient(problem))


def one_by_one(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A direct call of a function of one matrix, on each member."""
    batch = NumpyBatch(problem, problem.core_ndims())
    results = with_numpy(partial(batch.one_by_one, function), threads=_is_threaded(problem))
    return placed_like(batch.shaped(results), problem)


def _in_chunks(problem: Problem, request: Request, stages: Sequence[Stage]) -> Solution:
    """A direct call whose first stage broadcasts. What that leaves goes on a matrix at a time."""
    batch, size = NumpyBatch(problem, problem.core_ndims()), numpy_chunk(problem.A)
    if min(batch.count, size) < 2:
        return one_by_one(partial(in_turn, stages, request), problem)
    solution = batch.in_chunks(partial(cleared, stages[0].method, request), size)

    def finish(members: np.ndarray) -> None:
        for i in members:
            last = jax.tree.map(itemgetter(i), solution)
            store(solution, i, in_turn(stages[1:], request, batch.take(i), last))

    if len(stages) > 1 and (left := unsolved(solution.status, stages[0])).any():
        with_numpy(finish, np.flatnonzero(left))
    return placed_like(batch.shaped(solution), problem)


def _is_threaded(problem: Problem) -> bool:
    return isinstance(problem.A, Dense) and problem.A.n > _THREADED


@partial(jax.jit, static_argnums=0)
@lenient
def _analyse(function: Callable[[Problem], Result], problem: Problem) -> Result:
    one = partial(bounded, function, Cost(work_space(problem.A), rare=False))
    return each_member(one, (problem,), problem.core_ndims())


@partial(jax.jit, static_argnums=(0, 1, 2))
@lenient
def _run(
    before: Stage | None, stage: Stage, request: Request, problem: Problem, last: Solution | None
) -> Solution:
    ndims = problem.core_ndims() + ([] if last is None else solution_ndims(last))
    return each_member(partial(attempted, before, stage, request), (problem, last), ndims)
