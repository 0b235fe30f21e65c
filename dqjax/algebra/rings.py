"""The reals, complex numbers and quaternions behind one interface, on plain arrays.

Each part of a dual value is an array over one of these rings, so code written against
`Ring` serves all three dual types.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra import quaternion
from dqjax.algebra.derivatives import no_derivative
from dqjax.runtime.backend import stop_gradient, xp
from dqjax.runtime.namespace import HIGHEST
from dqjax.runtime.promotion import fused, lenient


@fused(1)
def safe_norm(x: Array, axis: int | tuple[int, ...] | None) -> Array:
    """The Euclidean norm of a real array, free of overflow and with gradient 0 at 0."""
    peak = stop_gradient(xp.max(xp.abs(x), axis=axis, keepdims=True, initial=0))
    scale = xp.where((peak > 0) & xp.isfinite(peak), peak, 1)
    squares = xp.sum(xp.square(x / scale), axis=axis, keepdims=True)
    zero = squares == 0
    return xp.squeeze(xp.where(zero, 0, scale * xp.sqrt(xp.where(zero, 1, squares))), axis)


@fused(2)
def dual_norm(standard: Array, dual: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The parts of the dual 2-norm of real components: ‖s‖ + (s·d / ‖s‖)ε, or ‖d‖ε where s = 0.

    An infinitesimal norm jumps when s moves, so it has no derivative in s.
    """
    size, dual_size = safe_norm(standard, axes), safe_norm(dual, axes)
    vanishes = size == 0
    direction = standard / xp.expand_dims(xp.where(vanishes, 1, size), axes)
    slope = xp.where(vanishes, dual_size, xp.sum(direction * dual, axes))
    size, slope = (
        no_derivative(x, vanishes & (dual_size > 0), standard, axes) for x in (size, slope)
    )
    return size, slope


@lenient
def _as_complex(a: Array) -> Array:
    return a + 0j


class Ring:
    """Real arithmetic. Subclasses override what differs."""

    rank = 0  # a ring embeds in every ring of higher rank
    tail: tuple[int, ...] = ()  # trailing axes that hold one entry

    def multiply(self, a: Array, b: Array) -> Array:
        return a * b

    def conjugate(self, a: Array) -> Array:
        return a

    def matmul(self, a: Array, b: Array) -> Array:
        """The product of (..., m, n) and (..., n, k) matrices."""
        return jnp.matmul(a, b, precision=HIGHEST)

    def embed(self, a: Array) -> Array:
        """A real or complex array as entries of this ring."""
        return a

    def components(self, a: Array) -> Array:
        """The real components of each entry, on a last axis of length 1, 2 or 4."""
        return a[..., None]

    def from_components(self, a: Array) -> Array:
        return a[..., 0]

    def to_complex_vector(self, a: Array) -> Array:
        """Vectors (..., n) as the complex vectors that `to_complex_matrix` acts on."""
        return _as_complex(a)

    def from_complex_vector(self, a: Array) -> Array:
        return a.real

    def to_complex_matrix(self, a: Array) -> Array:
        return _as_complex(a)

    def from_complex_matrix(self, a: Array) -> Array:
        return a.real

    def spread(self, a: Array) -> Array:
        """One number or flag per entry, shaped to broadcast against entries."""
        return xp.reshape(a, xp.shape(a) + (1,) * len(self.tail))

    def magnitude(self, a: Array) -> Array:
        return safe_norm(self.components(a), -1)

    def is_zero(self, a: Array) -> Array:
        return xp.all(self.components(a) == 0, axis=-1)

    def inverse(self, a: Array) -> Array:
        return 1 / a


class ComplexRing(Ring):
    rank = 1

    def conjugate(self, a: Array) -> Array:
        return xp.conj(a)

    def embed(self, a: Array) -> Array:
        return _as_complex(a)

    @fused(0)
    def components(self, a: Array) -> Array:
        return xp.stack([a.real, a.imag], axis=-1)

    def from_components(self, a: Array) -> Array:
        return lax.complex(a[..., 0], a[..., 1])

    def from_complex_vector(self, a: Array) -> Array:
        return a

    def from_complex_matrix(self, a: Array) -> Array:
        return a


class QuaternionRing(Ring):
    rank = 2
    tail = (4,)

    def multiply(self, a: Array, b: Array) -> Array:
        return quaternion.multiply(a, b)

    def conjugate(self, a: Array) -> Array:
        return quaternion.conjugate(a)

    def matmul(self, a: Array, b: Array) -> Array:
        return quaternion.matmul(a, b)

    @fused(0)
    def embed(self, a: Array) -> Array:
        return quaternion.from_pair(a, xp.zeros_like(a))

    def components(self, a: Array) -> Array:
        return a

    def from_components(self, a: Array) -> Array:
        return a

    @fused(0)
    def to_complex_vector(self, a: Array) -> Array:
        """The map F: v1 + v2 j becomes [v1, -conj(v2)]."""
        first, second = quaternion.to_pair(a)
        return jnp.concatenate([first, -second.conj()], axis=-1)

    @fused(0)
    def from_complex_vector(self, a: Array) -> Array:
        top, bottom = jnp.split(a, 2, axis=-1)
        return quaternion.from_pair(top, -bottom.conj())

    @fused(0)
    def to_complex_matrix(self, a: Array) -> Array:
        """The map J: A1 + A2 j becomes [[A1, A2], [-conj(A2), conj(A1)]]."""
        first, second = quaternion.to_pair(a)
        top = jnp.concatenate([first, second], axis=-1)
        bottom = jnp.concatenate([-second.conj(), first.conj()], axis=-1)
        return jnp.concatenate([top, bottom], axis=-2)

    @fused(0)
    def from_complex_matrix(self, a: Array) -> Array:
        """The inverse of J, read from the left half of the columns."""
        top, bottom = jnp.split(a[..., : a.shape[-1] // 2], 2, axis=-2)
        return quaternion.from_pair(top, -bottom.conj())

    def inverse(self, a: Array) -> Array:
        size = self.magnitude(a)[..., None]
        return self.conjugate(a / size) / size


REAL, COMPLEX, QUATERNION = Ring(), ComplexRing(), QuaternionRing()
