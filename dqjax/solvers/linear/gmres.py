"""Restarted GMRES on complex vectors, and the Arnoldi step that it shares with `krylov`.

JAX's own GMRES reports neither failure nor the work done, and both decide a status here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.quaternion import HIGHEST
from dqjax.runtime.devices import while_loop

Map = Callable[[Array], Array]


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=HIGHEST)


def length(z: Array) -> Array:
    return jnp.sqrt(jnp.sum(z.real**2 + z.imag**2))


def project_out(basis: Array, z: Array) -> tuple[Array, Array]:
    """z less its components along orthonormal or zero rows, and those components."""
    components = matmul(basis, z.conj()).conj()
    return z - matmul(components, basis), components


def arnoldi_step(basis: Array, z: Array) -> tuple[Array, Array, Array]:
    """The unit vector that z adds to the rows, z's components along them, and along it."""
    z, first = project_out(basis, z)
    z, second = project_out(basis, z)  # twice is enough
    size = length(z)
    return z / jnp.where(size > 0, size, 1), first + second, size


def basis_size(dimension: int, wanted: int) -> int:
    """As many vectors as wanted, or fewer for a space so large that their memory matters."""
    return min(dimension, wanted if dimension < 200_000 else wanted // 2)


class Result(NamedTuple):
    x: Array
    converged: Array
    steps: Array


def gmres(
    product: Map, precondition: Map, b: Array, rtol: Any, max_steps: Any, both: Map | None = None
) -> Result:
    """Solve product(x) = b, for a map of norm about 1 and a b of safe size.

    It has converged when the true residual is at most ``rtol`` ‖b‖, or is rounding error.
    ``both`` is a quicker way to ``product(precondition(z))``, if there is one.
    """
    m, eps = basis_size(len(b), 32), jnp.finfo(b.dtype).eps
    target, both = rtol * length(b), both or (lambda z: product(precondition(z)))

    def cycle(r: Array, size: Array) -> tuple[Array, Array]:
        # rotations @ H = triangle, so the residual is size * |rotations[j, 0]| after j steps.
        def extend(state: Any) -> Any:
            j, basis, triangle, rotations = state
            vector, column, below = arnoldi_step(basis, both(basis[j]))
            column = matmul(rotations, column)
            radius = jnp.hypot(jnp.abs(column[j]), below)
            c, s = column[j] / radius, below / radius
            upper, lower = rotations[j], rotations[j + 1]
            rows = jnp.stack([c.conj() * upper + s * lower, c * lower - s * upper])
            rotations = lax.dynamic_update_slice_in_dim(rotations, rows, j, 0)
            triangle = triangle.at[:, j].set(jnp.where(jnp.arange(m) == j, radius, column[:m]))
            return j + 1, basis.at[j + 1].set(vector), triangle, rotations

        def unfinished(state: Any) -> Array:
            j, rotations = state[0], state[3]
            return (j < m) & (size * jnp.abs(rotations[j, 0]) > target / 2)

        basis = jnp.zeros((m + 1, len(b)), b.dtype).at[0].set(r / size)
        start = jnp.int32(0), basis, jnp.eye(m, dtype=b.dtype), jnp.eye(m + 1, dtype=b.dtype)
        j, basis, triangle, rotations = while_loop(unfinished, extend, start)
        right = jnp.where(jnp.arange(m) < j, size * rotations[:m, 0], 0)
        y = lax.linalg.triangular_solve(triangle, right, left_side=True)
        return precondition(matmul(jnp.append(y, 0), basis)), j

    def converged(x: Array, size: Array) -> Array:
        return size <= target + 16 * eps * length(x)

    def restart(state: Any) -> Any:
        x, r, size, _, steps = state
        step, count = cycle(r, size)
        r = b - product(x + step)
        return x + step, r, length(r), size, steps + count + 1

    def improving(state: Any) -> Array:
        x, _, size, before, steps = state
        return ~converged(x, size) & (size < 0.99 * before) & (steps < max_steps)

    start = jnp.zeros_like(b), b, length(b), 2 * length(b), jnp.int32(0)
    x, _, size, _, steps = while_loop(improving, restart, start)
    return Result(x, converged(x, size) & jnp.isfinite(length(x)), steps)
