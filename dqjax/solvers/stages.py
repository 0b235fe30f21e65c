"""The stages of a solve: what each costs, and how one takes over from another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import may_hold, select, xp
from dqjax.runtime.callbacks import through_host
from dqjax.runtime.members import Cost, batched_cond
from dqjax.solvers.dense.limits import can_fall_back, cpu_chunk, work_space
from dqjax.solvers.dense.spectrum import dense_pairs, unitary_pairs
from dqjax.solvers.dense.squaring import squaring
from dqjax.solvers.krylov.projection import krylov_pairs
from dqjax.solvers.rules.certify import blank_solution, first_pair
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.sparse.blocks import sparse_pairs
from dqjax.solvers.split import split_power


class Stage(NamedTuple):
    """A method for one matrix, and its cost for A when it is a fallback or is not."""

    method: Callable[[Request, Problem], Solution]
    cost: Callable[[LinearMap, bool], Cost] | None = None  # None if it shares out its own work


def _factorising(A: LinearMap, fallback: bool) -> Cost:
    return Cost(work_space(A), fallback, 1 if fallback else cpu_chunk(A))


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


POWER = Stage(split_power, lambda *_: Cost(rare=False))
SQUARING = Stage(squaring, lambda A, _: Cost(work_space(A) // 4, False, cpu_chunk(A)))
KRYLOV = Stage(krylov_pairs, lambda *_: Cost(alone=True))
DENSE = Stage(dense_pairs, _factorising)
HERMITIAN = Stage(unitary_pairs, _factorising)
SPARSE = Stage(_by_callback, lambda *_: Cost(alone=True))


def in_turn(
    stages: Sequence[Stage], request: Request, problem: Problem, last: Solution | None = None
) -> Solution:
    """The stages on one matrix, after any earlier attempt."""
    for before, stage in zip([None, *stages], stages, strict=False):
        last = attempted(before, stage, request, problem, last)
    assert last is not None
    return last


def attempted(
    before: Stage | None, stage: Stage, request: Request, problem: Problem, last: Solution | None
) -> Solution:
    """The solution after one more stage, which runs only if the one ``before`` left it work."""
    A, attempt = problem.A, partial(_again, stage.method, request)
    if last is None:
        shape = () if request.single else (request.k,)
        history = xp.zeros(request.max_products, A.real_dtype) if request.history else None
        last = replace(blank_solution(A.kind, A.n, A.real_dtype, *shape), history=history)
    if stage.cost is None:
        return attempt(problem, last)
    needed = xp.any(unsolved(last.status, before))
    return batched_cond(needed, attempt, problem, last, stage.cost(A, before is not None))


def unsolved(status: Array | np.ndarray, stage: Stage | None) -> Array | np.ndarray:
    """Which pairs a stage has left. Only the structure of A can confirm a Krylov DEFECTIVE."""
    final = [Status.CONVERGED, Status.NOT_FINITE, Status.TOL_UNREACHABLE]
    final += [] if stage == KRYLOV else [Status.DEFECTIVE]
    return reduce(and_, (status != outcome.value for outcome in final))


def _again(
    method: Callable[[Request, Problem], Solution],
    request: Request,
    problem: Problem,
    last: Solution,
) -> Solution:
    solution = cleared(method, request, problem)
    solution = first_pair(solution) if solution.status.ndim > last.status.ndim else solution
    products = solution.iterations + last.iterations
    if last.status.ndim and request.k < problem.A.n:  # an earlier stage may have solved more pairs
        solution = select(last.converged.sum() > solution.converged.sum(), last, solution)
    return replace(solution, iterations=products)


def cleared(
    method: Callable[[Request, Problem], Solution], request: Request, problem: Problem
) -> Solution:
    """A method that broke down leaves NaN, which must not outlast it if the input had none."""
    solution = method(request, problem)
    if not may_hold(solution.status != Status.CONVERGED.value):
        return solution
    history, solution = solution.history, replace(solution, history=None)
    pair_axes = tuple(range(solution.iterations.ndim, solution.status.ndim))
    given = (solution.status == Status.NOT_FINITE.value).any(pair_axes)
    zeroed = jax.tree.map(lambda x: xp.where(xp.isnan(x), 0, x), solution)
    return replace(select(given, solution, zeroed), history=history)
