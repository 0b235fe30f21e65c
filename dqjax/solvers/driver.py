"""From methods for one matrix to a public solver: stages, batch axes and derivatives.

A stage is one method of a route, run on the matrices that the stage before it left unsolved.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import and_, itemgetter
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import may_hold, select, xp
from dqjax.runtime.batches.devices import each_member
from dqjax.runtime.batches.members import Cost, batched_cond, bounded
from dqjax.runtime.batches.numpy_batch import NumpyBatch, store
from dqjax.runtime.callbacks import through_host
from dqjax.runtime.direct import placed_like, with_numpy
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.solvers.dense.hermitian import unitary_pairs
from dqjax.solvers.dense.squaring import squaring
from dqjax.solvers.dense.stage import dense_pairs
from dqjax.solvers.derivative import with_derivative
from dqjax.solvers.inverse import dense_iteration, sparse_iteration
from dqjax.solvers.krylov.projection import krylov_pairs
from dqjax.solvers.routes import (
    DENSE,
    HERMITIAN,
    INVERSE,
    KRYLOV,
    POWER,
    SPARSE,
    SPARSE_INVERSE,
    SQUARING,
    Algorithm,
    Method,
    Route,
    can_fall_back,
    cpu_chunk,
    numpy_chunk,
    runs_directly,
    work_space,
)
from dqjax.solvers.rules.certify import blank_solution, first_pair
from dqjax.solvers.rules.masks import trimmed
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, Status, solution_ndims
from dqjax.solvers.sparse.blocks import sparse_pairs
from dqjax.solvers.split import split_power

Result = TypeVar("Result")
Stage = Method | Algorithm

_THREADED = 256  # above this order, dense work gains from the threads of BLAS


def solve(problem: Problem, request: Request, route: Route) -> Solution:
    """The solution, as a differentiable function of A."""
    if is_concrete(problem):
        return solve_frozen(problem, request, route)
    solution = solve_frozen(lax.stop_gradient(problem), request, route)
    return with_derivative(request, problem, solution)


def solve_frozen(problem: Problem, request: Request, route: Route) -> Solution:
    """The solution of a problem that is not being differentiated."""
    stages = route.methods
    if route.direct and stages[0] == SQUARING:
        return _in_chunks(problem, request, stages)
    if route.direct:
        return each_directly(partial(in_turn, stages, request), problem)
    solution = _run(None, stages[0], request, problem, None)
    for before, stage in zip(stages, stages[1:], strict=False):
        known = is_concrete(solution) and solution.status.is_fully_addressable
        if known and not _unsolved(np.asarray(solution.status), before).any():
            break  # outside jit, a stage that no member needs is not even compiled
        solution = _run(before, stage, request, problem, solution)
    return solution


def for_each_matrix(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A dense analysis of one matrix, for each member. It has no derivative."""
    if runs_directly(problem):
        return each_directly(function, problem)
    return _analyse(function, lax.stop_gradient(problem))


def each_directly(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A direct call of a function of one matrix, on each member."""
    batch = NumpyBatch(problem, problem.core_ndims())
    results = with_numpy(partial(batch.one_by_one, function), threads=_is_threaded(problem))
    return placed_like(batch.shaped(results), problem)


def _in_chunks(problem: Problem, request: Request, stages: Sequence[Stage]) -> Solution:
    """A direct call whose first stage broadcasts. What that leaves goes on a matrix at a time."""
    batch, size = NumpyBatch(problem, problem.core_ndims()), numpy_chunk(problem.A)
    if min(batch.count, size) < 2:
        return each_directly(partial(in_turn, stages, request), problem)
    solution = batch.in_chunks(partial(_cleared, squaring, request), size)

    def finish(members: np.ndarray) -> None:
        for i in members:
            last = jax.tree.map(itemgetter(i), solution)
            store(solution, i, in_turn(stages[1:], request, batch.take(i), last))

    if len(stages) > 1 and (left := _unsolved(solution.status, stages[0])).any():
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
    return each_member(partial(_attempted, before, stage, request), (problem, last), ndims)


def in_turn(
    stages: Sequence[Stage], request: Request, problem: Problem, last: Solution | None = None
) -> Solution:
    """The stages on one matrix, after any earlier attempt."""
    for before, stage in zip([None, *stages], stages, strict=False):
        last = _attempted(before, stage, request, problem, last)
    assert last is not None
    return last


def _attempted(
    before: Stage | None, stage: Stage, request: Request, problem: Problem, last: Solution | None
) -> Solution:
    """The solution after one more stage, which runs only if the one ``before`` left it work."""
    A = problem.A
    if last is None:
        shape = () if request.single else (request.k,)
        history = xp.zeros(request.max_products, A.real_dtype) if request.history else None
        last = replace(blank_solution(A.kind, A.n, A.real_dtype, *shape), history=history)
    if not isinstance(stage, Method):  # the paper's methods share out their own work
        return _again(stage, request, problem, last)
    algorithm, cost = _algorithm(stage, A, before is not None)
    needed = xp.any(_unsolved(last.status, before))
    return batched_cond(needed, partial(_again, algorithm, request), problem, last, cost)


def _unsolved(status: Array | np.ndarray, stage: Stage | None) -> Array | np.ndarray:
    """Which pairs a stage has left. Only the structure of A can confirm a Krylov DEFECTIVE."""
    final = [Status.CONVERGED, Status.NOT_FINITE, Status.TOL_UNREACHABLE, Status.ABSENT]
    final += [] if stage == KRYLOV else [Status.DEFECTIVE]
    return reduce(and_, (status != outcome.value for outcome in final))


def _again(
    method: Algorithm,
    request: Request,
    problem: Problem,
    last: Solution,
) -> Solution:
    solution = _cleared(method, request, problem)
    solution = first_pair(solution) if solution.status.ndim > last.status.ndim else solution
    products = solution.iterations + last.iterations
    if last.status.ndim and request.k < problem.A.n:  # an earlier stage may have solved more pairs
        solution = select(last.converged.sum() > solution.converged.sum(), last, solution)
    return replace(solution, iterations=products)


def _cleared(method: Algorithm, request: Request, problem: Problem) -> Solution:
    """A method that broke down leaves NaN, which must not outlast it if the input had none."""
    solution = trimmed(method(request, problem), problem.mask)
    if not may_hold(solution.status != Status.CONVERGED.value):
        return solution
    history, solution = solution.history, replace(solution, history=None)
    pair_axes = tuple(range(solution.iterations.ndim, solution.status.ndim))
    given = (solution.status == Status.NOT_FINITE.value).any(pair_axes)
    zeroed = jax.tree.map(lambda x: xp.where(xp.isnan(x), 0, x), solution)
    return replace(select(given, solution, zeroed), history=history)


def _by_callback(request: Request, problem: Problem) -> Solution:
    """A sparse matrix's structure and factors have shapes that depend on its values."""
    A, request = problem.A, request._replace(single=False)
    stand_in = (KRYLOV, DENSE) if can_fall_back(A) else (KRYLOV,)
    return through_host(
        lambda problem, _: sparse_pairs(request, problem),
        partial(in_turn, stand_in, request),
        problem,
        blank_solution(A.kind, A.n, A.real_dtype, request.k),
    )


def _algorithm(stage: Method, A: LinearMap, fallback: bool) -> tuple[Algorithm, Cost]:
    """What a stage runs on one matrix, and what that costs."""
    factorising = Cost(work_space(A), fallback, 1 if fallback else cpu_chunk(A))
    algorithms: dict[Method, tuple[Algorithm, Cost]] = {
        POWER: (split_power, Cost(rare=False)),
        SQUARING: (squaring, Cost(work_space(A) // 4, False, cpu_chunk(A))),
        KRYLOV: (krylov_pairs, Cost(alone=True)),
        DENSE: (dense_pairs, factorising),
        HERMITIAN: (unitary_pairs, factorising),
        SPARSE: (_by_callback, Cost(alone=True)),
        INVERSE: (dense_iteration, Cost(work_space(A) // 4, False, cpu_chunk(A))),
        SPARSE_INVERSE: (sparse_iteration, Cost(alone=True)),
    }
    return algorithms[stage]
