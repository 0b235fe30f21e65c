"""The singular value decomposition of Qi and Luo.

With U = U_s (I + Ω_U ε) and V = V_s (I + Ω_V ε), the dual part of A = U s V* reads
U_s* A_d V_s = Ω_U σ - σ Ω_V + s_d. Between distinct σ that gives the Ω. Where σ repeats or
vanishes it does not, and U_s and V_s must be the bases that make that block diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Generic, Literal, NamedTuple, overload

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import concatenate, diagonal, eye, where
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D, DualNumber
from dqjax.algebra.factorizations.kinks import with_svd_kinks
from dqjax.algebra.factorizations.ranks import (
    Split,
    leading_entries,
    projected,
    reciprocal,
    squares,
    sure_svd,
)
from dqjax.algebra.factorizations.scales import NEGLECT_ADVANTAGE, Units, rounding
from dqjax.algebra.matrices import as_matrix, hermitian_part
from dqjax.algebra.similarity import default_rtol
from dqjax.runtime.batches.blocks import each_matrix, replaced
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.promotion import compiled
from dqjax.runtime.records import result_tuple

_SPACING = 3  # between blocks whose eigenvalues lie in [-1, 1], to keep them apart


@result_tuple
class SVDResult(NamedTuple, Generic[D]):
    """The factors U (..., m, k), S (..., k) and Vh (..., k, n) of A = (U * S) @ Vh.

    With ``full_matrices=True``, U and Vh have further columns and rows that make them square.
    """

    U: D
    S: DualNumber
    Vh: D


def _coupling(split: Split[D]) -> D:
    return hermitian_part(split.inside[: len(split.sigma)])


def _groups(split: Split[D]) -> Array:
    """A number for each singular value that it shares with its ties: 0 for zeros, then upwards."""
    sigma, k = split.sigma, jnp.arange(len(split.sigma))
    gap = sigma[:, None] - sigma
    coupling = jnp.sqrt(squares(_coupling(split))) * reciprocal(split.dual_size)
    cost = jnp.finfo(sigma.dtype).eps * sigma[0] * sigma[:, None] * coupling
    tied = (gap <= rounding(split.U) * sigma[0]) | (NEGLECT_ADVANTAGE * gap * gap <= cost)
    reach = lax.cummax(jnp.max(jnp.where(tied & (sigma > 0), k, 0), 1))
    return lax.cumsum(((reach <= k) & (sigma > 0)).astype(k.dtype), reverse=True)


def _diagonalized(A: D, split: Split[D], group: Array, block_size: Array) -> Split[D]:
    """The bases that make A_d diagonal in every group, from one more SVD.

    Each block is scaled and shifted to an interval of its own, with the null block lowest. A
    Hermitian block is then positive definite, so its singular vectors are its eigenvectors.
    """
    kind, n, same = type(A), len(group), group[:, None] == group
    blocks = where(same & (group > 0), _coupling(split), 0) * reciprocal(block_size)
    shifts = eye(n, dtype=A.dtype, kind=kind) * (_SPACING * group)
    null = split.null_block() * jnp.where(split.has_null_block, reciprocal(split.null_size), 0)
    combined = split.U[:, :n] @ (blocks + shifts) + null
    u, _, v = sure_svd(combined, split.U.shape[1] > n)
    W = where(same, kind(v), 0)
    kept = where(split.null_rows, 0, concatenate([split.U[:, :n] @ W, split.U[:, n:]], 1))
    others = where(split.null_rows, kind(u), 0)
    U = kept + others - kept @ (kept.H @ others)
    return Split.in_bases(A, U, split.sigma, split.V @ W)


def _change(
    U: D, s: DualNumber, V: D, C: D, outside: D | None, over: Callable[[D, DualNumber], D]
) -> SVDResult[D]:
    """The changes in U, s and V* when A V changes by U C + outside, for m >= n."""
    n, rows, columns = s.shape[-1], s[..., :, None], s[..., None, :]
    square = C[..., :n, :]
    common = over(square + square.H, 2 * (columns - rows))
    opposite = over(square - square.H, 2 * (columns + rows))
    dV, turn = V @ (common - opposite), common + opposite
    if U.shape[-1] > n:
        below = over(C[..., n:, :], columns)
        dU = concatenate([U @ concatenate([turn, below], -2), -(U[..., :n] @ below.H)], -1)
    else:
        dU = U @ turn if outside is None else U @ turn + over(outside, columns)
    # Each pair of vectors also turns about itself, so that V's leading entry stays real.
    leading = leading_entries(V)
    head, slope = (where(leading, x, 0).sum(-2, keepdims=True) for x in (V, dV))
    spin = (slope.conj() - slope) * (2 * head.real).inverse()
    dU = dU.at[..., :n].add(U[..., :n] * spin) if U.shape[-1] > n else dU + U * spin
    return SVDResult(dU, diagonal(square).real, (dV + V * spin).H)


def finished(A: D, split: Split[D]) -> SVDResult[D]:
    """The decomposition of the matrix that was split."""
    n, group = len(split.sigma), _groups(split)
    same = group[:, None] == group
    count = same.sum(1)
    column_squares = jnp.sum(jnp.where(same, squares(_coupling(split)), 0), 0)
    block_size = jnp.sqrt(jnp.sum(same * column_squares, 1))
    # The ties of a balanced graph have blocks of mere rounding error, which need no work.
    quiet = jnp.where(group > 0, block_size <= rounding(A) * split.dual_size, ~split.has_null_block)
    undecided = ~quiet & ((count > 1) | (group == 0))
    noise = split.null_noise
    split = replaced(jnp.any(undecided), partial(_diagonalized, A, split, group, block_size), split)

    sigma = jnp.sum(same * split.sigma, 1) / count
    U, V, C, outside = split.U, split.V, split.inside, split.outside
    dU, ds, dVh = _change(
        U, DualNumber(sigma), V, C, outside, lambda x, d: x * reciprocal(d.standard)
    )

    later_zero = (sigma == 0) & (jnp.roll(sigma, 1) == 0) & (jnp.arange(n) > 0)
    slopes = jnp.where(quiet | (later_zero & (ds.standard <= noise)), 0, ds.standard)
    _, slopes = lax.sort((group, slopes), num_keys=2)  # rounding may have disordered equal ones
    return SVDResult(
        A.from_parts(U.standard, dU.standard),
        DualNumber(sigma, slopes[::-1]),
        A.from_parts(V.H.standard, dVh.standard),
    )


def restored(units: Units, factors: SVDResult[D]) -> SVDResult[D]:
    """The factors of the matrix from which the units were removed."""
    U, s, Vh = factors
    return SVDResult(units.restored(U, 0), units.restored(s, 1), units.restored(Vh, 0))


def _factors(full: bool, A: D) -> SVDResult[D]:
    units = Units.of(A)
    A = units.removed(A)
    return restored(units, finished(A, Split.of(A, full)))


def svd_change(A: D, factors: SVDResult[D], dA: D) -> SVDResult[D]:
    """The derivative, which is the formula for the dual part again, now in dual arithmetic."""
    floor = default_rtol(A.dtype) * jnp.abs(A.ring.components(A.dual)).max((-3, -2, -1))

    def over(x: D, divisor: DualNumber) -> D:
        """Between values that differ only in their dual parts, ε cancels."""
        tied = divisor.standard == 0
        apart = tied & (jnp.abs(divisor.dual) > floor[..., None, None])
        regular = where(tied, 0, where(tied, 1, divisor).inverse())
        return x * regular + type(x)(x.dual) * reciprocal(jnp.where(apart, divisor.dual, 0))

    U, s, V = factors.U, factors.S, factors.Vh.H
    change = _change(U, s, V, *projected(U, dA @ V), over)
    return SVDResult(*with_svd_kinks(A, factors, dA, change, floor[..., None]))


@cache
def _decomposer(full: bool) -> Callable[[D], SVDResult[D]]:
    return compiled(on_any_mesh(with_derivative(each_matrix(partial(_factors, full)), svd_change)))


@overload
def svd(A: D, full_matrices: bool = True, compute_uv: Literal[True] = True) -> SVDResult[D]: ...
@overload
def svd(A: D, full_matrices: bool = True, *, compute_uv: Literal[False]) -> DualNumber: ...
@overload
def svd(A: D, full_matrices: bool, compute_uv: bool) -> SVDResult[D] | DualNumber: ...
def svd(A: D, full_matrices: bool = True, compute_uv: bool = True) -> SVDResult[D] | DualNumber:
    """The singular value decomposition A = U diag(S) Vh, in both parts.

    The singular values are dual numbers in descending order. Repeated standard values are ordered
    by their dual parts, and a standard part of low rank gives infinitesimal or zero ones. The
    derivatives of the vectors of a repeated value are NaN.

    Args:
        A: Dual matrices (..., m, n).
        full_matrices: Whether U and Vh are square. Otherwise they have only k = min(m, n) columns
            and rows.
        compute_uv: If false, only the singular values are returned.

    Returns:
        A named tuple of U (..., m, m or k) with orthonormal columns, the `DualNumber` S (..., k),
        and Vh (..., n or k, n) with orthonormal rows.

    >>> import dqjax as dq
    >>> dq.linalg.svd(dq.DualNumber([[2, 0], [0, 2]], [[0, 1], [1, 0]])).S
    DualNumber([2 + 1ε, 2 - 1ε])
    """
    A = as_matrix(A)
    m, n = A.shape[-2:]
    U, s, Vh = _decomposer(bool(full_matrices and compute_uv) and m != n)(A if m >= n else A.H)
    if not compute_uv:
        return s
    return SVDResult(U, s, Vh) if m >= n else SVDResult(Vh.H, s, U.H)
