"""What a solver may ask of a matrix."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import eye
from dqjax.algebra.dual import Dual, as_dual, convert
from dqjax.algebra.rings import Ring
from dqjax.runtime.batches import over_batch
from dqjax.runtime.memory import require_memory


def require_dense(n: int, kind: type[Dual], dtype: Any, count: int = 1) -> None:
    """Raise MemoryError if ``count`` dense matrices of order n cannot be stored."""
    entry = 2 * 2**kind.ring.rank * jnp.finfo(dtype).dtype.itemsize
    require_memory(count * entry * n**2, f"a dense matrix of order {n}")


class LinearMap(abc.ABC):
    """A square matrix over one of the dual types, known by its product. Subclasses are pytrees.

    The methods other than ``@`` and `todense` are for one matrix, without batch axes.
    """

    __array_ufunc__ = None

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
    def apply(self, v: Any) -> Any:
        """A v, for a vector (n,) of this kind and dtype."""

    @abc.abstractmethod
    def converted(self, kind: type[Dual], dtype: Any) -> LinearMap:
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

    def apply_columns(self, vectors: Any) -> Any:
        """A V, for V of shape (n, k)."""
        return jax.vmap(self.apply, 1, 1)(vectors)

    def apply_standard(self, x: Array) -> Array:
        """A_s x. The compiler drops the work on the dual part."""
        return self.apply(self.kind.from_parts(x, jnp.zeros_like(x))).standard

    def apply_dual(self, x: Array) -> Array:
        """A_d x."""
        return self.apply(self.kind.from_parts(x, jnp.zeros_like(x))).dual

    def standard_adjoint(self, like: Array) -> Callable[[Array], Array]:
        """x -> A_s* x, which is the transpose of the product as a map of real components."""
        ring = self.ring
        _, transposed = jax.vjp(
            lambda c: ring.components(self.apply_standard(ring.from_components(c))),
            ring.components(like),
        )
        return lambda x: ring.from_components(transposed(ring.components(x))[0])

    def todense(self) -> Any:
        """The matrix as a dense dual array; MemoryError if it cannot fit."""
        require_dense(self.n, self.kind, self.dtype, 3)
        return self @ eye(self.n, dtype=self.dtype, kind=self.kind)

    def __matmul__(self, v: Any) -> Any:
        v, n = as_dual(v), self.n
        if v.ndim == 0 or v.shape[-min(v.ndim, 2)] != n:
            raise ValueError(f"A @ v needs v of shape ({n},) or (..., {n}, k), got {v.shape}")
        A, v = matched(self, v)
        return _product(A, v)


def matched(A: LinearMap, v: Dual) -> tuple[LinearMap, Dual]:
    """A matrix and vectors in their common type and precision."""
    kind = A.kind if A.ring.rank >= v.ring.rank else type(v)
    real = jnp.finfo(jnp.result_type(A.dtype, v.standard)).dtype
    same = kind is A.kind and real == A.real_dtype
    return A if same else A.converted(kind, real), convert(v, kind).astype(real)


@jax.jit
def _product(A: LinearMap, v: Dual) -> Any:
    def one(A: LinearMap, x: Dual) -> Any:
        return A.apply(x) if x.ndim == 1 else A.apply_columns(x)

    ndim = min(v.ndim, 2) + len(v.ring.tail)
    return over_batch(one, (A, v), [*A.core_ndims(), ndim, ndim])
