"""Norms of plain quaternion matrices."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.derivatives import no_derivative, with_derivative
from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.algebra.factorizations.scales import rounding
from dqjax.algebra.factorizations.svd import svd
from dqjax.algebra.matrices import as_matrix
from dqjax.algebra.rings import QUATERNION, safe_norm
from dqjax.algebra.storage import Plain
from dqjax.runtime.batches.blocks import each_matrix
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.lapack import one_by_one
from dqjax.runtime.promotion import compiled, lenient

_singular_values = one_by_one(partial(jnp.linalg.svd, compute_uv=False))


def _largest_singular_value(A: DualQuaternion) -> Array:
    return _singular_values(QUATERNION.to_complex_matrix(A.standard))[0]


def _change(A: DualQuaternion, _: Array, dA: DualQuaternion) -> Array:
    return jax.jvp(lambda A: svd(A, compute_uv=False).standard[..., 0], (A,), (dA,))[1]


_spectral_norm = compiled(
    on_any_mesh(with_derivative(each_matrix(_largest_singular_value), _change))
)


def _largest_sum(A: Array, axis: int) -> Array:
    """The largest sum of magnitudes along an axis, which has a kink where two sums tie."""
    sums = safe_norm(A, -1).sum(axis)
    largest = sums.max(-1, keepdims=True)
    ties = jnp.sum(sums >= largest * (1 - rounding(DualQuaternion.from_parts(A, A))), -1)
    return no_derivative(largest[..., 0], ties > 1, A, (-3, -2, -1))


@lenient
def quaternion_norm(A: Plain, ord: int | float | str = "fro") -> Array:
    """A norm of plain quaternion matrices, such as one part of a dual matrix.

    Args:
        A: A real array (..., m, n, 4), such as ``A.standard``.
        ord: 1 for the largest column sum of magnitudes, ``inf`` for the largest row sum, 2 for the
            largest singular value, or "fro".

    Returns:
        A real array (...).

    >>> import dqjax as dq
    >>> float(dq.linalg.quaternion_norm([[[0, 3, 0, 0], [0, 0, 0, 4]]]))
    5.0
    """
    if isinstance(A, Dual):
        raise TypeError("A must be a plain quaternion array: pass A.standard or A.dual")
    A = jnp.asarray(A) * 1.0
    if A.ndim < 3 or A.shape[-1] != 4:
        raise ValueError(f"A must have shape (..., m, n, 4), got {A.shape}")
    if ord == "fro":
        return safe_norm(A, (-3, -2, -1))
    if ord == 2:
        return _spectral_norm(as_matrix(DualQuaternion(A)))
    if ord in (1, jnp.inf):
        return _largest_sum(A, -2 if ord == 1 else -1)
    raise ValueError(f"ord must be 1, 2, inf or 'fro', got {ord!r}")
