"""Inverses, linear solves and powers of square dual matrices."""

import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import broadcast_to, eye
from dqjax.algebra.dual import D, Dual, as_dual, promote, repeated
from dqjax.algebra.norms import part_norms
from dqjax.algebra.similarity import default_rtol


def check_square(A: Any, name: str = "A") -> int:
    """The order of a matrix or batch of matrices, or an error if they are not square."""
    if len(A.shape) < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"{name} must be square, with shape (..., n, n); got {A.shape}")
    return A.shape[-1]


def _identity_like(A: D) -> D:
    return broadcast_to(eye(check_square(A), dtype=A.dtype, kind=type(A)), A.shape)


def solve(A: Any, b: Any) -> Any:
    """The x with A x = b, for b of shape (n,) or (..., n, k).

    As in `jax.numpy`, a singular standard part gives entries that are not finite.
    """
    A, b = promote(A, b)
    n = check_square(A)
    if b.ndim == 0 or b.shape[-min(b.ndim, 2)] != n:
        raise ValueError(f"b must have shape ({n},) or (..., {n}, k), got {b.shape}")
    if b.ndim == 1:
        return solve(A, b[:, None])[..., 0]
    ring = A.ring

    def divide(right: Array) -> Array:  # under jit both calls share one factorisation
        if not ring.tail:
            return jnp.linalg.solve(A.standard, right)
        columns = ring.to_complex_vector(right.swapaxes(-2, -3)).mT
        solution = jnp.linalg.solve(ring.to_complex_matrix(A.standard), columns)
        return ring.from_complex_vector(solution.mT).swapaxes(-2, -3)

    standard = divide(b.standard)
    return A.from_parts(standard, divide(b.dual - ring.matmul(A.dual, standard)))


def inv(A: D) -> D:
    """The inverse, A_s⁻¹ - A_s⁻¹ A_d A_s⁻¹ ε; not finite if A_s is singular."""
    return solve(A, _identity_like(as_dual(A)))


def matrix_power(A: D, n: int) -> D:
    """A to an integer power, which may be zero or negative."""
    n = operator.index(n)
    return repeated(operator.matmul, inv(A) if n < 0 else A, abs(n), _identity_like(A))


def is_hermitian(A: Dual, *, rtol: float | None = None) -> Array:
    """Whether A equals its conjugate transpose within ``rtol`` of each part's F-norm.

    A dual part that is mere rounding error beside the standard part also passes.
    """
    A = as_dual(A)
    check_square(A)
    rtol = default_rtol(A.dtype) if rtol is None else rtol
    (gap_s, gap_d), (size_s, size_d) = part_norms(A - A.H, (-2, -1)), part_norms(A, (-2, -1))
    rounding = jnp.minimum(rtol, 64 * jnp.finfo(A.dtype).eps) * size_s
    return (gap_s <= rtol * size_s) & (gap_d <= rtol * size_d + rounding)
