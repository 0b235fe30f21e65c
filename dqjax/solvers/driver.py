"""From methods for one matrix to a public solver: where they run, batch axes and derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import and_
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from dqjax.algebra.promotion import lenient
from dqjax.algebra.records import is_concrete
from dqjax.operators.dense import Dense
from dqjax.runtime.backend import may_hold, select, xp
from dqjax.runtime.cores import share_count, shared
from dqjax.runtime.devices import each_member, home
from dqjax.runtime.factorizations import no_tpu
from dqjax.runtime.host import with_numpy
from dqjax.runtime.members import Cost, bounded, when
from dqjax.runtime.memory import size_of
from dqjax.solvers.dense.spectrum import work_space
from dqjax.solvers.derivative import Strategy, with_derivative
from dqjax.solvers.rules.certify import blank_solution, first_pair
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, Status, solution_ndims

Result = TypeVar("Result")
Method = Callable[..., Solution]  # of a Request and a Problem

_LARGEST_SHARED = 256  # above this order, XLA shares out each product by itself


class Stage(NamedTuple):
    """A method for one matrix, and what it takes."""

    method: Method
    cost: Cost | None = Cost()  # None for a first stage that shares out its own work
    general: bool = False  # whether it needs JAX's general eigensolver
    reopens: bool = False  # whether it takes a member that the stage before it found DEFECTIVE


class Plan(NamedTuple):
    """The stages of a solve. Each runs only on what those before it left unsolved."""

    compiled: Sequence[Stage]
    hosted: Callable[[Problem], Sequence[Stage]] = (
        lambda _: ()
    )  # any that suit a direct call better


def solve(problem: Problem, request: Request, plan: Plan, strategy: Strategy) -> Solution:
    """The solution, as a differentiable function of A."""
    if is_concrete(problem):
        return solve_frozen(problem, request, plan)
    return with_derivative(
        strategy, problem.A, solve_frozen(lax.stop_gradient(problem), request, plan)
    )


def solve_frozen(problem: Problem, request: Request, plan: Plan) -> Solution:
    """The solution of a problem that is not being differentiated."""
    device, batches = home(problem), _batch_shapes(problem)
    on_cpu = device is not None and device.platform == "cpu"
    if on_cpu and not any(batches) and (stages := plan.hosted(problem)):
        return _by_numpy(partial(in_turn, stages, request), problem, stages[0].cost)

    first, *later = plan.compiled
    if on_cpu and (count := thread_count(problem)) > 1:
        run = _FirstStage(first, request)
        solution = shared(run, problem, tuple(map(bool, batches)), problem.A.shape[0], count)
    else:
        solution = _run(first, request, problem, None)
    for stage in later:
        known = is_concrete(solution) and solution.status.is_fully_addressable
        if known and not unsolved(np.asarray(solution.status), stage).any():
            break  # outside jit, a stage that no member needs is not even compiled
        solution = _run(stage, request, problem, solution)
    return solution


def _by_numpy(function: Callable[[Problem], Result], problem: Problem, cost: Cost | None) -> Result:
    space = 0 if cost is None else cost.space
    placed = any(x.committed for x in jax.tree.leaves(problem) if isinstance(x, Array))
    return jax.device_put(
        with_numpy(function, problem, space=space), home(problem) if placed else None
    )


def for_each_matrix(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A dense analysis of one matrix, for each member. It has no derivative."""
    device, A = home(problem), problem.A
    if device is not None and device.platform == "cpu" and len(A.shape) == 2 and A.stored:
        return _by_numpy(function, problem, Cost(work_space(A)))
    return _analyse(function, lax.stop_gradient(problem))


@partial(jax.jit, static_argnums=0)
@lenient
def _analyse(function: Callable[[Problem], Result], problem: Problem) -> Result:
    one = partial(bounded, function, Cost(work_space(problem.A), rare=False))
    return each_member(
        one, (problem._replace(tol=no_tpu() + xp.asarray(problem.tol)),), problem.core_ndims()
    )


def in_turn(
    stages: Sequence[Stage], request: Request, problem: Problem, last: Solution | None = None
) -> Solution:
    """The stages on one matrix, after any earlier attempt."""
    if last is None:
        A, shape = problem.A, () if request.single else (request.k,)
        history = xp.zeros(request.max_products, A.real_dtype) if request.history else None
        last = replace(blank_solution(A.kind, A.n, A.real_dtype, *shape), history=history)
    for stage in stages:
        attempt = partial(_again, stage.method, request)
        if stage.cost is None:
            last = attempt(problem, last)
        else:
            last = when(xp.any(unsolved(last.status, stage)), attempt, problem, last, stage.cost)
    return last


def _again(method: Method, request: Request, problem: Problem, last: Solution) -> Solution:
    solution = method(request, problem)
    solution = first_pair(solution) if solution.status.ndim > last.status.ndim else solution
    if may_hold(~solution.converged.all()):
        solution = replace(_cleared(replace(solution, history=None)), history=solution.history)
    return replace(solution, iterations=solution.iterations + last.iterations)


def _cleared(solution: Solution) -> Solution:
    """A method that broke down leaves NaN, which must not outlast it if the input had none."""
    cleared = jax.tree.map(lambda x: xp.where(xp.isnan(x), 0, x), solution)
    return select((solution.status == Status.NOT_FINITE.value).any(), solution, cleared)


def unsolved(status: Array | np.ndarray, stage: Stage) -> Array | np.ndarray:
    final = [Status.CONVERGED, Status.NOT_FINITE, Status.TOL_UNREACHABLE]
    final += [] if stage.reopens else [Status.DEFECTIVE]
    return reduce(and_, (status != outcome.value for outcome in final))


@partial(jax.jit, static_argnums=(0, 1))
@lenient
def _run(stage: Stage, request: Request, problem: Problem, last: Solution | None) -> Solution:
    ndims = problem.core_ndims() + ([] if last is None else solution_ndims(last))
    zero = no_tpu() if stage.general else 0
    solution = each_member(partial(in_turn, [stage], request), (problem, last), ndims)
    return replace(solution, iterations=solution.iterations + zero)


@dataclass(frozen=True)
class _FirstStage:
    stage: Stage
    request: Request

    def __call__(self, problem: Problem) -> Solution:
        return _run(self.stage, self.request, problem, None)


def thread_count(problem: Problem) -> int:
    """How many threads should share a problem on a CPU, along its first axis."""
    A = problem.A
    if not isinstance(A, Dense) or len(A.shape) < 3 or A.n > _LARGEST_SHARED:
        return 1
    if not set(_batch_shapes(problem)) <= {(), A.shape[:-2]}:
        return 1
    return share_count(A.shape[0], size_of(A))


def _batch_shapes(problem: Problem) -> list[tuple[int, ...]]:
    pairs = zip(jax.tree.leaves(problem), problem.core_ndims(), strict=True)
    return [np.shape(x)[: np.ndim(x) - ndim] for x, ndim in pairs]
