"""Which stages each solver runs, by the order of the matrix, its storage and where it lives."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from dqjax.operators.dense import Dense
from dqjax.operators.host import is_filled
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.backend import is_hosted
from dqjax.runtime.cores import core_count
from dqjax.runtime.host import numpy_on_cpu, through_host
from dqjax.runtime.members import Cost
from dqjax.runtime.memory import fits, size_of
from dqjax.solvers.dense.diagonalization import diagonalized
from dqjax.solvers.dense.spectrum import (
    SMALL,
    can_fall_back,
    dense_pairs,
    require_factorisation,
    together,
    unitary_pairs,
    work_space,
)
from dqjax.solvers.dense.squaring import squaring
from dqjax.solvers.driver import Method, Plan, Stage, in_turn
from dqjax.solvers.krylov.projection import krylov_pairs
from dqjax.solvers.krylov.search import needs_room
from dqjax.solvers.rules.certify import blank_solution
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution
from dqjax.solvers.sparse.blocks import sparse_pairs
from dqjax.solvers.sparse.full import full_pairs
from dqjax.solvers.split import split_power

METHODS = "auto", "squaring", "krylov", "dense"

# Above this order, a well separated eigenvalue takes less time by products than by one LU.
_SPLIT_FROM = 64
# Above this order, squaring takes longer than the Krylov method does on a Gaussian matrix.
_LARGEST_SQUARED = 2048
# Up to this order, what squaring leaves takes less time to factorise than the Krylov method to
# compile.
_KRYLOV_FROM = 512
# Above these orders a CPU runs `eig` and `eigh` faster in NumPy than compiled.
_NUMPY_FROM, _UNITARY_NUMPY_FROM = 48, 96
_MOST_THREADS = 16  # that each get a member of a chunk for LAPACK
# Up to this order NumPy's fewer products make up for its one thread and its larger copy of A.
_LARGEST_BY_NUMPY = 1024
# NumPy takes as many members at once as have this much work space.
_STACKED_BYTES = 2**26
# A dense array with at most this share of its entries filled is a graph, and is solved as one.
_GRAPH = 0.1
# From this many bytes on, compiling a sparse product pays for itself in one solve.
_COMPILED_PRODUCT = 2**26

_SPARSE = Stage(sparse_pairs)


def _squaring(A: LinearMap) -> Stage:
    return Stage(squaring, Cost(work_space(A) // 4, rare=False, on_cpu=together(A)))


def _dense(A: LinearMap, rare: bool, method: Method | None = None) -> Stage:
    hosted = work_space(A) * 8 // A.real_dtype.itemsize  # NumPy works in float64
    cost = Cost(work_space(A), rare, by_numpy=_STACKED_BYTES // hosted)
    return Stage(method or _dense_by_numpy, cost, general=True)


def _krylov() -> Stage:
    return Stage(krylov_pairs, Cost(alone=True), general=True)


def dominant_plan(A: LinearMap, request: Request, method: str) -> Plan:
    """The stages of `dominant_eig`."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}")
    if method == "krylov":
        return Plan([_krylov()])
    if method != "auto":
        require_factorisation(A)
        stages = [_squaring(A) if method == "squaring" else _dense(A, False)]
        return Plan(stages, partial(_if_small, stages))
    first = [Stage(split_power, Cost(rare=False))] * (A.n > _SPLIT_FROM)
    if A.n <= SMALL:
        stages = [*first, _squaring(A), _dense(A, True, _rest_by_numpy)]
        return Plan(stages, partial(_if_sparse, request, stages))
    squared = _is_dense_up_to(A, _LARGEST_SQUARED)
    if isinstance(A, Dense) and A.n <= _KRYLOV_FROM:
        later = [_dense(A, True, _rest_by_numpy)]
    else:  # squaring leaves too little to be worth compiling for
        later = _on_device(A, _LARGEST_SQUARED) if squared else _iterating(A)
    return Plan([*first, *[_squaring(A)] * squared, *later], partial(_if_graph, _COMPILED_PRODUCT))


def is_factorised(A: LinearMap, request: Request) -> bool:
    """Whether k pairs come straight from the whole spectrum."""
    return A.n <= max(SMALL, needs_room(request.k))


def leading_plan(A: LinearMap, request: Request) -> Plan:
    """The stages of `eigs`."""
    if is_factorised(A, request):
        stages = whole_plan(A).compiled
        return Plan(stages, partial(_if_sparse, request, stages))
    return Plan(_iterating(A), partial(_if_graph, np.inf))


def whole_plan(A: LinearMap) -> Plan:
    """The stages of `eig`. Their time goes to LAPACK, so a direct call has no use for compiling."""
    require_factorisation(A)
    method = _diagonalized_by_numpy if A.n > _NUMPY_FROM else diagonalized
    threads = min(core_count(), _MOST_THREADS) if method is diagonalized else 1
    cost = Cost(work_space(A), rare=False, on_cpu=max(together(A), threads))
    stages = [Stage(method, cost, general=True), _dense(A, True)]
    return Plan(stages, lambda problem: stages * problem.A.stored)


def unitary_plan(A: LinearMap) -> Plan:
    """The stage of `eigh`."""
    require_factorisation(A)
    method = _unitary_by_numpy if A.n > _UNITARY_NUMPY_FROM else unitary_pairs
    stages = [Stage(method, Cost(work_space(A), rare=False, on_cpu=together(A)))]
    return Plan(stages, lambda problem: stages * problem.A.stored)


def _if_small(stages: Sequence[Stage], problem: Problem) -> Sequence[Stage]:
    return stages if problem.A.n <= SMALL and problem.A.stored else ()


def _if_sparse(request: Request, stages: Sequence[Stage], problem: Problem) -> Sequence[Stage]:
    A = problem.A
    return (
        [_SPARSE]
        if isinstance(A, SparseMatrix) and A.n > needs_room(request.k)
        else [*stages] * A.stored
    )


def _if_graph(most_bytes: float, problem: Problem) -> Sequence[Stage]:
    A = problem.A
    if isinstance(A, Dense):  # a few rows show at once that a full matrix is one
        rows = jax.tree.map(lambda part: np.asarray(part)[:: max(1, A.n // 16)], A.matrix)
        return [_SPARSE] * bool(is_filled(rows).mean() <= _GRAPH)
    return [_SPARSE] * (isinstance(A, SparseMatrix) and size_of(A) < most_bytes)


def _is_dense_up_to(A: LinearMap, order: int) -> bool:
    return isinstance(A, Dense) and A.n <= order and fits(work_space(A) // 4, A)


def _on_device(A: LinearMap, largest_by_numpy: int = _LARGEST_BY_NUMPY) -> list[Stage]:
    small = _is_dense_up_to(A, largest_by_numpy)
    first = _krylov()._replace(method=_krylov_by_numpy) if small else _krylov()
    return [first] + [_dense(A, True)._replace(reopens=True)] * can_fall_back(A)


def _iterating(A: LinearMap) -> list[Stage]:
    return (
        [Stage(_through_host, Cost(alone=True))] if isinstance(A, SparseMatrix) else _on_device(A)
    )


def _by_numpy(method: Method, request: Request, problem: Problem) -> Solution:
    """A dense method, which a program for a CPU leaves to NumPy."""
    A = problem.A
    stored = problem if A.stored else problem._replace(A=Dense(A.todense()))
    blank = blank_solution(A.kind, A.n, A.real_dtype, request.k)
    return numpy_on_cpu(partial(method, request), stored, blank, work_space(A))


def _rest(request: Request, problem: Problem) -> Solution:
    """What squaring left. A diagonalisation solves most of it, and NumPy need not compile one."""
    methods = [diagonalized, dense_pairs] if is_hosted() else [dense_pairs]
    return in_turn([Stage(method) for method in methods], request._replace(single=False), problem)


_rest_by_numpy = partial(_by_numpy, _rest)
_dense_by_numpy, _diagonalized_by_numpy, _unitary_by_numpy = (
    partial(_by_numpy, f) for f in (dense_pairs, diagonalized, unitary_pairs)
)


def _krylov_by_numpy(request: Request, problem: Problem) -> Solution:
    """Unlike `_by_numpy`, always on one thread: its steps alternate between two BLAS libraries."""
    A = problem.A
    blank = blank_solution(A.kind, A.n, A.real_dtype, request.k)
    return numpy_on_cpu(partial(_by_products, request), problem, blank)


def _by_products(request: Request, problem: Problem) -> Solution:
    return (full_pairs if is_hosted() else krylov_pairs)(request, problem)


def _through_host(request: Request, problem: Problem) -> Solution:
    """A sparse matrix's structure and factors have shapes that depend on its values."""
    A, request = problem.A, request._replace(single=False)
    hosted, portable = (partial(in_turn, stages, request) for stages in ([_SPARSE], _on_device(A)))
    return through_host(
        hosted, portable, problem, blank_solution(A.kind, A.n, A.real_dtype, request.k)
    )
