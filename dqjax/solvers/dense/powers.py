"""Products with A and the powers of A_s, in the layout in which each library is quickest.

JAX holds one quaternion matrix as (n, 4, n), where each row has its four components in turn, so
that a product is a real one. NumPy holds the complex adjoints of a batch. A complex matrix is held
as it is.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.algebra.eightfold import from_products, left_sums, right_sums
from dqjax.algebra.quaternion import SIGN
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import (
    complex_of,
    is_hosted,
    matmul,
    matmul_in_pieces,
    matvec,
    power_of_two,
    xp,
)
from dqjax.solvers.rules.matrix import Entries
from dqjax.solvers.rules.rows import (
    Parts,
    completed,
    dot,
    from_rows,
    to_matrix,
    to_rows,
    width,
)

# Up to this order one product with all 16 terms is quicker than the eight that take half the flops.
WIDE_PRODUCT = 32
# Up to this order a product with a row is one kernel, and no slower than the four around a GEMM.
_FUSED = 12
_RANGE = 128  # a squared norm within this power of two can be squared again in float64


class Planes(NamedTuple):
    """Both parts of a matrix in that layout, as a `Matrix` for one row at a time."""

    entries: Entries
    parts: Parts

    @classmethod
    def of(cls, matrix: Dual) -> Planes:
        ring, parts = matrix.ring, Parts(matrix.standard, matrix.dual)
        layout = (lambda x: x.mT) if _is_planar(ring) else partial(to_matrix, ring)
        return cls(Entries(type(matrix)), parts.map(layout))

    @property
    def kind(self) -> type[Dual]:
        return self.entries.kind

    @property
    def ring(self) -> Ring:
        return self.kind.ring

    @property
    def n(self) -> int:
        return self.parts.standard.shape[-1] // (width(self.ring) if is_hosted() else 1)

    def over(self, unit_s: Array, unit_d: Array) -> Planes:
        return Planes(self.entries, Parts(*map(_over, self.parts, (unit_s, unit_d))))

    def standard(self, z: Array) -> Array:
        return act(self.ring, self.parts.standard, z)

    def dual(self, z: Array) -> Array:
        return act(self.ring, self.parts.dual, z)

    def both(self, v: Parts) -> Parts:
        return Parts(self.standard(v.standard), self.standard(v.dual) + self.dual(v.standard))

    def adjoint_of_standard(self) -> Array:
        """The complex adjoint of A_s."""
        standard = self.parts.standard
        return to_matrix(self.ring, standard.mT) if _is_planar(self.ring) else standard


def _is_planar(ring: Ring) -> bool:
    return bool(ring.tail) and not is_hosted()


def _over(M: Array, divisor: Array) -> Array:
    return M * (1 / divisor[..., None, None])


def square(ring: Ring, M: Array) -> Array:
    """M², times a factor that keeps its own square in range."""
    if not is_hosted():
        return _over(_square(ring, M), (M.real**2 + M.imag**2 if ring.rank == 1 else M * M).sum())
    result: Any = np.empty_like(M, order="C")
    rows = np.s_[..., :: width(ring), :]
    np.matmul(M[rows], M, out=result[rows])
    entries = completed(ring, result).reshape(*M.shape[:-2], -1)
    if (np.abs(np.log2(size := dot(entries, entries))) > _RANGE).any():
        result.view(float)[...] *= 1 / power_of_two(xp.sqrt(size))[..., None, None]
    return result


def _square(ring: Ring, M: Array) -> Array:
    if not ring.tail:
        return matmul(M, M)
    if len(M) <= WIDE_PRODUCT:
        return _product(M, M)
    parts = [M[:, p] for p in range(4)]
    products = matmul(xp.stack(left_sums(*parts)), xp.stack(right_sums(*parts)))
    return xp.stack(from_products(products), 1)


def act(ring: Ring, M: Array, z: Array) -> Array:
    """The product of M with a row."""
    if is_hosted():
        return matvec(M, z)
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
