"""NaN for the derivatives of a factorisation that do not exist."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import where
from dqjax.algebra.derivatives import inspected, movement, nan_where, undefined
from dqjax.algebra.dual import D, Dual, DualNumber
from dqjax.algebra.factorizations.ranks import squares
from dqjax.algebra.factorizations.scales import rounding, unresolved
from dqjax.algebra.norms import part_norms
from dqjax.algebra.rings import Ring
from dqjax.algebra.similarity import default_rtol


class Moved(NamedTuple):
    """Whether a tangent moves each part of a matrix, as `movement` gives it."""

    standard: Array
    dual: Array

    @classmethod
    def of(cls, dA: Dual) -> Moved:
        axes = tuple(range(dA.ndim - 2, dA.standard.ndim))
        return cls(*(movement(part, axes) for part in dA.parts))

    @property
    def either(self) -> Array:
        return self.standard + self.dual


def _against(moved: Array, part: Array) -> Array:
    return moved.reshape(moved.shape + (1,) * (part.ndim - moved.ndim))


def with_nan(dY: D, flags: Array, standard: Array, dual: Array) -> D:
    """The tangent, with NaN in each part of the flagged entries if that part's cause has moved.

    The causes have the leading axes of ``dY``.
    """
    flags = dY.ring.spread(flags)
    return dY.from_parts(
        *(
            part + undefined(flags, _against(moved, part), part)
            for part, moved in zip(dY.parts, (standard, dual), strict=True)
        )
    )


def _is_not_hermitian(ring: Ring, x: Array) -> Array:
    axes = tuple(range(-2 - len(ring.tail), 0))
    gap = jnp.abs(x - ring.conjugate(x.swapaxes(*axes[:2])))
    return (gap > default_rtol(x.dtype) * jnp.abs(x).max(axes, keepdims=True)).astype(x.dtype)


def with_free_columns(Q: D, dQ: D, n: int, moved: Moved) -> D:
    """The tangent of a unitary Q, of whose columns from n on only the span has a derivative.

    In reverse mode, a loss that no rotation of those columns changes keeps its gradient.
    """
    count = Q.shape[-1] - n
    if count <= (Q.ring.rank == 0):  # one real column cannot turn
        return dQ
    like = Q[..., :count, :count].standard
    cause, needed = _against(moved.either, like), partial(_is_not_hermitian, Q.ring)
    turn = Q.from_parts(*(undefined(True, cause, like, needed) for _ in Q.parts))
    return dQ.at[..., n:].add(Q[..., n:] @ turn)


def with_unseen_entries(Q: D, dQ: D, dA: D, smooth: Array, columns: Array, seen: Array) -> D:
    """The tangent of the left factor of A, for a loss that multiplies the factors together again.

    A column of Q that jumps is then multiplied by 0, and no cotangent shows that the loss needs
    it. That hides the entries of A in the flagged ``columns`` whose rows reach outside the
    ``smooth`` columns of Q, but for the real components that are ``seen`` by a cotangent of the
    other factors. In reverse mode any use of Q gives those entries NaN.
    """
    inside = jnp.sum(jnp.where(smooth[..., None, :], squares(Q), 0), -1, keepdims=True)
    unseen = ((inside < 1 - unresolved(dA)) & columns[..., None, :])[..., None] & ~seen
    standard, dual = (
        (x * nan_where(unseen, x)).sum((-3, -2, -1)) for x in map(dA.ring.components, dA.parts)
    )
    mark = inspected(standard + dual, jnp.zeros_like, jnp.ones_like)
    return dQ.map_parts(lambda part: part + _against(mark, part))


def _unlike(weights: Array) -> Array:
    """For a loss's derivative in value i at [i, j]: whether that in value j is another."""
    size = jnp.abs(weights) + jnp.abs(weights.mT)
    return (jnp.abs(weights - weights.mT) > default_rtol(size.dtype) * size).astype(size.dtype)


def with_svd_kinks(
    A: D, factors: tuple[D, DualNumber, D], dA: D, change: tuple[D, DualNumber, D], floor: Array
) -> tuple[D, DualNumber, D]:
    """The change, with NaN where tied or zero singular values leave no derivative.

    Dual parts up to ``floor`` apart are tied. Of tied values only the sum is smooth, and their
    vectors jump. At a zero value, which has a kink, the left vector jumps.
    """
    (U, s, Vh), (dU, ds, dVh), moved, n = factors, change, Moved.of(dA), A.shape[-1]
    gap = s[..., None] - s[..., None, :]
    tied = jnp.abs(gap.standard) <= unresolved(A) * s.standard[..., :1, None]
    tied &= ~jnp.eye(n, dtype=bool)
    tied_twice = tied & (jnp.abs(gap.dual) <= floor[..., None])
    zero = s.standard == 0
    zero_twice = zero & (s.dual <= floor)

    def vectors(dX: D, once: Array, twice: Array) -> D:
        """Where dual parts tell tied values apart, they turn the standard vectors smoothly."""
        standard = moved.standard[..., None, None] + jnp.where(
            twice, moved.dual[..., None, None], 0
        )
        return with_nan(dX, once, standard, moved.either)

    def left(ties: Array, zeros: Array) -> Array:
        return jnp.concatenate([ties.any(-1) | zeros, *[zero[..., -1:]] * (U.shape[-1] - n)], -1)

    null = jnp.where(zero[..., None], squares(Vh), 0)
    seen = A.ring.components((where(zero[..., None, :], U[..., :n], 0) @ Vh).standard) != 0
    dU = with_unseen_entries(U[..., :n], dU, dA, ~zero, null.sum(-2) > unresolved(A), seen)
    dU = with_free_columns(U, dU, n, moved)
    dU = vectors(dU, left(tied, zero)[..., None, :], left(tied_twice, zero_twice)[..., None, :])
    dVh = vectors(dVh, tied.any(-1)[..., None], tied_twice.any(-1)[..., None])

    def among(pairs: Array, cause: Array) -> Array:
        pairs &= ~(zero[..., None] | zero[..., None, :])
        return undefined(pairs, cause[..., None, None], gap.standard, _unlike).sum(-1)

    splitting = (
        among(tied, moved.standard),
        among(tied, moved.standard) + among(tied_twice, moved.dual),
    )
    ds += DualNumber.from_parts(*splitting)
    # The zeros that rows and columns of zeros account for stay zero for as long as those do.
    rows, columns = ((A != 0).any(axis, keepdims=True) for axis in (-1, -2))
    padded = jnp.arange(n) >= jnp.minimum(rows.sum(-2), columns.sum(-1))
    filled = Moved.of(where(rows & columns, 0, dA)).either
    ds = with_nan(ds, padded, filled, filled)
    dual = moved.standard[..., None] + jnp.where(
        zero_twice | tied_twice.any(-1), moved.dual[..., None], 0
    )
    return dU, with_nan(ds, zero & ~padded, moved.standard, dual), dVh


def _nan_if_larger(x: Array) -> Array:
    """For x (..., 5, size): whether row 0 exceeds row 2, or row 1 the sum of rows 3 and 4."""
    standard, dual, *allowed = jnp.unstack(jnp.abs(x).max(-1), axis=-1)
    larger = (standard > allowed[0]) | (dual > allowed[1] + allowed[2])
    return nan_where(larger[..., None, None], x)


def with_rank_jumps(A: D, X: D, dA: D, dX: D, null_block: D) -> D:
    """The tangent of X = pinv(A), or NaN if the null block of dA would raise the rank.

    Reverse mode sees no direction, and gives the gradient among matrices of the same rank.
    """
    (size, dual_size), inverse_size = part_norms(A, (-2, -1)), part_norms(X, (-2, -1))[0]
    slack = default_rtol(A.dtype) + rounding(A) * size * inverse_size
    deficient = (X * A.mT).real.standard.sum((-2, -1)) < min(A.shape[-2:]) - 0.5
    rows = [
        *(jnp.where(_against(deficient, part), part, 0) for part in null_block.parts),
        *(part * _against(slack, part) for part in dA.parts),
        dA.standard * _against(slack * dual_size * inverse_size, dA.standard),
    ]
    rows = [x.reshape(*A.shape[:-2], math.prod(x.shape[A.ndim - 2 :])) for x in rows]
    marks = inspected(jnp.stack(rows, -2), _nan_if_larger, None)[..., 0, 0]
    return dX.map_parts(lambda part: part + _against(marks, part))
