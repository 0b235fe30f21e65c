"""Positive semidefinite matrices of order 12 or less, which may be singular.

Degenerate motions make these matrices singular, and must end in a status and not in NaN. So they
are inverted here and not by LAPACK, whose calls would also cost a batch more than the arithmetic.
"""

from jax import Array

from dqjax.runtime.backend import fori_loop, matmul, xp

_LEAST_PIVOT = 16  # rounding errors of a unit diagonal
_SQUARINGS = 4  # which make 16 steps of inverse iteration


def inverse(matrix: Array) -> Array:
    """The inverse by Gauss-Jordan elimination. It is huge, but finite, along a null vector."""
    index, least = xp.arange(len(matrix)), _LEAST_PIVOT * xp.finfo(matrix.dtype).eps
    diagonal = xp.diagonal(matrix)
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    scales = scale[:, None] * scale

    def eliminate(k: Array, x: Array) -> Array:
        row, column = x[k], x[:, k]
        row = xp.where(index == k, 1, row) / xp.maximum(row[k], least)
        others = xp.where(index == k, 0, x) - column[:, None] * row
        return xp.where(index[:, None] == k, row, others)

    return fori_loop(0, len(matrix), eliminate, matrix * scales) * scales


def least_eigenvector(matrix: Array) -> Array:
    """A unit eigenvector of the least eigenvalue, or a mixture with those that nearly tie."""
    shift = _LEAST_PIVOT * xp.finfo(matrix.dtype).eps * xp.eye(len(matrix), dtype=matrix.dtype)
    power = inverse(matrix + shift)
    power /= xp.abs(power).max()
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    vector = power[xp.argmax(xp.diagonal(power))]
    return vector / xp.linalg.norm(vector)
