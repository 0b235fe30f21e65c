"""The matrix exponential, by scaling and squaring in dual arithmetic."""

import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import where
from dqjax.algebra.blocks import any_member
from dqjax.algebra.dual import D
from dqjax.algebra.factorizations.lu import identity_like
from dqjax.algebra.matrices import as_matrix
from dqjax.algebra.promotion import compiled


class _Plan(NamedTuple):
    terms: int  # of the series, which at norm 1 is then exact in both parts; a multiple of 4
    most_squarings: int  # each doubles the rounding error, and with more under two digits are left


_PLANS = {32: _Plan(12, 18), 64: _Plan(20, 44)}  # by the bits of the dtype
_LEAST_GROWTH = (
    2.0**-16
)  # of a power over the norm; below it, the fourth power may have underflowed


def _squarings(A: D) -> Array:
    """How often to halve A for its series to converge as if it had norm 1.

    Powers of a non-normal matrix may be far smaller than its norm suggests, and needless
    squarings cost accuracy. The bound by the third and fourth is that of Al-Mohy and Higham.
    """
    ring, a = A.ring, lax.stop_gradient(A.standard)

    def norm(x: Array) -> Array:
        return ring.magnitude(x).sum(-2).max(-1)

    size = norm(a)
    a /= ring.spread(jnp.where(size > 0, size, 1)[..., None, None])
    square = ring.matmul(a, a)
    growth = jnp.maximum(
        norm(ring.matmul(square, a)) ** (1 / 3), norm(ring.matmul(square, square)) ** 0.25
    )
    return jnp.ceil(jnp.log2(jnp.maximum(size * jnp.maximum(growth, _LEAST_GROWTH), 1)))


def _series(X: D, terms: int) -> D:
    """Taylor's series, as a polynomial in X⁴ whose coefficients are cubics in X."""
    square = X @ X
    powers, fourth = (identity_like(X), X, square, square @ X), square @ square
    coefficients = jnp.array([1 / math.factorial(k) for k in range(terms)], X.real.dtype).reshape(
        -1, 4
    )

    def cubic(c: Array) -> D:
        return jax.tree.map(lambda *parts: sum(map(operator.mul, c, parts)), *powers)

    def step(total: D, c: Array) -> tuple[D, None]:
        return total @ fourth + cubic(c), None

    return lax.scan(step, cubic(coefficients[-1]), coefficients[:-1], reverse=True)[0]


@compiled
def _expm(A: D) -> D:
    plan, count = _PLANS[jnp.finfo(A.dtype).bits], _squarings(A)[..., None, None]
    reachable = count <= plan.most_squarings
    count = jnp.where(reachable, count, 0).astype(int)
    factor = A.ring.spread(
        jnp.where(reachable, jnp.ldexp(jnp.ones((), A.real.dtype), -count), jnp.nan)
    )

    def square(E: D, k: Array) -> tuple[D, None]:
        needed = k < count
        return lax.cond(any_member(needed), lambda: where(needed, E @ E, E), lambda: E), None

    series = _series(A.map_parts(lambda part: part * factor), plan.terms)
    return lax.scan(square, series, jnp.arange(plan.most_squarings))[0]


def expm(A: D) -> D:
    """The matrix exponential, so that ``expm(-L * t) @ x`` is where x' = -L x leads.

    Its error is about ‖A_s‖ rounding errors. Where that would leave under two digits, from about
    2e13 in float64 and 3e5 in float32, the result is NaN.
    """
    return _expm(as_matrix(A, square=True))
