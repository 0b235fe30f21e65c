"""The dense stage: the pairs that a solve asks for, out of the whole spectrum."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.operators.structure import balancing, block_labels, connected_labels, reachable
from dqjax.runtime.backend import select, while_loop, xp
from dqjax.runtime.factorizations import finite
from dqjax.runtime.members import when
from dqjax.runtime.memory import fits, require_memory
from dqjax.solvers.dense.hermitian import hermitian_pairs, nearly_hermitian
from dqjax.solvers.dense.pairs import Pairs, general_pairs
from dqjax.solvers.rules.certify import blank_solution, certify, verdict
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import length, per_node, rough_abs, safe_length, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# Up to this order a matrix is always made dense: factorising is about as quick as iterating.
SMALL = 128
_LARGEST_DENSE, _LARGEST_OTHER = 4096, 512
_MOST_TOGETHER = 16  # of order 10 or less, in float64
_WORK_ARRAYS = 32  # complex, each the size of the adjoint
# A scaling that spans less than this is not worth a second decomposition.
_LEAST_GRADING = 4
# Nor is a pair whose uncertainty is within this many times the tolerance, beside the spectrum.
_SURE = 10


def work_space(A: LinearMap) -> int:
    """The bytes that a dense eigensolve of one matrix needs."""
    return _WORK_ARRAYS * 2 * A.real_dtype.itemsize * (A.n * width(A.ring)) ** 2


def together(A: LinearMap) -> int:
    """How many matrices a CPU takes at once, to share the cost of launching its kernels."""
    most = _MOST_TOGETHER * 8 // A.real_dtype.itemsize
    return max(1, min(most, most * 100 // A.n**2))


def fallback_order(A: LinearMap) -> int:
    """The largest order at which a dense factorisation takes over when iterating has failed."""
    return _LARGEST_DENSE if isinstance(A, Dense) else _LARGEST_OTHER


def can_fall_back(A: LinearMap) -> bool:
    return A.n <= fallback_order(A) and fits(work_space(A), A)


def require_factorisation(A: LinearMap, results: int = 0) -> None:
    """Raise MemoryError unless one dense eigensolve fits beside so many results a member."""
    entry = 2 * 2**A.ring.rank * A.real_dtype.itemsize
    members = int(np.prod(A.shape[:-2]))
    what = f"a dense eigensolve of order {A.n}" + f" for {members:,} matrices" * (members > 1)
    require_memory(work_space(A) + results * members * entry * A.n**2, what, A)


class Structure(NamedTuple):
    """The pattern of a stored matrix, by its nodes."""

    sizes: Array  # of the standard entries
    reach: Array

    @classmethod
    def of(cls, matrix: Stored) -> "Structure":
        step = width(matrix.ring)
        standard, dual = matrix.parts.map(
            lambda x: per_node(xp.maximum, rough_abs(x[::step]), step)
        )
        return cls(standard, reachable((standard != 0) | (dual != 0)))

    def rows_reach(self, matrix: Stored) -> Array:
        """``reach`` between the rows of the adjoint."""
        return xp.repeat(xp.repeat(self.reach, width(matrix.ring), 0), width(matrix.ring), 1)

    def scaling(self, matrix: Stored) -> Array:
        """For each row of the adjoint, the factor that balances its block."""
        inside = self.reach & self.reach.T & ~xp.eye(matrix.n, dtype=bool)
        return xp.repeat(balancing(xp.where(inside, self.sizes, 0)), width(matrix.ring))


def balanced(matrix: Stored, scaling: Array) -> Stored:
    return matrix.mapped(lambda x: x * (scaling / scaling[:, None]))


def any_pairs(
    matrix: Stored, structure: Structure, rule: Rule, target: Target, eps: float, floor: float = 0.0
) -> Pairs:
    """The n pairs, by the Hermitian method if that applies."""

    def hermitian(fixed: tuple[Stored, Structure, Rule, Target], _: Pairs) -> Pairs:
        matrix, structure, rule, target = fixed
        return hermitian_pairs(matrix, block_labels(structure.reach), rule, target, eps, floor)

    def general(fixed: tuple[Stored, Structure, Rule, Target], _: Pairs) -> Pairs:
        matrix, structure, rule, target = fixed
        return general_pairs(matrix, structure.rows_reach(matrix), rule, target, eps, floor)

    fixed = matrix, structure, rule, target
    symmetric = nearly_hermitian(matrix, eps, floor) & xp.all(structure.reach == structure.reach.T)
    blank = Pairs.blank(matrix, matrix.n, matrix.parts.standard.dtype)
    return when(~symmetric, general, fixed, when(symmetric, hermitian, fixed, blank))


class _Attempt(NamedTuple):
    solution: Solution
    pairs: Pairs
    scaling: Array  # for the next attempt
    made: Array
    again: Array


def stored_pairs(matrix: Stored, rule: Rule, target: Target) -> tuple[Solution, Pairs]:
    """The pairs that the target asks for, certified and as they were before that.

    Balancing saves graded matrices, but it can spoil the vectors of others. So it has a turn only
    where the matrix as it is leaves a pair in doubt, and the better outcome stands.
    """
    matrix = matrix.mapped(finite)  # the rule reports what was not
    structure, (real, eps, tolerance, *_) = Structure.of(matrix), rule.precision

    def attempt(last: _Attempt) -> _Attempt:
        pairs = any_pairs(balanced(matrix, last.scaling), structure, rule, target, eps)
        largest = length(pairs.value.standard).max()
        pairs = pairs.first(matrix.ring, target, eps)
        peak = safe_length(pairs.vector.standard * last.scaling)[:, None]
        pairs = pairs._replace(vector=pairs.vector.map(lambda z: z * last.scaling / peak))
        solution = certify(matrix, rule.covering(largest), pairs.candidate)

        first, sure = (
            last.made == 0,
            solution.converged & (pairs.radius <= _SURE * tolerance * largest),
        )
        scaling = when(
            first & ~sure.all(), lambda x, _: x[0].scaling(x[1]), (structure, matrix), last.scaling
        )
        gain = solution.converged.sum() - last.solution.converged.sum()
        better = first | (gain > 0) | ((gain == 0) & (pairs.radius.max() < last.pairs.radius.max()))
        kept = select(better, (solution, pairs), (last.solution, last.pairs))
        again = first & (scaling.max() > _LEAST_GRADING * scaling.min())
        return _Attempt(*kept, scaling, last.made + 1, again)

    k = target.request.k
    blank = (
        blank_solution(matrix.kind, matrix.n, real, k),
        Pairs.blank(matrix, k, matrix.parts.standard.dtype),
    )
    ones = xp.ones(len(matrix.parts.standard), rule.unit_s.dtype)
    start = _Attempt(*blank, ones, xp.zeros((), np.int32), xp.ones((), bool))
    return while_loop(lambda state: state.again, attempt, start)[:2]


def dense_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix."""
    rule, matrix = problem.stored()
    return stored_pairs(matrix, rule, Target.of(request, matrix.ring, problem.shift, rule))[0]


def unitary_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix that should be Hermitian."""
    rule, matrix = problem.stored()
    matrix = matrix.mapped(finite)
    eps, target = rule.precision.eps, Target(request)
    reach = Structure.of(matrix).reach
    pairs = hermitian_pairs(matrix, connected_labels(reach | reach.T), rule, target, eps)
    largest = length(pairs.value.standard).max()
    claim = verdict(is_hermitian(matrix, rule), Status.NOT_HERMITIAN)
    pairs = pairs._replace(claim=pairs.claim + claim).first(matrix.ring, target, eps)
    return certify(matrix, rule.covering(largest), pairs.candidate)


def is_hermitian(matrix: Stored, rule: Rule) -> Array:
    """`dqjax.linalg.is_hermitian`, for the adjoints in a rule's units."""
    step = width(matrix.ring)
    gap_s, gap_d = matrix.parts.map(lambda x: length(length(x[::step] - x.T[::step].conj())))
    size_s, size_d = matrix.parts.map(lambda x: length(length(x[::step])))
    eps = rule.precision.eps
    rounding = 64 * eps * size_s * (rule.unit_s / rule.unit_d)
    return (gap_s <= eps**0.5 * size_s) & (gap_d <= eps**0.5 * size_d + rounding)
