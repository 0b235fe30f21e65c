"""Inverses, linear solves and powers of square dual matrices."""

from __future__ import annotations

import operator
from typing import Protocol, cast

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import D, Dual, Operand, as_dual, promote, repeated
from dqjax.algebra.factorizations.lu import identity_like, inverse, solution
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.norms import part_norms
from dqjax.algebra.similarity import default_rtol
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.promotion import lenient

# A dual part that should vanish holds up to this many rounding errors of the standard part.
_STRAY_DUAL = 64


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


def check_square(A: _Shaped, name: str = "A") -> int:
    """The order of a matrix or batch of matrices, or an error if they are not square."""
    if len(A.shape) < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"{name} must be square, with shape (..., n, n); got {A.shape}")
    return A.shape[-1]


@lenient
def _widened(*values: D) -> tuple[D, ...]:
    """The values at one precision, which is at least float32: LAPACK has no lower one."""
    dtype = jnp.result_type(*(x.standard for x in values))
    return tuple(x.astype(jnp.promote_types(dtype, jnp.float32)) for x in values)


def hermitian_part(A: D) -> D:
    """(A + A*) / 2."""
    return (A + A.H) * 0.5


def as_matrix(A: D, *, square: bool = False) -> D:
    """The argument of a factorisation, checked, and in at least float32."""
    A = as_dual(A)
    if square:
        check_square(A)
    elif A.ndim < 2:
        raise ValueError(f"A must have shape (..., m, n), got {A.shape}; a column is A[:, None]")
    if 0 in A.shape[-2:]:
        raise ValueError(f"A must have at least one row and one column, got shape {A.shape}")
    return _widened(A)[0]


def as_system(A: Operand, b: Operand, *, square: bool) -> tuple[Dual, Dual, bool]:
    """A and b (..., m, k) in one type and precision, and whether b was a vector."""
    A, b = _widened(*promote(A, b))
    if square:
        check_square(A)
    return A, as_columns(A if square else as_matrix(A), b), b.ndim == 1


def as_columns(A: _Shaped, b: D) -> D:
    """The right side of a system with A, checked, as (..., m, k)."""
    m = A.shape[-2]
    if b.ndim == 0 or b.shape[-min(b.ndim, 2)] != m:
        mend = "; for a batch of vectors pass b[..., None]" * (b.ndim > 1 and b.shape[-1] == m)
        raise ValueError(f"b must have shape ({m},) or (..., {m}, k), got {b.shape}{mend}")
    check_broadcast(A=A.shape[:-2], b=b.shape[:-2])
    return b[:, None] if b.ndim == 1 else b


def solve(A: D, b: D) -> D:
    """`dqjax.linalg.solve`, for a dense A."""
    matrix, columns, vector = as_system(A, b, square=True)
    x = cast(D, solution(matrix, columns))
    return x[..., 0] if vector else x


def inv(A: D) -> D:
    """The inverse of a matrix.

    Args:
        A: Square dual matrices (..., n, n).

    Returns:
        A_s⁻¹ - A_s⁻¹ A_d A_s⁻¹ ε, of shape (..., n, n). It is not finite if A_s is singular.

    >>> import dqjax as dq
    >>> dq.linalg.inv(dq.DualNumber([[2]], [[4]]))
    DualNumber([[0.5 - 1ε]])
    """
    A = as_dual(A)
    check_square(A)
    return inverse(*_widened(A))


def matrix_power(A: D, n: int) -> D:
    """A matrix to an integer power.

    Args:
        A: Square dual matrices (..., m, m).
        n: A Python integer. 0 gives the identity, and a negative one a power of the inverse.

    Returns:
        Matrices of the shape and type of A.

    >>> import dqjax as dq
    >>> dq.linalg.matrix_power(dq.DualNumber([[2]], [[4]]), 3)
    DualNumber([[8 + 48ε]])
    """
    A, n = as_dual(A), operator.index(n)
    check_square(A)
    return repeated(operator.matmul, inv(A) if n < 0 else A, abs(n), on_any_mesh(identity_like)(A))


@lenient
def is_hermitian(A: Operand, *, rtol: float | None = None) -> Array:
    """Whether a matrix equals its conjugate transpose, allowing for rounding.

    A dual part that is mere rounding error beside the standard part also passes.

    Args:
        A: Square dual matrices (..., n, n).
        rtol: The tolerance, relative to each part's Frobenius norm. The default is 1.5e-8, or
            3.5e-4 in float32.

    Returns:
        A boolean array (...).

    >>> import dqjax as dq
    >>> bool(dq.linalg.is_hermitian(dq.DualNumber([[1, 2], [2, 1]], [[0, 1], [0, 0]])))
    False
    """
    A = as_dual(A)
    check_square(A)
    rtol = default_rtol(A.dtype) if rtol is None else rtol
    skew = on_any_mesh(lambda A: A - A.H)(A)
    (gap_s, gap_d), (size_s, size_d) = part_norms(skew, (-2, -1)), part_norms(A, (-2, -1))
    rounding = jnp.minimum(rtol, _STRAY_DUAL * jnp.finfo(A.dtype).eps) * size_s
    return (gap_s <= rtol * size_s) & (gap_d <= rtol * size_d + rounding)
