"""Positive semidefinite matrices of order 12 or less, which may be singular.

Degenerate motions make these matrices singular, and must end in a status and not in NaN. So they
are inverted here and not by LAPACK, whose calls would also cost a batch more than the arithmetic.
"""

from jax import Array

from dqjax.runtime.backend import fori_loop, matmul, xp

ROUNDINGS = 16  # the errors in an entry, and so the least pivot of a unit diagonal
_SQUARINGS = 4  # which make 16 steps of inverse iteration


def inverse(matrix: Array) -> Array:
    """Inverses (..., k, k) by Gauss-Jordan elimination: huge, but finite, along a null vector."""
    index, least = xp.arange(matrix.shape[-1]), ROUNDINGS * xp.finfo(matrix.dtype).eps
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    scales = scale[..., None] * scale[..., None, :]

    def eliminate(k: Array, x: Array) -> Array:
        row, column = x[..., k, None, :], x[..., k, None]
        row = xp.where(index == k, 1, row) / xp.maximum(row[..., k, None], least)
        others = xp.where(index == k, 0, x) - column * row
        return xp.where(index[:, None] == k, row, others)

    return fori_loop(0, len(index), eliminate, matrix * scales) * scales


def is_definite(x: Array) -> Array:
    """Whether symmetric matrices (..., 3, 3) are positive definite, by the signs of the pivots."""
    a, b, c, d, e, f = (x[..., i, j] for i in range(3) for j in range(i, 3))
    d, e, f = d - b * (b / a), e - b * (c / a), f - c * (c / a)
    return (a > 0) & (d > 0) & (f > e * (e / d))


def least_eigenvector(matrix: Array) -> Array:
    """A unit eigenvector of the least eigenvalue, or a mixture with those that nearly tie."""
    shift = ROUNDINGS * xp.finfo(matrix.dtype).eps * xp.eye(len(matrix), dtype=matrix.dtype)
    power = inverse(matrix + shift)
    power /= xp.abs(power).max()
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    vector = power[xp.argmax(xp.diagonal(power))]
    return vector / xp.linalg.norm(vector)
