"""The Moore-Penrose inverse, the rank and least squares."""

from typing import overload

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import where
from dqjax.algebra.blocks import each_matrix
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D, Dual, DualNumber, Operand, Real, as_dual
from dqjax.algebra.factorizations.ranks import Split, reciprocal
from dqjax.algebra.factorizations.scales import Units
from dqjax.algebra.factorizations.svd import SVDResult, finished, restored, svd, svd_change
from dqjax.algebra.matrices import as_matrix, as_system
from dqjax.algebra.promotion import compiled


def _is_wide(A: Dual) -> bool:
    return A.shape[-2] < A.shape[-1]


def _from_split(split: Split[D]) -> D:
    """`_change` in the singular bases, where the projections are exact; NaN if there is none."""
    inverse, null, C = reciprocal(split.sigma), split.sigma == 0, split.inside
    rows, columns = inverse[:, None], inverse[None]
    inner = C.H * (rows**2 * null + null[:, None] * columns**2) - C * (rows * columns)
    slope = inner @ split.U.H
    if split.outside is not None:
        slope += split.outside.H * rows**2
    X = C.from_parts(((split.V * inverse) @ split.U.H).standard, (split.V @ slope).standard)
    return where(split.has_null_block, X * jnp.nan, X)


def _change(A: D, X: D, dA: D) -> D:
    """The derivative among matrices of one rank, after Golub and Pereyra."""
    left, right = X @ dA, dA @ X
    return X @ (X.H @ (dA - A @ left).H) + ((dA - right @ A).H @ X.H) @ X - left @ X


def _inverse(A: D) -> D:
    units = Units.of(A)
    return units.restored(_from_split(Split.of(units.removed(A))), -1)


def _exists(A: Dual) -> Array:
    units = Units.of(A)
    return units.finite & ~Split.of(units.removed(A)).has_null_block


def _inverse_and_svd(A: D) -> tuple[D, SVDResult[D]]:
    units = Units.of(A)
    A = units.removed(A)
    split = Split.of(A)
    return units.restored(_from_split(split), -1), restored(units, finished(A, split))


def _both_changes(A: D, both: tuple[D, SVDResult[D]], dA: D) -> tuple[D, SVDResult[D]]:
    return _change(A, both[0], dA), svd_change(A, both[1], dA)


_pinv = with_derivative(each_matrix(_inverse), _change)
_has_pinv = compiled(each_matrix(_exists))
_pinv_and_svd = with_derivative(each_matrix(_inverse_and_svd), _both_changes)


def pinv(A: D) -> D:
    """The Moore-Penrose inverse (..., n, m), or NaN where there is none: see `has_pinv`."""
    A = as_matrix(A)
    return _pinv(A.H).H if _is_wide(A) else _pinv(A)


def has_pinv(A: Operand) -> Array:
    """Whether the four Moore-Penrose equations have a solution.

    They do unless A has an infinitesimal singular value, which is when
    (I - A_s A_s⁺) A_d (I - A_s⁺ A_s) is more than rounding error.

    >>> bool(has_pinv(DualNumber([[1.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 1.0]])))
    False
    """
    A = lax.stop_gradient(as_matrix(as_dual(A)))
    return _has_pinv(A.H if _is_wide(A) else A)


def _rank(s: DualNumber) -> Array:
    return jnp.sum(s > 0, -1)


def matrix_rank(A: Operand) -> Array:
    """The number of singular values that are not zero, infinitesimal ones included.

    This is the rank of Qi and Luo. It is that of the standard part exactly when `has_pinv` holds.
    """
    return _rank(svd(lax.stop_gradient(as_dual(A)), compute_uv=False))


@compiled
def _least_squares(A: D, b: D) -> tuple[D, DualNumber, DualNumber]:
    X, factors = _pinv_and_svd(A.H if _is_wide(A) else A)
    X = X.H if _is_wide(A) else X
    x = X @ b
    x += X @ (b - A @ x)  # a product with an inverse alone leaves a residual of κ rounding errors
    residual = b - A @ x
    return x, (residual.conj() * residual).real.sum(-2), factors.S


@overload
def lstsq(A: D, b: D | Real) -> tuple[D, DualNumber, Array, DualNumber]: ...
@overload
def lstsq(A: Operand, b: Operand) -> tuple[Dual, DualNumber, Array, DualNumber]: ...
def lstsq(A: Operand, b: Operand) -> tuple[Dual, DualNumber, Array, DualNumber]:
    """The shortest x that minimises ‖A x - b‖, for b of shape (m,) or (..., m, k).

    Returns x = pinv(A) b, the squared norm of each column of the residual, the rank and the
    singular values. Where A has no pseudoinverse, x and the residuals are NaN.
    """
    A, b, vector = as_system(A, b, square=False)
    x, residuals, s = _least_squares(A, b)
    return x[..., 0] if vector else x, residuals, _rank(s), s
