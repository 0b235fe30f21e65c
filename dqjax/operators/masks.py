"""The submatrix of the flagged nodes, held at the full order with zeros around it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import Dual, DualNumber, convert
from dqjax.operators.dense import Dense
from dqjax.operators.indices import at_nodes, in_range
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix, with_entries
from dqjax.runtime.backend import xp
from dqjax.runtime.batches.devices import each_member
from dqjax.runtime.direct import direct


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Masked(LinearMap):
    """A on the flagged nodes, and a multiple of the identity on the others."""

    A: LinearMap
    mask: Array
    outside: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.mask.shape[:-1], self.A.n, self.A.n)

    @property
    def kind(self) -> type[Dual]:
        return self.A.kind

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def converted(self, kind: type[Dual], dtype: DTypeLike) -> _Masked:
        return replace(self, A=self.A.converted(kind, dtype))

    def core_ndims(self) -> list[int]:
        return [*self.A.core_ndims(), 1] + [0] * (self.outside is not None)

    def apply(self, v: Dual) -> Dual:
        inside = self.A.apply(where(self.mask, v, 0))
        return where(self.mask, inside, 0 if self.outside is None else v * self.outside)


def masked(A: LinearMap, mask: Array) -> LinearMap:
    """A, with zeros in the rows and columns of the other nodes, whatever they held."""
    return _stored(A, mask) if A.stored else _Masked(A, mask)


@direct()
def _stored(A: LinearMap, mask: Array) -> LinearMap:
    if isinstance(A, Dense):
        return each_member(_dense, (A, mask), [*A.core_ndims(), 1])
    assert isinstance(A, SparseMatrix)

    def kept(row: Array, column: Array, data: Dual) -> Dual:
        """An index out of range has made its entry NaN, which must not be lost."""
        inside = at_nodes(mask, row) & at_nodes(mask, column)
        return where(inside | ~in_range(row, column, A.n), data, 0)

    return with_entries(A, kept)


def _dense(A: Dense, mask: Array) -> Dense:
    return Dense(where(mask[..., None] & mask[..., None, :], A.matrix, 0))


def filled(A: LinearMap, mask: Array, value: Array) -> LinearMap:
    """One `masked` matrix, in which the other nodes have this real eigenvalue in place of 0."""
    diagonal = convert(DualNumber(xp.where(mask, 0, value)), A.kind)
    if isinstance(A, Dense):
        return Dense(A.matrix + where(xp.eye(A.n, dtype=bool), diagonal, 0))
    if isinstance(A, SparseMatrix):
        return A + SparseMatrix(A.n, np.arange(A.n), np.arange(A.n), diagonal)
    return _Masked(A, mask, value)
