"""Quaternions as plain real arrays of shape (..., 4), in the order w x y z."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.runtime.backend import xp
from dqjax.runtime.namespace import HIGHEST, unstack

# The multiplication table: (a b)[c] = sum over p of SIGN[p, c] a[p] b[INDEX[p, c]].
INDEX = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
SIGN = np.array([[1, 1, 1, 1], [-1, 1, -1, 1], [-1, 1, 1, -1], [-1, -1, 1, 1]], np.int8)

# The same table as structure constants: (a b)[c] = sum over p, q of a[p] b[q] TABLE[p, q, c].
TABLE = (SIGN[:, None, :] * (INDEX[:, None, :] == np.arange(4)[:, None])).astype(np.int8)


def _signed(a: Array, signs: np.ndarray) -> Array:
    return a * signs.astype(a.dtype).reshape((1,) * (a.ndim - 1) + (4,))


def right_matrix(*factors: Array) -> Array:
    """The real matrices R, of shape (..., 4, 4), with ``a @ R`` the product a b.

    The matrices of several factors b are set side by side.
    """
    batch = factors[0].shape[:-1]
    # INDEX[p, c] is p xor c, so row p is b as a 2 × 2 array, flipped along the axes that p names.
    rows = [
        _signed(jnp.flip(b.reshape(*batch, 2, 2), axes).reshape(b.shape), SIGN[p])
        for p, axes in enumerate([(), (-1,), (-2,), (-2, -1)])
        for b in factors
    ]
    return jnp.stack(rows, axis=-2).reshape(*batch, 4, 4 * len(factors))


def hamilton(x: Sequence[Array], y: Sequence[Array]) -> list[Array]:
    """The Hamilton product, by components. Two components are a complex number, and one a real."""
    components = []
    for c in range(len(x)):
        total = x[0] * y[c]
        for p in range(1, len(x)):
            term = x[p] * y[INDEX[p, c]]
            total = total + term if SIGN[p, c] > 0 else total - term
        components.append(total)
    return components


def multiply(a: Array, b: Array) -> Array:
    """The Hamilton product, with leading axes broadcast."""
    a, b = xp.broadcast_arrays(a, b)  # or a gradient would have a sum for each of the 16 terms
    return xp.stack(hamilton(unstack(a, axis=-1), unstack(b, axis=-1)), axis=-1)


def conjugate(a: Array) -> Array:
    """w - xi - yj - zk."""
    return _signed(a, np.array([1, -1, -1, -1]))


def matmul(a: Array, b: Array) -> Array:
    """The product of (..., m, n, 4) and (..., n, k, 4) as one real matrix product.

    Only ``b`` is expanded, so a large ``a`` is read in place.
    """
    *batch, n, k, _ = b.shape
    blocks = jnp.swapaxes(right_matrix(b), -2, -3).reshape(*batch, 4 * n, 4 * k)
    product = jnp.matmul(a.reshape(*a.shape[:-2], 4 * n), blocks, precision=HIGHEST)
    return product.reshape(*product.shape[:-1], k, 4)


def matmul_by_components(a: Array, b: Array) -> Array:
    """`matmul` for small matrices, where expanding ``b`` would cost more than the product.

    One real product holds every component of ``a`` times every component of ``b``.
    """
    *batch, m, n, _ = a.shape
    k = b.shape[-2]
    rows, columns = a.swapaxes(-1, -2).reshape(*batch, 4 * m, n), b.reshape(*batch, n, 4 * k)
    terms = jnp.matmul(rows, columns, precision=HIGHEST).reshape(*batch, m, 4, k, 4)
    components = [
        sum(int(SIGN[p, c]) * terms[..., p, :, INDEX[p, c]] for p in range(4)) for c in range(4)
    ]
    return jnp.stack(components, axis=-1)


def from_pair(first: Array, second: Array) -> Array:
    """The quaternions ``first + second j`` of two complex arrays."""
    return xp.stack([first.real, first.imag, second.real, second.imag], axis=-1)


def to_pair(a: Array) -> tuple[Array, Array]:
    """The complex arrays with a = first + second j."""
    return lax.complex(a[..., 0], a[..., 1]), lax.complex(a[..., 2], a[..., 3])
