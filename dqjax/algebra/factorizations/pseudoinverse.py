"""The Moore-Penrose inverse, the rank and least squares."""

from __future__ import annotations

from typing import Generic, NamedTuple, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import broadcast_to, where
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D, Dual, DualNumber, Operand, Real, as_dual
from dqjax.algebra.factorizations.kinks import with_rank_jumps
from dqjax.algebra.factorizations.ranks import Split, projected, reciprocal
from dqjax.algebra.factorizations.scales import Units, rounding
from dqjax.algebra.factorizations.svd import SVDResult, finished, restored, svd_change
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.matrices import as_matrix, as_system
from dqjax.algebra.rigid import real_array
from dqjax.runtime.batches.blocks import each_matrix
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.promotion import compiled

_Given = tuple[D, Array | None]  # a matrix and its cut-off


def _is_wide(A: Dual) -> bool:
    return A.shape[-2] < A.shape[-1]


def _change_in_bases(U: D, s: DualNumber, V: D, kept: Array, C: D, outside: D | None) -> D:
    """The change in V s⁻¹ U*, over the kept values, when A V changes by U C + outside.

    It divides only by the gaps between a kept value and one that is cut off.
    """
    inverse, first = where(kept, where(kept, s, 1).inverse(), 0), kept[..., None]
    rows, columns = inverse[..., None], inverse[..., None, :]
    mixed = first != kept[..., None, :]
    cut = where(first, s[..., None, :], s[..., None])
    reach = rows + columns  # one over the kept value of a mixed pair
    ratio = where(mixed, cut * reach, 0)
    across = where(mixed, C.H + C * ratio, 0) * reach * (reach * (1 - ratio * ratio).inverse())
    slope = (across - C * rows * columns) @ U.H
    return V @ (slope if outside is None else slope + outside.H * rows * rows)


def _from_split(split: Split[D], kept: Array) -> D:
    U, sigma, V, C, outside = split
    slope = _change_in_bases(U, DualNumber(sigma), V, kept, C, outside)
    return C.from_parts(((V * (reciprocal(sigma) * kept)) @ U.H).standard, slope.standard)


def _exact(split: Split[D]) -> D:
    """The pseudoinverse, or NaN if there is none."""
    X = _from_split(split, split.sigma > 0)
    return where(split.has_null_block, X * jnp.nan, X)


def _change(A: D, X: D, dA: D) -> D:
    """The derivative among matrices of one rank, after Golub and Pereyra."""
    left, right = X @ dA, dA @ X
    outside = dA - A @ left
    dX = X @ (X.H @ outside.H) + ((dA - right @ A).H @ X.H) @ X - left @ X
    return with_rank_jumps(A, X, dA, dX, outside - (outside @ X) @ A)


def _inverse(A: D) -> D:
    units = Units.of(A)
    return units.restored(_exact(Split.of(units.removed(A))), -1)


def _exists(A: Dual) -> Array:
    units = Units.of(A)
    return units.finite & ~Split.of(units.removed(A)).has_null_block


class _Inverted(NamedTuple, Generic[D]):
    """The pseudoinverse and the SVD. ``kept`` is 1 for the values that count towards the rank."""

    inverse: D
    factors: SVDResult[D]
    kept: Array


def _inverse_and_svd(A: D, rtol: Array | None) -> _Inverted[D]:
    units = Units.of(A)
    A = units.removed(A)
    split = Split.of(A, floor=None if rtol is None else jnp.minimum(rtol, rounding(A)))
    factors = restored(units, finished(A, split))
    kept = factors.S > 0 if rtol is None else split.sigma > rtol * split.sigma[0]
    X = _exact(split) if rtol is None else _from_split(split, kept)
    return _Inverted(units.restored(X, -1), factors, kept.astype(split.sigma.dtype))


def _all_changes(given: _Given[D], found: _Inverted[D], tangents: _Given[D]) -> _Inverted[D]:
    (A, rtol), (X, factors, kept), (dA, _) = given, found, tangents
    if rtol is None:
        dX = _change(A, X, dA)
    else:
        U, s, V = factors.U, factors.S, factors.Vh.H
        dX = _change_in_bases(U, s, V, kept > 0, *projected(U, dA @ V))
    return _Inverted(dX, svd_change(A, factors, dA), jnp.zeros_like(kept))


_pinv = compiled(on_any_mesh(with_derivative(each_matrix(_inverse), _change)))
_has_pinv = compiled(on_any_mesh(each_matrix(_exists)))
_each_inverse_and_svd = each_matrix(_inverse_and_svd)
_inverted = with_derivative(lambda given: _each_inverse_and_svd(*given), _all_changes)


@compiled
@on_any_mesh
def _truncated(A: D, rtol: Array | None) -> tuple[D, Array, DualNumber]:
    """The pseudoinverse, the rank and the singular values, for a cut-off that may be None."""
    if rtol is not None:
        batch = jnp.broadcast_shapes(A.shape[:-2], rtol.shape)
        A = broadcast_to(A, (*batch, *A.shape[-2:]))
        rtol = jnp.broadcast_to(jnp.where(rtol >= 0, rtol, rounding(A)), batch)
        rtol = rtol.astype(A.real.dtype)
    X, factors, kept = _inverted((A.H if _is_wide(A) else A, rtol))
    return X.H if _is_wide(A) else X, jnp.sum(kept > 0, -1), factors.S


def _cutoff(name: str, rtol: ArrayLike | None, A: Dual) -> Array | None:
    if rtol is None:
        return None
    rtol = real_array(name, rtol)
    check_broadcast(**{"A": A.shape[:-2], name: rtol.shape})
    return rtol


def pinv(A: D, rtol: ArrayLike | None = None) -> D:
    """The Moore-Penrose inverse.

    Args:
        A: Dual matrices (..., m, n).
        rtol: NumPy's cut-off, for data that is noisy beyond rounding. Singular values whose
            standard part is at most this times the largest count as zero, whatever their dual
            parts. It is a number, or an array that broadcasts against the leading axes. By default
            only rounding error counts as zero.

    Returns:
        Matrices (..., n, m). Without a cut-off, one is NaN if A has an infinitesimal singular
        value, since no inverse exists then: see `has_pinv`.

    >>> import dqjax as dq
    >>> dq.linalg.pinv(dq.DualNumber([[2], [0]], [[4], [8]]))
    DualNumber([[0.5 - 1ε, 0 + 2ε]])
    """
    A = as_matrix(A)
    if rtol is not None:
        return _truncated(A, _cutoff("rtol", rtol, A))[0]
    return _pinv(A.H).H if _is_wide(A) else _pinv(A)


def has_pinv(A: Operand) -> Array:
    """Whether the four Moore-Penrose equations have a solution.

    They do unless A has an infinitesimal singular value, which is when (I - A_s A_s⁺) A_d (I - A_s⁺
    A_s) is more than rounding error.

    Args:
        A: Dual matrices (..., m, n).

    Returns:
        A boolean array (...).

    >>> import dqjax as dq
    >>> bool(dq.linalg.has_pinv(dq.DualNumber([[0]], [[1]])))
    False
    """
    A = lax.stop_gradient(as_matrix(as_dual(A)))
    return _has_pinv(A.H if _is_wide(A) else A)


def matrix_rank(A: Operand, rtol: ArrayLike | None = None) -> Array:
    """The number of singular values that are not zero.

    Without a cut-off this is the rank of Qi and Luo, which counts infinitesimal values too. It is
    that of the standard part exactly when `has_pinv` holds.

    Args:
        A: Dual matrices (..., m, n).
        rtol: NumPy's cut-off. Singular values whose standard part is at most this times the largest
            count as zero, whatever their dual parts. It is a number, or an array that broadcasts
            against the leading axes.

    Returns:
        An integer array (...).

    >>> import dqjax as dq
    >>> int(dq.linalg.matrix_rank(dq.DualNumber([[1, 0], [0, 1e-4]]), rtol=1e-3))
    1
    """
    A = lax.stop_gradient(as_matrix(as_dual(A)))
    return _rank(A, _cutoff("rtol", rtol, A))


@compiled
def _rank(A: Dual, rtol: Array | None) -> Array:
    return _truncated(A, rtol)[1]


@compiled
def _least_squares(A: D, b: D, rcond: Array | None) -> tuple[D, DualNumber, Array, DualNumber]:
    X, rank, s = _truncated(A, rcond)
    return *_solved(A, X, b), rank, s


@on_any_mesh
def _solved(A: D, X: D, b: D) -> tuple[D, DualNumber]:
    x = X @ b
    x += X @ (b - A @ x)  # a product with an inverse alone leaves a residual of κ rounding errors
    residual = b - A @ x
    return x, (residual.conj() * residual).real.sum(-2)


@overload
def lstsq(
    A: D, b: D | Real, rcond: ArrayLike | None = None
) -> tuple[D, DualNumber, Array, DualNumber]: ...
@overload
def lstsq(
    A: Operand, b: Operand, rcond: ArrayLike | None = None
) -> tuple[Dual, DualNumber, Array, DualNumber]: ...
def lstsq(
    A: Operand, b: Operand, rcond: ArrayLike | None = None
) -> tuple[Dual, DualNumber, Array, DualNumber]:
    """The shortest x that minimises ‖A x - b‖.

    Args:
        A: Dual matrices (..., m, n).
        b: One vector (m,), or columns (..., m, k). Leading axes broadcast against those of A.
        rcond: NumPy's cut-off. Singular values whose standard part is at most this times the
            largest count as zero, whatever their dual parts. It is a number, or an array that
            broadcasts against the leading axes. A negative one means rounding error.

    Returns:
        x = pinv(A, rcond) @ b, of shape (..., n) or (..., n, k); the squared norm (..., k) of each
        column of the residual; the rank (...); and all the singular values (..., min(m, n)). Where
        `pinv` is NaN, so are x and the residuals.

    >>> import dqjax as dq
    >>> x, residuals, rank, s = dq.linalg.lstsq(dq.DualNumber([[2], [0]], [[4], [0]]), [2, 3])
    >>> x, residuals
    (DualNumber([1 - 2ε]), DualNumber([9 + 0ε]))
    """
    A, b, vector = as_system(A, b, square=False)
    x, residuals, rank, s = _least_squares(A, b, _cutoff("rcond", rcond, A))
    return x[..., 0] if vector else x, residuals, rank, s
