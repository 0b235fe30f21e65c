"""Every eigenpair of a Hermitian matrix, with a basis that is unitary in both parts."""

from functools import partial

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import while_loop, xp
from dqjax.runtime.members import batched_cond
from dqjax.solvers.dense.clusters import WIDEST, mean, most
from dqjax.solvers.dense.pairs import NEGLIGIBLE, Pairs
from dqjax.solvers.dense.tridiagonal import unitary_eigenvectors
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    applied,
    combined,
    dot,
    rough_abs,
    scalar_of,
    width,
)
from dqjax.solvers.rules.stopping import Rule


def nearly_hermitian(matrix: Stored, eps: float) -> Array:
    """Whether both parts are Hermitian but for rounding, each entry beside its row and column."""
    step = width(matrix.ring)

    parts = xp.stack(matrix.parts)
    sizes = rough_abs(parts[:, ::step]).max(2)
    limit = roundings(1) * eps * xp.minimum(sizes[..., None], xp.repeat(sizes, step, 1)[:, None])
    return xp.all(rough_abs(parts[:, ::step] - parts.mT[:, ::step].conj()) <= limit)


def hermitian_pairs(matrix: Stored, label: Array, rule: Rule, target: Target, eps: float) -> Pairs:
    """The n pairs of a matrix's Hermitian part. ``label`` marks each node's component."""
    ring, n, step = matrix.ring, matrix.n, width(matrix.ring)
    order = xp.argsort(xp.repeat(label, step), stable=True)
    label = label[order[::step] // step]
    block, shuffled = label[:, None] == label, xp.any(order[1:] < order[:-1])
    S, D = batched_cond(
        shuffled,
        lambda order, parts: parts.map(lambda x: x[order][:, order]),
        order,
        matrix.parts.map(partial(_hermitian_part, ring)),
    )
    entries = most(block, rough_abs(S[::step]).max(1))
    value, U = _by_blocks(ring, S, label, eps * entries)
    scale = most(block, xp.abs(value))
    radius = roundings(step * n) * eps * scale
    group = _groups(value, label, radius, WIDEST * rule.precision.tolerance * scale)
    same = group[:, None] == group

    # In each eigenspace of A_s, the basis that makes A_d diagonal too.
    G = applied(ring, U, combined(ring, U.conj(), D[::step]))
    G = _hermitian_part(ring, all_spanned(ring, G))
    top, inside = G[::step], xp.repeat(same, step, 1)
    slope, own = xp.diagonal(G)[::step].real, xp.eye(step * n, dtype=bool)[::step]
    uneven = rough_abs(xp.where(inside, top, 0) - xp.where(own, mean(same, slope)[:, None], 0))
    split = most(same, uneven.max(1)) > NEGLIGIBLE * rule.accuracy * rule.scale_d
    value = xp.where(split, mean(same, value), value)

    # The dual part is U times a skew-Hermitian matrix, which keeps the basis unitary.
    gaps = value[:, None] - xp.repeat(value, step)
    apart = ~inside & (gaps != 0)
    steps = top.conj() * xp.where(apart, 1 / xp.where(apart, gaps, 1), 0)
    fixed = G, xp.where(split, group, xp.arange(n, dtype=np.int32))
    state = slope, Parts(U, combined(ring, steps, U))
    slope, vector = batched_cond(split.any(), partial(_turned, ring, eps), fixed, state)

    vector = batched_cond(
        shuffled, lambda order, v: v.map(lambda x: x[:, xp.argsort(order)]), order, vector
    )
    scalars = Parts(value, slope).map(lambda x: scalar_of(ring, x).astype(S.dtype))
    claim, ones = xp.zeros(n, np.int32), xp.ones_like(value)
    return Pairs(
        scalars, vector, claim, target.merit(value), radius, Parts(ones, 0 * ones), claim == 0
    )


def _hermitian_part(ring: Ring, x: Array) -> Array:
    step = width(ring)
    return all_spanned(ring, (x[::step] + x.T[::step].conj()) * 0.5)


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

    cuts = (
        ~coincide(value, radius, xp.roll(value, 1), 0) | (index == 0) | (label != xp.roll(label, 1))
    )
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
    return slope, state[1].map(lambda rows: combined(ring, Y, rows))
