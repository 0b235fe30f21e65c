"""Solves with A - λ away from its eigenvector, and the test that they are regular.

That is so just when λ_s is simple, and these are the solves that its derivative takes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.runtime.backend import branch, fori_loop, matmul, select, while_loop, xp
from dqjax.runtime.factorizations import finite
from dqjax.runtime.lapack import LU, one_by_one
from dqjax.solvers.krylov.gmres import MOST_STEPS, Map, gmres, nudge
from dqjax.solvers.rules.matrix import Matrix, Stored, deflated
from dqjax.solvers.rules.ordering import coincide, roundings, standard_form
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    complex_form,
    conjugate,
    inner,
    length,
    project_out,
    safe_length,
    spanned,
    times,
    width,
)
from dqjax.solvers.rules.stopping import Precision
from dqjax.solvers.solution import Status
from dqjax.solvers.sparse.factors import factor_cost, factorise

# A derivative is off by the pair's error over the gap. So that it keeps two digits, a value counts
# as uncertain by this many times that error.
_RESIDUALS = 100
# A random start has a share of about 1 / √N in the direction that grows most, and hardly ever this
# many times less.
_LEAST_SHARE = 100
# The error in λ may be this share of the gap. At a Jordan block it is as large as the gap.
_SEPARATED = 0.02
_NEAR_STEPS = 100  # that a solve may take with factors beside its eigenvalue
_GROWTH_ACCURACY = 1e-3  # the accuracy of a solve that only measures growth


class Eigenpair(NamedTuple):
    """An eigenpair as rows, in the units of its matrix."""

    vector: Parts
    value: Parts
    simple: Array | None = None  # whether λ_s is known to be; None if that has to be found out


class Deflated(NamedTuple):
    """K = A_s - t + v v*, for the standard pair turned so that its value t is complex."""

    matrix: Matrix
    v: Array
    t: Array
    turn: Array

    @classmethod
    def of(cls, matrix: Matrix, pair: Eigenpair) -> Deflated:
        t, turn = complex_form(matrix.ring, pair.value.standard)
        return cls(matrix, times(matrix.ring, pair.vector.standard, turn), t, turn)


# (b, whether K* is meant, the relative accuracy) -> K⁻¹ b, or NaN if the solve fails
Solver = Callable[[Array, bool, float], Array]


def by_factors(system: Deflated) -> Solver:
    matrix = system.matrix
    assert isinstance(matrix, Stored)
    factors = LU(deflated(matrix.ring, matrix.parts.standard, system.v, system.t))
    return lambda b, adjoint, _: factors.divide(b, adjoint)


def by_iteration(
    system: Deflated, precondition: Callable[[Map, Array, bool], Map], max_steps: int
) -> Solver:
    """``precondition(product, t, adjoint)`` is near the inverse of product - t, away from v."""
    rows = spanned(system.matrix.ring, system.v)

    def solve(b: Array, adjoint: bool, rtol: float) -> Array:
        matrix, t = (
            (system.matrix.adjoint(), system.t.conj()) if adjoint else (system.matrix, system.t)
        )
        inverse = precondition(matrix.standard, t, adjoint)

        def product(z: Array) -> Array:
            return matrix.standard(z) - t * z + (z - project_out(rows, z)[0])

        def preconditioner(z: Array) -> Array:
            rest = project_out(rows, z)[0]
            return project_out(rows, inverse(rest))[0] + (z - rest)

        result = gmres(product, preconditioner, b, rtol, max_steps)
        return xp.where(result.converged, result.x, np.nan)

    return solve


def by_sparse_factors(system: Deflated) -> Solver:
    """Iteration with factors beside the eigenvalue; first without, if products are far cheaper."""
    standard = system.matrix.parts.standard.astype(complex, copy=False)  # type: ignore[union-attr]
    real = np.isrealobj(system.v)
    factors = cache(lambda: factorise(standard, nudge(xp.asarray(system.t + 0j), real)))

    def inverse(z: Array, adjoint: bool) -> Array:
        x = factors().solve(z.astype(complex), adjoint)
        return x.real if real else x

    solvers = [
        by_iteration(system, lambda _, __, adjoint: lambda z: inverse(z, adjoint), _NEAR_STEPS)
    ]
    if factor_cost(standard) > MOST_STEPS:
        solvers.append(by_iteration(system, lambda *_: lambda z: z, MOST_STEPS))

    def solve(b: Array, adjoint: bool, rtol: float) -> Array:
        while np.isnan(x := solvers[-1](b, adjoint, rtol)).any() and len(solvers) > 1:
            solvers.pop()
        return x

    return solve


def is_isolated(system: Deflated, solve: Solver, precision: Precision) -> Array:
    """Whether the standard eigenvalue is simple, by more than the error in the pair.

    Inverse iteration on the deflated matrix finds the distance to the next eigenvalue.
    """
    matrix, v, t, _ = system
    ring, root = matrix.ring, len(v) ** 0.5
    if matrix.n == 1:
        return xp.ones((), bool)
    error = xp.maximum(length(matrix.standard(v) - t * v), precision.eps)
    least_gap = _RESIDUALS * error

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = solve(state[1], False, _GROWTH_ACCURACY / root)
        x = x - times(ring, v, inner(ring, v, x))
        return state[0] + 1, x / length(x), length(x)

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        steps, worst = state[0], _LEAST_SHARE * root * state[2]
        return (steps == 0) | (
            (steps == 1) & ((worst * least_gap > 1) | (worst * worst * error > 1))
        )

    start = xp.zeros((), np.int32), probe_row(ring, matrix.n, error.dtype, seed=1), error
    _, x, growth = while_loop(undecided, refine, start)
    coupling = length(inner(ring, v, matrix.standard(x)))  # λ's error is error × coupling / gap
    apart = ~coincide(0 * growth, least_gap, 1 / growth, 0)
    return apart & (error * coupling * growth**2 < _SEPARATED)


def which_isolated(matrix: Matrix, pairs: Eigenpair, status: Array, precision: Precision) -> Array:
    """`is_isolated` for a whole spectrum, whose vectors give its condition numbers."""
    ring, V, value = matrix.ring, finite(pairs.vector.standard), pairs.value.standard
    residual = length(jax.vmap(matrix.standard)(V) - times(ring, V, value))
    rows = all_spanned(ring, V)
    # The rows of V⁻¹ are the left vectors. The shift lets a defective value repeat its vector.
    least, identity = roundings(len(rows)) * precision.eps, xp.eye(len(rows), dtype=V.dtype)
    inverse = one_by_one(xp.linalg.inv)(matmul(rows, rows.conj().T) + least * identity)
    condition = xp.sqrt(xp.abs(xp.diagonal(inverse)))[:: width(ring)]
    error = xp.maximum(_RESIDUALS * xp.maximum(residual, precision.eps), least * condition)
    error = xp.where(status == Status.CONVERGED.value, error, _RESIDUALS * precision.eps)
    points = standard_form(ring, pairs.value).standard
    near = coincide(points[:, None], error[:, None], points, error)
    return (near & (status != Status.ABSENT.value)).sum(1) == 1


def dual_solve(
    adjoint: bool,
    system: Deflated,
    solve: Solver,
    pair: Eigenpair,
    precision: Precision,
    b: Parts,
) -> Parts:
    """The x for a b that is not zero, or NaN if the pair has no derivative."""
    ring, v = system.matrix.ring, pair.vector
    matrix = system.matrix.adjoint() if adjoint else system.matrix
    value_d = conjugate(ring, pair.value.dual) if adjoint else pair.value.dual

    def divided(right: Array) -> Array:
        size = safe_length(right)
        x = solve(times(ring, right / size, system.turn), adjoint, precision.tolerance)
        return times(ring, x * size, conjugate(ring, system.turn))

    def substitute(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        right, _, earlier = state
        x = branch(xp.any(right != 0), divided, right)
        along = times(ring, v.standard, inner(ring, v.dual, x)) + times(
            ring, v.dual, inner(ring, v.standard, x)
        )
        return second - (matrix.dual(x) - times(ring, x, value_d) + along), earlier, x

    # The system is triangular: the standard part comes first, or in the adjoint the dual.
    first, second = b[::-1] if adjoint else b
    _, *x = fori_loop(0, 2, substitute, (first, first, first))
    simple = is_isolated(system, solve, precision) if pair.simple is None else pair.simple
    return select(simple, Parts(*(x[::-1] if adjoint else x)), b.map(lambda z: z * np.nan))
