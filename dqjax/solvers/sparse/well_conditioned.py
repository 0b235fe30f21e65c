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
from dqjax.solvers.rules.equality import coincide
from dqjax.solvers.rules.rows import Parts, all_spanned, length, scalar_of, times, width
from dqjax.solvers.rules.starts import probe_row
from dqjax.solvers.rules.stopping import Sizes
from dqjax.solvers.solution import Status
from dqjax.solvers.sparse.exclusion import UNLIKELY, Disc, Plane, Vector
from dqjax.solvers.sparse.leading import Leading, leading_vectors

# A dual vector is solved for to this share of the tolerance. The gauge has yet to move the
# residuals, which must pass at the second.
_MARGIN, _ROOM = 1 / 4, 1 / 2
# A solve that only measures a length may be off by this share of it.
_ROUGH = 1 / 100
# One random vector finds a length this many times too short once in a hundred tries.
_UNLUCKY = 10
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
    z = probe_row(ring, matrix.n, np.float64, seed=int(search.seed) + 1)
    rough, accuracy = UNLIKELY / len(z) ** 0.5, _MARGIN * float(rule.accuracy)
    sides = np.stack([-forcing, np.broadcast_to(z, V.shape)], 1)
    errors = np.tile([accuracy, rough], (len(V), 1))
    if (solved := _solves(search, leading, value, sides, errors, leading.steps)) is None:
        return None
    (X, Y), leftovers, steps = solved
    # Another eigenvalue as close as the search is blind would make a random solution large.
    if np.any(length(Y) * Plane.of(search.inverse).blind(value) > rough):
        return None

    # The rows of ``left`` give a vector's shares along the eigenvectors, if it is in their span.
    basis, own = all_spanned(ring, V), np.repeat(np.eye(len(V), dtype=bool), step, 1)
    left, root = xp.linalg.inv(leading.rows.conj() @ basis.T), (V.shape[1] / step) ** 0.5
    G, shares = leftovers @ leading.rows.conj().T @ left.T
    response = shares[own].reshape(-1, step)
    condition = xp.maximum(length(left[::step]), length(response) * root)
    radius = 4 * search.eps * condition * np.maximum(1, np.abs(value))
    if not radius.max() <= leading.margin:
        return None

    value = np.where(np.abs(value.imag) <= radius, value.real, value)
    others = np.stack([value, value.conj()], -1).ravel() if ring.tail else value
    tied = own | coincide(value[:, None], radius[:, None], others, np.repeat(radius, step))
    X, Y = np.stack([X, Y]) + np.where(tied, 0, [G, shares] / (others - value[:, None])) @ basis
    values = Parts(scalar_of(ring, value), -G[own].reshape(-1, step))

    # Copies that act on each other through A_d show in these residuals, and near ones in ‖X‖.
    standard = images - V * value[:, None]
    dual = matrix.standard(X) + forcing - X * value[:, None] - times(ring, V, values.dual)
    sizes = Sizes(length(standard) / _ROOM, length(dual) / _ROOM, *values.map(length), length(X))
    if not np.all(rule.passes(sizes)):
        return None

    # The dual part of the random solve shows that of the left vector. It seldom needs a step.
    onward = times(ring, Y, values.dual) - times(ring, X, response) - matrix.dual(Y)
    errors = np.maximum(length(onward), rule.harmless_dual(condition, sizes.residual_s)) * _ROUGH
    solved = _solves(search, leading, value, onward[:, None], errors[:, None] / root, steps)
    if solved is None:
        return None
    shares, steps = solved[1][0] @ leading.rows.conj().T @ left.T, solved[2]
    conditions = Parts(condition, length(shares[own].reshape(-1, step)) * root * _UNLUCKY)
    if not np.all(rule.trusts(sizes, conditions)):
        return None
    claim, merit = xp.full(len(V), code(Status.CONVERGED)), search.target.merit(value)
    pairs = Pairs(values, Parts(V, X), claim, merit, radius, conditions, xp.zeros(len(V), bool))
    pairs = pairs.first(ring, search.target, rule) if len(V) > 1 else pairs
    return Found(pairs, xp.asarray(steps, np.int32), code(Status.INACCURATE))


def _solves(
    search: Search, leading: Leading, value: Vector, sides: Vector, errors: Vector, steps: int
) -> tuple[Vector, Vector, int] | None:
    """For each value's right-hand sides: the solutions beyond the span, and what they leave in it.

    The results lead with the axis of the sides. The third is the count of steps so far.
    """
    matrix, inverse, budget = search.matrix, search.inverse, search.target.request.max_products
    solutions, leftovers = np.zeros_like(sides), sides.copy()
    for i in np.flatnonzero((length(sides) > errors).any(1)):
        t = value[i]
        near = inverse or (search.factorise and search.factorise(t, leading.steps - _SET_UP))
        precondition = near.solve if near else lambda z: z
        for turn, (b, error) in enumerate(zip(sides[i], errors[i], strict=True)):
            most = xp.asarray(min(budget - steps, _PATIENCE * leading.steps + _LEAST_STEPS))
            x, converged, count = solve_projected(
                matrix.standard, leading.rows, t, b, precondition, error / length(b), most
            )
            steps += int(count)
            if not (converged or not b.any()) or steps > budget:
                return None
            solutions[i, turn], leftovers[i, turn] = x, b - matrix.standard(x) + t * x
    return solutions.swapaxes(0, 1), leftovers.swapaxes(0, 1), steps
