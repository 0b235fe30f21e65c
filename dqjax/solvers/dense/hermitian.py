"""Every eigenpair of a Hermitian matrix, with a basis that is unitary in both parts."""

from functools import partial

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import matmul, while_loop, xp
from dqjax.runtime.members import when
from dqjax.solvers.dense.clusters import mean, most, roundings
from dqjax.solvers.dense.pairs import NEGLIGIBLE, Pairs
from dqjax.solvers.dense.tridiagonal import unitary_eigenvectors
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import Parts, dot, scalar_of, spanned, width
from dqjax.solvers.rules.stopping import Rule

# Eigenvalues that count as one may span this share of the tolerance, which their residuals use up.
_WIDEST = 3 / 4


def nearly_hermitian(matrix: Stored, eps: float, floor: float = 0.0) -> Array:
    """Whether both parts are Hermitian but for rounding, each entry beside its row and column."""

    def test(part: Array) -> Array:
        sizes = xp.maximum(xp.abs(part).max(1), floor)
        limit = roundings(1) * eps * xp.minimum(sizes[:, None], sizes)
        return xp.all(xp.abs(part - part.conj().T) <= limit)

    return test(matrix.parts.standard) & test(matrix.parts.dual)


def hermitian_pairs(
    matrix: Stored, label: Array, rule: Rule, target: Target, eps: float, floor: float = 0.0
) -> Pairs:
    """The n pairs of a matrix's Hermitian part. ``label`` marks each node's component."""
    ring, n, step = matrix.ring, matrix.n, width(matrix.ring)
    order = xp.argsort(xp.repeat(label, step), stable=True)
    label = label[order[::step] // step]
    block = label[:, None] == label
    S, D = matrix.parts.map(lambda x: ((x + x.conj().T) / 2)[order][:, order])
    entries = most(block, xp.abs(S[::step]).max(1))
    value, U = _by_blocks(ring, S, label, eps * entries)
    scale = xp.maximum(most(block, xp.abs(value)), floor)
    radius = roundings(step * n) * eps * scale
    group = _groups(value, label, radius, _WIDEST * rule.precision.tolerance * scale)
    same = group[:, None] == group

    # In each eigenspace of A_s, the basis that makes A_d diagonal too.
    basis = spanned(ring, U).reshape(step * n, step * n)
    G = _adjoint(ring, matmul(matmul(U, D.T), basis.conj().T))
    G, inside = (G + G.conj().T) / 2, xp.repeat(xp.repeat(same, step, 0), step, 1)
    slope = xp.diagonal(G)[::step].real
    uneven = xp.abs(xp.where(inside, G, 0) - xp.diag(xp.repeat(mean(same, slope), step)))
    split = most(same, uneven[::step].max(1)) > NEGLIGIBLE * rule.accuracy * rule.scale_d
    value = xp.where(split, mean(same, value), value)

    # The dual part is U times a skew-Hermitian matrix, which keeps the basis unitary.
    gaps = value[:, None] - xp.repeat(value, step)
    apart = ~inside[::step] & (gaps != 0)
    steps = xp.where(apart, G.T[::step] / xp.where(apart, gaps, 1), 0)
    fixed = G, xp.where(split, group, xp.arange(n, dtype=np.int32))
    state = slope, Parts(U, matmul(steps, basis))
    slope, vector = when(split.any(), partial(_turned, ring, eps), fixed, state)

    vector = vector.map(lambda rows: rows[:, xp.argsort(order)])
    scalars = Parts(value, slope).map(lambda x: scalar_of(ring, x).astype(S.dtype))
    claim, ones = xp.zeros(n, np.int32), xp.ones_like(value)
    return Pairs(scalars, vector, claim, target.merit(value), radius, ones, claim == 0)


def _adjoint(ring: Ring, columns: Array) -> Array:
    """The complex adjoint of the matrix whose columns are these rows."""
    return spanned(ring, columns).reshape(-1, columns.shape[-1]).T


def _by_blocks(ring: Ring, matrix: Array, label: Array, noise: Array) -> tuple[Array, Array]:
    """`unitary_eigenvectors`, with the pairs of each block in its own places."""
    value, rows = unitary_eigenvectors(ring, matrix, label, noise)
    entries = rows.reshape(len(label), len(label), -1)
    order = xp.argsort(label[xp.argmax(dot(entries, entries), 1)], stable=True)
    return value[order], rows[order]


def _groups(value: Array, label: Array, radius: Array, widest: Array) -> Array:
    """Labels for runs of values that rounding cannot part. A long run is cut at its widest gap."""
    gap = xp.concatenate([xp.zeros_like(value[:1]), xp.diff(value)])
    index = xp.arange(len(value), dtype=np.int32)

    def labels(cuts: Array) -> Array:
        return xp.where(cuts & (index <= index[:, None]), index, 0).max(1)

    def cut(state: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts = state[0]
        inner, same = xp.where(cuts, 0, gap), labels(cuts)[:, None] == labels(cuts)
        new = ~cuts & (xp.where(same, inner, 0).sum(1) > widest) & (inner == most(same, inner))
        return cuts | new, new.any()

    cuts = (gap > radius) | (index == 0) | (label != xp.roll(label, 1))
    return labels(while_loop(lambda state: state[1], cut, (cuts, ~cuts.all()))[0])


def _turned(
    ring: Ring, eps: float, fixed: tuple[Array, Array], state: tuple[Array, Parts]
) -> tuple[Array, Parts]:
    """The dual parts and the vectors, after those that share a ``family`` make G diagonal."""
    (G, family), step = fixed, width(ring)
    inside = xp.repeat(family, step)
    G = xp.where(inside[:, None] == inside, G, 0)
    noise = eps * most(family[:, None] == family, xp.abs(G[::step]).max(1))
    slope, Y = _by_blocks(ring, G, family, noise)
    return slope, state[1].map(lambda rows: matmul(Y, spanned(ring, rows).reshape(len(G), -1)))
