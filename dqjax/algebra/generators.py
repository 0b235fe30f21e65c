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
from dqjax.algebra.promotion import fused
from dqjax.algebra.storage import Shape, as_sizes


def normal(
    key: Array, shape: Shape = (), dtype: DTypeLike = float, *, kind: type[K] = DEFAULT_KIND
) -> K:
    """Values whose real components, in both parts, are independent standard Gaussians."""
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
    """Values of magnitude 1: as poses, a uniform rotation and a Gaussian translation."""
    return normalize(normal(key, shape, dtype, kind=kind))


def hermitian(key: Array, n: int, dtype: DTypeLike = float, *, kind: type[K] = DEFAULT_KIND) -> K:
    """The Hermitian part of an n × n Gaussian matrix."""
    return hermitian_part(normal(key, (n, n), dtype, kind=kind))


def similar(key: Array, B: Operand, *, kind: type[K] = DEFAULT_KIND) -> K:
    """P⁻¹ B P for a Gaussian P, which hides the structure of B and keeps its eigenvalues."""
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
    """A diagonalisable matrix with the given vector of eigenvalues."""
    return similar(key, diag(_vector(values)), kind=kind)


def with_jordan_blocks(
    key: Array,
    values: Operand | Sequence[Operand],
    sizes: Sequence[int],
    *,
    kind: type[K] = DEFAULT_KIND,
) -> K:
    """A matrix similar to Jordan blocks: block i has order ``sizes[i]`` and ``values[i]``.

    The ones above the diagonal are in the standard part.
    """
    values = _vector(values)
    if len(sizes) != len(values) or min(sizes) < 1:
        raise ValueError(f"sizes must be {len(values)} positive integers, got {sizes}")
    block = np.repeat(np.arange(len(sizes)), sizes)
    links = np.diag(block[1:] == block[:-1], 1).astype(np.int8)
    return similar(key, diag(values[block]) + links, kind=kind)
