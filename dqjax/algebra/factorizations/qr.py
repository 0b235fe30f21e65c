"""The QR factorisation."""

from __future__ import annotations

from functools import partial
from typing import Generic, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import concatenate, diagonal, eye, where
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D, Dual, DualNumber, convert
from dqjax.algebra.factorizations.householder import reflection
from dqjax.algebra.factorizations.kinks import (
    Moved,
    with_free_columns,
    with_nan,
    with_unseen_entries,
)
from dqjax.algebra.factorizations.ranks import projected, squares
from dqjax.algebra.factorizations.scales import NEGLECT_ADVANTAGE, Units, rounding, unresolved
from dqjax.algebra.factorizations.triangles import (
    divide_upper,
    from_interleaved,
    interleaved,
    offsets,
    paired,
    phases,
    upper,
)
from dqjax.algebra.matrices import as_matrix
from dqjax.algebra.norms import normalize, part_norms
from dqjax.algebra.rings import Ring
from dqjax.algebra.similarity import default_rtol
from dqjax.runtime.batches.blocks import each_matrix, replaced
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.lapack import one_by_one
from dqjax.runtime.namespace import HIGHEST
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import result_tuple

# Columns that nearly depend on each other magnify the rounding error in a later pivot that should
# be zero. Up to this factor it may still be taken for zero.
_MAGNIFICATION = 256


@result_tuple
class QRResult(NamedTuple, Generic[D]):
    """The factors of A = Q R: Q (..., m, k) with orthonormal columns, and R (..., k, n)."""

    Q: D
    R: D


def _doubtful(A: Dual) -> float:
    """The size of pivot that may be rounding error, in a matrix with entries near 1."""
    return min(_MAGNIFICATION * rounding(A), default_rtol(A.dtype))


def _is_infinitesimal(A: Dual, x: Dual, growth: Array) -> Array:
    """Whether to neglect the standard part of x, which is what remains of a column of A.

    ``growth`` is the size of Q's dual part so far, which would magnify the neglect. If the dual
    part of x is as small as its standard part, then dividing by that does no harm.
    """
    standard, dual = part_norms(x)
    cost = NEGLECT_ADVANTAGE * standard
    cheaper = cost * standard * growth <= jnp.finfo(A.dtype).eps * dual
    return (standard <= _doubtful(A)) & (cost <= dual) & cheaper


def _library_qr(ring: Ring, a: Array, complete: bool) -> tuple[Array, Array, Array]:
    """Q and R of a plain matrix with R's diagonal not negative, and how far they are from it."""
    mode = "complete" if complete else "reduced"
    q, r = one_by_one(partial(jnp.linalg.qr, mode=mode))(interleaved(ring, a))
    error = jnp.zeros((), a.real.dtype)
    if ring.tail:
        q, turns, error = paired(q)
        r = from_interleaved(turns[:, None] * r)
    k = jnp.arange(len(r))
    turn = phases(ring, r[k, jnp.minimum(k, r.shape[1] - 1)])
    return ring.multiply(q, turn[None]), ring.multiply(ring.conjugate(turn)[:, None], r), error


def _change(A: D, factors: QRResult[D], dA: D) -> QRResult[D]:
    """dQ = Q Ω, with the skew-Hermitian Ω that keeps R triangular.

    The last column of a square Q follows from the others but for its phase, which stays as it is
    here. So nothing is divided by the last pivot, which is zero in a balanced graph's Laplacian.
    """
    (Q, R), (m, n), width = factors, A.shape[-2:], factors.Q.shape[-1]
    pivots = min(m - 1, n)
    moved, outside = projected(Q, dA)
    changes = [moved[..., :pivots]]
    if outside is not None:
        changes.append(outside)
    leading = R[..., :pivots, :pivots]
    # A zero pivot must not spoil the columns before it.
    leading = where((offsets(leading.shape) == 0) & R.ring.is_zero(leading.standard), 1, leading)
    quotient = divide_upper(concatenate(changes, -2), leading)
    C = quotient[..., :width, :]
    C = C.map_parts(lambda part: _padded(part, C.ndim - 1, width - pivots))
    offset = offsets(C.shape)
    half = where(offset < 0, C, where(offset == 0, C * 0.5, 0))
    turn = half - half.H
    dQ, dR = Q @ turn, moved - turn @ R
    dQ = dQ if outside is None else dQ + quotient[..., width:, :]
    free = (offsets(dR.shape) == 0) & (jnp.arange(n) == m - 1)
    return QRResult(dQ, where(free, dR, upper(dR)))


def _derivative(A: D, factors: QRResult[D], dA: D) -> QRResult[D]:
    """`_change`, with NaN from the first column of A_s that depends on those before it."""
    (Q, R), (dQ, dR), moved = factors, _change(A, factors, dA), Moved.of(dA)
    k = min(A.shape[-2:])
    pivots = R.ring.magnitude(diagonal(R).standard)
    dependent = pivots <= unresolved(A) * part_norms(A[..., :k], -2)[0]
    first = jnp.where(dependent, jnp.arange(k), Q.shape[-1]).min(-1, keepdims=True)
    jumps = jnp.arange(Q.shape[-1]) >= first
    reach = jumps[..., None] & (offsets(R.shape) >= 0)
    seen = jnp.matmul(squares(Q), reach.astype(pivots.dtype), precision=HIGHEST) > 0
    dQ = with_unseen_entries(Q, dQ, dA, ~jumps, reach.any(-2), seen[..., None])
    dQ = with_free_columns(Q, dQ, k, moved)
    return QRResult(
        with_nan(dQ, jumps[..., None, :], moved.either, moved.either),
        with_nan(dR, reach, moved.either, moved.either),
    )


def _padded(x: Array, axis: int, count: int) -> Array:
    return jnp.pad(x, [(0, count * (i == axis)) for i in range(x.ndim)])


def _reflected(vector: D, factor: D, M: D) -> D:
    return M - vector[:, None] @ (factor * vector.conj()[None] @ M)


def _by_reflections(A: D, width: int) -> QRResult[D]:
    """Householder's method in dual arithmetic, which needs no pivot to be invertible."""
    (m, n), kind, rows = A.shape, type(A), jnp.arange(A.shape[0])

    def clear(state: tuple[D, Array], k: Array) -> tuple[tuple[D, Array], tuple[D, D, Array]]:
        M, growth = state
        x = where(rows >= k, M[:, k], 0)
        infinitesimal = _is_infinitesimal(A, x, growth)
        x = where(infinitesimal, kind(x.dual), x)
        size = part_norms(x)[0]
        x = x.map_parts(lambda part: part / jnp.where(size == 0, 1, size))
        step, slope = jax.jvp(partial(reflection, A.ring, k=k), (x.standard,), (x.dual,))
        vector, factor = kind(step.vector, slope.vector), kind(step.factor, slope.factor)
        image = DualNumber(step.image, slope.image)
        pivot = where(infinitesimal, DualNumber(0, step.image), image) * size
        cleared = (rows[:, None] >= k) & (jnp.arange(n) == k)
        column = convert(where(rows[:, None] == k, pivot, 0), kind)
        M = where(cleared, column, _reflected(vector, factor, M))
        return (M, jnp.maximum(growth, jnp.abs(vector.dual).max())), (vector, factor, step.image)

    end, steps = lax.scan(clear, (A, jnp.ones_like(A.real.standard[0, 0])), jnp.arange(min(m, n)))
    R, (vectors, factors, images) = end[0], steps
    signs = jnp.ones(width, images.dtype).at[: len(images)].set(jnp.where(images < 0, -1, 1))
    start = eye(m, width, dtype=A.dtype, kind=kind) * signs
    Q, _ = lax.scan(
        lambda Q, step: (_reflected(*step, Q), None), start, (vectors, factors.conj()), reverse=True
    )
    return QRResult(Q, upper(R[:width] * signs[:, None]))


def _factors(complete: bool, A: D) -> QRResult[D]:
    """The factors of one matrix, but for the phase of the last column of a square Q."""
    units = Units.of(A)
    A, (m, n), kind = units.removed(A), A.shape, type(A)
    width = m if complete else min(m, n)
    if A.ring.tail and width > n:  # LAPACK's further columns would not be quaternions
        Q, R = _by_reflections(A, width)
    else:
        q, r, error = _library_qr(A.ring, A.standard, complete)
        plain = QRResult(kind(q), upper(kind(r)))
        dQ, dR = _change(A, plain, kind(A.dual))
        Q, R = A.from_parts(q, dQ.standard), A.from_parts(plain.R.standard, dR.standard)
        pivots = jnp.diagonal(R.real.standard)[: m - 1]
        unsound = jnp.any(pivots <= _doubtful(A)) | ~(error <= rounding(A))
        Q, R = replaced(unsound, lambda: _by_reflections(A, width), QRResult(Q, R))
    if n >= m:
        last = R[m - 1, m - 1]
        standard = jnp.where(
            _is_infinitesimal(A, last, jnp.maximum(1, jnp.abs(Q.dual).max())), 0, last.standard
        )
        R = R.at[m - 1, m - 1].set(kind(standard, last.dual))
    return QRResult(units.restored(Q, 0), units.restored(R, 1))


_REDUCED, _COMPLETE = (
    with_derivative(each_matrix(partial(_factors, complete)), _derivative)
    for complete in (False, True)
)


def _with_last_phase(factors: QRResult[D]) -> QRResult[D]:
    """The factors with the last pivot turned to its magnitude."""
    Q, R = factors
    k = R.shape[-2] - 1
    pivot = R[..., k, k]
    turn = where(pivot == 0, 1, normalize(pivot))[..., None]
    # This adds 0, but keeps the NaN in the derivative of a pivot that vanishes.
    kink = where(pivot.ring.is_zero(pivot.standard), pivot - lax.stop_gradient(pivot), 0)
    row = (turn.conj() * R[..., k, :]).at[..., k].set(abs(pivot) + kink)
    return QRResult(Q.at[..., k].multiply(turn), R.at[..., k, :].set(row))


@partial(jax.jit, static_argnums=1)
@lenient
def _qr(A: D, complete: bool) -> QRResult[D]:
    if A.shape[-2] > A.shape[-1]:
        return on_any_mesh(_COMPLETE if complete else _REDUCED)(A)
    return on_any_mesh(lambda A: _with_last_phase(_REDUCED(A)))(A)


@overload
def qr(A: D, mode: Literal["reduced", "complete"] = "reduced") -> QRResult[D]: ...
@overload
def qr(A: D, mode: Literal["r"]) -> D: ...
def qr(A: D, mode: str = "reduced") -> QRResult[D] | D:
    """A = Q R, with orthonormal columns in Q and an upper triangular R, in both parts.

    R's diagonal holds positive dual numbers. Where a column of the standard part depends on those
    before it, the entry is infinitesimal or zero, and derivatives are NaN from that column on.

    Args:
        A: Dual matrices (..., m, n).
        mode: "reduced", "complete" for a square Q, or "r" for R alone.

    Returns:
        A named tuple of Q (..., m, k) and R (..., k, n), where k is min(m, n), or m if ``mode`` is
        "complete".

    >>> import dqjax as dq
    >>> dq.linalg.qr(dq.DualNumber([[3], [4]], [[5], [0]])).R
    DualNumber([[5 + 3ε]])
    """
    if mode not in ("reduced", "complete", "r"):
        raise ValueError(f"mode must be 'reduced', 'complete' or 'r', got {mode!r}")
    factors = _qr(as_matrix(A), mode == "complete")
    return factors.R if mode == "r" else factors
