"""Householder reflections in the arithmetic of the ring itself.

LAPACK knows quaternions only through the complex adjoint, whose factors lose their structure
where a matrix is singular or has repeated singular values. These never do.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.quaternion import conjugate, matmul, matmul_by_components, multiply
from dqjax.algebra.rings import QUATERNION, Ring
from dqjax.runtime.lapack import one_by_one


class Reflection(NamedTuple):
    """The unitary I - vector factor vector*, which sends x to the real ``image`` times e_k."""

    vector: Array
    factor: Array
    image: Array


def reflection(ring: Ring, x: Array, k: Array) -> Reflection:
    """The reflection that gathers the entries of x from k on. The others do not count."""
    components, index = ring.components(x), jnp.arange(len(x))[:, None]
    components = jnp.where(index >= k, components, 0)
    squares, info = jnp.sum(components * components), jnp.finfo(components.dtype)
    vanishes = squares < info.tiny / info.eps  # and so would lose digits to underflow
    size = jnp.sqrt(jnp.where(vanishes, 1, squares))
    one = (jnp.arange(components.shape[1]) == 0).astype(components.dtype)
    direction = jnp.where(vanishes, (index == k) * one, components / size)
    head = lax.dynamic_index_in_dim(direction, k, 0, False, allow_negative_indices=False)
    sign = jnp.where(head[0] < 0, -1, 1)  # so that the sums below do not cancel
    overlap = one + sign * head
    factor = ring.conjugate(ring.from_components(overlap)) / jnp.sum(overlap * overlap)
    vector = ring.from_components(direction + sign * (index == k) * one)
    return Reflection(vector, factor, jnp.where(vanishes, 0, -sign * size))


def _entries(flat: Array) -> Array:
    """The loops hold a quaternion matrix as (m, 4n), because XLA vectorises only a last axis."""
    return flat.reshape(len(flat), -1, 4)


def _less(flat: Array, column: Array, row: Array) -> Array:
    return flat - matmul(column[:, None], row[None]).reshape(flat.shape)


def _reflected(step: Reflection, flat: Array) -> Array:
    weights = multiply(step.factor, conjugate(step.vector))
    return _less(flat, step.vector, matmul_by_components(weights[None], _entries(flat))[0])


class _Pending(NamedTuple):
    """The matrix flat - column row, which the next step will form.

    Within one step XLA would work out the row again for each entry of its real form.
    """

    flat: Array
    column: Array
    row: Array


def _bidiagonal_step(pending: _Pending, k: Array) -> tuple[_Pending, tuple[Reflection, Reflection]]:
    """Clear column k below the diagonal, and row k beyond the entry next to it."""
    flat = _less(*pending)
    left = reflection(QUATERNION, _entries(flat)[:, k], k)
    flat = _reflected(left, flat)
    right = reflection(QUATERNION, conjugate(_entries(flat)[k]), k + 1)
    column = matmul(_entries(flat), multiply(right.vector, conjugate(right.factor))[:, None])
    return _Pending(flat, column[:, 0], conjugate(right.vector)), (left, right)


def _undone(steps: Reflection, x: Array) -> Array:
    """A real matrix, after the inverses of the reflections from last to first."""
    inverses = steps._replace(factor=conjugate(steps.factor))
    flat = QUATERNION.embed(x).reshape(len(x), -1)
    flat, _ = lax.scan(
        lambda flat, step: (_reflected(step, flat), None), flat, inverses, reverse=True
    )
    return _entries(flat)


def bidiagonal_svd(a: Array, full: bool) -> tuple[Array, Array, Array]:
    """U, σ and V of a quaternion matrix with m >= n, through a real bidiagonal matrix."""
    m, n, _ = a.shape
    start = _Pending(a.reshape(m, 4 * n), jnp.zeros_like(a[:, 0]), jnp.zeros_like(a[0]))
    _, steps = lax.scan(_bidiagonal_step, start, jnp.arange(n))
    left, right = steps
    u, sigma, vh = one_by_one(jnp.linalg.svd)(jnp.diag(left.image) + jnp.diag(right.image[:-1], 1))
    u = jnp.eye(m, m if full else n, dtype=a.dtype).at[:n, :n].set(u)
    return _undone(left, u), sigma, _undone(right, vh.T)
