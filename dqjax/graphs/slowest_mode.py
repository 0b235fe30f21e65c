"""The slowest decaying mode of a real Laplacian, by repeated squaring of its `Decay`.

Squaring goes on until the powers hold one eigenvalue or one complex pair. It settles only a mode
that is well conditioned and that rounding parts from the next. The others go to the Schur form.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.graphs.decay import Decay, Network, decay, sums
from dqjax.graphs.doubtful_mode import Leading, is_accurate, leading_by_schur, rescaled
from dqjax.runtime.backend import branch, exponent_of, for_any, matmul, two_to, while_loop, xp
from dqjax.runtime.batches.members import Cost, batched_cond
from dqjax.solvers.rules.ordering import coincide, roundings

_LOPSIDED = 1e4  # a power whose entries sum to this many times its radius is balanced
_SCHUR_MATRICES = 24  # real ones of order n, that the Schur form and its vectors hold at once


class Mode(NamedTuple):
    """What is not sure is NaN."""

    rate: Array
    # The spectral projector on the slowest modes, over their number. The derivative of the rate in
    # a direction dL is the trace of this times dL.
    projector: Array | None


def slowest_mode(
    network: Network, wanted: Array, coupled: Array | None = None, exponents: Array | None = None
) -> Mode:
    """The slowest mode of a graph with a spanning tree. Unless ``wanted``, little work is done.

    There is a projector if ``coupled`` is given, and that flag says whether its entries between
    blocks are needed. ``exponents`` is a first guess at the balancing, as in `rescaled`.
    """
    D, n = decay(network, wanted), len(network.gains)
    if exponents is None:
        last = _dominant_power(D.within_blocks, xp.zeros(n, np.int32), wanted)
    else:
        last = _dominant_power(rescaled(D.within_blocks, exponents), exponents, wanted)
    scaled = for_any(last.exponents.any())

    # The matrix has errors from its making, which the last power weighs, and squaring adds its own.
    eps, radius = np.finfo(D.matrix.dtype).eps, xp.exp(last.log_radius)
    sizes = branch(scaled, lambda x: rescaled(x, last.exponents), D.sizes)
    (exposed,) = sums(*sums((sizes * last.power.T) ** 2))
    error = roundings(n) * eps * (xp.sqrt(exposed) / radius + xp.sqrt(last.condition))
    error += eps * xp.sqrt(last.condition) * last.hump
    settled = _is_tame(exposed, n) & _is_tame(last.condition, n)
    settled &= is_accurate(D, last.log_radius, error)
    found = Leading(xp.where(settled, last.log_radius, np.nan), None, None)
    doubtful = ~settled
    if coupled is not None:
        # The next mode has died away, so its logarithm lies over 1 / order behind.
        clear = settled & last.found & ~coincide(1 / last.order, error, 0 * error, error)
        projector = branch(scaled, lambda x: rescaled(x, -last.exponents), _projector(last))
        projector = xp.where(clear, projector, np.nan)
        found, doubtful = Leading(found.log_radius, projector, projector * np.nan), ~clear | coupled

    cost = Cost(_SCHUR_MATRICES * D.matrix.size * D.matrix.dtype.itemsize)
    found = batched_cond(wanted & doubtful, _settle, (D, last.exponents, coupled), found, cost)
    rate = -found.log_radius * D.frequency
    if found.within is None or found.whole is None:
        return Mode(rate, None)
    at_root, strong = xp.arange(n) == D.root, network.reaches & network.reaches.T
    within, whole = (
        xp.where(at_root, -sums(P)[0][:, None], P) for P in (found.within, found.whole)
    )
    return Mode(rate, xp.where(strong, within, whole))


def _settle(fixed: tuple[Decay, Array, Array | None], old: Leading) -> Leading:
    """What squaring has settled stays as it is."""
    new = leading_by_schur(*fixed)
    return jax.tree.map(lambda x, y: xp.where(xp.isnan(x).any(), y, x), old, new)


def _is_tame(condition: Array, n: int) -> Array:
    """Whether a squared condition number is small enough for squaring, whose error grows with it.

    It is at most n for a normal matrix. Its root may be larger by a Schur form's `roundings`.
    """
    return condition <= roundings(n) ** 2 * n


class _Squaring(NamedTuple):
    power: Array  # of spectral radius near 1
    exponents: Array  # that balance it
    log_radius: Array  # the logarithm of the first matrix's spectral radius, as estimated so far
    order: Array  # the power of the first matrix that this is
    condition: Array  # the square of the latest power's
    hump: Array  # the greatest such square so far, over its order
    found: Array  # whether one eigenvalue of any multiplicity, or one complex pair, is left
    pair: Array
    running: Array
    lopsided: Array


def _dominant_power(M: Array, exponents: Array, wanted: Array) -> _Squaring:
    """Any other tie is squared until a rough estimate of the radius is exact."""
    eps, zero, no = np.finfo(M.dtype).eps, xp.zeros((), M.dtype), xp.zeros((), bool)
    n = len(M)

    def square(state: _Squaring) -> _Squaring:
        M, order = state.power, state.order
        N = matmul(M, M)
        radius, single, pair, size, condition = _estimate(M, N, order)
        return _Squaring(
            N * (1 / radius**2),
            state.exponents,
            state.log_radius + xp.log(radius) / order,
            2 * order,
            condition,
            xp.maximum(state.hump, condition / order),
            single | pair,
            pair & ~single,
            running=~(single | pair) & _is_tame(condition, n) & (roundings(n) * eps * order < 1),
            lopsided=size > _LOPSIDED * radius**2,
        )

    def balance(state: _Squaring) -> _Squaring:
        """A platoon's powers would overflow without steps of Osborne's balancing."""
        rows, columns = sums(xp.abs(state.power), xp.abs(state.power.T))
        shift = xp.where(state.lopsided, (exponent_of(rows + 1) - exponent_of(columns + 1)) // 2, 0)
        power = state.power * two_to(-shift)[:, None] * two_to(shift)
        exponents = state.exponents + shift.astype(np.int32)
        return state._replace(power=power, exponents=exponents, lopsided=no)

    def square_and_balance(state: _Squaring) -> _Squaring:
        state = while_loop(lambda state: state.running & ~state.lopsided, square, state)
        return branch(for_any(state.lopsided), balance, state)

    start = _Squaring(M, exponents, zero, zero + 1, zero, zero, no, no, wanted, no)
    return while_loop(lambda state: state.running, square_and_balance, start)


class _Estimate(NamedTuple):
    radius: Array
    single: Array  # whether M is a multiple of a projector
    pair: Array  # whether it has one complex pair, and no other eigenvalue but 0
    size: Array  # Σ |N|
    condition: Array  # squared


def _estimate(M: Array, N: Array, order: Array) -> _Estimate:
    """The spectral radius of M, from the traces p1 … p4 of its powers. N is its square."""
    p1, p2 = sums(xp.diagonal(M), xp.diagonal(N))
    real = p2 / p1
    rest = N - real * M
    # A sum of |M[i, j] M[j, i]| measures M in a way that no scaling of the nodes changes.
    sizes = map(xp.abs, (M * M.T, N * N.T, rest * rest.T, rest, N))
    p3, p4, products, later, unequal, excess, size = sums(*sums(M * N.T, N * N.T, *sizes))
    rough, eps = xp.sqrt(later / products), np.finfo(M.dtype).eps
    # The relative error of this power. What is under √eps has gone from the next.
    condition = xp.sqrt(products) / rough
    noise = xp.minimum(roundings(len(M)) * eps * condition * (order + condition), eps**0.5)
    single = (unequal < noise**2 * later) & (excess < noise * size)
    # The traces of a pair follow the recurrence of its quadratic x² - p1 x + product.
    product = (p1**2 - p2) / 2
    modulus = xp.sqrt(product)
    misfit = xp.abs(p3 - p1 * p2 + product * p1) * modulus + xp.abs(p4 - p1 * p3 + product * p2)
    pair = (misfit < noise * product**2) & (product - p1**2 / 4 > xp.sqrt(noise) * product)
    radius = xp.where(single, xp.abs(real), xp.where(pair, modulus, rough))
    return _Estimate(radius, single, pair, size, products / radius**2)


def _projector(last: _Squaring) -> Array:
    """The projector on the eigenvalues that were found, over their number."""
    M = last.power
    N = matmul(M, M)
    P = xp.where(last.pair, xp.trace(M) * M - N, N)
    return P * (1 / xp.trace(P))
