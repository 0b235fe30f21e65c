"""The leading pairs of a sparse matrix that is not Hermitian, where they are well conditioned.

One run finds the vectors. For each, one solve gives the dual part, and another, at random, gives
the condition and shows that no copy was missed. Any doubt leaves all to the general Krylov method.
"""

import numpy as np

from dqjax.runtime.backend import xp
from dqjax.solvers.dense.pairs import Pairs
from dqjax.solvers.krylov.projection import Found
from dqjax.solvers.krylov.search import Search
from dqjax.solvers.linear.correction import solve_projected
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.rows import Parts, all_spanned, length, scalar_of, times, width
from dqjax.solvers.rules.starts import probe_row
from dqjax.solvers.rules.stopping import Sizes
from dqjax.solvers.solution import Status
from dqjax.solvers.sparse.exclusion import UNLIKELY, Disc, Plane, Vector
from dqjax.solvers.sparse.leading import Leading, leading_vectors

# A dual vector is solved for to this share of the tolerance. The gauge has yet to move the
# residuals, which must pass at the second.
_MARGIN, _ROOM = 1 / 4, 1 / 2
# The solves for one pair converge about as fast as the search did.
_PATIENCE, _LEAST_STEPS = 4, 40
# An LU and its few solves take as long as this many steps, beyond the arithmetic of its fill.
_SET_UP = 80


def well_conditioned_pairs(search: Search, disc: Disc) -> Found | None:
    """The first k pairs, or None. Any inverse of the search may have a shift of its own."""
    if (leading := leading_vectors(search, disc)) is None:
        return None
    matrix, rule, V = search.matrix, search.rule, leading.vectors
    ring, step, images = matrix.ring, width(matrix.ring), matrix.standard(V)
    value, forcing = np.vecdot(V, images), matrix.dual(V)
    if (solved := _solves(search, leading, value, forcing)) is None:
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
    pairs = pairs.first(ring, search.target, rule) if len(V) > 1 else pairs
    return Found(pairs, xp.asarray(steps, np.int32), code(Status.INACCURATE))


def _solves(
    search: Search, leading: Leading, value: Vector, forcing: Vector
) -> tuple[Vector, Vector, int] | None:
    """The dual vectors beyond the span, what both solves leave within it, and the steps."""
    matrix, inverse, budget = search.matrix, search.inverse, search.target.request.max_products
    z = probe_row(matrix.ring, matrix.n, np.float64, seed=int(search.seed) + 1)
    rough, accuracy = UNLIKELY / len(z) ** 0.5, _MARGIN * float(search.rule.accuracy)
    solutions, leftovers = np.empty((2, 2, *forcing.shape), complex)
    steps, blind = leading.steps, Plane.of(inverse).blind(value)
    for i, t in enumerate(value):
        near = inverse or (search.factorise and search.factorise(t, leading.steps - _SET_UP))
        precondition = near.solve if near else lambda z: z
        for turn, (b, error) in enumerate([(-forcing[i], accuracy), (z, rough)]):
            most = xp.asarray(min(budget - steps, _PATIENCE * leading.steps + _LEAST_STEPS))
            x, converged, count = solve_projected(
                matrix.standard, leading.rows, t, b, precondition, error / length(b), most
            )
            steps += int(count)
            if not (converged or not b.any()) or steps > budget:
                return None
            solutions[turn, i], leftovers[turn, i] = x, b - matrix.standard(x) + t * x
        # Another eigenvalue as close as the search is blind would make a random solution large.
        if length(solutions[1, i]) * blind[i] > rough:
            return None
    return solutions[0], leftovers, steps
