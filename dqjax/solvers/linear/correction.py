"""The one linear solve behind dual parts and derivatives: P (A_s x) - x t = b, with x = P x.

P projects away from known eigenvectors of A_s, and t is a complex eigenvalue of one of them. The
solve is in the complex adjoint, where a quaternion vector v spans the rows F(v) and F(v j).
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.dual import DualComplex, DualNumber
from dqjax.operators.dense import Dense
from dqjax.operators.matrix_free import Operator
from dqjax.operators.protocol import LinearMap
from dqjax.operators.shifted import shifted_solver
from dqjax.runtime.devices import either, fori_loop
from dqjax.runtime.memory import fits
from dqjax.solvers.linear.gmres import Map, Result, gmres, length, matmul, project_out

# Products per Krylov step where a polynomial in A stands in for A. The spectrum of a random
# matrix fills a disc, on which powers are the best polynomials, so little is lost, and the
# basis and its orthogonalisation shrink by this factor.
DEGREE = 8
# Keeps the zeros of the Neumann polynomial off the circle |z| = |t|, where ties lie.
DAMPING = 0.99
# Up to this order a factorisation is quicker than iterating.
SMALL = 48


class Strategy(enum.Enum):
    """What is known of the eigenvalues whose equation is solved."""

    DOMINANT = enum.auto()  # none is larger
    ANY = enum.auto()
    FACTORISE = enum.auto()  # anywhere in the spectrum, and worth a sparse factorisation


def complexified(A: LinearMap) -> LinearMap:
    """A, with real entries made complex so that it can have complex eigenvectors."""
    return A.converted(DualComplex, A.real_dtype) if A.kind is DualNumber else A


def may_factorise(A: LinearMap) -> bool:
    """Whether A can be handed to a dense factorisation when iterating has failed."""
    size = 16 * A.real_dtype.itemsize * (A.n * A.ring.rank) ** 2
    return A.n <= (4096 if isinstance(A, Dense) else 512) and fits(size)


def spanned_rows(A: LinearMap, z: Array) -> Array:
    """The orthonormal rows that the unit vector z spans over A's ring."""
    if not A.ring.tail:
        return z[None]
    top, bottom = jnp.split(z, 2)
    return jnp.stack([z, jnp.concatenate([-bottom.conj(), top.conj()])])


class Standard(NamedTuple):
    """A_s over a unit, as a map of complex vectors. ``adjoint`` replaces the product if given."""

    A: LinearMap
    unit: Array
    adjoint: Map | None = None

    def on_ring(self, x: Array) -> Array:
        return (self.adjoint or self.A.apply_standard)(x) * (1 / self.unit)

    def __call__(self, z: Array) -> Array:
        ring = self.A.ring
        return ring.to_complex_vector(self.on_ring(ring.from_complex_vector(z)))

    def conjugate_transpose(self, like: Array) -> Standard:
        """The map for A_s*, given any vector that it will act on."""
        return self._replace(adjoint=self.A.standard_adjoint(self.A.ring.from_complex_vector(like)))

    def matrix(self) -> Array:
        return self.A.ring.to_complex_matrix(self.A.todense().standard * (1 / self.unit))


def solve_direct(matrix: Array, rows: Array, t: Array, b: Array) -> Array:
    """The solve by LU. The result is not finite if the system is singular."""
    identity = np.eye(len(matrix), dtype=np.int8)
    shifted = matrix - t * identity
    deflated = shifted - matmul(rows.T, matmul(rows.conj(), shifted) - rows.conj())
    return jnp.linalg.solve(deflated, project_out(rows, b)[0])


def neumann(standard: Standard, t: Array, damping: Any = DAMPING) -> Map:
    """The first terms of the series for (A_s - t)⁻¹, a preconditioner when t is dominant."""
    ring = standard.A.ring
    inverse = 1 / jnp.where(t == 0, 1, t)
    ratio = ring.embed(damping * inverse)

    def precondition(z: Array) -> Array:
        first = ring.from_complex_vector(z)

        def term(_: Any, x: Array) -> Array:
            return first + ring.multiply(standard.on_ring(x), ratio)

        total = fori_loop(1, DEGREE, term, first)
        return ring.to_complex_vector(total) * -inverse

    return precondition


def nudge(shift: Array) -> Array:
    """A shift moved by a hair, because users often give one that is exactly an eigenvalue."""
    return shift + jnp.finfo(shift.dtype).eps ** 0.55 * jnp.maximum(1, jnp.abs(shift)) * (
        0.6 + 0.8j
    )


def inverse_near(standard: Standard, shift: Array) -> Map:
    """z -> (A_s - σ)⁻¹ z for the nudged shift σ: by LU, or by GMRES for a large `Operator`."""
    A, shift = standard.A, nudge(shift)
    if not isinstance(A, Operator) or may_factorise(A):
        return shifted_solver(A, standard.unit, shift)
    rtol = jnp.finfo(shift.dtype).eps
    return lambda b: gmres(lambda z: standard(z) - shift * z, lambda z: z, b, rtol, 5000).x


def solve_iterative(
    standard: Standard,
    rows: Array,
    t: Array,
    b: Array,
    precondition: Map,
    rtol: Any,
    max_steps: Any,
    shortcut: tuple[Array, Map] | None = None,
) -> Result:
    """The solve by GMRES. A shortcut is a flag, and if it is set (A_s - t) ∘ precondition."""
    scale = jnp.maximum(1, jnp.abs(t))

    def product(z: Array) -> Array:
        return project_out(rows, standard(z) - t * z)[0] / scale

    def projected(z: Array) -> Array:
        return project_out(rows, precondition(z))[0]

    def both(z: Array) -> Array:
        return product(projected(z))

    def quickest(z: Array) -> Array:
        if shortcut is None:
            return both(z)
        return either(shortcut[0], lambda y: project_out(rows, shortcut[1](y))[0] / scale, both, z)

    # If b lies along the rows, so may the rounding error that is left, and no x can match that.
    rest = project_out(rows, project_out(rows, b)[0])[0]
    rest = jnp.where(length(rest) <= 4 * jnp.finfo(b.dtype).eps * length(b), 0, rest)
    return gmres(product, projected, rest / scale, rtol, max_steps, quickest)
