"""The leading pairs of a full matrix on the host, by the methods for one block of a sparse one."""

from typing import Any

import numpy as np
from jax import Array

from dqjax.runtime.backend import xp
from dqjax.runtime.factorizations import Factors
from dqjax.solvers.krylov.projection import certified, is_hermitian, projected_pairs
from dqjax.solvers.krylov.search import Inverse, Search
from dqjax.solvers.linear.correction import beside, nudge, shifted
from dqjax.solvers.rules.certify import not_finite
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.starts import seed_of
from dqjax.solvers.solution import Solution
from dqjax.solvers.sparse.exclusion import Disc
from dqjax.solvers.sparse.lanczos import end_pairs
from dqjax.solvers.sparse.plain import plain_pairs

_FACTOR_COST = 1 / 6  # in products, for each row


def full_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix."""
    rule, matrix = problem.stored()
    if not rule.finite:
        return not_finite(matrix, rule, request.k)
    standard, target = matrix.parts.standard, Target.of(request, matrix.ring, problem.shift, rule)

    def inverse_at(shift: Array) -> Inverse:
        return Inverse(shift, Factors.of(shifted(standard, shift)).solve)

    def factorise(t: Array, products: Any) -> Inverse | None:
        return inverse_at(beside(t)) if products >= _FACTOR_COST * len(standard) else None

    inverse = inverse_at(nudge(xp.asarray(target.shift))) if request.which == "near" else None
    hermitian, seed = is_hermitian(matrix, rule), seed_of(problem.key)
    search = Search(matrix, rule, target, hermitian, inverse, seed, factorise)
    if hermitian and inverse is None:
        found = end_pairs(search)
    else:
        found = plain_pairs(search, Disc(0, np.abs(standard).sum(1).max()))
    return certified(matrix, rule, found or projected_pairs(search))
