"""Quaternions as plain real arrays of shape (..., 4), in the order w x y z."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# GPUs round float32 operands to about three digits unless a product asks for this.
HIGHEST = lax.Precision.HIGHEST

# The multiplication table: (a b)[c] = sum over p of SIGN[p, c] a[p] b[INDEX[p, c]].
INDEX = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
SIGN = np.array([[1, 1, 1, 1], [-1, 1, -1, 1], [-1, 1, 1, -1], [-1, -1, 1, 1]], np.int8)

# The same table as structure constants: (a b)[c] = sum over p, q of a[p] b[q] TABLE[p, q, c].
TABLE = (SIGN[:, None, :] * (INDEX[:, None, :] == np.arange(4)[:, None])).astype(np.int8)


def right_matrix(b: Array) -> Array:
    """The real matrices R, of shape (..., 4, 4), with ``a @ R`` the product a b."""
    table = TABLE.transpose(1, 0, 2).astype(b.dtype)
    return jnp.tensordot(b, table, 1, precision=HIGHEST)


def multiply(a: Array, b: Array) -> Array:
    """The Hamilton product, with leading axes broadcast."""
    components = []
    x, y = jnp.unstack(a, axis=-1), jnp.unstack(b, axis=-1)
    for c in range(4):
        total = x[0] * y[c]
        for p in range(1, 4):
            term = x[p] * y[INDEX[p, c]]
            total = total + term if SIGN[p, c] > 0 else total - term
        components.append(total)
    return jnp.stack(components, axis=-1)


def conjugate(a: Array) -> Array:
    """w - xi - yj - zk."""
    return a * np.array([1, -1, -1, -1], a.dtype)


def matmul(a: Array, b: Array) -> Array:
    """The product of (..., m, n, 4) and (..., n, k, 4) as one real matrix product.

    Only ``b`` is expanded, so a large ``a`` is read in place.
    """
    *batch, n, k, _ = b.shape
    blocks = jnp.swapaxes(right_matrix(b), -2, -3).reshape(*batch, 4 * n, 4 * k)
    product = jnp.matmul(a.reshape(*a.shape[:-2], 4 * n), blocks, precision=HIGHEST)
    return product.reshape(*product.shape[:-1], k, 4)


def from_pair(first: Array, second: Array) -> Array:
    """The quaternions ``first + second j`` of two complex arrays."""
    return jnp.stack([first.real, first.imag, second.real, second.imag], axis=-1)


def to_pair(a: Array) -> tuple[Array, Array]:
    """The complex arrays with a = first + second j."""
    return lax.complex(a[..., 0], a[..., 1]), lax.complex(a[..., 2], a[..., 3])
