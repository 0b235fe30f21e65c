"""Rotations of a small graph from least squares on 3 × 3 matrices, which have no signs, in JAX."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.rigid import ROTATION
from dqjax.runtime.backend import fori_loop
from dqjax.runtime.namespace import HIGHEST


def rotation_laplacian(n: int, source: Array, target: Array, gain: Array, q: Array) -> Array:
    """The (3n, 3n) matrix of the sum of gain ‖R_j - R_i R(q)‖², in the transposes of the R_i."""
    rotations = jnp.einsum("kp,kr,prij->kij", q, q, ROTATION.astype(q.dtype), precision=HIGHEST)
    degree = jnp.zeros(n, q.dtype).at[source].add(gain).at[target].add(gain)
    axes, blocks = np.arange(3, dtype=np.int32), -gain[:, None, None] * rotations
    row, column = 3 * source[:, None, None] + axes[:, None], 3 * target[:, None, None] + axes
    return jnp.diag(jnp.repeat(degree, 3)).at[row, column].add(blocks).at[column, row].add(blocks)


def nearest_quaternions(matrices: Array, squarings: int) -> Array:
    """Multiples of the quaternions of the rotations nearest to the matrices (n, 3, 3).

    Each is the leading eigenvector of a 4 × 4 form, which for a rotation is 4 q qᵀ.
    """
    size = jnp.abs(matrices).max((1, 2), keepdims=True)
    matrices /= jnp.where(size > 0, size, 1)
    matrices /= jnp.where(size > 0, jnp.sqrt(jnp.sum(matrices**2, (1, 2), keepdims=True) / 3), 1)
    form = jnp.einsum("kij,prij->prk", matrices, ROTATION.astype(size.dtype), precision=HIGHEST)
    form = (form + form.swapaxes(0, 1)) / 2 + jnp.eye(4, dtype=size.dtype)[..., None]

    def square(_: int, form: Array) -> Array:  # with the sums written out, so that they fuse
        squared = jnp.asarray(sum(row[:, None] * row for row in form))
        return squared * (1 / sum(squared[p, p] for p in range(4)))

    form = fori_loop(0, squarings, square, form).transpose(2, 0, 1)
    return form[jnp.arange(len(form)), jnp.argmax(jnp.diagonal(form, 0, 1, 2), -1)]
