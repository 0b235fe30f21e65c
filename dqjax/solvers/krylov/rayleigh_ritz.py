"""The pairs of a large matrix, from the small one by which it acts on an invariant subspace."""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import fori_loop, leading, matmul, put, xp
from dqjax.runtime.factorizations import finite, solve_upper
from dqjax.solvers.dense.pairs import Pairs, general_pairs
from dqjax.solvers.krylov.search import Search
from dqjax.solvers.krylov.subspace import Subspace
from dqjax.solvers.linear.correction import shifted
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.matrix import Entries, Stored
from dqjax.solvers.rules.rows import Parts, length, spanned, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Status


class Extension(NamedTuple):
    """For each vector of a subspace: its dual part, and its column of the small matrix."""

    dual: Array
    columns: Parts
    response: Parts  # the column that a random change of A of unit gain would add
    residual: Array  # the largest of the standard vectors
    products: Array
    error: Array  # the largest relative residual of the dual vectors


def aside(rule: Rule, space: Subspace, t: Array) -> Array:
    """How far from t to solve, since copies that found no room make t itself singular."""
    return xp.where(space.full, rule.precision.eps**0.5 * (1 + xp.abs(t)), 0)


def lifted_pairs(search: Search, space: Subspace, extension: Extension) -> Pairs:
    """The first k pairs, with their conditions in A."""
    rule, hermitian = search.rule, search.hermitian
    ring, k, V = search.matrix.ring, search.k, space.flat
    small = _small_pairs(search, space, extension)
    X, y = spanned(ring, leading(extension.dual, space.size)).reshape(V.shape), small.vector
    y = y.map(lambda rows: rows[:, : len(V)])
    vector = Parts(matmul(y.standard, V), matmul(y.dual, V) + matmul(y.standard, X))
    outer = Parts(
        _conditions(search, space, extension),
        xp.nan_to_num(length(extension.response.dual), nan=np.inf),
    )
    shares = length(small.vector.standard.reshape(k, -1, width(ring)))
    beyond, beyond_d = outer.map(lambda x: (shares * x).sum(1) / length(shares))
    (within, within_d), beyond = small.condition, xp.maximum(1, beyond)
    condition = Parts(within * beyond, within_d * beyond + within * beyond_d)

    # A wrong dual part would not only fail its own pair: it could hand a tie to another.
    growth = length(vector.dual) / length(vector.standard)
    sizes = rule.sizes_at(extension.residual, small.value, growth)
    solved = extension.error <= xp.where(hermitian, rule.dual_bound, rule.precision.ceiling)
    trusted = solved & (rule.trusts(sizes, condition) | hermitian)
    # The small matrix may be defective, but its centre is an eigenvalue only if the subspace is
    # sound.
    sound = rule.trusts(
        sizes._replace(vector_d=0 * growth), Parts(outer.standard.max(), 0 * growth)
    )
    stands = xp.where(small.claim == Status.DEFECTIVE.value, sound, trusted)
    claim = xp.where(stands, small.claim, code(Status.INACCURATE))
    claim = xp.where(space.status == Status.CONVERGED.value, claim, space.status)
    hermitian = hermitian | xp.zeros(k, bool)
    return small._replace(vector=vector, claim=claim, condition=condition, hermitian=hermitian)


def _conditions(search: Search, space: Subspace, extension: Extension) -> Array:
    """For each vector, about the factor by which what lies beyond the subspace adds to κ."""
    rule, ring, response = search.rule, search.matrix.ring, extension.response.standard
    T = spanned(ring, extension.columns.standard).reshape(response.shape[1], -1).T

    def damp(j: Array, response: Array) -> Array:
        """Those copies magnify the response of other eigenvalues, and this undoes it."""
        offset = aside(rule, space, space.values[j])
        damped = solve_upper(shifted(T, space.values[j] + offset), response[j]) * offset
        return put(response, j, damped)

    response = fori_loop(0, space.size * space.full, damp, response)
    return xp.nan_to_num(length(response), nan=np.inf)


def _small_pairs(search: Search, space: Subspace, extension: Extension) -> Pairs:
    """The first k pairs of the small matrix, whose unused part is a diagonal far from them all."""
    rule, target, hermitian, eps = search.rule, search.target, search.hermitian, search.eps
    entries = Entries(search.matrix.kind)
    ring, (capacity, step, _) = entries.ring, space.rows.shape
    inside = xp.repeat(space.inside, step)
    standard, dual = extension.columns.map(lambda x: spanned(ring, x).reshape(len(inside), -1).T)
    far = (2 + xp.arange(capacity, dtype=space.bar.dtype)) * (1 + xp.abs(standard).max())
    standard = standard + xp.diag(xp.where(inside, 0, xp.repeat(far, step)))
    matrix = Stored(entries, Parts(standard, dual).map(finite))
    # Only the structure of A itself can show that a pair of a defective matrix is a true one.
    target = target._replace(request=target.request._replace(allow_defective=False))
    label = xp.where(space.inside, 0, xp.arange(capacity))
    rows = xp.repeat(label, step)
    pairs = general_pairs(matrix, rows[:, None] == rows, hermitian, rule, target, eps, 1.0)
    own = length(xp.where(inside, pairs.vector.standard, 0)) > 0
    merit = xp.where(own, pairs.merit, -np.inf)
    return pairs._replace(merit=merit).first(ring, target, rule)
