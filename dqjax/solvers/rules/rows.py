"""Vectors over any ring as rows of complex numbers, on which the complex adjoint acts.

A quaternion takes two places, its image under the paper's F, and a real or complex entry one.
A scalar is a row of order 1. Leading axes broadcast.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.components import totals
from dqjax.algebra.factorizations.triangles import interleaved
from dqjax.algebra.quaternion import TABLE
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import complex_of, is_hosted, matmul, xp
from dqjax.runtime.namespace import unstack

_SIGNS = np.diag([1, 1, -1, 1])
_PARTNER = np.array([[0, 0, 1, 0], [0, 0, 0, -1], [-1, 0, 0, 0], [0, 1, 0, 0]])
# The multiplication table for the four reals of a row's entry, laid out for `times` and `inner`.
_TABLE = np.einsum("pqc,pp,qq,cc->pqc", TABLE, _SIGNS, _SIGNS, _SIGNS)
_RIGHT = _TABLE.swapaxes(0, 1).reshape(4, 16)
_CONJUGATE_LEFT = (_TABLE.T * [1, -1, -1, -1]).T.reshape(16, 4)
# XLA makes three kernels of a longer sum, but one of several sums that are taken together.
_SHORT = 32


class Parts(NamedTuple):
    """The two parts of dual rows, scalars or matrices."""

    standard: Array
    dual: Array

    def map(self, function: Callable[[Array], Array]) -> Parts:
        return Parts(function(self.standard), function(self.dual))


def width(ring: Ring) -> int:
    """The places that one entry takes."""
    return 2 if ring.tail else 1


def per_node(combine: Callable[[Array, Array], Array], x: Array, step: int) -> Array:
    """The places of each entry, combined. A reduction along so short an axis is slow."""
    return reduce(combine, (x[..., i::step] for i in range(step)))


def rough_abs(z: Array) -> Array:
    """|z| within a factor √2. Compiled, it is far quicker."""
    return xp.abs(z) if is_hosted() else xp.maximum(xp.abs(z.real), xp.abs(z.imag))


def _complex(x: Array) -> np.dtype:
    return np.promote_types(x.dtype, np.complex64)


def _reals(x: Any) -> Array:
    return x.astype(x.dtype, "C", copy=False).view(np.finfo(x.dtype).dtype)


def _mixed(x: Array, mixing: np.ndarray) -> Array:
    """Each few reals times a matrix, which NumPy does far faster than it takes them apart."""
    reals, count = _reals(x), len(mixing)
    return reals.reshape(math.prod(reals.shape) // count, count) @ mixing.astype(reals.dtype)


def _fours(z: Array) -> Array:
    return _reals(z).reshape(*z.shape[:-1], z.shape[-1] // 2, 4)


def to_rows(ring: Ring, x: Array) -> Array:
    """Vectors (..., n) over the ring as rows."""
    if not ring.tail:
        return x
    if is_hosted():
        return _mixed(x, _SIGNS).reshape(*x.shape[:-2], 4 * x.shape[-2]).view(_complex(x))
    pairs = (x * _SIGNS.diagonal().astype(x.dtype)).reshape(*x.shape[:-2], 2 * x.shape[-2], 2)
    return complex_of(pairs[..., 0], pairs[..., 1])


def from_rows(ring: Ring, z: Array) -> Array:
    if not ring.tail:
        return z
    if is_hosted():
        return _mixed(z, _SIGNS).reshape(*z.shape[:-1], z.shape[-1] // 2, 4)
    first, second = z[..., ::2], z[..., 1::2]
    return xp.stack([first.real, first.imag, -second.real, second.imag], -1)


def to_adjoint(ring: Ring, x: Array) -> Array:
    """The paper's J, with its rows and columns in the order of `to_rows`."""
    if not ring.tail:
        return x
    if is_hosted():
        *batch, m, n, _ = x.shape
        adjoint = np.empty((*batch, 2 * m, 2 * n), _complex(x))
        adjoint[..., ::2, :] = _reals(x).reshape(*batch, m, 4 * n).view(adjoint.dtype)
        return completed(ring, adjoint)
    return interleaved(ring, x)


def completed(ring: Ring, adjoint: Any) -> Array:
    """NumPy's adjoint, with each node's second row filled in from its first, in place."""
    if ring.tail:
        top, bottom = adjoint[..., ::2, :], adjoint[..., 1::2, :]
        np.conjugate(top[..., ::2], out=bottom[..., 1::2])
        np.negative(np.conjugate(top[..., 1::2], out=bottom[..., ::2]), out=bottom[..., ::2])
    return adjoint


def partner(z: Array) -> Array:
    """The row that, with a quaternion vector's own, spans its multiples. It is orthogonal to it."""
    if is_hosted():
        return _mixed(z, _PARTNER).view(z.dtype).reshape(*z.shape)
    pairs = z.reshape(*z.shape[:-1], z.shape[-1] // 2, 2)
    return (pairs[..., ::-1].conj() * np.array([-1, 1], z.dtype)).reshape(z.shape)


def spanned(ring: Ring, z: Array) -> Array:
    """The rows (..., width, N) that span the multiples of z over the ring."""
    return xp.stack([z, partner(z)], -2) if ring.tail else z[..., None, :]


def all_spanned(ring: Ring, rows: Array) -> Array:
    """`spanned` for each of the rows, in one matrix: the adjoint whose nodes begin with them."""
    *batch, count, size = rows.shape
    return spanned(ring, rows).reshape(*batch, width(ring) * count, size)


def projector(ring: Ring, z: Array) -> Array:
    """The adjoint of z z*."""
    rows = spanned(ring, z)
    if is_hosted():
        return rows.mT @ rows.conj()
    return reduce(
        add, (row[..., None] * row[..., None, :].conj() for row in unstack(rows, axis=-2))
    )


def combined(ring: Ring, weights: Array, rows: Array) -> Array:
    """For each row of scalars, the sum of the rows times them."""
    return matmul(weights, all_spanned(ring, rows))


def applied(ring: Ring, top: Array, z: Array) -> Array:
    """The product of the adjoint ``all_spanned(top)`` with each of the rows z."""
    return matmul(z, all_spanned(ring, top).T)


def times(ring: Ring, z: Array, scalar: Array) -> Array:
    """z times a scalar, on the right."""
    if is_hosted() and ring.tail:
        y = _fours(z) @ _mixed(scalar, _RIGHT).reshape(*scalar.shape[:-1], 4, 4)
        return y.reshape(*y.shape[:-2], 2 * z.shape[-1]).view(_complex(y))
    product = z * scalar[..., :1]
    return product + partner(z) * scalar[..., 1:] if ring.tail else product


def inner(ring: Ring, z: Array, y: Array) -> Array:
    """The scalar z* y."""
    if is_hosted() and ring.tail:
        sums = xp.swapaxes(_fours(z), -1, -2) @ _fours(y)
        return _mixed(sums, _CONJUGATE_LEFT).reshape(*sums.shape[:-2], 4).view(_complex(sums))
    return overlap(spanned(ring, z), y[..., None, :])


def overlap(z: Array, y: Array) -> Array:
    """The complex number z* y."""
    if is_hosted():
        return xp.vecdot(z, y)
    terms = z.conj() * y
    if z.shape[-1] <= _SHORT or terms.dtype.kind != "c":
        return terms.sum(-1)
    return complex_of(*totals(terms.real, terms.imag))


def conjugate(ring: Ring, scalar: Array) -> Array:
    return xp.where(np.arange(width(ring)) == 0, scalar.conj(), -scalar)


def scalar_of(ring: Ring, number: Array) -> Array:
    """Real or complex numbers as scalars."""
    return xp.where(np.arange(width(ring)) == 0, number[..., None], 0)


def dot(z: Array, y: Array) -> Array:
    """The real part of z* y."""
    if is_hosted():
        return xp.vecdot(z, y).real
    if z.shape[-1] <= _SHORT:
        return (z.real * y.real + z.imag * y.imag).sum(-1)
    return add(*totals(z.real * y.real, z.imag * y.imag))


def length(z: Array) -> Array:
    """The 2-norm of rows whose squares neither overflow nor vanish."""
    return xp.sqrt(dot(z, z))


def safe_length(z: Array) -> Array:
    """The 2-norm of any rows."""
    peak = xp.maximum(xp.abs(z.real), xp.abs(z.imag)).max(-1)
    peak = xp.maximum(peak, np.finfo(peak.dtype).tiny)  # a subnormal one has no finite inverse
    return peak * length(z * (1 / peak)[..., None])


def dual_product(
    product: Callable[[Ring, Array, Array], Array], ring: Ring, a: Parts, b: Parts
) -> Parts:
    """`times` or `inner` of dual operands."""
    dual = product(ring, a.standard, b.dual) + product(ring, a.dual, b.standard)
    return Parts(product(ring, a.standard, b.standard), dual)


def normalised(v: Parts) -> Parts:
    """Dual rows over their dual 2-norms."""
    scale = (1 / length(v.standard))[..., None]
    slope = dot(v.standard, v.dual)[..., None] * scale**2
    return Parts(v.standard * scale, (v.dual - v.standard * slope) * scale)


def complex_form(ring: Ring, scalar: Array) -> tuple[Array, Array]:
    """A complex t similar to the scalar q, and the unit u with q u = u t."""
    if not ring.tail:
        return scalar[..., 0], xp.ones_like(scalar)
    first, second = scalar[..., 0], scalar[..., 1]
    size = xp.hypot(first.imag, xp.abs(second))
    lead = xp.where(size > 0, size + xp.abs(first.imag), 1)
    sign = xp.where(first.imag < 0, -1, 1).astype(size.dtype)
    turn = xp.stack([complex_of(0 * lead, sign + 0 * lead), second / lead], -1)
    return complex_of(first.real, sign * size), turn / length(turn)[..., None]


def project_out(basis: Array, z: Array) -> tuple[Array, Array]:
    """z less its components along orthonormal or zero rows, and those components."""
    if len(basis) == 0:
        return z, z[:0]
    components = matmul(basis, z.conj()).conj()
    return z - matmul(components, basis), components
