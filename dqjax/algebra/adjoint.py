"""Complex and real representations of dual quaternion matrices and vectors."""

import jax.numpy as jnp

from dqjax.algebra.dual import Dual, DualComplex, DualNumber, DualQuaternion, Operand, convert
from dqjax.algebra.quaternion import HIGHEST, TABLE
from dqjax.algebra.rings import QUATERNION


def _check(name: str, x: Dual, axes: int, even: bool) -> None:
    if x.ndim < axes or (even and any(size % 2 for size in x.shape[-axes:])):
        sizes = ", ".join(("2" if even else "") + size for size in ("m", "n")[-axes:])
        raise ValueError(f"{name} must have shape (..., {sizes}), got {x.shape}")


def complex_adjoint(A: Operand) -> DualComplex:
    """The paper's J: A1 + A2 j, of shape (..., m, n), becomes [[A1, A2], [-Ā2, Ā1]]."""
    A = convert(A, DualQuaternion)
    _check("A", A, 2, even=False)
    return DualComplex(*map(QUATERNION.to_complex_matrix, (A.standard, A.dual)))


def from_complex_adjoint(B: Operand) -> DualQuaternion:
    """The inverse of `complex_adjoint`. Only the left half of the columns is read."""
    B = convert(B, DualComplex)
    _check("B", B, 2, even=True)
    return DualQuaternion(*map(QUATERNION.from_complex_matrix, (B.standard, B.dual)))


def adjoint_vector(v: Operand) -> DualComplex:
    """The paper's F: v1 + v2 j, of shape (..., n), becomes [v1, -v̄2], so J(A) F(v) = F(Av)."""
    v = convert(v, DualQuaternion)
    _check("v", v, 1, even=False)
    return DualComplex(*map(QUATERNION.to_complex_vector, (v.standard, v.dual)))


def from_adjoint_vector(u: Operand) -> DualQuaternion:
    """The inverse of `adjoint_vector`."""
    u = convert(u, DualComplex)
    _check("u", u, 1, even=True)
    return DualQuaternion(*map(QUATERNION.from_complex_vector, (u.standard, u.dual)))


def real_adjoint(A: Operand) -> DualNumber:
    """The (..., 4m, 4n) matrix that maps the components of v, entry by entry, to those of Av."""
    A = convert(A, DualQuaternion)
    _check("A", A, 2, even=False)
    *batch, m, n = A.shape
    blocks = (
        jnp.einsum("...ijp,pqc->...icjq", part, TABLE.astype(A.dtype), precision=HIGHEST)
        for part in (A.standard, A.dual)
    )
    return DualNumber(*(block.reshape(*batch, 4 * m, 4 * n) for block in blocks))
