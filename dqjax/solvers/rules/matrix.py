"""A matrix as the methods see it: products with rows, in the units of a rule."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import jax
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.algebra.rings import Ring
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import fori_loop, matmul
from dqjax.solvers.rules.rows import Parts, from_rows, to_matrix, to_rows, width


@jax.tree_util.register_static
@dataclass(frozen=True)
class Entries:
    """What the entries of a matrix are."""

    kind: type[Dual]

    @property
    def ring(self) -> Ring:
        return self.kind.ring


class Stored(NamedTuple):
    """The complex adjoints of both parts. On the host they may be SciPy's sparse arrays."""

    entries: Entries
    parts: Parts

    @classmethod
    def of(cls, matrix: Dual) -> Stored:
        parts = Parts(matrix.standard, matrix.dual).map(lambda x: to_matrix(matrix.ring, x))
        return cls(Entries(type(matrix)), parts)

    @property
    def kind(self) -> type[Dual]:
        return self.entries.kind

    @property
    def ring(self) -> Ring:
        return self.kind.ring

    @property
    def n(self) -> int:
        return self.parts.standard.shape[0] // width(self.ring)

    def over(self, unit_s: Array, unit_d: Array) -> Stored:
        return Stored(self.entries, Parts(*map(_over, self.parts, (unit_s, unit_d))))

    def mapped(self, function: Callable[[Any], Any]) -> Stored:
        """With the function applied to each adjoint, which on the host need not be a JAX array."""
        return self._replace(parts=self.parts.map(function))

    def adjoint(self) -> Stored:
        return self.mapped(lambda x: x.conj().T)

    def standard(self, z: Array) -> Array:
        return self._times(self.parts.standard, z)

    def dual(self, z: Array) -> Array:
        return self._times(self.parts.dual, z)

    def both(self, v: Parts) -> Parts:
        return Parts(self.standard(v.standard), self.standard(v.dual) + self.dual(v.standard))

    def iterated(self, z: Array, count: int, factor: Array | None, forcing: Array | None) -> Array:
        """The row after so many steps of z ← (A_s z + forcing) factor, or of z ← A_s z."""

        def step(_: Array, x: Array) -> Array:
            y = self.standard(x)
            return y if factor is None or forcing is None else (y + forcing) * factor

        return fori_loop(0, count, step, z)

    def _times(self, matrix: Array, z: Array) -> Array:
        if z.ndim == 1:
            return matmul(matrix, z)
        if hasattr(matrix, "nnz"):
            return (matrix @ z.T).T
        return matmul(z, matrix.T)


def _over(part: Any, unit: Array) -> Any:
    if not hasattr(part, "nnz"):
        return part * (1 / unit)
    part = copy.copy(part)  # SciPy's own product would copy the pattern, and check it again
    part.data = part.data * (1 / unit)
    return part


class Mapped(NamedTuple):
    """An operator, over the units of its parts."""

    A: LinearMap
    unit_s: Array | float = 1.0
    unit_d: Array | float = 1.0

    @property
    def kind(self) -> type[Dual]:
        return self.A.kind

    @property
    def ring(self) -> Ring:
        return self.A.ring

    @property
    def n(self) -> int:
        return self.A.n

    def over(self, unit_s: Array, unit_d: Array) -> Mapped:
        return Mapped(self.A, unit_s, unit_d)

    def adjoint(self) -> Mapped:
        return self._replace(A=self.A.adjoint())

    def standard(self, z: Array) -> Array:
        return to_rows(
            self.ring, self.A.apply_standard(from_rows(self.ring, z)) * (1 / self.unit_s)
        )

    def dual(self, z: Array) -> Array:
        return to_rows(self.ring, self.A.apply_dual(from_rows(self.ring, z)) * (1 / self.unit_d))

    def both(self, v: Parts) -> Parts:
        if v.standard.ndim > 1:
            return jax.lax.map(self.both, v)
        x = v.map(lambda z: from_rows(self.ring, z))
        y = self.A.apply(self.kind.from_parts(x.standard, x.dual * (self.unit_d / self.unit_s)))
        scaled = Parts(y.standard * (1 / self.unit_s), y.dual * (1 / self.unit_d))
        return scaled.map(lambda x: to_rows(self.ring, x))

    def iterated(self, z: Array, count: int, factor: Array | None, forcing: Array | None) -> Array:
        """As in `Stored`. The steps keep to the layout of A's own products."""
        ring = self.ring

        def step(_: Array, x: Array) -> Array:
            y = self.A.apply_standard(x) * (1 / self.unit_s)
            if factor is None or forcing is None:
                return y
            return ring.multiply(y + from_rows(ring, forcing), ring.embed(factor))

        return to_rows(ring, fori_loop(0, count, step, from_rows(ring, z)))


Matrix = Stored | Mapped


class Products(Protocol):
    """The least that a rule and the certificate need of a matrix."""

    @property
    def kind(self) -> type[Dual]: ...
    @property
    def ring(self) -> Ring: ...
    @property
    def n(self) -> int: ...
    def over(self, unit_s: Array, unit_d: Array) -> Self: ...
    def standard(self, z: Array) -> Array: ...
    def dual(self, z: Array) -> Array: ...
    def both(self, v: Parts) -> Parts: ...
