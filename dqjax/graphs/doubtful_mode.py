"""The leading eigenvalues of a `Decay` where squaring is in doubt, from the dense solver.

Its clusters are the eigenvalues that rounding cannot part. The mean of a cluster is well
conditioned even if it is defective, and so is the projector on it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.graphs.decay import Decay
from dqjax.operators.structure import balancing
from dqjax.runtime.backend import branch, exponent_of, fori_loop, matmul, put, two_to, xp
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.dense.eigensolver import decompose
from dqjax.solvers.dense.schur import Blocks, mean, most
from dqjax.solvers.rules.ordering import equal_groups, roundings
from dqjax.solvers.rules.stopping import precision

# Rounding moves an eigenvalue or a trace by a sum of terms of random sign. That seldom exceeds this
# many times one rounding error at its condition.
_DEVIATIONS = 4
_DERIVATIVE_SLACK = 10  # as for a dual part: it may be this much less accurate than its value


class Leading(NamedTuple):
    """The eigenvalues of greatest modulus. What is not sure is NaN."""

    log_radius: Array
    within: Array | None  # the mean projector on them, with the blocks uncoupled
    whole: Array | None  # and coupled


def rescaled(matrix: Array, exponents: Array) -> Array:
    """The similar matrix whose entry (i, j) is scaled by 2^(exponents[j] - exponents[i])."""
    info = np.finfo(matrix.dtype)
    steps = (exponents - exponents[:, None]).astype(f"int{info.bits}")
    steps = xp.clip(steps, 4 - 2 * info.maxexp, 2 * info.maxexp - 4)  # each half is in range
    return matrix * two_to(steps >> 1) * two_to(steps - (steps >> 1))


def is_accurate(decay: Decay, log_radius: Array, error: Array) -> Array:
    """Whether that error in the logarithm leaves the rate within the solvers' bound."""
    return error <= precision(error.dtype).bound * xp.maximum(xp.abs(log_radius), decay.cancelled)


def leading_by_schur(decay: Decay, exponents: Array, coupled: Array | None) -> Leading:
    """See `slowest_mode` for the arguments."""
    n, limits = len(exponents), precision(decay.matrix.dtype)
    sizes = xp.where(xp.eye(n, dtype=bool), 0, rescaled(decay.sizes, exponents))
    exponents = exponents + exponent_of(balancing(sizes)).astype(exponents.dtype)
    M = rescaled(decay.matrix, exponents).astype(np.result_type(sizes.dtype, np.complex64))
    floor = xp.sqrt((rescaled(decay.sizes, exponents) ** 2).sum(0))
    inner = xp.where(decay.reaches & decay.reaches.T, M, 0)
    found = decompose(Blocks(inner, decay.reaches, xp.zeros(n, bool), floor), limits.eps)
    T, Q, same, values = found.T, found.Q, found.clusters.same, xp.diagonal(found.T)

    split, centre = _separated(T, same | ~found.block), mean(same, values)
    modulus, noise = xp.abs(centre), found.noise * (condition := split.condition(same))
    radius, error = modulus.max(), roundings(n) * found.noise + _DEVIATIONS * noise
    tied = equal_groups(modulus, error)[xp.argmax(modulus)]
    slow = tied | (modulus > xp.where(tied, modulus, np.inf).min())
    # From each cluster to the other side of that divide: within its block, and in any.
    gaps = xp.where(slow != slow[:, None], xp.abs(values - centre[:, None]), np.inf)
    gaps = xp.stack([xp.where(found.block, gaps, np.inf), gaps]).min(-1)
    N = (split.blocks - xp.diag(centre)) / radius.astype(T.dtype)
    single, resolvent = _examined(N, same, _DEVIATIONS * found.noise / radius, gaps / radius)
    # A cluster that is not one eigenvalue may have its members anywhere across its scatter.
    error += xp.where(single, 0, 2 * most(same, xp.abs(values - centre)))
    sure = is_accurate(decay, xp.log(radius), (modulus + error).max() / radius - 1)
    sure &= xp.isfinite(modulus + error).all()
    log_radius = xp.where(sure, xp.log(radius), np.nan)
    if coupled is None:
        return Leading(log_radius, None, None)

    # A tie as wide as the rate's own bound only says that an ill-conditioned mode might be slowest.
    width = 1 - xp.where(slow, modulus, radius).min() / radius
    sure &= is_accurate(decay, log_radius, _DERIVATIVE_SLACK * width)
    # Beside a tie, well-conditioned modes only mix, which leaves a slope between their own.
    resolvent = resolvent / radius + xp.where(condition > roundings(n), 1 / gaps, 0)
    sure = sure & ((noise * resolvent).max(1) <= _DERIVATIVE_SLACK * limits.bound)
    back = xp.argsort(found.order)

    def projector(split: _Separated, sure: Array) -> Array:
        P = matmul(matmul(Q, split.right * slow), matmul(split.left, Q.conj().T)).real
        P = rescaled(P[back[:, None], back] / slow.sum().astype(P.dtype), -exponents)
        return xp.where(sure & xp.isfinite(P), P, np.nan)

    def whole(_: Array) -> Array:
        outer = matmul(Q.conj().T, matmul(M[found.order[:, None], found.order], Q))
        return projector(
            _separated(xp.where(found.block, T, outer), slow == slow[:, None]), sure[1]
        )

    within = projector(split, sure[0])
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


def _examined(N: Array, same: Array, noise: Array, gaps: Array) -> tuple[Array, Array]:
    """Whether each cluster is one eigenvalue, and what its coupling adds to its resolvent at gaps.

    N holds the clusters less their means. If one is nilpotent, the trace of each power Nᵏ is 0. An
    error of ``noise`` scatters the eigenvalues widely, but moves that trace by k noise ‖Nᵏ⁻¹‖.
    """
    count = same.sum(1)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, weight, single, resolvent = state
        squares = xp.where(same, (power.real**2 + power.imag**2).sum(0), 0).sum(1)
        size, power, weight = xp.sqrt(squares), matmul(power, N), weight / gaps
        trace = xp.abs(xp.where(same, xp.diagonal(power), 0).sum(1))
        counts = (k <= count) & (size > 0)
        single &= ~counts | (trace <= noise * size * k)
        return power, weight, single, resolvent + xp.where(counts, size * weight, 0)

    start: tuple[Array, ...] = N, 1 / gaps, count > 0, xp.zeros_like(gaps)
    *_, single, resolvent = fori_loop(2, count.max() + 1, step, start)
    return single, resolvent
