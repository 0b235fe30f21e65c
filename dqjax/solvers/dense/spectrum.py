"""The dense stage: the pairs that a solve asks for, out of the whole spectrum."""

from typing import NamedTuple

from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.structure import balancing, connected_labels, reachable
from dqjax.runtime.backend import branch, for_any, select, until_all_done, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.hermitian import hermitian_pairs, nearly_hermitian
from dqjax.solvers.dense.pairs import Pairs, general_pairs
from dqjax.solvers.rules.certify import blank_solution, certify, verdict
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target, standard_form
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import length, per_node, rough_abs, safe_length, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# A scaling that spans less than this is not worth a second decomposition.
_LEAST_GRADING = 4
# Nor is a pair whose uncertainty is within this many times the tolerance, beside the spectrum.
_SURE = 10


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


class _Attempt(NamedTuple):
    solution: Solution
    pairs: Pairs


def stored_pairs(matrix: Stored, rule: Rule, target: Target) -> _Attempt:
    """The pairs that the target asks for, certified and as they were before that.

    Balancing saves graded matrices, but it can spoil the vectors of others. So it has a turn only
    where the matrix as it is leaves a pair in doubt, and each pair keeps the better outcome.
    """
    matrix = matrix.mapped(finite)  # the rule reports what was not
    structure, (real, eps, tolerance, *_) = Structure.of(matrix), rule.precision
    reach, k = structure.rows_reach(matrix), target.request.k
    hermitian = nearly_hermitian(matrix, eps) & xp.all(structure.reach == structure.reach.T)
    ones = xp.ones(len(reach), rule.unit_s.dtype)

    def attempt(
        state: tuple[_Attempt, Array, Array],
    ) -> tuple[tuple[_Attempt, Array, Array], Array]:
        last, scaling, first = state
        pairs = general_pairs(balanced(matrix, scaling), reach, hermitian, rule, target, eps)
        largest = length(pairs.value.standard).max()
        covering = rule.covering(largest)
        pairs = pairs.first(matrix.ring, target, covering)
        factor = scaling / safe_length(pairs.vector.standard * scaling)[:, None]
        pairs = pairs._replace(vector=pairs.vector.map(lambda z: z * factor))
        new = _Attempt(certify(matrix, covering, pairs.candidate), pairs)
        sure = new.solution.converged & (pairs.radius <= _SURE * tolerance * largest)
        doubtful = first & ~sure.all() & ~hermitian
        scaling = branch(for_any(doubtful), lambda _: structure.scaling(matrix), ones)
        again = doubtful & (scaling.max() > _LEAST_GRADING * scaling.min())
        kept = _better(matrix.ring, covering, first, last, new)
        return (kept, xp.where(again, scaling, 1), xp.zeros((), bool)), again

    blank = _Attempt(
        blank_solution(matrix.kind, matrix.n, real, k),
        Pairs.blank(matrix, k, matrix.parts.standard.dtype),
    )
    return until_all_done(attempt, (blank, ones, xp.ones((), bool)))[0]


def _better(ring: Ring, rule: Rule, first: Array, old: _Attempt, new: _Attempt) -> _Attempt:
    """The attempt that solved more, with any simple pair that only the other has solved."""
    solved_old, solved_new = old.solution.converged, new.solution.converged
    gain = solved_new.sum() - solved_old.sum()
    newer = first | (gain > 0) | ((gain == 0) & (new.pairs.radius.max() < old.pairs.radius.max()))
    a, b = (standard_form(ring, x.pairs.value).standard for x in (old, new))
    near = rough_abs(a[:, None] - b) <= rule.precision.bound * rule.scale_s
    # Two vectors of a repeated eigenvalue, one from each attempt, might be the same.
    simple = xp.diagonal(near) & (near.sum(0) + near.sum(1) == 2)
    take = xp.where(simple & (solved_old != solved_new) & ~first, solved_new, newer)
    solution = Solution(
        select(take, new.solution.value, old.solution.value),
        select(take[None], new.solution.vector, old.solution.vector),
        xp.where(take, new.solution.residual, old.solution.residual),
        new.solution.iterations,
        xp.where(take, new.solution.status, old.solution.status),
    )
    return _Attempt(solution, select(take, new.pairs, old.pairs))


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
    rule = rule.covering(largest)
    pairs = pairs._replace(claim=pairs.claim + claim).first(matrix.ring, target, rule)
    return certify(matrix, rule, pairs.candidate)


def is_hermitian(matrix: Stored, rule: Rule) -> Array:
    """`dqjax.linalg.is_hermitian`, for the adjoints in a rule's units."""
    step = width(matrix.ring)
    gap_s, gap_d = matrix.parts.map(lambda x: length(length(x[::step] - x.T[::step].conj())))
    size_s, size_d = matrix.parts.map(lambda x: length(length(x[::step])))
    eps = rule.precision.eps
    rounding = 64 * eps * size_s * (rule.unit_s / rule.unit_d)
    return (gap_s <= eps**0.5 * size_s) & (gap_d <= eps**0.5 * size_d + rounding)
