"""Complex and real representations of dual quaternion matrices and vectors."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import D, Dual, DualComplex, DualNumber, DualQuaternion, Operand, convert
from dqjax.algebra.meshes import on_any_mesh
from dqjax.algebra.quaternion import HIGHEST, TABLE
from dqjax.algebra.rings import QUATERNION


def _mapped(
    function: Callable[[Array], Array],
    name: str,
    x: Operand,
    source: type[Dual],
    kind: type[D],
    axes: int,
) -> D:
    """A real-linear map of both parts of a vector or matrix. Complex ones must have even sizes."""
    x, even = convert(x, source), source is DualComplex
    if x.ndim < axes or (even and any(size % 2 for size in x.shape[-axes:])):
        sizes = ", ".join(("2" if even else "") + size for size in ("m", "n")[-axes:])
        raise ValueError(f"{name} must have shape (..., {sizes}), got {x.shape}")
    return on_any_mesh(lambda x: kind(*map(function, x.parts)), axes)(x)


def complex_adjoint(A: Operand) -> DualComplex:
    """J"""
    return _mapped(QUATERNION.to_complex_matrix, "A", A, DualQuaternion, DualComplex, 2)


def from_complex_adjoint(B: Operand) -> DualQuaternion:
    """J"""
    return _mapped(QUATERNION.from_complex_matrix, "B", B, DualComplex, DualQuaternion, 2)


def adjoint_vector(v: Operand) -> DualComplex:
    """F"""
    return _mapped(QUATERNION.to_complex_vector, "v", v, DualQuaternion, DualComplex, 1)


def from_adjoint_vector(u: Operand) -> DualQuaternion:
    """F"""
    return _mapped(QUATERNION.from_complex_vector, "u", u, DualComplex, DualQuaternion, 1)


def _real_matrix(a: Array) -> Array:
    *batch, m, n, _ = a.shape
    blocks = jnp.einsum("...ijp,pqc->...icjq", a, TABLE.astype(a.dtype), precision=HIGHEST)
    return blocks.reshape(*batch, 4 * m, 4 * n)


def real_adjoint(A: Operand) -> DualNumber:
    """R"""
    return _mapped(_real_matrix, "A", A, DualQuaternion, DualNumber, 2)
