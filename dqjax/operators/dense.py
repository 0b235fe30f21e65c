"""Dense matrices, and the product that the power method spends its time in."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.adjoint import adjoint_vector, complex_adjoint, from_adjoint_vector
from dqjax.algebra.dual import Dual, DualComplex, DualNumber, as_dual, convert
from dqjax.algebra.matrices import check_square
from dqjax.algebra.quaternion import right_matrix
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.direct import direct
from dqjax.runtime.namespace import HIGHEST
from dqjax.runtime.records import pytree

# Up to this order, columns that the product with A_d does not need cost less than new blocks.
SHARED_BLOCKS = 16


@pytree()
@dataclass(frozen=True, eq=False)
class Dense(LinearMap):
    """A dual array (..., n, n) as an operator."""

    matrix: Dual
    stored = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def kind(self) -> type[Dual]:
        return type(self.matrix)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def converted(self, kind: type[Dual], dtype: DTypeLike) -> Dense:
        return Dense(convert(self.matrix, kind).astype(dtype))

    def core_ndims(self) -> list[int]:
        return [2 + len(self.ring.tail)] * 2

    def todense(self) -> Dual:
        return self.matrix

    # A quaternion matrix, read in place as (n, 4n), times the right-multiplication blocks
    # (4n, 4) of a vector, is their product. So each part of A is read once, by a real GEMM.

    def _blocks(self, *vectors: Array) -> Array:
        if self.ring.tail:
            return right_matrix(*vectors).reshape(4 * self.n, -1)
        return jnp.stack(vectors, axis=1)

    def _times(self, part: Array, blocks: Array) -> Array:
        return jnp.matmul(part.reshape(self.n, -1), blocks, precision=HIGHEST)

    def apply(self, v: Dual) -> Dual:
        blocks = self._blocks(v.standard, v.dual)
        first, second = jnp.split(self._times(self.matrix.standard, blocks), 2, axis=1)
        blocks = blocks if self.n <= SHARED_BLOCKS else self._blocks(v.standard)
        y = v.from_parts(first, second + self._times(self.matrix.dual, blocks)[:, : first.shape[1]])
        return y.map_parts(lambda part: part.reshape(v.standard.shape))

    def apply_columns(self, vectors: Dual) -> Dual:
        if 4 * vectors.shape[1] < self.n or not self.ring.tail:
            return super().apply_columns(vectors)
        # The blocks of so many columns would be larger than the complex adjoint of A.
        return from_adjoint_vector(adjoint_vector(vectors.T) @ complex_adjoint(self.matrix).T).T

    def apply_standard(self, x: Array) -> Array:
        return self._times(self.matrix.standard, self._blocks(x)).reshape(x.shape)

    def apply_dual(self, x: Array) -> Array:
        return self._times(self.matrix.dual, self._blocks(x)).reshape(x.shape)

    def adjoint(self) -> Dense:
        # A product with the transpose in place is nearly three times slower than with a copy.
        return Dense(self.matrix.H)


MatrixLike = LinearMap | Dual | Array | np.ndarray


def complexified(A: LinearMap) -> LinearMap:
    """A, with real entries made complex so that it can have complex eigenvectors."""
    return _converted(A, DualComplex, A.real_dtype) if A.kind is DualNumber else A


def as_operator(A: MatrixLike) -> LinearMap:
    """A solver's argument as an operator, or an error that says what is wrong with it."""
    if not isinstance(A, LinearMap):
        if not isinstance(A, (Dual, jax.Array, np.ndarray)):
            raise TypeError(
                "A must be a DualQuaternion, DualComplex, DualNumber, SparseMatrix or Operator, "
                f"got {type(A).__name__}"
            )
        A = Dense(A if isinstance(A, Dual) else _as_dual(A))
    if check_square(A) == 0:
        raise ValueError(f"A must have at least one row, got shape {A.shape}")
    # Half precision has too few digits to iterate in.
    return _converted(A, A.kind, np.float32) if A.real_dtype.itemsize < 4 else A


def _converted(A: LinearMap, kind: type[Dual], dtype: DTypeLike) -> LinearMap:
    return _stored_as(A, kind, dtype) if A.stored else A.converted(kind, dtype)


_stored_as = direct(1, 2)(lambda A, kind, dtype: A.converted(kind, dtype))
_as_dual = direct()(as_dual)
