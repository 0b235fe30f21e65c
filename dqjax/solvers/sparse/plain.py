"""The leading pairs of a sparse matrix that is not Hermitian, where they are well conditioned.

One run finds the vectors. For each, one solve gives the dual part, and another, at random, gives
the condition and shows that no copy was missed. Any doubt leaves all to the general Krylov method.
"""

from functools import partial

import numpy as np

from dqjax.runtime.backend import xp
from dqjax.runtime.cores import side_by_side
from dqjax.solvers.dense.pairs import Pairs
from dqjax.solvers.krylov.projection import Found
from dqjax.solvers.krylov.search import Factorise, Inverse, Search
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.rows import Parts, all_spanned, length, scalar_of, times, width
from dqjax.solvers.rules.starts import probe_row
from dqjax.solvers.rules.stopping import Sizes
from dqjax.solvers.solution import Status
from dqjax.solvers.sparse.adjoint import standard_of
from dqjax.solvers.sparse.bases import THREADED, Complement, Vector
from dqjax.solvers.sparse.exclusion import UNLIKELY, Disc, Plane
from dqjax.solvers.sparse.schur import Leading, leading_vectors

# A dual vector is solved for to this share of the tolerance. The gauge has yet to move the
# residuals, which must pass at the second.
_MARGIN, _ROOM = 1 / 4, 1 / 2
# The solves for one pair converge about as fast as the search did.
_PATIENCE, _LEAST_STEPS = 4, 40
# An LU and its few solves take as long as this many steps, beyond the arithmetic of its fill.
_SET_UP = 80
# Factors that were made for a rough eigenvalue serve within this share of the true one.
_NEAR = 1e-3
_REST = 3  # the solves would take this many times the steps that made it roughly known


def plain_pairs(search: Search, disc: Disc, ahead: Factorise | None = None) -> Found | None:
    """The first k pairs, or None. Any inverse of the search may have a shift of its own.

    ``ahead`` can make the first pair's factors on another core, while the run goes on.
    """
    early: list[Inverse | None] = []

    def halfway(value: Vector, steps: int) -> None:
        if ahead is not None and search.inverse is None:
            upper = value.conj() if search.matrix.ring.tail and value.imag < 0 else value
            early.append(ahead(upper, _REST * steps - _SET_UP))

    if (leading := leading_vectors(search, disc, halfway)) is None:
        return None
    matrix, rule, V = search.matrix, search.rule, leading.vectors
    ring, step, images = matrix.ring, width(matrix.ring), matrix.standard(V)
    value, forcing = np.vecdot(V, images), matrix.dual(V)
    if (solved := _solves(search, leading, value, forcing, *early)) is None:
        return None
    X, leftovers, steps = solved

    # The rows of ``left`` give a vector's shares along the eigenvectors, if it is in their span.
    basis = all_spanned(ring, V)
    left = xp.linalg.inv(leading.rows.conj() @ basis.T)
    G, response = leftovers @ leading.rows.conj().T @ left.T
    own = np.repeat(np.eye(len(V), dtype=bool), step, 1)
    response = length(response[own].reshape(-1, step)) * (V.shape[1] / step) ** 0.5
    condition = xp.maximum(length(left[::step]), response)
    radius = 4 * search.eps * condition * np.maximum(1, np.abs(value))
    if not radius.max() <= leading.margin:
        return None

    value = np.where(np.abs(value.imag) <= radius, value.real, value)
    gaps = value[:, None] - (np.stack([value, value.conj()], -1).ravel() if ring.tail else value)
    tied = np.abs(gaps) <= np.maximum(radius[:, None], np.repeat(radius, step))
    X += np.where(own | tied, 0, -G / gaps) @ basis
    values = Parts(scalar_of(ring, value), -G[own].reshape(-1, step))

    # Copies that act on each other through A_d show in these residuals, and near ones in ‖X‖.
    standard = images - V * value[:, None]
    dual = matrix.standard(X) + forcing - X * value[:, None] - times(ring, V, values.dual)
    sizes = Sizes(length(standard) / _ROOM, length(dual) / _ROOM, *values.map(length), length(X))
    if not np.all(rule.passes(sizes) & rule.trusts(sizes, condition)):
        return None
    claim, merit = xp.full(len(V), code(Status.CONVERGED)), search.target.merit(value)
    pairs = Pairs(values, Parts(V, X), claim, merit, radius, condition, xp.zeros(len(V), bool))
    pairs = pairs.first(ring, search.target, rule.precision.eps) if len(V) > 1 else pairs
    return Found(pairs, xp.asarray(steps, np.int32), code(Status.INACCURATE))


def _solves(
    search: Search, leading: Leading, value: Vector, forcing: Vector, early: Inverse | None = None
) -> tuple[Vector, Vector, int] | None:
    """The dual vectors beyond the span, what both solves leave within it, and the steps."""
    matrix, inverse, budget = search.matrix, search.inverse, search.target.request.max_products
    z = probe_row(matrix.ring, matrix.n, np.float64, seed=int(search.seed) + 1)
    rough, accuracy = UNLIKELY / len(z) ** 0.5, _MARGIN * float(search.rule.accuracy)
    blind = Plane.of(inverse).blind(value)
    X, leftovers = np.empty_like(leading.vectors), np.empty((2, *forcing.shape), complex)
    steps, waiting = leading.steps, list(range(len(value)))
    failed: list[int] = []

    def solve(near: Inverse | None, places: list[int], at_random: bool) -> int:
        system = Complement(standard_of(matrix), leading.rows, near)
        for i in places:
            most = min(budget - steps - system.steps, _PATIENCE * leading.steps + _LEAST_STEPS)
            b, error = (z, rough) if at_random else (-forcing[i], accuracy)
            solved = None if failed else system.solve(complex(value[i]), b, error, most)
            # Another eigenvalue as close as the search is blind would make a random solution large.
            if solved is None or (at_random and length(solved[0]) * blind[i] > rough):
                failed.append(i)
                break
            leftovers[int(at_random), i] = solved[1]
            if not at_random:
                X[i] = solved[0]
        return system.steps

    while waiting:
        t = value[waiting[0]]
        near = early if early and abs(early.shift - t) <= _NEAR * max(1, abs(t)) else None
        near = near or (None if inverse else search.factorise(t, leading.steps - _SET_UP))
        served, waiting = (waiting[:1], waiting[1:]) if near else (waiting, [])
        tasks = [partial(solve, near or inverse, served, True)]
        tasks += [partial(solve, near or inverse, [i], False) for i in reversed(served)]
        steps += sum(side_by_side(tasks, len(z) >= THREADED))
        if failed or steps > budget:
            return None
    return X, leftovers, steps
