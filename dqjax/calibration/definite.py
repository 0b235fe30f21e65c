"""Positive semidefinite matrices of order 12 or less, which may be singular.

Degenerate motions make these matrices singular, and must end in a status and not in NaN. So they
are inverted here and not by LAPACK, whose calls would also cost a batch more than the arithmetic.
"""

from jax import Array

from dqjax.runtime.backend import fori_loop, matmul, xp

ROUNDINGS = 16  # the errors in an entry, and so the least pivot of a unit diagonal
_SQUARINGS = 4  # which make 16 steps of inverse iteration


def inverse(matrix: Array) -> Array:
    """The inverse by Gauss-Jordan elimination. It is huge, but finite, along a null vector.

    Matrices of order 3 may have leading axes.
    """
    if matrix.shape[-1] == 3:
        return _inverse_of_order_3(matrix)
    index, least = xp.arange(len(matrix)), ROUNDINGS * xp.finfo(matrix.dtype).eps
    diagonal = xp.diagonal(matrix)
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    scales = scale[:, None] * scale

    def eliminate(k: Array, x: Array) -> Array:
        row, column = x[k], x[:, k]
        row = xp.where(index == k, 1, row) / xp.maximum(row[k], least)
        others = xp.where(index == k, 0, x) - column[:, None] * row
        return xp.where(index[:, None] == k, row, others)

    return fori_loop(0, len(matrix), eliminate, matrix * scales) * scales


def _inverse_of_order_3(x: Array) -> Array:
    """The same elimination written out, as a sum over the pivots, which is one kernel."""
    a, b, c, d, e, f = (x[..., i, j, None, None] for i in range(3) for j in range(i, 3))
    columns = xp.eye(3, dtype=x.dtype)[:, :, None]

    def pivot(value: Array, diagonal: Array) -> Array:
        least = ROUNDINGS * xp.finfo(x.dtype).eps * xp.where(diagonal > 0, diagonal, 1)
        return xp.maximum(value, least)

    p = pivot(a, a)
    q, e = pivot(d - b * (b / p), d), e - b * (c / p)
    r = pivot(f - c * (c / p) - e * (e / q), f)
    u = columns[1] - b / p * columns[0]
    v = columns[2] - c / p * columns[0] - e / q * u
    return columns[0] * columns[0].T / p + u * u.mT / q + v * v.mT / r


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
