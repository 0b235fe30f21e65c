"""Leading eigenpairs of a large matrix, through a small one.

An invariant subspace V of A_s extends to one of A, V + X ε, by a linear solve for each column.
On it A acts as a small dual matrix, whose pairs the dense solver finds. The same solve for a random
vector shows how far a random change of A moves each eigenvalue, which is its condition.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import fori_loop, leading, matmul, padded, put, xp
from dqjax.runtime.factorizations import finite, solve_upper
from dqjax.runtime.lapack import LU
from dqjax.solvers.dense.condition import trusted_scale
from dqjax.solvers.dense.eigensolver import eigenpairs
from dqjax.solvers.krylov.gmres import (
    DEGREE,
    MOST_STEPS,
    ROUGH,
    LinearSolution,
    gmres,
    neumann,
    nudge,
    solve_projected,
)
from dqjax.solvers.krylov.subspace import Inverse, Search, Subspace, find_subspace
from dqjax.solvers.routes import can_fall_back
from dqjax.solvers.rules.certify import Pairs, certify, code
from dqjax.solvers.rules.matrix import Entries, Matrix, Stored, shifted
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem, probe_row, seed_of
from dqjax.solvers.rules.rows import Parts, length, project_out, spanned, times, to_adjoint, width
from dqjax.solvers.rules.stopping import REFINEMENTS, ROUNDINGS, Rule
from dqjax.solvers.solution import Solution, Status


class _Extension(NamedTuple):
    """For each vector of a subspace: its dual part, and its column of the small matrix."""

    dual: Array
    columns: Parts
    response: Parts  # the column that a random change of A of unit gain would add
    residual: Array  # the largest of the standard vectors
    products: Array
    error: Array  # the largest relative residual of the dual vectors


def krylov_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, which is touched only through products and solves."""
    rule, matrix = problem.mapped()
    target = Target.of(request, problem, rule)
    inverse = (
        _inverse(problem, rule, matrix, xp.asarray(target.shift))
        if request.which == "near"
        else None
    )
    search = Search(matrix, rule, target, is_hermitian(matrix, rule), inverse, seed_of(problem.key))
    return certify(matrix, rule, projected_pairs(search), sure=False)


def projected_pairs(search: Search) -> Pairs:
    """The first k pairs, with their conditions in the whole matrix."""
    space = find_subspace(search)
    extension = _extend(search, space)
    pairs = _lifted_pairs(search, space, extension)
    exhausted = extension.products >= search.target.request.max_products
    cause = xp.where(exhausted, code(Status.MAX_ITER), code(Status.INACCURATE))
    cause = xp.where(space.full, code(Status.UNRESOLVED), cause)
    return pairs._replace(iterations=extension.products, cause=cause)


def _extend(search: Search, space: Subspace) -> _Extension:
    matrix, rule, rows = search.matrix, search.rule, space.flat
    capacity, step, dimension = space.rows.shape
    place = xp.arange(capacity * step)

    def split(z: Array) -> tuple[Array, Array]:
        rest, coordinates = project_out(rows, z)
        return rest, padded(coordinates, len(place))

    def extended(state: _Extension, coordinates: Array) -> Array:
        """The dual part of the vector that has these coordinates."""
        X = spanned(matrix.ring, leading(state.dual, space.size)).reshape(rows.shape)
        return matmul(coordinates[: len(X)], X)

    def column(j: Array, state: _Extension) -> _Extension:
        v, t = space.rows[j, 0], space.values[j]
        rest, triangle = split(matrix.standard(v))
        earlier = xp.where(place < j * step, triangle, 0)
        carried, change = extended(state, earlier), matrix.dual(v)
        # Beside a scattered Jordan block, an inverse would be all rounding error.
        near = None
        if search.factorise is not None and search.inverse is None and space.scatter == 0:
            near = search.factorise(t, space.products // search.k)

        def solve(turn: Array, last: tuple[_Extension, Array]) -> tuple[_Extension, Array]:
            """For A_d and for what that leaves, then roughly for each part of a random change."""
            (state, left), z = last, search.random_row(v, j)
            exact, first, second = turn < passes, turn == passes, turn > passes
            b = xp.where(first, -z, left)
            rough = ROUGH / dimension**0.5
            needed = rough * rule.harmless_dual(length(state.response.standard[j]), length(rest))
            rtol = xp.where(
                exact,
                rule.solve_accuracy / xp.maximum(length(b), turn == 0),
                xp.where(first, rough, xp.fmax(rough, needed / length(b))),
            )
            value = t + _aside(rule, space, t)
            x, converged, steps = _solve(search, space, near, value, b, rtol, state.products)
            x = xp.where(exact, state.dual[j] + x, x)
            y, along = split(matrix.standard(x) + xp.where(exact, change, -b))
            slope = state.columns.dual[j].reshape(capacity, step)[j]
            onward = times(matrix.ring, x, slope) + extended(state, along) - matrix.dual(x)
            left = xp.where(exact, split(carried + t * x - y)[0], onward)
            response = xp.where(converged, along * dimension**0.5, np.inf)

            def kept(flag: Array, old: Array, row: Array) -> Array:
                return put(old, j, xp.where(flag, row, old[j]))

            return state._replace(
                dual=kept(exact, state.dual, x),
                columns=state.columns._replace(dual=kept(exact, state.columns.dual, along)),
                response=Parts(*map(kept, (first, second), state.response, (response,) * 2)),
                products=state.products + steps,
                error=xp.where(exact, length(left) / xp.maximum(1, length(change)), state.error),
            ), left

        # Copies that found no room would swamp the dual part of the response.
        passes, before = xp.where(space.full, REFINEMENTS, 1), state.error
        turns = passes + xp.where(search.hermitian, 0, 2 - space.full)
        state = fori_loop(0, turns, solve, (state, carried - change))[0]
        state = state._replace(error=xp.maximum(before, state.error))
        standard = put(state.columns.standard, j, xp.where(place == j * step, t, earlier))
        residual = xp.maximum(state.residual, length(rest))
        return state._replace(columns=state.columns._replace(standard=standard), residual=residual)

    blanks = [xp.zeros((capacity, len(place)), rows.dtype) for _ in range(4)]
    X, zero = xp.zeros((capacity, dimension), rows.dtype), xp.zeros_like(space.cutoff)
    start = _Extension(X, Parts(*blanks[:2]), Parts(*blanks[2:]), zero, space.products, zero)
    return fori_loop(0, space.size, column, start)


def _solve(
    search: Search,
    space: Subspace,
    near: Inverse | None,
    t: Array,
    b: Array,
    rtol: Array,
    spent: Array,
) -> LinearSolution:
    """The x beyond the subspace with A_s x - x t = b there. Its steps count products."""
    standard, rows = search.matrix.standard, space.flat
    left = xp.where(
        space.status == Status.CONVERGED.value, search.target.request.max_products - spent, 0
    )
    if search.inverse is not None:
        return solve_projected(standard, rows, t, b, search.transform(rows, b, 1), rtol, left)
    if near is not None or not search.dominant:
        return solve_projected(
            standard, rows, t, b, near.solve if near else lambda z: z, rtol, left
        )
    result = solve_projected(standard, rows, t, b, neumann(standard, t), rtol, left // DEGREE)
    return result._replace(steps=result.steps * DEGREE)


def is_hermitian(matrix: Matrix, rule: Rule) -> Array:
    return asymmetry(matrix, rule) <= ROUNDINGS * rule.precision.eps


def asymmetry(matrix: Matrix, rule: Rule) -> Array:
    """About the relative size of A - A* in its worse part, from x* A y - (A x)* y at random."""
    x, y = (probe_row(matrix.ring, matrix.n, rule.unit_s.dtype, seed=seed) for seed in (0, 1))
    images = xp.stack(matrix.both(Parts(xp.stack([y, x]), xp.zeros((2, len(x)), x.dtype))))
    # The rounding error of `overlap` grows with the order, and that of a sum by halves does not.
    gaps = (x.conj() * images[:, 0] - images[:, 1].conj() * y).sum(-1)
    return xp.abs(gaps).max() * len(x) ** 0.5


def _inverse(problem: Problem, rule: Rule, matrix: Matrix, shift: Array) -> Inverse:
    """The solve with the nudged shift: by LU, or by GMRES for a matrix too large to store."""
    shift = nudge(shift)
    if can_fall_back(problem.A):
        standard = to_adjoint(matrix.ring, problem.dense().standard * (1 / rule.unit_s))
        return Inverse(shift, LU(shifted(standard, shift)).divide)

    def solve(b: Array) -> Array:
        rtol = float(np.finfo(shift.dtype).eps)
        return gmres(lambda z: matrix.standard(z) - shift * z, lambda z: z, b, rtol, MOST_STEPS).x

    return Inverse(shift, solve)


def _aside(rule: Rule, space: Subspace, t: Array) -> Array:
    """How far from t to solve, since copies that found no room make t itself singular."""
    return xp.where(space.full, rule.precision.eps**0.5 * (1 + xp.abs(t)), 0)


def _lifted_pairs(search: Search, space: Subspace, extension: _Extension) -> Pairs:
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

    if search.target.which == "LM":  # the spectral radius is known, and may be far below the scale
        rule = rule._replace(scale_s=trusted_scale(rule, length(small.value.standard).max()))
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


def _conditions(search: Search, space: Subspace, extension: _Extension) -> Array:
    """For each vector, about the factor by which what lies beyond the subspace adds to κ."""
    rule, ring, response = search.rule, search.matrix.ring, extension.response.standard
    T = spanned(ring, extension.columns.standard).reshape(response.shape[1], -1).T

    def damp(j: Array, response: Array) -> Array:
        """Those copies magnify the response of other eigenvalues, and this undoes it."""
        offset = _aside(rule, space, space.values[j])
        damped = solve_upper(shifted(T, space.values[j] + offset), response[j]) * offset
        return put(response, j, damped)

    response = fori_loop(0, space.size * space.full, damp, response)
    return xp.nan_to_num(length(response), nan=np.inf)


def _small_pairs(search: Search, space: Subspace, extension: _Extension) -> Pairs:
    """The first k pairs of the small matrix, whose unused part is a diagonal far from them all."""
    rule, target, hermitian, eps = search.rule, search.target, search.hermitian, search.eps
    entries = Entries(search.matrix.kind)
    ring, (capacity, step, _) = entries.ring, space.rows.shape
    inside = xp.repeat(space.inside, step)
    standard, dual = extension.columns.map(lambda x: spanned(ring, x).reshape(len(inside), -1).T)
    far = (2 + xp.arange(capacity, dtype=space.cutoff.dtype)) * (1 + xp.abs(standard).max())
    standard = standard + xp.diag(xp.where(inside, 0, xp.repeat(far, step)))
    matrix = Stored(entries, Parts(standard, dual).map(finite))
    # Only the structure of A itself can show that a pair of a defective matrix is a true one.
    target = Target(target.request._replace(allow_defective=False), target.shift, inside)
    label = xp.where(space.inside, 0, xp.arange(capacity))
    rows = xp.repeat(label, step)
    return eigenpairs(matrix, rule, target, rows[:, None] == rows, hermitian, None, eps)[0]
