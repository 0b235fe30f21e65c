"""The determinant, and for quaternions that of Dieudonné."""

from __future__ import annotations

from typing import Generic, NamedTuple, overload

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D, Dual, DualComplex, DualNumber, DualQuaternion, Operand, as_dual
from dqjax.algebra.factorizations.kinks import Moved, with_nan
from dqjax.algebra.factorizations.scales import power_of_two
from dqjax.algebra.factorizations.svd import svd
from dqjax.algebra.matrices import as_matrix
from dqjax.algebra.similarity import default_rtol
from dqjax.runtime.batches.blocks import each_matrix, replaced
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.lapack import LU, one_by_one
from dqjax.runtime.promotion import compiled


class _Scaled(NamedTuple, Generic[D]):
    """The determinant and the adjugate det(A) A⁻¹, both over exp(log_scale)."""

    value: Dual
    adjugate: D
    log_scale: Array


def _trace_product(X: Dual, Y: Dual) -> Dual:
    """tr(X Y). For quaternions only its real part is the same in every basis."""
    total = (X * Y.mT).sum((-2, -1))
    return total.real if X.ring.tail else total


def _first_order(sign: Array, inverse: Dual, A: Dual) -> Dual:
    """sign (1 + tr(A_s⁻¹ A_d) ε), which is Jacobi's formula."""
    slope = _trace_product(inverse, type(A)(A.dual))
    return type(slope)(sign, sign * slope.standard)


def _by_lu(A: D) -> tuple[_Scaled[D], Array]:
    """The result if A_s is invertible, and whether its pivots say so."""
    ring, n = A.ring, len(A)
    lu = LU(ring.to_complex_matrix(A.standard) if ring.tail else A.standard)
    X = lu.solve(jnp.eye(len(lu.matrix), n, dtype=lu.matrix.dtype))
    plain = type(A)(ring.from_complex_vector(X.T).swapaxes(0, 1) if ring.tail else X)
    inverse = A.from_parts(plain.standard, -(plain @ type(A)(A.dual) @ plain).standard)
    pivots = jnp.diagonal(lu.triangles)
    sizes = jnp.abs(pivots)
    if ring.tail:  # the adjoint's determinant is the square
        sign, log_scale = jnp.ones_like(sizes[0]), jnp.log(sizes).sum() / 2
    else:
        sign = jnp.prod(jnp.sign(pivots) * jnp.where(lu.swaps == jnp.arange(n), 1, -1))
        log_scale = jnp.log(sizes).sum()
    value = _first_order(sign, inverse, A)
    regular = sizes.min() > default_rtol(A.dtype) * sizes.max()
    return _Scaled(value, inverse * value, log_scale), regular  # type: ignore[arg-type]


def _by_svd(A: D) -> _Scaled[D]:
    """The product of the singular values, which needs none of them to be invertible."""
    U, s, Vh = svd(A)
    null = s.standard == 0
    scales = jnp.where(null, 1, s.standard)
    # Each factor is now 1 + dε, or dε for the last few, so their products have closed forms.
    slopes = s.dual / scales

    def product(present: Array) -> DualNumber:
        count, total = (present & null).sum(-1), jnp.sum(present * slopes, -1)
        single = jnp.sum((present & null) * slopes, -1)
        return DualNumber(
            (count == 0).astype(total.dtype), jnp.where(count == 0, total, single * (count == 1))
        )

    W = U @ Vh
    phase = 1 if A.ring.tail else _first_order(one_by_one(jnp.linalg.det)(W.standard), W.H, W)
    others = product(~jnp.eye(len(A), dtype=bool)) * (1 / scales)
    value = product(jnp.ones(len(A), bool)) * phase
    return _Scaled(value, (Vh.H * others) @ U.H * phase, jnp.log(scales).sum())  # type: ignore[arg-type]


def _scaled_determinant(A: D) -> _Scaled[D]:
    result, regular = _by_lu(A)
    return replaced(~regular, lambda: _by_svd(A), result)


def _change(A: D, result: _Scaled[D], dA: D) -> _Scaled[D]:
    value, adjugate, log_scale = result
    slope = _trace_product(adjugate, dA)
    if A.ring.tail:  # a magnitude, which has a kink at 0
        moved = Moved.of(dA)
        slope = with_nan(
            slope,
            value.standard == 0,
            moved.standard,
            moved.standard + jnp.where(value.dual == 0, moved.dual, 0),
        )
    bend = adjugate * slope[..., None, None] - adjugate @ dA @ adjugate
    return _Scaled(slope, bend * value.inverse()[..., None, None], jnp.zeros_like(log_scale))  # type: ignore[arg-type]


_determinant = with_derivative(each_matrix(_scaled_determinant), _change)


def _equilibrated(A: D, axis: int) -> tuple[D, Array]:
    """A with a largest entry near 1 along the axis, and the log of what its determinant lost."""
    scales = power_of_two(jnp.abs(A.ring.components(A.standard)).max(-1).max(axis, keepdims=True))
    return A.map_parts(lambda part: part / A.ring.spread(scales)), jnp.log(scales).sum((-2, -1))


@compiled
@on_any_mesh
def _equilibrated_determinant(A: Dual) -> Dual:
    """Rows and columns are scaled first, so that a small one is not taken for rounding error."""
    A, log_rows = _equilibrated(A, -1)
    A, log_columns = _equilibrated(A, -2)
    value, _, log_scale = _determinant(A)
    # In two finite halves, so that 0 stays 0 however large the scale.
    half = jnp.minimum(jnp.exp((log_scale + log_rows + log_columns) / 2), jnp.finfo(A.dtype).max)
    return value.map_parts(lambda part: part * half * half)


@overload
def det(A: DualNumber | DualQuaternion) -> DualNumber: ...
@overload
def det(A: DualComplex) -> DualComplex: ...
@overload
def det(A: Operand) -> Dual: ...
def det(A: Operand) -> Dual:
    """The determinant, which is infinitesimal or zero if the standard part is singular.

    Of a dual quaternion matrix it is Dieudonné's: the product of the singular values, a dual number
    that is not negative. Its square is Study's, the determinant of the complex adjoint.

    Args:
        A: Square dual matrices (..., n, n).

    Returns:
        A `DualComplex` (...) for complex matrices, and else a `DualNumber` (...).

    >>> import dqjax as dq
    >>> dq.linalg.det(dq.DualNumber([[1, 0], [0, 0]], [[5, 6], [7, -1]]))
    DualNumber(0 - 1ε)
    """
    return _equilibrated_determinant(as_matrix(as_dual(A), square=True))
