"""Complex and real representations of dual quaternion matrices and vectors."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import D, Dual, DualComplex, DualNumber, DualQuaternion, Operand, convert
from dqjax.algebra.quaternion import TABLE
from dqjax.algebra.rings import QUATERNION
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.namespace import HIGHEST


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
    """The complex matrix J(A) that represents a quaternion matrix, with J(A B) = J(A) J(B).

    Args:
        A: Dual quaternion matrices A1 + A2 j, of shape (..., m, n).

    Returns:
        The `DualComplex` [[A1, A2], [-Ā2, Ā1]], of shape (..., 2m, 2n).

    >>> import dqjax as dq
    >>> dq.linalg.complex_adjoint(dq.DualQuaternion([[[1, 2, 3, 4]]])).standard.tolist()
    [[(1+2j), (3+4j)], [(-3+4j), (1-2j)]]
    """
    return _mapped(QUATERNION.to_complex_matrix, "A", A, DualQuaternion, DualComplex, 2)


def from_complex_adjoint(B: Operand) -> DualQuaternion:
    """The inverse of `complex_adjoint`.

    Args:
        B: Dual complex matrices (..., 2m, 2n). Only the left half of the columns is read.

    Returns:
        A `DualQuaternion` (..., m, n).

    >>> import dqjax as dq
    >>> dq.linalg.from_complex_adjoint([[1 + 2j, 3 + 4j], [-3 + 4j, 1 - 2j]]).standard.tolist()
    [[[1.0, 2.0, 3.0, 4.0]]]
    """
    return _mapped(QUATERNION.from_complex_matrix, "B", B, DualComplex, DualQuaternion, 2)


def adjoint_vector(v: Operand) -> DualComplex:
    """The complex vector F(v) that represents a quaternion vector, with J(A) F(v) = F(A v).

    Args:
        v: Dual quaternion vectors v1 + v2 j, of shape (..., n).

    Returns:
        The `DualComplex` [v1, -v̄2], of shape (..., 2n).

    >>> import dqjax as dq
    >>> dq.linalg.adjoint_vector(dq.DualQuaternion([[1, 2, 3, 4]])).standard.tolist()
    [(1+2j), (-3+4j)]
    """
    return _mapped(QUATERNION.to_complex_vector, "v", v, DualQuaternion, DualComplex, 1)


def from_adjoint_vector(u: Operand) -> DualQuaternion:
    """The inverse of `adjoint_vector`.

    Args:
        u: Dual complex vectors (..., 2n).

    Returns:
        A `DualQuaternion` (..., n).

    >>> import dqjax as dq
    >>> dq.linalg.from_adjoint_vector([1 + 2j, -3 + 4j]).standard.tolist()
    [[1.0, 2.0, 3.0, 4.0]]
    """
    return _mapped(QUATERNION.from_complex_vector, "u", u, DualComplex, DualQuaternion, 1)


def _real_matrix(a: Array) -> Array:
    *batch, m, n, _ = a.shape
    blocks = jnp.einsum("...ijp,pqc->...icjq", a, TABLE.astype(a.dtype), precision=HIGHEST)
    return blocks.reshape(*batch, 4 * m, 4 * n)


def real_adjoint(A: Operand) -> DualNumber:
    """The real matrix that maps the components of v, entry by entry, to those of A v.

    Args:
        A: Dual quaternion matrices (..., m, n).

    Returns:
        A `DualNumber` (..., 4m, 4n).

    >>> import dqjax as dq
    >>> dq.linalg.real_adjoint(dq.DualQuaternion([[[1, 2, 3, 4]]])).standard.tolist()[0]
    [1.0, -2.0, -3.0, -4.0]
    """
    return _mapped(_real_matrix, "A", A, DualQuaternion, DualNumber, 2)
