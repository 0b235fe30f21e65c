"""The slowest decaying mode of a real Laplacian L, by repeated squaring in JAX.

The eigenvalue λ of L with the least real part is the eigenvalue exp(-tλ) of exp(-tL) with the
greatest modulus. Squaring doubles t, and there are two stages:

1. While the slowest mode is still large, exp(-tL) is squared as the stochastic matrix that it is.
   Nothing cancels, so a rate far below the largest gain keeps its digits.
2. The constant vector, whose eigenvalue is 0, is projected out. Squaring then goes on until the
   traces of the powers show that only the slowest mode is left.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.components import totals
from dqjax.runtime.backend import fori_loop, matmul, select, while_loop
from dqjax.runtime.factorizations import one_by_one

_FIRST_TIME = 1 / 8  # over the largest degree, so that ‖tL‖ is at most 1/4
_TAYLOR_DEGREE = {32: 6, 64: 12}  # by the bits of a float: enough for that norm
_LEAST_TRACE = 0.25  # of the decaying modes, at which the first stage ends
_ROUNDINGS = 8  # the error of one squaring, in units of the dtype's epsilon
_LOOSEST = 1e-2  # traces with a larger relative error tell nothing
_DEFECTIVE = 0.1  # the relative size of a nilpotent part that no near tie could be mistaken for
_LOPSIDED = 1e4  # a power whose entries sum to this many times its radius is balanced
_UNSPLIT = 10  # times √eps: the relative error of a power that still holds a whole cluster
_THRESHOLD = 32  # the projector takes the eigenvalues within this factor of the greatest modulus
_PURIFICATIONS = 5  # each squares the projector's error, which starts near 1 / _THRESHOLD


class Power(NamedTuple):
    """A power of exp(-tL) of spectral radius near 1, on the vectors that are 0 at the root."""

    matrix: Array
    exponents: Array  # (n,): entry (i, j) is scaled by 2^(exponents[j] - exponents[i])


class Mode(NamedTuple):
    """The slowest mode, and powers in which the other modes have died away."""

    rate: Array
    last: Power
    early: Power  # the last in which rounding cannot have split a defective eigenvalue
    error: Array  # an estimate of the last power's relative error, from the worst on the way
    split: Array  # whether it may hold only a part of a defective eigenvalue
    root: Array  # one of the leaders


def slowest_mode(gains: Array, leaders: Array, coupled: Array, wanted: Array) -> Mode:
    """The slowest mode of the Laplacian of ``gains`` (n, n), whose graph has a spanning tree.

    ``leaders`` flags the nodes that all others reach. Only the entries flagged in ``coupled``
    count, which must leave out whole blocks. Unless ``wanted``, no squaring is done.
    """
    degrees, bounds = totals(gains, jnp.abs(gains))
    degree = jnp.where(bounds.max() > 0, bounds.max(), 1)
    start = _exponential((gains - jnp.diag(degrees)) * (_FIRST_TIME / degree))
    T, doublings = _stochastic_power(start, leaders, jnp.diagonal(coupled) & ~leaders, wanted)
    # Subtracting the row of the most visited leader cancels the fewest digits.
    (visits,) = totals(jnp.where(leaders, T.T, 0))
    root = jnp.argmax(jnp.where(leaders, visits, -jnp.inf))
    M = jnp.where(coupled & (jnp.arange(len(T)) != root), T - T[root], 0)
    last = _dominant_power(M, wanted)
    rate = -last.log_radius * (degree * jnp.exp2(-doublings.astype(T.dtype)) / _FIRST_TIME)
    early, log_radius, order = last.early  # scaled by an estimate that has since been bettered
    early = early._replace(matrix=early.matrix * jnp.exp(order * (log_radius - last.log_radius)))
    split = last.defective & (order < last.order)
    return Mode(rate, Power(last.power, last.exponents), early, last.error, split, root)


def _exponential(X: Array) -> Array:
    """Taylor's polynomial, evaluated in powers of X³ as Paterson and Stockmeyer do."""
    square = matmul(X, X)
    powers = X, square, matmul(X, square)

    def three_terms(first: int) -> Array:
        a, b, c = (power / math.factorial(first + k) for k, power in enumerate(powers))
        return a + b + c

    *earlier, last = range(1, _TAYLOR_DEGREE[jnp.finfo(X.dtype).bits], 3)
    total = three_terms(last)
    for first in reversed(earlier):
        total = three_terms(first) + matmul(powers[2], total)
    return total + jnp.eye(len(X), dtype=X.dtype)


def _stochastic_power(
    T: Array, leaders: Array, followers: Array, wanted: Array
) -> tuple[Array, Array]:
    """The last square whose decaying modes are not yet small, and the number of squarings."""

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        T, count, _ = state
        squared = matmul(T, T)
        diagonal = jnp.diagonal(squared)
        leading, following = totals(diagonal * leaders, jnp.abs(diagonal * followers))
        decaying, (rows,) = jnp.abs(leading - 1) + following, totals(squared)
        # Only a negative gain can make a mode grow.
        large = (decaying > _LEAST_TRACE) & (decaying < 2 * len(T))
        large &= count < -jnp.finfo(T.dtype).minexp
        return jnp.where(large, squared * (1 / rows)[:, None], T), count + large, large

    return while_loop(lambda state: state[2], square, (T, jnp.int32(0), wanted))[:2]


class _Squaring(NamedTuple):
    power: Array
    exponents: Array
    log_radius: Array  # the logarithm of the first matrix's spectral radius, as estimated so far
    order: Array  # the power of the first matrix that this is
    running: Array
    lopsided: Array
    early: tuple[Power, Array, Array]  # with its log_radius and order
    error: Array
    defective: Array  # whether some power has looked so


def _dominant_power(M: Array, wanted: Array) -> _Squaring:
    eps, zero, no = jnp.finfo(M.dtype).eps, jnp.zeros((), M.dtype), jnp.zeros((), bool)

    def square(state: _Squaring) -> _Squaring:
        M, order = state.power, state.order
        N = matmul(M, M)
        radius, found, size, condition, defective = _radius(M, N, order)
        power, log_radius = N * (1 / radius**2), state.log_radius + jnp.log(radius) / order
        error = jnp.maximum(state.error, eps * condition**1.5)
        unsplit = _ROUNDINGS * eps * order**2 + error < _UNSPLIT * eps**0.5
        return _Squaring(
            power,
            state.exponents,
            log_radius,
            2 * order,
            running=~found & (4 * _ROUNDINGS * eps * order < 1) & jnp.isfinite(radius),
            lopsided=size > _LOPSIDED * radius**2,
            early=select(
                unsplit, (Power(power, state.exponents), log_radius, 2 * order), state.early
            ),
            error=error,
            defective=state.defective | defective,
        )

    def square_and_balance(state: _Squaring) -> _Squaring:
        """A platoon's powers would overflow without steps of Osborne's balancing."""
        state = while_loop(lambda state: state.running & ~state.lopsided, square, state)
        rows, columns = totals(jnp.abs(state.power), jnp.abs(state.power.T))
        shift = jnp.trunc(jnp.log2((rows + 1) / (columns + 1)) / 2).astype(jnp.int32)
        factor = jnp.ldexp(jnp.ones_like(rows), shift)
        power = state.power * (1 / factor)[:, None] * factor
        return state._replace(power=power, exponents=state.exponents + shift, lopsided=no)

    first = Power(M, jnp.zeros(len(M), jnp.int32))
    start = _Squaring(*first, zero, zero + 1, wanted, no, (first, zero, zero + 1), zero, no)
    return while_loop(lambda state: state.running, square_and_balance, start)


class _Estimate(NamedTuple):
    radius: Array
    exact: Array
    size: Array  # Σ |N|
    condition: Array
    defective: Array  # whether M looks like a power of a Jordan block


def _radius(M: Array, N: Array, order: Array) -> _Estimate:
    """The spectral radius of M, from the traces of its powers. N is its square.

    It is exact if all that is left is one real eigenvalue, of any multiplicity, or one complex
    pair. Any other tie is squared until a rough estimate is exact enough for the rate.
    """
    p1, p2 = totals(jnp.diagonal(M), jnp.diagonal(N))
    real = p2 / p1
    # A sum of |M[i, j] M[j, i]| measures M in a way that no scaling of the nodes changes.
    sizes = (jnp.abs(x) for x in (M * M.T, N * N.T, N - real * M, N))
    p3, p4, products, later_products, excess, size = totals(*totals(M * N.T, N * N.T, *sizes))
    eps = jnp.finfo(M.dtype).eps

    def noise(squared_moduli: Array, growth: Array | int = 1) -> Array:
        """The relative error in the traces p1 … p4 of the first four powers."""
        condition = products / squared_moduli
        spread = jnp.maximum(jnp.sqrt(condition), growth)
        return jnp.minimum(eps * (_ROUNDINGS * order * spread + condition**1.5), _LOOSEST)

    # Equal eigenvalues make the traces a geometric sequence. A near tie disturbs that only to
    # second order, so the matrix must also be a projector, or else clearly defective.
    uneven = jnp.abs(p3 / (p2 * real) - 1) + jnp.abs(p4 / (p3 * real) - 1)
    nilpotent = excess / size
    repeated = (uneven < noise(p2)) & (nilpotent < noise(p2))
    defective = (nilpotent > _DEFECTIVE) & (uneven < _LOOSEST * nilpotent**2)
    is_real = (repeated | defective & (uneven < noise(p2, growth=order))) & (real > 0)
    # The traces of a pair follow the recurrence of its quadratic x² - p1 x + product.
    product = (p1**2 - p2) / 2
    modulus = jnp.sqrt(product)
    misfit = jnp.abs(p3 - p1 * p2 + product * p1) * modulus + jnp.abs(p4 - p1 * p3 + product * p2)
    is_pair = (misfit < noise(2 * product) * product**2) & (p1**2 < (4 - _DEFECTIVE) * product)
    rough = jnp.sqrt(later_products / products)
    radius = jnp.where(is_real, real, jnp.where(is_pair, modulus, rough))
    return _Estimate(radius, is_real | is_pair, size, products / radius**2, defective)


def mean_projector(power: Power, root: Array) -> Array:
    """The spectral projector on the slowest mode, over its multiplicity; NaN if it is unsure.

    The derivative of the rate in a direction dL is the trace of this times dL.
    """
    M, dtype = power.matrix * _THRESHOLD, power.matrix.dtype
    # x / (1 + x) is near 1 for a large x of any phase, and near 0 for a small one.
    P = one_by_one(jnp.linalg.solve)(M + jnp.eye(len(M), dtype=dtype), M)

    def purify(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        P = state[0]
        squared = matmul(P, P)
        return 3 * squared - 2 * matmul(squared, P), P

    P, previous = fori_loop(0, _PURIFICATIONS, purify, (P, P))
    multiplicity = jnp.round(jnp.trace(P))
    sure = jnp.abs(P - previous).max() < jnp.finfo(dtype).eps ** (1 / 3) * jnp.abs(P).max()
    P = jnp.ldexp(P, power.exponents[:, None] - power.exponents)
    P = jnp.where(jnp.arange(len(P)) == root, -totals(P)[0][:, None], P)
    return jnp.where(sure, P / multiplicity, jnp.nan)
