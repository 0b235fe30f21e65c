"""Random dual values and matrices, each a function of a JAX key."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.arrays import Shape, diag, stack
from dqjax.algebra.dual import Dual, DualQuaternion, as_dual, convert
from dqjax.algebra.matrices import check_square, solve
from dqjax.algebra.norms import normalize


def normal(
    key: Array, shape: Shape = (), dtype: DTypeLike = float, *, kind: type[Dual] = DualQuaternion
) -> Any:
    """Values whose real components, in both parts, are independent standard Gaussians."""
    ring = kind.ring
    sizes = (shape,) if isinstance(shape, int) else shape
    real = jnp.finfo(jnp.result_type(dtype)).dtype
    draws = (jax.random.normal(k, (*sizes, 2**ring.rank), real) for k in jax.random.split(key))
    return kind(*map(ring.from_components, draws))


def unit(
    key: Array, shape: Shape = (), dtype: DTypeLike = float, *, kind: type[Dual] = DualQuaternion
) -> Any:
    """Values of magnitude 1: as poses, a uniform rotation and a Gaussian translation."""
    return normalize(normal(key, shape, dtype, kind=kind))


def hermitian(
    key: Array, n: int, dtype: DTypeLike = float, *, kind: type[Dual] = DualQuaternion
) -> Any:
    """The Hermitian part of an n × n Gaussian matrix."""
    A = normal(key, (n, n), dtype, kind=kind)
    return (A + A.H) * 0.5


def similar(key: Array, B: Any, *, kind: type[Dual] = DualQuaternion) -> Any:
    """P⁻¹ B P for a Gaussian P, which hides the structure of B and keeps its eigenvalues."""
    B = convert(B, kind)
    check_square(B, "B")
    P = normal(key, B.shape, B.dtype, kind=kind)
    return solve(P, B @ P)


def _vector(values: Any) -> Dual:
    values = stack(values) if isinstance(values, (list, tuple)) else as_dual(values)
    if values.ndim != 1:
        raise ValueError(f"values must be a vector, got shape {values.shape}")
    return values


def with_spectrum(key: Array, values: Any, *, kind: type[Dual] = DualQuaternion) -> Any:
    """A diagonalisable matrix with the given vector of eigenvalues."""
    return similar(key, diag(_vector(values)), kind=kind)


def with_jordan_blocks(
    key: Array, values: Any, sizes: Sequence[int], *, kind: type[Dual] = DualQuaternion
) -> Any:
    """A matrix similar to Jordan blocks: block i has order ``sizes[i]`` and ``values[i]``.

    The ones above the diagonal are in the standard part.
    """
    values = _vector(values)
    if len(sizes) != len(values) or min(sizes) < 1:
        raise ValueError(f"sizes must be {len(values)} positive integers, got {sizes}")
    block = np.repeat(np.arange(len(sizes)), sizes)
    links = np.diag(block[1:] == block[:-1], 1).astype(np.int8)
    return similar(key, diag(values[block]) + links, kind=kind)
