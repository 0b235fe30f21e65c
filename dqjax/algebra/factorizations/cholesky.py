"""The Cholesky factorisation."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import where
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D
from dqjax.algebra.factorizations.scales import rounding
from dqjax.algebra.factorizations.triangles import (
    divide_upper,
    from_interleaved,
    interleaved,
    offsets,
    phases,
    upper,
)
from dqjax.algebra.functions import sqrt
from dqjax.algebra.matrices import as_matrix, hermitian_part
from dqjax.algebra.norms import part_norms
from dqjax.algebra.rings import Ring
from dqjax.runtime.batches.blocks import each_matrix, replaced
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.lapack import one_by_one
from dqjax.runtime.promotion import compiled


def _by_columns(A: D) -> D:
    """The textbook method, in dual arithmetic."""

    def add_column(k: Array, L: D) -> D:
        column = A[:, k] - L @ L[k].conj()
        return L.at[:, k].set(where(jnp.arange(len(A)) >= k, column, 0) / sqrt(column[k].real))

    return upper(lax.fori_loop(0, len(A), add_column, A.map_parts(jnp.zeros_like)).H).H


def _library_factor(ring: Ring, a: Array) -> Array:
    factor = one_by_one(jnp.linalg.cholesky)(interleaved(ring, a))
    if not ring.tail:
        return factor
    factor, k = from_interleaved(factor), jnp.arange(len(a))
    return ring.multiply(factor, ring.conjugate(phases(ring, factor[k, k])))


def _change(A: D, L: D, dA: D) -> D:
    """dL = L T, where the triangular T has T + T* = L⁻¹ dA L⁻*."""
    C = hermitian_part(divide_upper(divide_upper(dA, L.H).H, L.H))
    offset = offsets(C.shape)
    return upper(where(offset > 0, C, where(offset == 0, C * 0.5, 0)) @ L.H).H


def _factor(A: D) -> D:
    """LAPACK's factor and its derivative, unless a small pivot has cost them their accuracy."""
    kind, A = type(A), hermitian_part(A)
    plain = upper(kind(_library_factor(A.ring, A.standard)).H).H
    L = A.from_parts(plain.standard, _change(A, plain, kind(A.dual)).standard)
    rows, slopes = (size[:, None] for size in part_norms(L, 1))
    error, dual_error = (jnp.abs(A.ring.components(x)).max(-1) for x in (L @ L.H - A).parts)
    unsound = (error > rounding(A) * rows * rows.T) | (
        dual_error > rounding(A) * (rows * slopes.T + slopes * rows.T)
    )
    return replaced(jnp.any(unsound), lambda: _by_columns(A), L)


_cholesky = compiled(on_any_mesh(with_derivative(each_matrix(_factor), _change)))


def cholesky(A: D) -> D:
    """The Cholesky factor L, with A = L L* in both parts.

    Args:
        A: Hermitian dual matrices (..., n, n). As in `jax.numpy`, it is the Hermitian part of A
            that is factored.

    Returns:
        The lower triangular L (..., n, n), with positive dual numbers on its diagonal. It is NaN
        unless the standard part of A is positive definite.

    >>> import dqjax as dq
    >>> dq.linalg.cholesky(dq.DualNumber([[4]], [[12]]))
    DualNumber([[2 + 3ε]])
    """
    return _cholesky(as_matrix(A, square=True))
