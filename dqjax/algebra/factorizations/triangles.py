"""Triangular matrices, and the form of the complex adjoint that keeps them triangular."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import D
from dqjax.algebra.quaternion import from_pair, to_pair
from dqjax.algebra.rings import Ring
from dqjax.runtime.lapack import solve_lower


def interleaved(ring: Ring, a: Array) -> Array:
    """Each quaternion of (..., m, n) as a 2 × 2 complex block; other matrices as they are."""
    if not ring.tail:
        return a
    *batch, m, n, _ = a.shape
    partner = a[..., [2, 3, 0, 1]] * np.array([-1, 1, 1, -1], a.dtype)  # j a
    return _as_rows(jnp.stack([a, partner], -3).reshape(*batch, 2 * m, n, 4))


def _as_rows(a: Array) -> Array:
    """The first row of each block of `interleaved`."""
    return jnp.stack(to_pair(a), -1).reshape(*a.shape[:-2], 2 * a.shape[-2])


def from_interleaved(blocks: Array) -> Array:
    """The inverse of `interleaved`, averaging the two copies of each entry.

    Rounding makes the copies in a factor differ. If they differ by δ, the averaged factors
    multiply back to within δ², where either copy alone would be off by δ.
    """
    first = blocks[..., 0::2, 0::2] + blocks[..., 1::2, 1::2].conj()
    second = blocks[..., 0::2, 1::2] - blocks[..., 1::2, 0::2].conj()
    return from_pair(first, second) / 2


class Paired(NamedTuple):
    """The quaternion matrix that a complex one with orthonormal columns stands for."""

    matrix: Array
    turns: Array  # the phase that was taken out of each complex column
    error: Array  # δ², by which averaging has shortened a column


def paired(q: Array) -> Paired:
    """Read columns two by two, after turning the second to be the partner of the first."""
    overlap = jnp.sum(q[0::2, 0::2] * q[1::2, 1::2] - q[1::2, 0::2] * q[0::2, 1::2], 0)
    turns = jnp.stack([jnp.ones_like(overlap), jnp.sign(overlap)], -1).ravel()
    return Paired(from_interleaved(q * turns.conj()), turns, jnp.max(1 - jnp.abs(overlap)) / 2)


def _over_upper(ring: Ring, b: Array, r: Array) -> Array:
    """b r⁻¹, for an upper triangular r with a real diagonal."""
    if not ring.tail:
        return solve_lower(r.mT, b.mT).mT
    # Transposed, each array already has the order in memory that LAPACK wants.
    x = solve_lower(interleaved(ring, r).mT, _as_rows(b).mT).mT
    return from_pair(x[..., 0::2], x[..., 1::2])


def divide_upper(B: D, R: D) -> D:
    """`_over_upper` for dual matrices."""
    ring = B.ring
    standard = _over_upper(ring, B.standard, R.standard)
    rest = B.dual - ring.matmul(standard, R.dual)
    return B.from_parts(standard, _over_upper(ring, rest, R.standard))


def offsets(shape: tuple[int, ...]) -> Array:
    """Column minus row, for each entry of a matrix: positive above the diagonal."""
    return jnp.arange(shape[-1]) - jnp.arange(shape[-2])[:, None]


def upper(A: D) -> D:
    """The entries above the diagonal, and the real parts of those on it."""
    offset = offsets(A.shape)
    return where(offset > 0, A, where(offset == 0, A.real, 0))  # type: ignore[return-value]


def phases(ring: Ring, x: Array) -> Array:
    """Each entry over its magnitude, and 1 for 0."""
    size = ring.spread(ring.magnitude(x))
    return jnp.where(
        size == 0, ring.embed(jnp.ones((), size.dtype)), x / jnp.where(size == 0, 1, size)
    )
