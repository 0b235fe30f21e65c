"""Random dual values and matrices, each a function of a JAX key."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.arrays import DEFAULT_KIND, K, check_kind, diag, stack
from dqjax.algebra.dual import Dual, Operand, as_dual, convert
from dqjax.algebra.matrices import check_square, hermitian_part, solve
from dqjax.algebra.norms import normalize
from dqjax.algebra.storage import Shape, as_sizes
from dqjax.runtime.promotion import fused


def normal(
    key: Array, shape: Shape = (), dtype: DTypeLike = float, *, kind: type[K] = DEFAULT_KIND
) -> K:
    """Random values whose real components, in both parts, are independent standard Gaussians.

    Args:
        key: A JAX random key.
        shape: The shape in entries, without a quaternion's axis of 4.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        An array of that shape and type.

    >>> import dqjax as dq
    >>> import jax
    >>> dq.random.normal(jax.random.key(0), (2, 2)).standard.shape
    (2, 2, 4)
    """
    check_kind(kind, dtype)
    return _normal(key, as_sizes(shape), jnp.finfo(jnp.result_type(dtype)).dtype, kind)


@fused(1, 2, 3)
def _normal(key: Array, sizes: tuple[int, ...], real: np.dtype, kind: type[K]) -> K:
    ring = kind.ring
    draws = (jax.random.normal(k, (*sizes, 2**ring.rank), real) for k in jax.random.split(key))
    return kind(*map(ring.from_components, draws))


def unit(
    key: Array, shape: Shape = (), dtype: DTypeLike = float, *, kind: type[K] = DEFAULT_KIND
) -> K:
    """Random values of magnitude 1: as poses, a uniform rotation and a Gaussian translation.

    Args:
        key: A JAX random key.
        shape: The shape in entries, without a quaternion's axis of 4.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        An array of that shape and type.

    >>> import dqjax as dq
    >>> import jax
    >>> print(f"{abs(dq.random.unit(jax.random.key(0))):.3f}")
    1.000 + 0.000ε
    """
    return normalize(normal(key, shape, dtype, kind=kind))


def hermitian(key: Array, n: int, dtype: DTypeLike = float, *, kind: type[K] = DEFAULT_KIND) -> K:
    """A random Hermitian matrix: the Hermitian part of a Gaussian one.

    Args:
        key: A JAX random key.
        n: The order.
        dtype: The precision, such as ``float32``. The default is JAX's.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        A matrix (n, n).

    >>> import dqjax as dq
    >>> import jax
    >>> A = dq.random.hermitian(jax.random.key(0), 2)
    >>> bool((A == A.H).all())
    True
    """
    return hermitian_part(normal(key, (n, n), dtype, kind=kind))


def similar(key: Array, B: Operand, *, kind: type[K] = DEFAULT_KIND) -> K:
    """P⁻¹ B P for a Gaussian P, which hides the structure of B and keeps its eigenvalues.

    Args:
        key: A JAX random key.
        B: Square matrices (..., n, n), dual or plain.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        Matrices (..., n, n) of that type, in the precision of B.

    >>> import dqjax as dq
    >>> import jax
    >>> A = dq.random.similar(jax.random.key(0), dq.DualNumber([[1, 2], [0, 3]], 1))
    >>> print(f"{dq.trace(A).real:.2f}")  # the sum of the eigenvalues
    4.00 + 2.00ε
    """
    check_kind(kind, None)
    B = convert(B, kind)
    check_square(B, "B")
    P = normal(key, B.shape, B.dtype, kind=kind)
    return solve(P, B @ P)


def _vector(values: Operand | Sequence[Operand]) -> Dual:
    values = stack(values) if isinstance(values, Sequence) else as_dual(values)
    if values.ndim != 1:
        raise ValueError(f"values must be a vector, got shape {values.shape}")
    return values


def with_spectrum(
    key: Array, values: Operand | Sequence[Operand], *, kind: type[K] = DEFAULT_KIND
) -> K:
    """A random diagonalisable matrix with the given eigenvalues.

    Args:
        key: A JAX random key.
        values: A vector (n,) or a list of n values, dual or plain.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        A matrix (n, n) of that type.

    >>> import dqjax as dq
    >>> import jax
    >>> A = dq.random.with_spectrum(jax.random.key(0), dq.DualNumber([1, 3], 1))
    >>> print(f"{dq.trace(A).real:.2f}")  # the sum of the eigenvalues
    4.00 + 2.00ε
    """
    return similar(key, diag(_vector(values)), kind=kind)


def with_jordan_blocks(
    key: Array,
    values: Operand | Sequence[Operand],
    sizes: Sequence[int],
    *,
    kind: type[K] = DEFAULT_KIND,
) -> K:
    """A random matrix similar to Jordan blocks, whose ones lie in the standard part.

    Args:
        key: A JAX random key.
        values: The eigenvalue of each block, as a vector or a list.
        sizes: The order of each block.
        kind: `DualNumber`, `DualComplex` or, by default, `DualQuaternion`.

    Returns:
        A matrix of that type and of order ``sum(sizes)``.

    >>> import dqjax as dq
    >>> import jax
    >>> A = dq.random.with_jordan_blocks(jax.random.key(0), dq.DualNumber([2], 1), [2])
    >>> print(f"{dq.trace(A).real:.2f}")  # the sum of the eigenvalues
    4.00 + 2.00ε
    """
    values = _vector(values)
    if len(sizes) != len(values) or min(sizes) < 1:
        raise ValueError(f"sizes must be {len(values)} positive integers, got {sizes}")
    block = np.repeat(np.arange(len(sizes)), sizes)
    links = np.diag(block[1:] == block[:-1], 1).astype(np.int8)
    return similar(key, diag(values[block]) + links, kind=kind)
