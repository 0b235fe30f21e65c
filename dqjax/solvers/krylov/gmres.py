"""The linear solves behind dual parts and derivatives: A_s x - x t = b, away from eigenvectors.

t is a complex eigenvalue of A_s, and rows that span its known eigenvectors are deflated. JAX's own
GMRES reports neither failure nor the work done, and both decide a status here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import fori_loop, leading, matmul, padded, put, while_loop, xp
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.rules.rows import length, project_out

Map = Callable[[Array], Array]

_RESTART = 32
ROUGH = 1 / 100  # a solve that only measures a length may be off by this share of it
MOST_STEPS = 5000  # of a solve that no `max_iter` bounds
# From this dimension on, the memory of a basis matters more than its size does.
_HUGE = 200_000
# A cycle that leaves this share of the residual has stalled.
_STALLED = 0.99
# The true residual cannot fall below about this many rounding errors of the solution.
_FLOOR = 16
# Products per Krylov step where a polynomial in A stands in for A. The spectrum of a random
# matrix fills a disc, on which powers are the best polynomials, so little is lost, and the
# basis and its orthogonalisation shrink by this factor.
DEGREE = 8
# Keeps the zeros of the Neumann polynomial off the circle |z| = |t|, where ties lie.
_DAMPING = 0.99
# A shift moves by this power of the rounding error.
_NUDGE = 0.55
# Projecting an eigenvector out of a solve this far from its eigenvalue leaves ten digits.
_ASIDE = 1e-6


def arnoldi_step(basis: Array, count: Array | int, z: Array) -> tuple[Array, Array, Array]:
    """The unit row that z adds to the first rows, z's components along them, and along it."""
    rows = leading(basis, count)
    z, first = project_out(rows, z)
    z, second = project_out(rows, z)  # twice is enough
    size = length(z)
    return z * (1 / xp.where(size > 0, size, 1)), padded(first + second, len(basis)), size


def step_limit(search_steps: int) -> int:
    """The steps for a solve at an eigenvalue, which converges about as fast as the search did."""
    return 4 * search_steps + 40


def basis_size(dimension: int, wanted: int) -> int:
    """As many vectors as wanted, or fewer for a space so large that their memory matters."""
    return min(dimension, wanted if dimension < _HUGE else wanted // 2)


class LinearSolution(NamedTuple):
    x: Array
    converged: Array
    steps: Array


class _Cycle(NamedTuple):
    """rotations @ H = columns.T, so the residual has fallen by |rotations[j, 0]| after j steps."""

    j: Array
    basis: Array
    columns: Array
    rotations: Array


class _Restart(NamedTuple):
    x: Array
    residual: Array
    size: Array
    before: Array
    steps: Array


def gmres(
    product: Map, precondition: Map, b: Array, rtol: Array | float, max_steps: Array | int
) -> LinearSolution:
    """Solve product(x) = b, for a map of norm about 1 and a b of safe size.

    It has converged when the true residual is at most ``rtol`` ‖b‖, or is rounding error.
    """
    m, eps = basis_size(len(b), _RESTART), np.finfo(b.dtype).eps
    target = xp.fmin(rtol, 1) * length(b)  # beside a b of zero, any accuracy is an infinite rtol
    index, zero = xp.arange(m + 1, dtype=np.int32), xp.zeros((), np.int32)

    def extend(state: _Cycle) -> _Cycle:
        j, basis, columns, rotations = state
        vector, column, below = arnoldi_step(basis, j + 1, product(precondition(basis[j])))
        column = matmul(rotations, column)
        radius = xp.hypot(xp.abs(column[j]), below)
        c, s, upper, lower = column[j] / radius, below / radius, rotations[j], index == j + 1
        turned = c.conj() * upper + s * lower, c * lower - s * upper
        rotations = put(put(rotations, j, turned[0]), j + 1, turned[1])
        columns = put(columns, j, xp.where(index == j, radius, column))
        return _Cycle(j + 1, put(basis, j + 1, vector), columns, rotations)

    def restart(state: _Restart) -> _Restart:
        def unfinished(cycle: _Cycle) -> Array:
            return (cycle.j < m) & (state.size * xp.abs(cycle.rotations[cycle.j, 0]) > target / 2)

        basis = put(xp.zeros((m + 1, len(b)), b.dtype), 0, state.residual / state.size)
        start = _Cycle(zero, basis, *(xp.eye(m + 1, dtype=b.dtype) for _ in range(2)))
        j, basis, columns, rotations = while_loop(unfinished, extend, start)
        y = solve_upper(columns.T, xp.where(index < j, state.size * rotations[:, 0], 0))
        x = state.x + precondition(matmul(leading(y, j), leading(basis, j)))
        residual = b - product(x)
        return _Restart(x, residual, length(residual), state.size, state.steps + j + 1)

    def converged(state: _Restart) -> Array:
        return state.size <= target + _FLOOR * eps * length(state.x)

    def improving(state: _Restart) -> Array:
        falling = state.size < _STALLED * state.before
        return ~converged(state) & falling & (state.steps < max_steps)

    end = while_loop(
        improving, restart, _Restart(xp.zeros_like(b), b, length(b), 2 * length(b), zero)
    )
    return LinearSolution(end.x, converged(end) & xp.isfinite(length(end.x)), end.steps)


def neumann(standard: Map, t: Array) -> Map:
    """The first terms of the series for (A_s - t)⁻¹, a preconditioner when t is dominant."""
    inverse = 1 / xp.where(t == 0, 1, t)

    def precondition(z: Array) -> Array:
        ratio = _DAMPING * inverse
        return fori_loop(1, DEGREE, lambda _, x: z + standard(x) * ratio, z) * -inverse

    return precondition


def nudge(shift: Array, hermitian: bool = False) -> Array:
    """A shift moved by a hair, because users often give one that is exactly an eigenvalue."""
    hair = np.finfo(shift.dtype).eps ** _NUDGE * xp.maximum(1, xp.abs(shift))
    return shift.real - hair + 0j if hermitian else shift + hair * (0.6 + 0.8j)


def beside(t: Array) -> Array:
    """A shift whose factors serve for solves at the eigenvalue t, in double precision."""
    return t + _ASIDE * xp.maximum(1, xp.abs(t))


def solve_projected(
    standard: Map, rows: Array, t: Array, b: Array, precondition: Map, rtol: Array, max_steps: Array
) -> LinearSolution:
    """The x orthogonal to the rows with A_s x - x t = b, but for a part along them."""
    scale = 1 / xp.maximum(1, xp.abs(t))

    def product(z: Array) -> Array:
        return project_out(rows, standard(z) - t * z)[0] * scale

    def projected(z: Array) -> Array:
        return project_out(rows, precondition(z))[0]

    result = gmres(product, projected, beyond(rows, b) * scale, rtol, max_steps)
    # An inverse magnifies the rows, and what one projection leaves of them with it.
    return result._replace(x=project_out(rows, result.x)[0])


def beyond(rows: Array, b: Array) -> Array:
    """The part of b orthogonal to the rows. Mere rounding error, which may not be, becomes zero."""
    rest = project_out(rows, project_out(rows, b)[0])[0]
    return xp.where(length(rest) <= 4 * np.finfo(b.dtype).eps * length(b), 0, rest)
