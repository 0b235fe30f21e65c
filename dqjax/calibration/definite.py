"""Positive semidefinite matrices of order 12 or less, which may be singular.

Degenerate motions make these matrices singular, and must end in a status and not in NaN. So they
are inverted here and not by LAPACK, whose calls would also cost a batch more than the arithmetic.
"""

import jax.numpy as jnp
from jax import Array, lax

from dqjax.runtime.backend import fori_loop, matmul

_LEAST_PIVOT = 16  # rounding errors of a unit diagonal
_SQUARINGS = 4  # which make 16 steps of inverse iteration


def inverse(matrix: Array) -> Array:
    """The inverse by Gauss-Jordan elimination. It is huge, but finite, along a null vector."""
    index, least = jnp.arange(len(matrix)), _LEAST_PIVOT * jnp.finfo(matrix.dtype).eps
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scales = scale[:, None] * scale

    def eliminate(k: Array, x: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(x, k, axis, False) for axis in (0, 1))
        row = jnp.where(index == k, 1, row) / jnp.maximum(row[k], least)
        others = jnp.where(index == k, 0, x) - column[:, None] * row
        return jnp.where(index[:, None] == k, row, others)

    return fori_loop(0, len(matrix), eliminate, matrix * scales) * scales


def least_eigenvector(matrix: Array) -> Array:
    """A unit eigenvector of the least eigenvalue, or a mixture with those that nearly tie."""
    shift = _LEAST_PIVOT * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.dtype)
    power = inverse(matrix + shift)
    power /= jnp.abs(power).max()
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    vector = power[jnp.argmax(jnp.diagonal(power))]
    return vector / jnp.linalg.norm(vector)
