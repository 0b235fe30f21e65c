"""The matrix exponential, by balancing, scaling and squaring in dual arithmetic.

A power of the scaled exponential is held as diag(ones) + rest, where a 1 stays out of the rest for
as long as that diagonal entry is near 1. Rounding then cannot swallow a slow rate that sits beside
a fast one, however many squarings the fast one needs.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import D, Dual
from dqjax.algebra.factorizations.lu import identity_like
from dqjax.algebra.factorizations.triangles import offsets
from dqjax.algebra.matrices import as_matrix
from dqjax.algebra.rings import safe_norm
from dqjax.runtime.batches.blocks import any_member
from dqjax.runtime.batches.meshes import on_any_mesh
from dqjax.runtime.promotion import compiled

State = TypeVar("State")


class _Plan(NamedTuple):
    terms: int  # of the series, which at norm 1 is then exact in both parts; a multiple of 4
    safe_squarings: int  # each may double the rounding error, and so many leave two digits


_PLANS = {32: _Plan(12, 18), 64: _Plan(20, 44)}  # by the bits of the dtype
_LEAST_GROWTH = 2.0**-16  # of a power over the norm; below it, the fourth may have underflowed
_MOST_SWEEPS = 64  # of balancing, which is only a help and need not finish
_MOST_DRIFT = 0.1  # the estimated relative error of a row from which no digit is left


def _balancing(A: Dual) -> Array:
    """Exponents x (..., n) for which a_ij 2^(x_j - x_i) has rows and columns of like size.

    This is Osborne's iteration in the maximum norm, for all rows at once and so at half its step.
    Entries under 1 cost no squaring, and count as 1.
    """
    logs = jnp.log2(jnp.abs(A.ring.components(A.standard)).max(-1))
    limit = jnp.finfo(A.dtype).maxexp - 2

    def sweep(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, x, _ = state
        sizes = logs + x[..., None, :] - x[..., None]
        step = jnp.trunc((sizes.max(-1, initial=0) - sizes.max(-2, initial=0)) / 4)
        return count + 1, jnp.clip(x + step, -limit, limit), step

    def unfinished(state: tuple[int, Array, Array]) -> Array:
        return (state[0] < _MOST_SWEEPS) & any_member(jnp.abs(state[2]) > 0)

    zeros = jnp.zeros_like(logs[..., 0])
    return lax.while_loop(unfinished, sweep, (0, zeros, zeros + 1))[1]


def _scaled(A: D, exponents: Array) -> D:
    """A 2^exponents, entry by entry. The power alone might be out of range, so it comes in two."""
    one, half = jnp.ones((), exponents.dtype), jnp.floor(exponents / 2)
    first, second = (A.ring.spread(jnp.ldexp(one, k.astype(int))) for k in (half, exponents - half))
    return A.map_parts(lambda part: part * first * second)


def _squarings(A: Dual) -> Array:
    """How often to halve A for its series to converge as if it had norm 1.

    Powers of a non-normal matrix may be far smaller than its norm suggests, and needless
    squarings cost time. The bound by the third and fourth is that of Al-Mohy and Higham.
    """
    ring, a = A.ring, A.standard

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
    """Taylor's series without its leading I, as a polynomial in X⁴ with cubic coefficients."""
    square = X @ X
    powers, fourth = (identity_like(X), X, square, square @ X), square @ square
    numbers = [(k > 0) / math.factorial(k) for k in range(terms)]
    coefficients = jnp.array(numbers, X.real.dtype).reshape(-1, 4)

    def cubic(c: Array) -> D:
        return jax.tree.map(lambda *parts: sum(map(operator.mul, c, parts)), *powers)

    def step(total: D, c: Array) -> tuple[D, None]:
        return total @ fourth + cubic(c), None

    return lax.scan(step, cubic(coefficients[-1]), coefficients[:-1], reverse=True)[0]


def _on_diagonal(A: Dual, values: Array) -> Array:
    """Real values (..., n) as diagonal matrices like a part of A."""
    return A.ring.embed(jnp.where(offsets(A.shape) == 0, values[..., None], 0))


class _Power(NamedTuple, Generic[D]):
    """The matrix diag(ones) + rest, where ``ones`` (..., n) holds 0 or 1."""

    ones: Array
    rest: D

    def joined(self, moving: Array | int = 1) -> _Power[D]:
        """The same matrix, with the flagged ones moved into the rest."""
        moved, rest = self.ones * moving, self.rest
        rest = rest.from_parts(rest.standard + _on_diagonal(rest, moved), rest.dual)
        return _Power(self.ones - moved, rest)

    def squared(self, needed: Array) -> _Power[D]:
        sizes = jnp.abs(self.rest.ring.components(self.rest.standard)).max(-1)
        ones, rest = self.joined(jnp.diagonal(sizes, 0, -2, -1) > 0.5)
        weights = rest.ring.spread(ones[..., None] + ones[..., None, :])
        square = rest @ rest + rest.map_parts(lambda part: part * weights)
        return _Power(ones, where(needed[..., None, None], square, rest))


def _repeated(step: Callable[[State, Array], State], state: State, count: Array) -> State:
    """``step(state, k < count)`` for k = 0, 1, … while some batch element needs it.

    Reverse mode needs loops of fixed length. With one inside another it stores about 2 √N states,
    where N is the largest count that the dtype allows.
    """
    side = math.isqrt(jnp.finfo(count.dtype).maxexp) + 1

    def inner(state: State, k: Array) -> tuple[State, None]:
        return lax.cond(any_member(k < count), step, lambda x, _: x, state, k < count), None

    @jax.checkpoint
    def outer(state: State, ks: Array) -> tuple[State, None]:
        needed = any_member(ks[0] < count)
        return lax.cond(needed, lambda x: lax.scan(inner, x, ks)[0], lambda x: x, state), None

    return lax.scan(outer, state, jnp.arange(side**2, dtype=count.dtype).reshape(side, side))[0]


def _drifts(X: D, power: _Power[D], count: Array) -> Array:
    """Whether squaring magnifies a rounding error in the eigenvalues of X until no digit is left.

    The error is a diagonal matrix that no diagonal similarity changes. As a dual part it goes
    through the squarings to first order. It harms what lasts, and not what has decayed by then.
    """
    ring, roots = X.ring, jnp.sqrt(X.ring.magnitude(X.standard))
    error = _on_diagonal(X, safe_norm(roots * roots.mT, -1) * (jnp.finfo(X.dtype).eps / 2))
    power = power._replace(rest=X.from_parts(power.rest.standard, error))

    def step(state: tuple[int, _Power[D], Array]) -> tuple[int, _Power[D], Array]:
        k, power, lost = state
        power = power.squared(k < count)
        size, drift = (jnp.abs(ring.components(x)).max((-2, -1)) for x in power.joined().rest.parts)
        return k + 1, power, lost | jnp.any(drift > _MOST_DRIFT * size, -1)

    start = 0, power, jnp.zeros_like(count, bool)
    return lax.while_loop(lambda state: any_member(state[0] < count), step, start)[2]


@compiled
@on_any_mesh
def _expm(A: D) -> D:
    info = jnp.finfo(A.dtype)
    plan, x = _PLANS[info.bits], _balancing(lax.stop_gradient(A))
    shifts = x[..., None, :] - x[..., None]
    A = _scaled(A, shifts)
    count = _squarings(lax.stop_gradient(A))
    finite = jnp.isfinite(count)
    count = jnp.where(finite, count, 0)
    X = _scaled(A, -count[..., None, None])
    start = _Power(jnp.ones_like(x), _series(X, plan.terms))
    E = _scaled(_repeated(_Power.squared, start, count).joined().rest, -shifts)

    A, X, start = lax.stop_gradient((A, X, start))
    flushed = X.ring.is_zero(X.standard) & (A.ring.magnitude(A.standard) > info.eps)
    drifts = _drifts(X, start, jnp.where(count > plan.safe_squarings, count, 0))
    factor = jnp.where(~finite | drifts | flushed.any((-2, -1)), jnp.nan, jnp.ones_like(count))
    return E.map_parts(lambda part: part * E.ring.spread(factor[..., None, None]))


def expm(A: D) -> D:
    """The matrix exponential, so that ``expm(-L * t) @ x`` is where x' = -L x leads in time t.

    The matrix is balanced first, so the units of its rows and columns do not matter. A mode that
    neither decays nor grows is accurate to about one rounding error times the rates that it mixes.

    Args:
        A: Square dual matrices (..., n, n).

    Returns:
        Matrices of the shape and type of A. One is NaN if rounding would leave it no digit, as for
        a rotation by more than about 2e6 radians in float32, or 1e15 in float64.

    >>> import dqjax as dq
    >>> dq.linalg.expm(dq.DualNumber([[0]], [[3]]))
    DualNumber([[1 + 3ε]])
    """
    return _expm(as_matrix(A, square=True))
