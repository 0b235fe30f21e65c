"""A matrix as the methods see it: products with rows, in the units of a rule.

It is `Stored`, as dense or sparse adjoints, or else `Mapped`, and known by its products alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.algebra.quaternion import SIGN
from dqjax.algebra.rings import Ring
from dqjax.operators.entries import Listed
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import complex_of, fori_loop, matmul_in_pieces, matvec, xp
from dqjax.runtime.namespace import is_hosted
from dqjax.solvers.rules.rows import (
    Parts,
    from_rows,
    partner,
    projector,
    to_adjoint,
    to_rows,
    width,
)

# Up to this order a product with a row is one kernel, and no slower than the four around a GEMM.
_FUSED = 12
Sparse = Any  # a scipy.sparse.csr_array. SciPy ships no types, and is imported only when needed


@jax.tree_util.register_static
@dataclass(frozen=True)
class Entries:
    """What the entries of a matrix are."""

    kind: type[Dual]

    @property
    def ring(self) -> Ring:
        return self.kind.ring


class Stored(NamedTuple):
    """The complex adjoints of both parts. On the host they may be sparse, or have a batch axis.

    For squaring, JAX holds quaternions *planar*, as (n, 4, n): each row has its four components in
    turn, so that a product is a real one. That layout takes one row at a time.
    """

    entries: Entries
    parts: Parts

    @classmethod
    def of(cls, matrix: Dual, for_squaring: bool = False) -> Stored:
        planar = for_squaring and matrix.ring.tail and not is_hosted()
        layout = (lambda x: x.mT) if planar else partial(to_adjoint, matrix.ring)
        return cls(Entries(type(matrix)), Parts(matrix.standard, matrix.dual).map(layout))

    @property
    def planar(self) -> bool:
        return bool(self.ring.tail) and self.parts.standard.dtype.kind != "c"

    @property
    def kind(self) -> type[Dual]:
        return self.entries.kind

    @property
    def ring(self) -> Ring:
        return self.kind.ring

    @property
    def n(self) -> int:
        return self.parts.standard.shape[-1] // (1 if self.planar else width(self.ring))

    def over(self, unit_s: Array, unit_d: Array) -> Stored:
        return Stored(self.entries, Parts(*map(_over, self.parts, (unit_s, unit_d))))

    def map(self, function: Callable[[Any], Any]) -> Stored:
        """With the function applied to each adjoint, which on the host need not be a JAX array."""
        return self._replace(parts=self.parts.map(function))

    def adjoint(self) -> Stored:
        return self.map(lambda x: x.conj().T)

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
        if hasattr(matrix, "nnz"):
            return (matrix @ z.T).T
        if matrix.ndim > 2:
            return row_product(self.ring, matrix, z)
        return matmul_in_pieces(matrix, z.T).T


def _over(part: Any, unit: Array) -> Any:
    if not hasattr(part, "nnz"):
        return part * (1 / unit)[..., None, None]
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
        y = self.apply(self.kind.from_parts(*v.map(partial(from_rows, self.ring))))
        return Parts(y.standard, y.dual).map(partial(to_rows, self.ring))

    def apply(self, v: Dual) -> Dual:
        """`both`, for a dual vector in place of rows."""
        y = self.A.apply(v.from_parts(v.standard, v.dual * (self.unit_d / self.unit_s)))
        return y.from_parts(y.standard * (1 / self.unit_s), y.dual * (1 / self.unit_d))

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


def row_product(ring: Ring, M: Array, z: Array) -> Array:
    """The product with a row, of a matrix that is stored for squaring."""
    if is_hosted():
        return matvec(M, z)
    if not ring.tail:
        return matmul_in_pieces(M, z)
    if len(M) > _FUSED:
        return to_rows(ring, planar_product(M, from_rows(ring, z)[..., None])[..., 0])
    a, b = complex_of(M[:, :1], M[:, 1:2]), complex_of(M[:, 2:3], M[:, 3:])
    first = np.array([[True], [False]])
    terms = xp.where(first, a, -b.conj()) * z[::2] + xp.where(first, b, a.conj()) * z[1::2]
    return terms.sum(-1).ravel()


def planar_product(a: Array, b: Array) -> Array:
    """Units p and q multiply to ± the unit p xor q, and an xor reverses axes of length 2."""
    (m, _, n), k = a.shape, b.shape[2]
    terms = matmul_in_pieces(a.reshape(4 * m, n), b.reshape(n, 4 * k)).reshape(m, 4, 2, 2, k)
    signs = SIGN.astype(a.dtype).reshape(4, 2, 2, 1)
    signed = [signs[p] * terms[:, p, :: 1 - (p & 2), :: 1 - 2 * (p & 1)] for p in range(4)]
    return (signed[0] + signed[1] + signed[2] + signed[3]).reshape(m, 4, k)


def shifted(matrix: Array, value: Array) -> Array:
    return matrix - xp.expand_dims(value, (-2, -1)) * xp.eye(matrix.shape[-1], dtype=matrix.dtype)


def deflated(ring: Ring, matrix: Array, v: Array, t: Array) -> Array:
    """A_s - t + v v*, which is regular if t is a simple eigenvalue and v its unit vector."""
    return shifted(matrix, t) + projector(ring, v)


def sparse_adjoint(n: int, entries: Listed) -> Stored:
    from scipy.sparse import csr_array

    row, column, data = entries
    step, count = width(data.ring), np.bincount(row, minlength=n)
    starts = np.append(0, np.cumsum(np.repeat(step * count, step))).astype(np.int32)
    # Each row of the adjoint takes its node's entries from the tops of their blocks or the bottoms.
    first = (np.cumsum(count) - count)[:, None] + len(row) * np.arange(step)
    order = np.repeat(first.ravel() - starts[:-1] // step, np.repeat(count, step))
    order += np.arange(len(order))
    places = np.empty((len(order), step), np.int32)
    places[:, 0] = step * column.take(order, mode="wrap")
    places[:, -1] = places[:, 0] + (step - 1)

    def adjoint(part: Any) -> Sparse:
        halves = (
            np.concatenate([part.view(complex), partner(part.view(complex))]) if step == 2 else part
        )
        matrix = csr_array(
            (halves.take(order, 0).ravel(), places.flatten(), starts.copy()), (step * n,) * 2
        )
        matrix.eliminate_zeros()
        return matrix

    return Stored(Entries(type(data)), Parts(data.standard, data.dual).map(adjoint))


def rows_of(nodes: Array, step: int) -> Array:
    """The rows of the adjoint that belong to these nodes."""
    return (step * nodes[:, None] + np.arange(step)).ravel()


def row_of_entries(part: Sparse) -> np.ndarray:
    return np.repeat(np.arange(part.shape[0], dtype=part.indices.dtype), np.diff(part.indptr))


def node_sizes(part: Sparse, step: int) -> Sparse:
    """For each pair of distinct nodes, the magnitude of their entry."""
    from scipy.sparse import csr_array

    row, n = row_of_entries(part), part.shape[0] // step
    top = np.flatnonzero((row % step == 0) & (part.indices // step != row // step))
    starts, data = np.searchsorted(top, part.indptr[::step]), part.data[top]
    sizes = csr_array((data.real**2 + data.imag**2, part.indices[top] // step, starts), (n, n))
    sizes.sum_duplicates()
    sizes.data **= 0.5
    return sizes


def discs(matrix: Stored) -> tuple[Array, Array]:
    """For each node, the centre and radius of Gershgorin's disc. The discs hold the spectrum."""
    standard: Sparse = matrix.parts.standard
    step, centres = width(matrix.ring), standard.diagonal()
    if step == 2:
        first, second = centres[::2], standard.diagonal(1)[::2]
        centres = first.real + 1j * np.hypot(first.imag, np.abs(second))
    return centres, node_sizes(standard, step) @ np.ones(matrix.n)
