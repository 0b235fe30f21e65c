"""Where descents on the chordal cost start, given no guess, and the lowest of their ends."""

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import from_roots
from dqjax.graphs.numpy_arcs import Poses
from dqjax.graphs.signs import agreement, chordal_rotations, estimate_rotations
from dqjax.graphs.systems import difference
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.descent import Descent, Fit, descend
from dqjax.sync.relaxation import relax, rounded

# A descent that takes more steps than these, and turns some pose further than this, has crossed
# ground where the cost is far from quadratic and may have several minima.
_FEW_STEPS = 10
_NEAR = np.cos(np.radians(30) / 2)

# Inverse iteration only has to start a descent. It ends after these steps, or once a step leaves
# this share of the eigenvalue. The shift keeps the matrix of a balanced graph definite.
_INVERSE_STEPS, _STALLED, _SHIFT = 20, 0.999, 1e-12


def chordal_minimum(problem: ChordalProblem, max_iter: int) -> Descent:
    """The minimum with each component's first node at the identity."""
    start = first_fit(problem)
    first = descend(problem, start, max_iter)
    near = np.abs(numpy_arcs.dot(first.fit.rotation, start.rotation)).min() > _NEAR
    if first.steps <= _FEW_STEPS or near:
        return first
    return lower_of(first, from_relaxation(problem, relax(problem, first.fit, max_iter), max_iter))


def from_relaxation(problem: ChordalProblem, relaxed: Fit, max_iter: int) -> Descent:
    start = problem.fit(rounded(problem, relaxed), np.zeros((problem.arcs.n, 3)))
    return descend(problem, start, max_iter)


def lower_of(first: Descent, second: Descent) -> Descent:
    return second if second.fit.cost < first.fit.cost else first


def held_minimum(problem: ChordalProblem, poses: Poses, max_iter: int) -> Descent:
    """The minimum with the held nodes at their ``poses``; the other poses are one start."""
    held = problem.systems.held
    q = chordal_rotations(problem.arcs, problem.kappa, problem.systems, poses.rotation[held])
    q[held] = poses.rotation[held]
    starts = problem.fit(*poses), problem.fit(q, poses.translation)
    return lower_of(*(descend(problem, start, max_iter) for start in starts))


def first_fit(problem: ChordalProblem) -> Fit:
    """The fit that a descent starts from."""
    estimate = estimate_rotations(problem.arcs, problem.forest, problem.kappa, problem.systems)
    start = problem.fit(estimate, np.zeros((problem.arcs.n, 3)))
    spectral = problem.fit(_spectral_rotations(problem, estimate), start.translation)
    # On a long noisy graph the eigenvector can gather in one place, and say little elsewhere.
    return spectral if spectral.cost < start.cost else start


def _spectral_rotations(problem: ChordalProblem, estimate: np.ndarray) -> np.ndarray:
    """Rotations from the smallest eigenvector of the aligned Laplacian, by inverse iteration.

    The standard part of the eigenvector is enough, since the translations are fitted afresh.
    """
    arcs = problem.arcs
    aligned = arcs.rotation * np.where(agreement(arcs, estimate) < 0, -1, 1)[:, None]
    # With q = a + b j held as the complex pair (a, b), q_i w is a 2×2 matrix times the pair.
    a, b = np.ascontiguousarray(aligned).view(complex).T
    blocks = np.stack([a, -b.conj(), b, a.conj()], -1).reshape(-1, 2, 2)
    D = difference(arcs, blocks, np.sqrt(problem.kappa))
    solve = problem.systems.solver(D, anchored=False, damping=_SHIFT)
    vector, value = np.ascontiguousarray(estimate).view(complex).reshape(-1, 1), np.inf
    for _ in range(_INVERSE_STEPS):
        vector = solve(vector)
        vector /= np.abs(vector).max()
        value, previous = np.sum(np.abs(D @ vector) ** 2) / np.sum(np.abs(vector) ** 2), value
        if not value < _STALLED * previous:
            break
    return from_roots(numpy_arcs.unit(vector.reshape(-1, 2).view(float)), problem.forest)
