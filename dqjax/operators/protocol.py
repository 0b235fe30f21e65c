"""What a solver may ask of a matrix."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.arrays import eye
from dqjax.algebra.dual import Dual, as_dual, convert
from dqjax.algebra.rings import Ring
from dqjax.runtime.batches.axes import over_batch
from dqjax.runtime.memory import require_memory
from dqjax.runtime.promotion import lenient


def require_dense(n: int, kind: type[Dual], dtype: DTypeLike, count: int = 1) -> None:
    """Raise MemoryError if ``count`` dense matrices of order n cannot be stored."""
    entry = 2 * 2**kind.ring.rank * jnp.finfo(dtype).dtype.itemsize
    require_memory(count * entry * n**2, f"a dense matrix of order {n}")


class LinearMap(abc.ABC):
    """A square matrix over one of the dual types, known by its product. Subclasses are pytrees.

    The methods other than ``@`` and `todense` are for one matrix, without batch axes.
    """

    __array_ufunc__ = None
    stored: ClassVar[bool] = False  # whether its entries are at hand, and not only its product

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(..., n, n), with any batch axes first."""

    @property
    @abc.abstractmethod
    def kind(self) -> type[Dual]:
        """The type of the entries."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The dtype of each part."""

    @abc.abstractmethod
    def apply(self, v: Dual) -> Dual:
        """A v, for a vector (n,) of this kind and dtype."""

    @abc.abstractmethod
    def converted(self, kind: type[Dual], dtype: DTypeLike) -> LinearMap:
        """The same matrix with entries of a type at least as wide."""

    @abc.abstractmethod
    def core_ndims(self) -> list[int]:
        """For each leaf, the number of trailing axes that are not batch axes."""

    @property
    def n(self) -> int:
        return self.shape[-1]

    @property
    def ring(self) -> Ring:
        return self.kind.ring

    @property
    def real_dtype(self) -> np.dtype:
        return jnp.finfo(self.dtype).dtype

    def apply_columns(self, vectors: Dual) -> Dual:
        """A V, for V of shape (n, k)."""
        return jax.vmap(self.apply, 1, 1)(vectors)

    def apply_standard(self, x: Array) -> Array:
        """A_s x. The compiler drops the work on the dual part."""
        return self.apply(self.kind.from_parts(x, jnp.zeros_like(x))).standard

    def apply_dual(self, x: Array) -> Array:
        """A_d x."""
        return self.apply(self.kind.from_parts(x, jnp.zeros_like(x))).dual

    def adjoint(self) -> LinearMap:
        """The conjugate transpose."""
        return Adjoint(self)

    def todense(self) -> Dual:
        """The matrix as a dense dual array; MemoryError if it cannot fit."""
        require_dense(self.n, self.kind, self.dtype, 3)
        return self @ eye(self.n, dtype=self.dtype, kind=self.kind)

    @lenient
    def __matmul__(self, v: Dual | ArrayLike) -> Dual:
        v, n = as_dual(v), self.n
        if v.ndim == 0 or v.shape[-min(v.ndim, 2)] != n:
            raise ValueError(f"A @ v needs v of shape ({n},) or (..., {n}, k), got {v.shape}")
        A, v = matched(self, v)
        return _product(A, v)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Adjoint(LinearMap):
    """The conjugate transpose of any operator: its transpose as a map of real components."""

    A: LinearMap

    @property
    def shape(self) -> tuple[int, ...]:
        return self.A.shape

    @property
    def kind(self) -> type[Dual]:
        return self.A.kind

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def converted(self, kind: type[Dual], dtype: DTypeLike) -> Adjoint:
        return Adjoint(self.A.converted(kind, dtype))

    def core_ndims(self) -> list[int]:
        return self.A.core_ndims()

    def _transposed(self, product: Callable[[Array], Array], x: Array) -> Array:
        ring = self.ring
        _, back = jax.vjp(
            lambda c: ring.components(product(ring.from_components(c))), ring.components(x)
        )
        return ring.from_components(back(ring.components(x))[0])

    def apply_standard(self, x: Array) -> Array:
        return self._transposed(self.A.apply_standard, x)

    def apply_dual(self, x: Array) -> Array:
        return self._transposed(self.A.apply_dual, x)

    def apply(self, v: Dual) -> Dual:
        dual = self.apply_standard(v.dual) + self.apply_dual(v.standard)
        return v.from_parts(self.apply_standard(v.standard), dual)


def matched(A: LinearMap, v: Dual) -> tuple[LinearMap, Dual]:
    """A matrix and vectors in their common type and precision."""
    kind = A.kind if A.ring.rank >= v.ring.rank else type(v)
    real = jnp.finfo(jnp.result_type(A.dtype, v.standard)).dtype
    same = kind is A.kind and real == A.real_dtype
    return A if same else A.converted(kind, real), convert(v, kind).astype(real)


@jax.jit
@lenient
def _product(A: LinearMap, v: Dual) -> Dual:
    def one(A: LinearMap, x: Dual) -> Dual:
        return A.apply(x) if x.ndim == 1 else A.apply_columns(x)

    ndim = min(v.ndim, 2) + len(v.ring.tail)
    return over_batch(one, (A, v), [*A.core_ndims(), ndim, ndim])
