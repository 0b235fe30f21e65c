"""The linear solves behind dual parts and derivatives: A_s x - x t = b, away from eigenvectors.

t is a complex eigenvalue of A_s, and rows that span its known eigenvectors are deflated.
"""

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import fori_loop, xp
from dqjax.solvers.linear.gmres import Map, Result, gmres, project_out
from dqjax.solvers.rules.rows import length, projector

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


def shifted(matrix: Array, value: Array) -> Array:
    return matrix - xp.expand_dims(value, (-2, -1)) * xp.eye(matrix.shape[-1], dtype=matrix.dtype)


def deflated(ring: Ring, matrix: Array, v: Array, t: Array) -> Array:
    """A_s - t + v v*, which is regular if t is a simple eigenvalue and v its unit vector."""
    return shifted(matrix, t) + projector(ring, v)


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
) -> Result:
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
