"""Restarted GMRES on complex rows, and the Arnoldi step that it shares with the Krylov method.

JAX's own GMRES reports neither failure nor the work done, and both decide a status here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import leading, matmul, padded, put, while_loop, xp
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.rules.rows import length

Map = Callable[[Array], Array]

_RESTART = 32
# From this dimension on, the memory of a basis matters more than its size does.
_HUGE = 200_000
# A cycle that leaves this share of the residual has stalled.
_STALLED = 0.99
# The true residual cannot fall below about this many rounding errors of the solution.
_FLOOR = 16


def project_out(basis: Array, z: Array) -> tuple[Array, Array]:
    """z less its components along orthonormal or zero rows, and those components."""
    if len(basis) == 0:
        return z, z[:0]
    components = matmul(basis, z.conj()).conj()
    return z - matmul(components, basis), components


def arnoldi_step(basis: Array, count: Array | int, z: Array) -> tuple[Array, Array, Array]:
    """The unit row that z adds to the first rows, z's components along them, and along it."""
    rows = leading(basis, count)
    z, first = project_out(rows, z)
    z, second = project_out(rows, z)  # twice is enough
    size = length(z)
    return z * (1 / xp.where(size > 0, size, 1)), padded(first + second, len(basis)), size


def basis_size(dimension: int, wanted: int) -> int:
    """As many vectors as wanted, or fewer for a space so large that their memory matters."""
    return min(dimension, wanted if dimension < _HUGE else wanted // 2)


class Result(NamedTuple):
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
) -> Result:
    """Solve product(x) = b, for a map of norm about 1 and a b of safe size.

    It has converged when the true residual is at most ``rtol`` ‖b‖, or is rounding error.
    """
    m, eps, target = basis_size(len(b), _RESTART), np.finfo(b.dtype).eps, rtol * length(b)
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
    return Result(end.x, converged(end) & xp.isfinite(length(end.x)), end.steps)
