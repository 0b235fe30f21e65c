"""Products with A and the powers of A_s, in a layout that makes each one real matrix product.

A quaternion matrix is held as (n, 4, n): each row has its four components in turn. A complex matrix
is held as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.algebra.eightfold import from_products, left_sums, right_sums
from dqjax.algebra.quaternion import SIGN
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import complex_of, matmul, matmul_in_pieces, xp
from dqjax.solvers.rules.matrix import Entries
from dqjax.solvers.rules.rows import Parts, from_rows, to_matrix, to_rows

# Up to this order one product with all 16 terms is quicker than the eight that take half the flops.
WIDE_PRODUCT = 32
# Up to this order a product with a row is one kernel, and no slower than the four around a GEMM.
_FUSED = 12


class Planes(NamedTuple):
    """Both parts of a matrix in that layout, as a `Matrix` for one row at a time."""

    entries: Entries
    parts: Parts

    @classmethod
    def of(cls, matrix: Dual) -> Planes:
        parts = Parts(matrix.standard, matrix.dual)
        return cls(Entries(type(matrix)), parts.map(lambda x: x.mT) if matrix.ring.tail else parts)

    @property
    def kind(self) -> type[Dual]:
        return self.entries.kind

    @property
    def ring(self) -> Ring:
        return self.kind.ring

    @property
    def n(self) -> int:
        return len(self.parts.standard)

    def over(self, unit_s: Array, unit_d: Array) -> Planes:
        standard, dual = self.parts
        return Planes(self.entries, Parts(standard * (1 / unit_s), dual * (1 / unit_d)))

    def standard(self, z: Array) -> Array:
        return act(self.ring, self.parts.standard, z)

    def dual(self, z: Array) -> Array:
        return act(self.ring, self.parts.dual, z)

    def both(self, v: Parts) -> Parts:
        return Parts(self.standard(v.standard), self.standard(v.dual) + self.dual(v.standard))

    def adjoint_of_standard(self) -> Array:
        """The complex adjoint of A_s."""
        standard = self.parts.standard
        return to_matrix(self.ring, standard.mT if self.ring.tail else standard)


def squared_norm(x: Array) -> Array:
    return (x.real**2 + x.imag**2 if x.dtype.kind == "c" else x * x).sum()


def square(ring: Ring, M: Array) -> Array:
    if not ring.tail:
        return matmul(M, M)
    if len(M) <= WIDE_PRODUCT:
        return _product(M, M)
    parts = [M[:, p] for p in range(4)]
    products = matmul(xp.stack(left_sums(*parts)), xp.stack(right_sums(*parts)))
    return xp.stack(from_products(products), 1)


def act(ring: Ring, M: Array, z: Array) -> Array:
    """The product of M with a row."""
    if not ring.tail:
        return matmul_in_pieces(M, z)
    if len(M) > _FUSED:
        return to_rows(ring, _product(M, from_rows(ring, z)[..., None])[..., 0])
    a, b = complex_of(M[:, :1], M[:, 1:2]), complex_of(M[:, 2:3], M[:, 3:])
    first = np.array([[True], [False]])
    terms = xp.where(first, a, -b.conj()) * z[::2] + xp.where(first, b, a.conj()) * z[1::2]
    return terms.sum(-1).ravel()


def _product(a: Array, b: Array) -> Array:
    """Units p and q multiply to ± the unit p xor q, and an xor reverses axes of length 2."""
    (m, _, n), k = a.shape, b.shape[2]
    terms = matmul_in_pieces(a.reshape(4 * m, n), b.reshape(n, 4 * k)).reshape(m, 4, 2, 2, k)
    signs = SIGN.astype(a.dtype).reshape(4, 2, 2, 1)
    signed = [signs[p] * terms[:, p, :: 1 - (p & 2), :: 1 - 2 * (p & 1)] for p in range(4)]
    return (signed[0] + signed[1] + signed[2] + signed[3]).reshape(m, 4, k)
