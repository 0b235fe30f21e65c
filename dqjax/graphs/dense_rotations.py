"""Rotations of a small graph from least squares on 3 × 3 matrices, which have no signs, in JAX."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.rigid import ROTATION
from dqjax.runtime.namespace import HIGHEST


def rotation_laplacian(n: int, source: Array, target: Array, gain: Array, q: Array) -> Array:
    """The (3n, 3n) matrix of the sum of gain ‖R_j - R_i R(q)‖², in the transposes of the R_i."""
    rotations = jnp.einsum("kp,kr,prij->kij", q, q, ROTATION.astype(q.dtype), precision=HIGHEST)
    degree = jnp.zeros(n, q.dtype).at[source].add(gain).at[target].add(gain)
    axes, blocks = np.arange(3, dtype=np.int32), -gain[:, None, None] * rotations
    row, column = 3 * source[:, None, None] + axes[:, None], 3 * target[:, None, None] + axes
    return jnp.diag(jnp.repeat(degree, 3)).at[row, column].add(blocks).at[column, row].add(blocks)
