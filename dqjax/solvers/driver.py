"""From methods for one matrix to a public solver: where they run, batch axes and derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from dqjax.operators.dense import Dense
from dqjax.operators.entries import is_filled
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.callbacks import with_numpy
from dqjax.runtime.devices import each_member, home
from dqjax.runtime.members import Cost, bounded
from dqjax.runtime.memory import size_of
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.solvers.dense.limits import SMALL, can_fall_back, work_space
from dqjax.solvers.derivative import Strategy, with_derivative
from dqjax.solvers.krylov.search import needs_room
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, solution_ndims
from dqjax.solvers.stages import KRYLOV, SPARSE_DIRECT, Stage, attempted, in_turn, unsolved

Result = TypeVar("Result")

# From this many bytes on, SciPy's copy of a sparse matrix is worth avoiding: the compiled power
# stage multiplies in place, and goes first.
_LARGEST_COPIED = 2**26
# A dense array with at most this share of its entries filled is a graph.
_GRAPH = 0.1
_THREADED = 256  # above this order, dense work gains from the threads of BLAS


def solve(
    problem: Problem, request: Request, stages: Sequence[Stage], strategy: Strategy
) -> Solution:
    """The solution, as a differentiable function of A."""
    if is_concrete(problem):
        return solve_frozen(problem, request, stages)
    return with_derivative(
        strategy, problem.A, solve_frozen(lax.stop_gradient(problem), request, stages)
    )


def solve_frozen(problem: Problem, request: Request, stages: Sequence[Stage]) -> Solution:
    """The solution of a problem that is not being differentiated."""
    A = problem.A
    # The power methods always compile. So does the Krylov method alone on a sparse matrix, which
    # NumPy would make dense.
    compiles = stages[0].cost is None or (stages[0] == KRYLOV and isinstance(A, SparseMatrix))
    if _is_direct(problem) and not compiles:
        if not (request.automatic and _is_sparse(A, request)):
            return _by_numpy(partial(in_turn, stages, request), problem)
        if not (request.single and isinstance(A, SparseMatrix) and size_of(A) >= _LARGEST_COPIED):
            return _by_numpy(partial(in_turn, [SPARSE_DIRECT], request), problem)
    solution = _run(None, stages[0], request, problem, None)
    for before, stage in zip(stages, stages[1:], strict=False):
        known = is_concrete(solution) and solution.status.is_fully_addressable
        if known and not unsolved(np.asarray(solution.status), before).any():
            break  # outside jit, a stage that no member needs is not even compiled
        solution = _run(before, stage, request, problem, solution)
    return solution


def for_each_matrix(function: Callable[[Problem], Result], problem: Problem) -> Result:
    """A dense analysis of one matrix, for each member. It has no derivative."""
    if _is_direct(problem):
        return _by_numpy(function, problem)
    return _analyse(function, lax.stop_gradient(problem))


def _is_direct(problem: Problem) -> bool:
    """Whether it is one stored matrix on a CPU, whose values are known."""
    device, pairs = home(problem), zip(jax.tree.leaves(problem), problem.core_ndims(), strict=True)
    alone = all(np.ndim(x) == ndim for x, ndim in pairs)
    return device is not None and device.platform == "cpu" and alone and problem.A.stored


def _is_sparse(A: LinearMap, request: Request) -> bool:
    """Whether a known matrix is a large graph, for SciPy.

    A dense array counts only if it is too large to factorise, when no other stage sees its blocks.
    """
    if A.n <= needs_room(request.k):
        return False
    if not isinstance(A, Dense):
        return True
    if A.n <= SMALL or can_fall_back(A):
        return False
    rows = jax.tree.map(lambda part: np.asarray(part)[:: A.n // 16], A.matrix)
    return bool(is_filled(rows).mean() <= _GRAPH)


def _by_numpy(function: Callable[[Problem], Result], problem: Problem) -> Result:
    placed = any(x.committed for x in jax.tree.leaves(problem) if isinstance(x, Array))
    threads = isinstance(problem.A, Dense) and problem.A.n > _THREADED
    return jax.device_put(
        with_numpy(function, problem, threads=threads), home(problem) if placed else None
    )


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
