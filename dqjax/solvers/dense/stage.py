"""The dense stage: the dense method on a matrix as it is, and balanced if that leaves a doubt."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import branch, for_any, select, until_all_done, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.balance import WORTH_BALANCING, Structure
from dqjax.solvers.dense.condition import trusted_scale
from dqjax.solvers.dense.eigensolver import eigenpairs
from dqjax.solvers.dense.hermitian import nearly_hermitian
from dqjax.solvers.rules.certify import Pairs, blank_solution, certify, code
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target, coincide, roundings, standard_form
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import length, safe_length, times
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# In place of INACCURATE, for a caller that wants values only: λ_s is right, and λ_d in doubt.
ONLY_STANDARD = -1


_Attempt = tuple[Solution, Pairs]


def stored_pairs(given: Stored, rule: Rule, target: Target) -> tuple[Solution, Pairs, Array]:
    """The pairs that the target asks for, certified and as they were before; and `trusted_scale`.

    The matrix is as it was given, and not yet in the rule's units. Balancing saves graded matrices,
    but it can spoil the vectors of others. So it has a turn only where the matrix as it is leaves
    any pair in doubt, and each pair keeps the better outcome.
    """
    given = given.map(finite)  # the rule reports what was not
    matrix, structure = given.over(rule.unit_s, rule.unit_d).map(finite), Structure.of(given)
    reach, k = structure.rows_reach(matrix), target.request.k
    real, eps, _, _, bound = rule.precision
    hermitian = nearly_hermitian(matrix, eps) & xp.all(structure.reach == structure.reach.T)
    ones = xp.ones(len(reach), rule.unit_s.dtype)

    def attempt(state: tuple[_Attempt, Array, Array, Array]) -> tuple[Any, Array]:
        last, _, scaling, first = state
        pairs, largest, in_doubt = eigenpairs(given, rule, target, reach, hermitian, scaling)
        solution = certify(matrix, rule.covering(largest), pairs)
        sure = solution.converged & ((pairs.radius == 0) | rule.is_sharp(pairs.radius / largest))
        doubtful = first & (in_doubt | ~sure.all()) & ~hermitian
        scaling = branch(for_any(doubtful), lambda _: structure.scaling(matrix), ones)
        again = doubtful & (scaling.max() > WORTH_BALANCING * scaling.min())
        scale = trusted_scale(rule, largest)
        better = partial(_better, matrix.ring, k < matrix.n, bound * scale, last)
        kept = branch(~for_any(first), better, (solution, pairs))
        return (kept, scale, xp.where(again, scaling, 1), xp.zeros((), bool)), again

    blank = blank_solution(matrix.kind, matrix.n, real, k), Pairs.blank(matrix, k)
    kept, scale, *_ = until_all_done(attempt, (blank, rule.scale_s, ones, xp.ones((), bool)))
    return *kept, scale


def _better(ring: Ring, ranked: bool, error: Array, first: _Attempt, second: _Attempt) -> _Attempt:
    """The attempt that solved more, with any simple pair that only the other has solved.

    Grading alone can make a matrix look defective, so the balanced attempt must confirm that. It
    can also hide an eigenvalue. So where the pairs are ``ranked`` above others, one that the
    balanced attempt outranks has lost its place.
    """
    (old, old_pairs), (new, new_pairs) = first, second
    a, b = (standard_form(ring, x.value).standard for x in (old_pairs, new_pairs))
    near = coincide(a[:, None], error, b, error)
    defective_old, defective_new = (x.status == Status.DEFECTIVE.value for x in (old, new))
    refuted = defective_old & ~(near & defective_new).any(1)
    if ranked:
        refuted |= old.converged & (new_pairs.sort_key > old_pairs.sort_key + error)
    status, claim = (
        xp.where(refuted, code(Status.INACCURATE), x) for x in (old.status, old_pairs.claim)
    )

    solved = old.converged & ~refuted
    gain = new.converged.sum() - solved.sum()
    sharper = refuted.any() | (new_pairs.radius.max() < old_pairs.radius.max())
    newer = (gain > 0) | ((gain == 0) & sharper)
    # Two vectors of a repeated eigenvalue, one from each attempt, might be the same.
    simple = xp.diagonal(near) & (near.sum(0) + near.sum(1) == 2)
    take = xp.where(simple & (solved != new.converged), new.converged, newer)
    solution = Solution(
        select(take, new.value, old.value),
        select(take[None], new.vector, old.vector),
        xp.where(take, new.residual, old.residual),
        new.iterations,
        xp.where(take, new.status, status),
    )
    return solution, select(take, new_pairs, old_pairs._replace(claim=claim))


def dense_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix."""
    given = Stored.of(problem.dense())
    rule, matrix = problem.measured(given)
    solution, pairs, _ = stored_pairs(given, rule, Target.of(request, problem, rule))
    if not request.values_only:
        return solution
    v, value = pairs.vector.standard, pairs.value.standard
    largest, (_, _, tolerance, _, bound) = safe_length(value).max(), rule.precision
    residual = length(matrix.standard(v) - times(given.ring, v, value))
    right = pairs.radius < roundings(v.shape[1]) * bound * trusted_scale(rule, largest)
    right &= residual <= tolerance * xp.maximum(rule.scale_s, largest)
    kept = right & (solution.status == Status.INACCURATE.value)
    return replace(solution, status=xp.where(kept, np.int32(ONLY_STANDARD), solution.status))
