"""The eighth power of a dense standard part, formed by squaring three times.

A Krylov search for the dominant pair applies that power some hundreds of times. Products with a
vector wait on memory and squaring does not, so up to a moderate order the matrix pays for itself.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.dense import Dense
from dqjax.runtime.devices import fori_loop, is_local
from dqjax.solvers.linear.correction import DEGREE, Standard
from dqjax.solvers.linear.gmres import matmul

_LARGEST_ORDER = 1024
_MOST_CANCELLATION = 20  # in one squaring, against a unitary matrix


def _square(ring: Ring, x: Array) -> Array:
    if not ring.tail:
        return matmul(x, x)
    # Howell and Lafon's quaternion product, with 8 real products in place of 16.
    a, b, c, d = jnp.unstack(x, axis=-1)
    first, second, third = matmul(d + b, b + c), matmul(a - c, a + d), matmul(a + c, a - d)
    total = first + second + third
    shared = (total + matmul(d - b, b - c)) / 2
    components = (
        shared - first + matmul(d - c, c - d),
        shared - total + matmul(a + b, a + b),
        shared - second + matmul(a - b, c + d),
        shared - third + matmul(d + c, a - b),
    )
    return jnp.stack(components, axis=-1)


class Raised(NamedTuple):
    """(A_s / radius)⁸ as a map. It is ``trusted`` unless cancellation has cost it digits."""

    power: Standard
    radius: Array
    trusted: Array

    @classmethod
    def of(cls, standard: Standard) -> Raised | None:
        """None for a matrix that is not dense, is too large, or may be spread over devices."""
        A, ring = standard.A, standard.A.ring
        if not isinstance(A, Dense) or A.n > _LARGEST_ORDER or not is_local():
            return None

        def size(x: Array) -> Array:
            return jnp.sqrt(jnp.sum(jnp.square(ring.components(x))) / A.n)

        def square(i: Array, state: Any) -> Any:
            x, before, radius, trusted = state
            x = _square(ring, x * (1 / before))
            radius = radius * before ** (0.5 ** jnp.asarray(i, radius.dtype))
            return x, size(x), radius, trusted & (size(x) * _MOST_CANCELLATION > 1)

        x = A.matrix.standard * (1 / standard.unit)
        start = x, size(x), jnp.ones((), A.real_dtype), jnp.ones((), bool)
        x, last, radius, trusted = fori_loop(0, DEGREE.bit_length() - 1, square, start)
        power = Standard(Dense(A.kind.from_parts(x, x)), last)  # its dual part is never read
        return cls(power, radius * last ** (1 / DEGREE), trusted)
