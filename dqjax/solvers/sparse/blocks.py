"""The leading pairs of a sparse matrix, from those of its strongly connected diagonal blocks.

A block's eigenvectors are then carried on to the nodes that reach it.
"""

from __future__ import annotations

from dataclasses import replace
from graphlib import TopologicalSorter
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.entries import Listed, entries_on_host, is_filled
from dqjax.runtime.backend import xp
from dqjax.runtime.lapack import LU
from dqjax.solvers.dense.stage import dense_pairs
from dqjax.solvers.krylov.gmres import MOST_STEPS, Map, gmres
from dqjax.solvers.routes import SMALL, fallback_order
from dqjax.solvers.rules.certify import Pairs, certify, code, not_finite
from dqjax.solvers.rules.masks import on_submatrix
from dqjax.solvers.rules.matrix import Sparse, Stored, rows_of, shifted, sparse_adjoint
from dqjax.solvers.rules.ordering import (
    Request,
    Target,
    coincide,
    order_values,
    roundings,
    standard_form,
    tie_window,
)
from dqjax.solvers.rules.problem import Problem, seed_of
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
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.sparse.factors import factor_cost, factorise
from dqjax.solvers.sparse.irreducible import block_pairs, filled_pairs, in_own_units

# By this much a vector may grow in one solve, far enough from overflow for its squares.
_MOST_GROWTH = 1e100
_FEW_ROWS = 24  # which take less time to solve with than SuperLU does to set up
_FIRST_ARCS = 3  # so many arcs are followed at once, before a search is set up


def sparse_pairs(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, on the host."""
    if problem.mask is not None:
        return on_submatrix(sparse_pairs, request, problem)
    entries = entries_on_host(problem.A)
    rule, matrix = problem.measured(sparse_adjoint(problem.A.n, entries))
    if not rule.finite:
        return not_finite(matrix, rule, request.k)
    target = Target.of(request, problem, rule)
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
    if (components := StrongComponents.of(matrix.n, entries)) is None:
        return certify(matrix, rule, block_pairs(matrix, rule, target, seed, fallback), sure=False)
    found = _by_blocks(matrix, entries, components, rule, target, seed, fallback)
    solution = certify(matrix, rule, found, sure=False)
    if matrix.n <= fallback and np.any(solution.status == Status.INACCURATE):
        # Only the dense method sees how tied blocks act on each other through A_d alone.
        return filled_pairs(matrix, rule, target)[0]
    return solution


def _by_blocks(
    matrix: Stored,
    entries: Listed,
    components: StrongComponents,
    rule: Rule,
    target: Target,
    seed: int,
    fallback: int,
) -> Pairs:
    ring, k, label = matrix.ring, target.request.k, components.label
    diagonal, radii = _discs(entries, label, rule)
    centres, nodes = (
        standard_form(ring, diagonal).standard,
        xp.flatnonzero(components.size[label] == 1),
    )
    single = diagonal.map(lambda x: x[nodes]), target.sort_key(centres[nodes])
    found, blocks = [_single_nodes(matrix, *single, rule)], [label[nodes]]
    sort_keys, products, failure = found[0].sort_key, xp.zeros((), np.int32), None

    # A block whose discs all lie behind the k-th eigenvalue so far has nothing to add.
    bounds = np.full(len(components.size), -np.inf)
    np.maximum.at(
        bounds,
        label,
        target.sort_key(centres) + radii + rule.precision.tolerance * (np.abs(centres) + radii),
    )
    larger = xp.flatnonzero(components.size > 1)
    for block in larger[np.argsort(-bounds[larger], kind="stable")]:
        sort_keys = xp.sort(sort_keys)[-k:]
        if len(sort_keys) == k and bounds[block] < sort_keys[0]:
            break
        own = _block(entries, label == block).over(rule.unit_s, rule.unit_d)
        pairs = in_own_units(own, rule, target, seed, fallback)
        found, blocks = [*found, pairs], [*blocks, xp.full(len(pairs.claim), block)]
        sort_keys, products = xp.append(sort_keys, pairs.sort_key), products + pairs.iterations
        # An unfinished search may have missed any of the first k.
        unfinished = (pairs.claim == Status.MAX_ITER) | (pairs.claim == Status.UNRESOLVED)
        failure = pairs.claim[unfinished][0] if unfinished.any() else failure

    rows = (pairs._replace(vector=pairs.value, iterations=None, cause=None) for pairs in found)  # type: ignore[arg-type]
    table = jax.tree.map(lambda *x: xp.concatenate(x), *rows)
    block, ends = xp.concatenate(blocks), np.cumsum([len(x) for x in blocks])
    places, claims = _first_places(table, block, components, ring, target, rule)

    extensions = {b: Propagation(matrix, components, b) for b in set(block[places])}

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
    return table.take(places)._replace(
        value=value, vector=vector, claim=claims, hermitian=symmetric, iterations=products
    )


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


def _single_nodes(matrix: Stored, value: Parts, sort_key: Array, rule: Rule) -> Pairs:
    """The pairs of the blocks of order 1, which are the diagonal entries."""
    size, ones = length(value.standard), xp.ones(len(sort_key))
    vector = Parts(*(scalar_of(matrix.ring, x + 0j) for x in (ones, 0 * ones)))
    radius = roundings(matrix.n) * rule.precision.eps * size
    claim = xp.full(len(sort_key), code(Status.CONVERGED))
    return Pairs(vector, claim, value, Parts(ones, 0 * ones), radius, sort_key, ones > 0)


def _first_places(
    table: Pairs, block: Array, components: StrongComponents, ring: Ring, target: Target, rule: Rule
) -> tuple[Array, Array]:
    """Which rows of the table give the first k pairs, and their claims.

    Of tied blocks, one that another reaches has no eigenvector. It repeats one that exists.
    """
    k, value = target.request.k, standard_form(ring, table.value)
    last = np.argsort(-table.sort_key, kind="stable")[k - 1]
    window = np.maximum(table.radius, tie_window(table.radius, value.standard, rule))
    waiting = xp.flatnonzero(table.sort_key >= table.sort_key[last] - window - window[last])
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
        slopes = target.dual_sort_key(value.map(itemgetter(clean)), table.radius[clean])
        clean = clean[np.lexsort((-value.dual[clean].imag, -value.dual[clean].real, -slopes))][:k]
        own = xp.append(clean, xp.full(min(k, len(tie)) - len(clean), clean[0]))
        defective = acted.any() or np.any(table.claim[tie] == Status.DEFECTIVE)
        refused = defective and not target.request.allow_defective
        places.append(own)
        claims.append(xp.where(refused, code(Status.DEFECTIVE), table.claim[own]))
    place, claim = xp.concatenate(places), xp.concatenate(claims)
    value, known = value.map(lambda x: x[place]), claim != Status.DEFECTIVE
    order = order_values(target, table.sort_key[place], value, known, table.radius[place], rule)[:k]
    return place[order], claim[order]


class Condensation(NamedTuple):
    """The arcs among so many components. An arc may repeat."""

    size: int
    source: np.ndarray
    target: np.ndarray

    def matrix(self) -> Sparse:
        from scipy.sparse import csr_array

        order = np.argsort(self.source, kind="stable")
        starts = np.searchsorted(self.source[order], np.arange(self.size + 1)).astype(np.int32)
        target = self.target[order].astype(np.int32)
        return csr_array((np.ones(len(order)), target, starts), (self.size,) * 2)

    def beyond(self, starts: Array) -> np.ndarray:
        """Marks what can be reached from any of the starts along one arc or more."""
        from scipy.sparse.csgraph import breadth_first_order

        reached, root = np.zeros(self.size + 1, bool), self.size
        reached[starts] = True
        first, reached[starts] = self.target[reached[self.source]], False
        for _ in range(_FIRST_ARCS):
            reached[first] = True
            first = self.target[reached[self.source] & ~reached[self.target]]
        if len(first):
            source, target = (
                np.append(self.source, [root] * len(first)),
                np.append(self.target, first),
            )
            graph = Condensation(root + 1, source, target).matrix()
            reached[breadth_first_order(graph, root, return_predecessors=False)] = True
        return reached[:root]


class StrongComponents(NamedTuple):
    """Condensation between components lead from a higher label to a lower one."""

    label: Array  # of each node
    size: Array
    arcs: Condensation  # between components, in either part
    standard_arcs: Condensation

    @classmethod
    def of(cls, n: int, entries: Listed) -> StrongComponents | None:
        """None for a matrix that is all one component."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        row, column, data = entries
        starts = np.searchsorted(row, np.arange(n + 1)).astype(np.int32)
        pattern = csr_array((xp.ones(len(row)), column.astype(np.int32), starts), (n, n))
        count, label = connected_components(pattern, connection="strong")
        if count == 1:
            return None
        apart = label[row] != label[column]

        def between(arcs: Array) -> Condensation:
            return Condensation(count, label[row[arcs]], label[column[arcs]])

        if np.any(label[row] < label[column]):  # SciPy finds this order, but promises none
            later = dict(enumerate(between(apart).matrix().tolil().rows))
            label = np.argsort(list(TopologicalSorter(later).static_order()))[label]
        standard = is_filled(data.from_parts(data.standard, data.standard))
        return cls(label, xp.bincount(label), between(apart), between(apart & standard))


class _Stretch(NamedTuple):
    """Rows that are solved for together."""

    rows: Array
    standard: Map  # their entries of a product
    dual: Map
    square: Sparse  # their diagonal block, which is dense if it is small


class Propagation:
    """The eigenvectors of the whole matrix, from those of one block.

    They live on the nodes that reach the block. Their entries can span more than the range of a
    float, so they are found a stretch at a time, and what is known is scaled down in between.
    """

    def __init__(self, matrix: Stored, components: StrongComponents, block: Array) -> None:
        label, (count, source, target) = components.label, components.arcs
        nodes = xp.flatnonzero(Condensation(count, target, source).beyond(block)[label])
        self._matrix, self._components = matrix, components
        self._own = rows_of(xp.flatnonzero(label == block), width(matrix.ring))
        self._nodes = nodes[np.argsort(-label[nodes], kind="stable")]
        self._slices: dict[tuple[int, int], _Stretch] = {}

    def _slice(self, start: int, stop: int) -> _Stretch:
        if (start, stop) not in self._slices:
            rows = rows_of(self._nodes[start:stop], width(self._matrix.ring))
            standard, dual = self._matrix.parts.map(itemgetter(rows))
            square: Sparse = standard[:, rows]
            square = square.toarray() if len(rows) <= _FEW_ROWS else square
            self._slices[start, stop] = _Stretch(rows, standard.__matmul__, dual.__matmul__, square)
        return self._slices[start, stop]

    def vector(self, own: Parts, value: Parts) -> Parts:
        """For a pair of the block whose value has a complex λ_s."""
        ring, components = self._matrix.ring, self._components
        x = xp.zeros((2, self._matrix.n * width(ring)), complex)
        x[:, self._own] = own
        stretches = [(0, len(self._nodes))] if len(self._nodes) else []
        while stretches:
            start, stop = stretches.pop()
            labels = components.label[self._nodes[start:stop]]
            cuts = start + 1 + (labels[1:] != labels[:-1]).nonzero()[0]
            large = bool(components.size[labels].max() > SMALL)
            if not (large and len(cuts)):
                rows, standard, dual, square = self._slice(start, stop)
                solve = _solver(square, value.standard[0], large)
                entries = solve(-standard(x[0]))
                if np.abs(entries).max() <= _MOST_GROWTH or not len(cuts):
                    x[0, rows] = entries
                    x /= np.abs(x[0]).max()
                    turned = times(ring, x[0, rows], value.dual)
                    x[1, rows] = solve(turned - dual(x[0]) - standard(x[1]))
                    if not np.isfinite(x[:, rows]).all():
                        break
                    continue
            middle = int(cuts[len(cuts) // 2])
            stretches += [(start, middle), (middle, stop)]
        return Parts(*x)


def _solver(standard: Sparse, t: Array, large: bool) -> Map:
    if isinstance(standard, np.ndarray):
        return LU(shifted(xp.asarray(standard), t)).divide
    if not large or factor_cost(standard) <= MOST_STEPS:
        return factorise(standard, t, ordered=not large).solve

    def solve(b: Array) -> Array:
        size = length(b) or 1
        return (
            gmres(lambda z: standard @ z - t * z, lambda z: z, b / size, 1e-14, MOST_STEPS).x * size
        )

    return solve
