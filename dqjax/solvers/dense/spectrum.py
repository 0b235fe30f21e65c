"""The dense stage: the pairs that a solve asks for, out of the whole spectrum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, select, until_all_done, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.balance import Structure, balanced, unit_ratios
from dqjax.solvers.dense.hermitian import hermitian_pairs, nearly_hermitian
from dqjax.solvers.dense.pairs import Pairs, general_pairs, trusted_scale
from dqjax.solvers.rules.certify import blank_solution, certify, code, verdict
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target, standard_form
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import length, rough_abs, safe_length, times, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# In place of INACCURATE, for a caller that wants values only: λ_s is right, and λ_d in doubt.
ONLY_STANDARD = -1
# A scaling that spans less than this is not worth a second decomposition.
_LEAST_GRADING = 4
# Nor is a pair whose uncertainty is within this many times the tolerance, beside the spectrum.
_SURE = 10


class _Attempt(NamedTuple):
    solution: Solution
    pairs: Pairs


def stored_pairs(given: Stored, rule: Rule, target: Target) -> _Attempt:
    """The pairs that the target asks for, certified and as they were before that.

    The matrix is as it was given, and not yet in the rule's units. Balancing saves graded matrices,
    but it can spoil the vectors of others. So it has a turn only where the matrix as it is leaves a
    pair in doubt, and each pair keeps the better outcome.
    """
    given = given.mapped(finite)  # the rule reports what was not
    matrix, structure = given.over(rule.unit_s, rule.unit_d).mapped(finite), Structure.of(given)
    reach, k = structure.rows_reach(matrix), target.request.k
    real, eps, tolerance, _, bound = rule.precision
    hermitian = nearly_hermitian(matrix, eps) & xp.all(structure.reach == structure.reach.T)
    ones, inside = xp.ones(len(reach), rule.unit_s.dtype), reach & reach.T
    least, is_zero = np.finfo(ones.dtype).tiny / eps, ~xp.any(inside & (given.parts.standard != 0))

    def attempt(
        state: tuple[_Attempt, Array, Array],
    ) -> tuple[tuple[_Attempt, Array, Array], Array]:
        last, scaling, first = state
        own, scaled = balanced(given, rule, scaling)
        scaled, (unit_s, unit_d) = scaled.mapped(finite), unit_ratios(own, rule)
        aim = target._replace(shift=target.shift / unit_s)
        pairs = general_pairs(scaled, reach, hermitian, own, aim, eps)
        largest = safe_length(pairs.value.standard).max()
        own = own.covering(largest)
        pairs = pairs.first(matrix.ring, aim, own).times_units(unit_s, unit_d)
        factor = scaling / safe_length(pairs.vector.standard * scaling)[:, None]
        # Beside far larger entries, the eigenvalues themselves may underflow in the rule's units.
        size = xp.where(inside, rough_abs(scaled.parts.standard), 0).max() * unit_s
        claim = xp.where((size >= least) | is_zero, pairs.claim, code(Status.INACCURATE))
        pairs = pairs._replace(vector=pairs.vector.map(lambda z: z * factor), claim=claim)
        new = _Attempt(certify(matrix, rule.covering(largest * unit_s), pairs.candidate), pairs)
        sure = new.solution.converged & (pairs.radius <= _SURE * tolerance * largest)
        doubtful = first & ~sure.all() & ~hermitian
        scaling = branch(for_any(doubtful), lambda _: structure.scaling(matrix), ones)
        again = doubtful & (scaling.max() > _LEAST_GRADING * scaling.min())
        kept = _better(matrix.ring, bound * trusted_scale(own, largest) * unit_s, first, last, new)
        return (kept, xp.where(again, scaling, 1), xp.zeros((), bool)), again

    blank = _Attempt(
        blank_solution(matrix.kind, matrix.n, real, k),
        Pairs.blank(matrix, k, matrix.parts.standard.dtype),
    )
    return until_all_done(attempt, (blank, ones, xp.ones((), bool)))[0]


def _better(ring: Ring, error: Array, first: Array, old: _Attempt, new: _Attempt) -> _Attempt:
    """The attempt that solved more, with any simple pair that only the other has solved.

    Grading alone can make a matrix look defective, so the balanced attempt must confirm that.
    """
    a, b = (standard_form(ring, x.pairs.value).standard for x in (old, new))
    near = coincide(a[:, None], error, b, error)
    defective_old, defective_new = (x.solution.status == Status.DEFECTIVE.value for x in (old, new))
    refuted = defective_old & ~(near & defective_new).any(1)
    status, claim = (
        xp.where(refuted, code(Status.INACCURATE), x)
        for x in (old.solution.status, old.pairs.claim)
    )
    old = _Attempt(replace(old.solution, status=status), old.pairs._replace(claim=claim))

    solved_old, solved_new = old.solution.converged, new.solution.converged
    gain = solved_new.sum() - solved_old.sum()
    sharper = refuted.any() | (new.pairs.radius.max() < old.pairs.radius.max())
    newer = first | (gain > 0) | ((gain == 0) & sharper)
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
    given = Stored.of(problem.dense())
    rule, matrix = problem.measured(given)
    solution, pairs = stored_pairs(given, rule, Target.of(request, given.ring, problem.shift, rule))
    if not request.values_only:
        return solution
    v, value = pairs.vector.standard, pairs.value.standard
    largest, (_, _, tolerance, _, bound) = safe_length(value).max(), rule.precision
    residual = length(matrix.standard(v) - times(given.ring, v, value))
    right = pairs.radius < roundings(v.shape[1]) * bound * trusted_scale(rule, largest)
    right &= residual <= tolerance * xp.maximum(rule.scale_s, largest)
    kept = right & (solution.status == Status.INACCURATE.value)
    return replace(solution, status=xp.where(kept, np.int32(ONLY_STANDARD), solution.status))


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
