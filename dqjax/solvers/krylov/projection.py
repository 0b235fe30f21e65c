"""Leading eigenpairs of a large matrix, through a small one.

An invariant subspace V of A_s extends to one of A, V + X ε, by a linear solve for each column.
On it A acts as a small dual matrix, whose pairs the dense solver finds. The same solve for a random
vector shows how far a random change of A moves each eigenvalue, which is its condition.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import fori_loop, leading, matmul, padded, put, xp
from dqjax.runtime.factorizations import Factors
from dqjax.solvers.dense.limits import can_fall_back
from dqjax.solvers.dense.pairs import Pairs
from dqjax.solvers.krylov.rayleigh_ritz import Extension, aside, lifted_pairs
from dqjax.solvers.krylov.search import Inverse, Search
from dqjax.solvers.krylov.subspace import Subspace, find_subspace
from dqjax.solvers.linear.correction import (
    DEGREE,
    neumann,
    nudge,
    shifted,
    solve_projected,
)
from dqjax.solvers.linear.gmres import Result, gmres, project_out
from dqjax.solvers.rules.certify import certify, code
from dqjax.solvers.rules.matrix import Matrix
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import Parts, length, spanned, times, to_matrix
from dqjax.solvers.rules.starts import probe_row, scattered, seed_of
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# A dual vector is solved for to this share of the tolerance.
_MARGIN = 1 / 10
# A random vector is solved for to this share of its component along any one direction.
_ROUGH = 1 / 100
# An operator is Hermitian if two of its inner products agree within this many rounding errors.
_SYMMETRY = 64
_PASSES = 3  # of a solve beside its eigenvalue, each for what the one before has left
_INNER_STEPS = 5000  # of a solve with a shifted operator


class Found(NamedTuple):
    """The first k pairs. Their conditions are those in the whole matrix."""

    pairs: Pairs
    products: Array
    cause: Array  # the status for a pair that turns out inaccurate


def krylov_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, which is touched only through products and solves."""
    rule, matrix = problem.mapped()
    target = Target.of(request, matrix.ring, problem.shift, rule)
    inverse = (
        _inverse(problem, rule, matrix, xp.asarray(target.shift))
        if request.which == "near"
        else None
    )
    search = Search(matrix, rule, target, is_hermitian(matrix, rule), inverse, seed_of(problem.key))
    return certified(matrix, rule, projected_pairs(search))


def certified(matrix: Matrix, rule: Rule, found: Found) -> Solution:
    solution = certify(matrix, rule, found.pairs.candidate, sure=False)
    status = xp.where(solution.status == Status.INACCURATE.value, found.cause, solution.status)
    return replace(solution, status=status, iterations=found.products)


def projected_pairs(search: Search) -> Found:
    space = find_subspace(search)
    extension = _extend(search, space)
    pairs = lifted_pairs(search, space, extension)
    exhausted = extension.products >= search.target.request.max_products
    cause = xp.where(exhausted, code(Status.MAX_ITER), code(Status.INACCURATE))
    return Found(pairs, extension.products, xp.where(space.full, code(Status.UNRESOLVED), cause))


def _extend(search: Search, space: Subspace) -> Extension:
    matrix, rule, rows = search.matrix, search.rule, space.flat
    capacity, step, dimension = space.rows.shape
    place = xp.arange(capacity * step)

    def split(z: Array) -> tuple[Array, Array]:
        rest, coordinates = project_out(rows, z)
        return rest, padded(coordinates, len(place))

    def extended(state: Extension, coordinates: Array) -> Array:
        """The dual part of the vector that has these coordinates."""
        X = spanned(matrix.ring, leading(state.dual, space.size)).reshape(rows.shape)
        return matmul(coordinates[: len(X)], X)

    def column(j: Array, state: Extension) -> Extension:
        v, t = space.rows[j, 0], space.values[j]
        rest, triangle = split(matrix.standard(v))
        earlier = xp.where(place < j * step, triangle, 0)
        carried, change = extended(state, earlier), matrix.dual(v)
        # Beside a Jordan block's ring, an inverse would be all rounding error.
        near = None
        if search.factorise is not None and search.inverse is None and space.ring == 0:
            near = search.factorise(t, space.products // search.k)

        def solve(turn: Array, last: tuple[Extension, Array]) -> tuple[Extension, Array]:
            """For A_d and for what that leaves, then roughly for each part of a random change."""
            (state, left), z = last, scattered((dimension,), v.dtype, j)
            exact, first, second = turn < passes, turn == passes, turn > passes
            b = xp.where(first, -z, left)
            rough = _ROUGH / dimension**0.5
            needed = rough * rule.harmless_dual(length(state.response.standard[j]), length(rest))
            rtol = xp.where(
                exact,
                _MARGIN * rule.accuracy / xp.maximum(length(b), turn == 0),
                xp.where(first, rough, xp.fmax(rough, needed / length(b))),
            )
            value = t + aside(rule, space, t)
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
        passes, before = xp.where(space.full, _PASSES, 1), state.error
        turns = passes + xp.where(search.hermitian, 0, 2 - space.full)
        state = fori_loop(0, turns, solve, (state, carried - change))[0]
        state = state._replace(error=xp.maximum(before, state.error))
        standard = put(state.columns.standard, j, xp.where(place == j * step, t, earlier))
        residual = xp.maximum(state.residual, length(rest))
        return state._replace(columns=state.columns._replace(standard=standard), residual=residual)

    blanks = [xp.zeros((capacity, len(place)), rows.dtype) for _ in range(4)]
    X, zero = xp.zeros((capacity, dimension), rows.dtype), xp.zeros_like(space.bar)
    start = Extension(X, Parts(*blanks[:2]), Parts(*blanks[2:]), zero, space.products, zero)
    return fori_loop(0, space.size, column, start)


def _solve(
    search: Search,
    space: Subspace,
    near: Inverse | None,
    t: Array,
    b: Array,
    rtol: Array,
    spent: Array,
) -> Result:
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
    return asymmetry(matrix, rule) <= _SYMMETRY * rule.precision.eps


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
        standard = to_matrix(matrix.ring, problem.dense().standard * (1 / rule.unit_s))
        return Inverse(shift, Factors.of(shifted(standard, shift)).solve)

    def solve(b: Array) -> Array:
        rtol = float(np.finfo(shift.dtype).eps)
        return gmres(lambda z: matrix.standard(z) - shift * z, lambda z: z, b, rtol, _INNER_STEPS).x

    return Inverse(shift, solve)
