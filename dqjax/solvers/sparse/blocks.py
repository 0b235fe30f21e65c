"""The leading pairs of a sparse matrix, from those of its diagonal blocks."""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.entries import Listed, entries_on_host
from dqjax.runtime.backend import xp
from dqjax.solvers.dense.limits import fallback_order
from dqjax.solvers.dense.pairs import Pairs
from dqjax.solvers.dense.spectrum import dense_pairs
from dqjax.solvers.krylov.projection import Found, certified
from dqjax.solvers.rules.adjoint import sparse_adjoint
from dqjax.solvers.rules.certify import code, not_finite
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target, order_values, standard_form, tie_window
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    complex_form,
    inner,
    length,
    rough_abs,
    scalar_of,
    times,
    to_rows,
    width,
)
from dqjax.solvers.rules.starts import seed_of
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.sparse.components import Components, Extension
from dqjax.solvers.sparse.irreducible import block_pairs, filled_pairs, in_own_units


def sparse_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, on the host."""
    entries = entries_on_host(problem.A)
    rule, matrix = problem.measured(sparse_adjoint(problem.A.n, entries))
    if not rule.finite:
        return not_finite(matrix, rule, request.k)
    target = Target.of(request, matrix.ring, problem.shift, rule)
    fallback, seed = fallback_order(problem.A), seed_of(problem.key)
    if not _underflows(entries, rule):
        return _solved(matrix, entries, rule, target, seed, fallback)
    if matrix.n <= fallback:  # the dense stage balances before it scales
        return dense_pairs(request, problem)
    solution = _solved(matrix, entries, rule, target, seed, fallback)
    return replace(solution, status=xp.full_like(solution.status, Status.INACCURATE))


def _underflows(entries: Listed, rule: Rule) -> bool:
    """Whether the rule's unit loses entries that were not already near underflow."""
    info, (_, _, data) = np.finfo(float), entries
    if rule.unit_s * info.eps <= 1:
        return False
    sizes = rough_abs(to_rows(data.ring, data.standard[:, None])).max(-1)
    return bool(np.any((sizes > 0) & (sizes < info.tiny * rule.unit_s)))


def _solved(
    matrix: Stored, entries: Listed, rule: Rule, target: Target, seed: int, fallback: int
) -> Solution:
    if (components := Components.of(matrix.n, entries)) is None:
        return certified(matrix, rule, block_pairs(matrix, rule, target, seed, fallback))
    found = _by_blocks(matrix, entries, components, rule, target, seed, fallback)
    solution = certified(matrix, rule, found)
    if matrix.n <= fallback and np.any(solution.status == Status.INACCURATE):
        # Only the dense method sees how tied blocks act on each other through A_d alone.
        return filled_pairs(matrix, rule, target)[0]
    return solution


def _by_blocks(
    matrix: Stored,
    entries: Listed,
    components: Components,
    rule: Rule,
    target: Target,
    seed: int,
    fallback: int,
) -> Found:
    ring, k, label = matrix.ring, target.request.k, components.label
    diagonal, radii = _discs(entries, label, rule)
    centres, nodes = (
        standard_form(ring, diagonal).standard,
        xp.flatnonzero(components.size[label] == 1),
    )
    single = diagonal.map(lambda x: x[nodes]), target.merit(centres[nodes])
    found, blocks = [_single_nodes(matrix, *single, rule)], [label[nodes]]
    merits, products, failure = found[0].merit, xp.zeros((), np.int32), None

    # A block whose discs all lie behind the k-th eigenvalue so far has nothing to add.
    bounds = np.full(len(components.size), -np.inf)
    np.maximum.at(
        bounds,
        label,
        target.merit(centres) + radii + rule.precision.tolerance * (np.abs(centres) + radii),
    )
    larger = xp.flatnonzero(components.size > 1)
    for block in larger[np.argsort(-bounds[larger], kind="stable")]:
        merits = xp.sort(merits)[-k:]
        if len(merits) == k and bounds[block] < merits[0]:
            break
        own = _block(entries, label == block).over(rule.unit_s, rule.unit_d)
        pairs, count, _ = in_own_units(own, rule, target, seed, fallback)
        found, blocks = [*found, pairs], [*blocks, xp.full(len(pairs.claim), block)]
        merits, products = xp.append(merits, pairs.merit), products + count
        # An unfinished search may have missed any of the first k.
        unfinished = (pairs.claim == Status.MAX_ITER) | (pairs.claim == Status.UNRESOLVED)
        failure = pairs.claim[unfinished][0] if unfinished.any() else failure

    table = jax.tree.map(
        lambda *x: xp.concatenate(x), *(pairs._replace(vector=pairs.value) for pairs in found)
    )
    block, ends = xp.concatenate(blocks), np.cumsum([len(x) for x in blocks])
    places, claims = _first_places(table, block, components, ring, target, rule)

    extensions = {b: Extension(matrix, components, b) for b in set(block[places])}

    def whole(place: int) -> tuple[Parts, Parts]:
        owner = np.searchsorted(ends, place, "right")
        pair = found[owner].take(place - ends[owner])
        value, own = pair.value, pair.vector
        if value.standard[1:].any():
            t, turn = complex_form(ring, value.standard)
            value = Parts(scalar_of(ring, t), inner(ring, turn, times(ring, value.dual, turn)))
            own = own.map(lambda z: times(ring, z, turn))
        return value, extensions[block[place]].vector(own, value)

    known = {place: whole(place) for place in set(places)}
    value, vector = jax.tree.map(lambda *x: xp.stack(x), *(known[place] for place in places))
    symmetric = table.hermitian[places] & (len(components.arcs.source) == 0)
    claims = claims if failure is None else xp.full_like(claims, failure)
    pairs = table.take(places)._replace(
        value=value, vector=vector, claim=claims, hermitian=symmetric
    )
    return Found(pairs, products, code(Status.INACCURATE))


def _discs(entries: Listed, label: Array, rule: Rule) -> tuple[Parts, Array]:
    """The diagonal as scalars, and the radii of Gershgorin's discs within each block."""
    row, column, data = entries
    on = np.flatnonzero(row == column)
    inside = np.flatnonzero((label[row] == label[column]) & (row != column))

    def scalars(part: Array, places: np.ndarray, unit: Array) -> Array:
        return to_rows(data.ring, part.take(places, 0)[:, None] * (1 / unit))

    diagonal = np.zeros((2, len(label), width(data.ring)), complex)
    diagonal[:, row[on]] = (
        scalars(data.standard, on, rule.unit_s),
        scalars(data.dual, on, rule.unit_d),
    )
    sizes = length(scalars(data.standard, inside, rule.unit_s))
    return Parts(*diagonal), xp.bincount(row[inside], sizes, len(label))


def _block(entries: Listed, members: Array) -> Stored:
    """It reads only its own rows, since a graph may have thousands of blocks."""
    (row, column, data), nodes = entries, np.flatnonzero(members)
    start = np.searchsorted(row, nodes)
    count = np.searchsorted(row, nodes, "right") - start
    own = np.repeat(start - np.cumsum(count) + count, count) + np.arange(count.sum())
    kept = own[members[column[own]]]
    place = np.empty(len(members), int)
    place[nodes] = np.arange(len(nodes))
    row, column = place[row[kept]], place[column[kept]]
    return sparse_adjoint(len(nodes), (row, column, data.map_parts(lambda x: x.take(kept, 0))))


def _single_nodes(matrix: Stored, value: Parts, merit: Array, rule: Rule) -> Pairs:
    """The pairs of the blocks of order 1, which are the diagonal entries."""
    size, ones = length(value.standard), xp.ones(len(merit))
    vector = Parts(*(scalar_of(matrix.ring, x + 0j) for x in (ones, 0 * ones)))
    radius = roundings(matrix.n) * rule.precision.eps * size
    claim = xp.full(len(merit), code(Status.CONVERGED))
    return Pairs(value, vector, claim, merit, radius, Parts(ones, 0 * ones), ones > 0)


def _first_places(
    table: Pairs, block: Array, components: Components, ring: Ring, target: Target, rule: Rule
) -> tuple[Array, Array]:
    """Which rows of the table give the first k pairs, and their claims.

    Of tied blocks, one that another reaches has no eigenvector. It repeats one that exists.
    """
    k, value = target.request.k, standard_form(ring, table.value)
    last = np.argsort(-table.merit, kind="stable")[k - 1]
    window = np.maximum(table.radius, tie_window(table.radius, value.standard, rule))
    waiting = xp.flatnonzero(table.merit >= table.merit[last] - window - window[last])
    places, claims = [], []
    while len(waiting):
        first = waiting[0]
        tied = coincide(
            value.standard[waiting],
            table.radius[waiting],
            value.standard[first],
            table.radius[first],
        )
        tied[0] = True
        tie, waiting = waiting[tied], waiting[~tied]
        if len(tie) == 1 and table.claim[first] != Status.DEFECTIVE:
            places.append(tie)
            claims.append(table.claim[tie])
            continue
        acted = xp.zeros(len(tie), bool)
        if np.ptp(block[tie]):
            acted = components.standard_arcs.beyond(block[tie])[block[tie]]
        clean = tie[~acted]
        slopes = target.dual_merit(value.map(itemgetter(clean)), table.radius[clean])
        clean = clean[np.lexsort((-value.dual[clean].imag, -value.dual[clean].real, -slopes))][:k]
        own = xp.append(clean, xp.full(min(k, len(tie)) - len(clean), clean[0]))
        defective = acted.any() or np.any(table.claim[tie] == Status.DEFECTIVE)
        refused = defective and not target.request.allow_defective
        places.append(own)
        claims.append(xp.where(refused, code(Status.DEFECTIVE), table.claim[own]))
    place, claim = xp.concatenate(places), xp.concatenate(claims)
    value, known = value.map(lambda x: x[place]), claim != Status.DEFECTIVE
    order = order_values(target, table.merit[place], value, known, table.radius[place], rule)[:k]
    return place[order], claim[order]
