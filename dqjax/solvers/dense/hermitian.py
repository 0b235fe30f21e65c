"""Every eigenpair of a Hermitian matrix, with a basis that is unitary in both parts.

Lanczos's method over the quaternions gives a real tridiagonal matrix of order n. An eigensolver on
the complex adjoint would do eight times the work, and return each class twice in no fixed relation.
Nearly all the work is products with vectors, which XLA does far faster on real arrays.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.quaternion import conjugate
from dqjax.algebra.rings import Ring
from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import fori_loop, leading, matmul, put, while_loop, xp
from dqjax.runtime.batches.members import batched_cond
from dqjax.runtime.factorizations import eigh, finite
from dqjax.runtime.namespace import is_hosted
from dqjax.solvers.dense.balance import Structure
from dqjax.solvers.dense.clusters import WIDEST
from dqjax.solvers.dense.schur import mean, most
from dqjax.solvers.rules.certify import Pairs, certify, verdict
from dqjax.solvers.rules.matrix import Stored, planar_product, row_product
from dqjax.solvers.rules.ordering import Request, Target, coincide, roundings
from dqjax.solvers.rules.problem import Problem, scattered
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    applied,
    combined,
    dot,
    from_rows,
    length,
    project_out,
    rough_abs,
    scalar_of,
    spanned,
    to_rows,
    width,
)
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# A pass of Gram and Schmidt that keeps less than this share of a vector has to be repeated.
_KEPT = 0.7
_PLANAR = 32  # above this order, JAX holds the matrix and the basis as `Stored.planar` does


def unitary_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix that should be Hermitian."""
    rule, matrix = problem.stored()
    matrix = matrix.map(finite)
    eps, target = rule.precision.eps, Target.of(request, problem, rule)
    reach = Structure.of(matrix).reach
    pairs = _all_pairs(matrix, connected_labels(reach | reach.T), rule, target, eps)
    largest = length(pairs.value.standard).max()
    claim = verdict(_is_hermitian(matrix, rule), Status.NOT_HERMITIAN)
    rule = rule.covering(largest)
    pairs = pairs._replace(claim=pairs.claim + claim).first(matrix.ring, target, rule)
    return certify(matrix, rule, pairs)


def _is_hermitian(matrix: Stored, rule: Rule) -> Array:
    """`dqjax.linalg.is_hermitian`, for the adjoints in a rule's units."""
    step = width(matrix.ring)
    gap_s, gap_d = matrix.parts.map(lambda x: length(length(x[::step] - x.T[::step].conj())))
    size_s, size_d = matrix.parts.map(lambda x: length(length(x[::step])))
    eps = rule.precision.eps
    rounding = 64 * eps * size_s * (rule.unit_s / rule.unit_d)
    return (gap_s <= eps**0.5 * size_s) & (gap_d <= eps**0.5 * size_d + rounding)


def nearly_hermitian(matrix: Stored, eps: float) -> Array:
    """Whether both parts are Hermitian but for rounding, each entry beside its row and column."""
    step = width(matrix.ring)

    parts = xp.stack(matrix.parts)
    sizes = rough_abs(parts[:, ::step]).max(2)
    limit = roundings(1) * eps * xp.minimum(sizes[..., None], xp.repeat(sizes, step, 1)[:, None])
    return xp.all(rough_abs(parts[:, ::step] - parts.mT[:, ::step].conj()) <= limit)


def _all_pairs(matrix: Stored, label: Array, rule: Rule, target: Target, eps: float) -> Pairs:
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
    split = most(same, uneven.max(1)) > rule.negligible_dual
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
    condition = Parts(ones, 0 * ones)
    key = target.sort_key(value)
    key = key if target.used is None else xp.where(target.used[order[::step]], key, -np.inf)
    return Pairs(vector, claim, scalars, condition, radius, key, claim == 0)


def _hermitian_part(ring: Ring, x: Array) -> Array:
    step = width(ring)
    return all_spanned(ring, (x[::step] + x.T[::step].conj()) * 0.5)


def _by_blocks(ring: Ring, matrix: Array, label: Array, noise: Array) -> tuple[Array, Array]:
    """`_unitary_eigenvectors`, with the pairs of each block in its own places."""
    value, rows = _unitary_eigenvectors(ring, matrix, label, noise)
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


class _Lanczos(NamedTuple):
    basis: Array  # the rows that each vector spans, or its conjugate if planar; then zeros
    following: Array
    last: Array
    entries: Array  # (n, 2): the diagonal, and beside it what joins each vector to the one before


def _unitary_eigenvectors(
    ring: Ring, matrix: Array, label: Array, noise: Array
) -> tuple[Array, Array]:
    """Ascending eigenvalues, and the vectors as rows, of a complex adjoint that is block diagonal.

    ``label`` marks each node's block, in runs, and ``noise`` is that block's rounding error.
    """
    if not ring.tail:
        value, vectors = eigh(matrix)
        return value, vectors.T
    n = len(label)
    planar = n > _PLANAR and not is_hosted()
    held = from_rows(ring, matrix[:, ::2].T).transpose(1, 2, 0) if planar else matrix
    own = xp.repeat(label, 2) == label[:, None]
    starts = xp.concatenate([xp.ones(1, bool), label[1:] != label[:-1]])
    # Where the span is invariant, as it is when eigenvalues repeat, this noise leads on from it.
    least = float(np.finfo(noise.dtype).tiny) ** 0.25
    push = xp.where(starts, 1, xp.maximum(noise / 4, least))
    pushes = xp.where(own, scattered((n, 2 * n), matrix.dtype), 0) * push[:, None]

    def extend(j: Array, state: _Lanczos) -> _Lanczos:
        z = xp.where(own[j], state.following, 0) + pushes[j]

        def orthogonalise(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z = _beyond(ring, leading(state.basis, j), last[0])
            return z, length(z), last[1]

        start = z, length(z), xp.asarray(np.inf, noise.dtype)
        z, size, _ = while_loop(lambda last: last[1] < _KEPT * last[2], orthogonalise, start)
        z = z * (1 / size)
        y = row_product(ring, held, z) if planar else matmul(held, z)
        diagonal = dot(z, y)
        entries = put(state.entries, j, xp.stack([diagonal, size]))
        return _Lanczos(
            put(state.basis, j, conjugate(from_rows(ring, z)).T if planar else spanned(ring, z)),
            y - diagonal * z - xp.where(starts[j], 0, size) * state.last,
            z,
            entries,
        )

    basis = xp.zeros((n, *held.shape[1:]) if planar else (n, 2, 2 * n), held.dtype)
    basis, *_, entries = fori_loop(
        0, n, extend, _Lanczos(basis, pushes[0] * 0, pushes[0] * 0, xp.zeros((n, 2), noise.dtype))
    )
    beside = xp.diag(xp.where(entries[:, 1] <= 2 * push, 0, entries[:, 1])[1:], 1)
    value, vectors = eigh(xp.diag(entries[:, 0]) + beside + beside.T)
    if planar:
        sums = matmul(vectors.T, basis.reshape(n, -1)).reshape(basis.shape)
        return value, to_rows(ring, conjugate(sums.mT))
    return value, matmul(vectors.T.astype(basis.dtype), basis[:, 0])


def _beyond(ring: Ring, basis: Array, z: Array) -> Array:
    """z less its components along a basis, in either layout."""
    if basis.dtype.kind == "c":
        return project_out(basis.reshape(-1, len(z)), z)[0]
    components = from_rows(ring, row_product(ring, basis, z))
    along = planar_product(conjugate(components).T[None], basis)[0]
    return z - to_rows(ring, conjugate(along.T))
