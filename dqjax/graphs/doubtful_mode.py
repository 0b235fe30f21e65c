"""The leading eigenvalues of a `Decay` where squaring is in doubt, from the dense solver.

Its clusters are the eigenvalues that rounding cannot part. The mean of a cluster is well
conditioned even if it is defective, and so is the projector on it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.graphs.decay import Decay
from dqjax.operators.structure import balancing
from dqjax.runtime.backend import branch, fori_loop, matmul, put, xp
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.dense.clusters import Blocks, decompose, mean, most
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.stopping import precision


class Leading(NamedTuple):
    """The eigenvalues of greatest modulus. What is not sure is NaN."""

    log_radius: Array
    within: Array | None  # the mean projector on them, with the blocks uncoupled
    whole: Array | None  # and coupled


def rescaled(matrix: Array, exponents: Array) -> Array:
    """The similar matrix whose entry (i, j) is scaled by 2^(exponents[j] - exponents[i])."""
    return xp.ldexp(matrix, exponents - exponents[:, None])


def is_accurate(decay: Decay, log_radius: Array, error: Array) -> Array:
    """Whether that error in the logarithm leaves the rate within the solvers' bound."""
    return error <= precision(error.dtype).bound * xp.maximum(xp.abs(log_radius), decay.cancelled)


def leading_by_schur(decay: Decay, exponents: Array, coupled: Array | None) -> Leading:
    """See `slowest_mode` for the arguments."""
    M, sizes = (rescaled(x, exponents) for x in (decay.matrix, decay.sizes))
    n, (_, eps, *_, bound) = len(M), precision(M.dtype)
    d = balancing(xp.where(xp.eye(n, dtype=bool), 0, sizes))
    M, sizes = (x * (d / d[:, None]) for x in (M, sizes))
    M = M.astype(np.result_type(M.dtype, np.complex64))
    inner = xp.where(decay.reaches & decay.reaches.T, M, 0)
    floor = xp.sqrt((sizes**2).sum(0))
    found = decompose(eps, None, Blocks(inner, decay.reaches, xp.zeros(n, bool), floor))
    T, Q, same = found.T, found.Q, found.clusters.same

    split = _separated(T, same | ~found.block)
    centre, condition = mean(same, xp.diagonal(T)), split.condition(same)
    modulus, noise = xp.abs(centre), found.noise * condition
    top, spread = xp.argmax(modulus), most(same, xp.abs(xp.diagonal(T) - centre))
    near = modulus + 2 * spread + roundings(n) * noise >= modulus[top]
    error = roundings(n) * noise
    slow = coincide(modulus, error, modulus[top], error[top])
    across = found.block & (slow != slow[:, None])
    gap = xp.where(across, xp.abs(xp.diagonal(T) - centre[:, None]), np.inf).min(1)
    single, resolvent = _examined(split.blocks - xp.diag(centre), same, noise, gap, modulus[top])
    # A cluster that is not one eigenvalue may have its members anywhere in its scatter.
    doubt = xp.where(near | slow, error + xp.where(single, 0, 2 * spread), 0)
    log_radius, miss = xp.log(modulus[top]), (modulus + doubt).max() / modulus[top] - 1
    sure = is_accurate(decay, log_radius, miss) & xp.isfinite(modulus + noise + floor).all()
    log_radius = xp.where(sure, log_radius, np.nan)
    if coupled is None:
        return Leading(log_radius, None, None)

    sure &= (noise * resolvent).max() <= bound**0.5 / 2
    back = xp.argsort(found.order)

    def projector(split: _Separated) -> Array:
        P = matmul(matmul(Q, split.right * slow), matmul(split.left, Q.conj().T)).real
        P = P[back[:, None], back] * (d[:, None] / d) / slow.sum().astype(P.dtype)
        P = rescaled(P, -exponents)
        return xp.where(sure & xp.isfinite(P), P, np.nan)

    def whole(_: Array) -> Array:
        outer = matmul(Q.conj().T, matmul(M[found.order[:, None], found.order], Q))
        return projector(_separated(xp.where(found.block, T, outer), slow == slow[:, None]))

    within = projector(split)
    return Leading(log_radius, within, branch(coupled, whole, within * np.nan))


class _Separated(NamedTuple):
    """T = right @ blocks @ left, where right and left are inverses."""

    right: Array
    blocks: Array
    left: Array

    def condition(self, same: Array) -> Array:
        """For each group, the Frobenius norm of its projector over that of an orthogonal one."""
        right, _, left = self
        terms = matmul(right.conj().T, right) * matmul(left, left.conj().T).T
        return xp.sqrt(xp.maximum(mean(same, xp.where(same, terms.real, 0).sum(1)), 1))


def _separated(T: Array, tied: Array) -> _Separated:
    """A triangular matrix with the coupling removed between places that are not tied.

    This is Bavely and Stewart's block diagonalisation, a column at a time and with no reordering.
    """
    index, identity = xp.arange(len(T)), xp.eye(len(T), dtype=T.dtype)
    values, diagonal, upper = xp.diagonal(T), index == index[:, None], xp.triu(T, 1).T

    def column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, blocks = state  # transposed
        sums, free = matmul(upper[j], left), ~tied[j] & (index < j)
        shifted = xp.where(diagonal, xp.where(free, values - values[j], 1), blocks.T)
        solved = solve_upper(shifted, xp.where(free, sums, 0))
        return put(left, j, solved + identity[j]), put(blocks, j, xp.where(free, 0, sums))

    left, blocks = fori_loop(0, len(T), column, (xp.zeros_like(T), xp.zeros_like(T)))
    return _Separated(solve_upper(left.T, identity), blocks.T + xp.diag(values), left.T)


def _examined(N: Array, same: Array, noise: Array, gap: Array, unit: Array) -> tuple[Array, Array]:
    """Whether each cluster is one eigenvalue, and what its scatter adds to its resolvent at a gap.

    N holds the clusters less their means. If one is nilpotent, the trace of each power Nᵏ is 0. An
    error of ``noise`` scatters the eigenvalues widely, but moves that trace by k noise ‖Nᵏ⁻¹‖.
    """
    N, noise, gap = N / unit.astype(N.dtype), noise / unit, gap / unit
    count = same.sum(1)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, single, resolvent, weight = state
        squares = xp.where(same, (power.real**2 + power.imag**2).sum(0), 0).sum(1)
        size, power, weight = xp.sqrt(squares), matmul(power, N), weight / gap
        trace = xp.abs(xp.where(same, xp.diagonal(power), 0).sum(1))
        single &= (k > count) | (trace <= noise * size * k)
        return power, single, resolvent + xp.where((k <= count) & (size > 0), size * weight, 0), weight

    _, single, resolvent, _ = fori_loop(2, count.max() + 1, step, (N, count > 0, 0 * noise, 1 / gap))
    return single, resolvent / unit
