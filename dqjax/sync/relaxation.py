"""A way out of local minima: the pose cost with the poses placed in a space of more dimensions.

A rotation becomes d orthonormal vectors in r > d dimensions. Twists that are stuck in d
dimensions come undone there, and the result is projected back. This is the low-rank form of
the semidefinite relaxation in SE-Sync (Rosen, Carlone, Bandeira and Leonard).
"""

import numpy as np

from dqjax.graphs import host
from dqjax.graphs.forest import Forest, from_roots
from dqjax.graphs.signs import nearest_rotations
from dqjax.graphs.systems import Solve, difference
from dqjax.sync.descent import Fit, descend
from dqjax.sync.refinement import PoseProblem

_EXTRA_DIMENSIONS = 3


def _orthonormal(frames: np.ndarray) -> np.ndarray:
    """Gram-Schmidt on the rows of each matrix (n, d, r)."""
    rows: list[np.ndarray] = []
    for row in frames.swapaxes(0, 1):
        for earlier in rows:
            row = row - host.dot(row, earlier)[:, None] * earlier
        rows.append(host.unit(row))
    return np.stack(rows, 1)


def _tangent(frames: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The part of a step that keeps the rows orthonormal to first order."""
    overlap = step @ frames.mT
    return step - (overlap + overlap.mT) @ frames / 2


class _Relaxation:
    """The cost ‖D X‖², where node i has the rows R_iᵀ and t_iᵀ of X."""

    model_life = 1  # the factors stay, and only the projections change

    def __init__(self, problem: PoseProblem, d: int) -> None:
        arcs = problem.arcs
        blocks = np.tile(np.eye(d + 1), (len(arcs), 1, 1))
        blocks[:, :d, :d] = host.rotation_matrices(arcs.rotation).mT[:, :d, :d]
        blocks[:, d, :d] = arcs.translation[:, :d]
        scale = np.sqrt(np.stack([problem.kappa] * d + [problem.tau], -1))
        self.problem, self.d, self.D = problem, d, difference(arcs, blocks, scale)
        self.transpose = self.D.T
        self.solve = problem.systems.solver(self.D, anchored=False, damping=1e-9)

    def fit(self, frames: np.ndarray, t: np.ndarray) -> Fit:
        arcs, d = self.problem.arcs, self.d
        lever = np.einsum("ki,kir->kr", arcs.translation[:, :d], frames[arcs.source])
        t = self.problem.translations(lever, t)
        X = np.concatenate([frames, t[:, None]], 1)
        errors = self.D @ X.reshape(-1, X.shape[-1])
        gradient = (self.transpose @ errors).reshape(X.shape)[:, :d]
        return Fit(frames, t, np.sum(errors**2), _tangent(frames, gradient))

    def model(self, fit: Fit) -> Solve:
        def step(gradient: np.ndarray) -> np.ndarray:
            gradient = _tangent(fit.rotation, gradient)
            both = np.concatenate([gradient, np.zeros_like(gradient[:, :1])], 1)
            solved = self.solve(both.reshape(-1, both.shape[-1])).reshape(both.shape)
            return _tangent(fit.rotation, solved[:, : self.d])

        return step

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        frames = _orthonormal(fit.rotation + _tangent(fit.rotation, step))
        return self.fit(frames, fit.translation)

    def negligible(self, fit: Fit) -> float:
        return 1e-5 * fit.cost


def relaxed_rotations(problem: PoseProblem, forest: Forest, fit: Fit, max_iter: int) -> np.ndarray:
    """Rotations rounded from a minimum of the relaxation, sought from near the given fit."""
    n, d = problem.arcs.n, 2 if problem.planar else 3
    relaxation = _Relaxation(problem, d)
    # The fit is stationary in the larger space too, so it needs a push. The seed is fixed, which
    # keeps the result a function of the graph, and a solve makes the push a smooth one.
    push = np.random.default_rng(0).normal(size=(n * (d + 1), _EXTRA_DIMENSIONS))
    push = relaxation.solve(push).reshape(n, d + 1, -1)[:, :d]
    frames = host.rotation_matrices(fit.rotation).mT[:, :d, :d]
    frames = _orthonormal(np.concatenate([frames, push / np.sqrt(np.mean(push**2))], -1))
    start = relaxation.fit(frames, np.zeros((n, frames.shape[-1])))
    frames = descend(relaxation, start, max_iter)[0].rotation

    rows = frames.reshape(n * d, -1)
    flat = frames @ np.linalg.eigh(rows.T @ rows)[1][:, -d:]
    mirrored = np.bincount(forest.labels, np.linalg.det(flat)) < 0
    flat[mirrored[forest.labels], :, 0] *= -1
    matrices = np.tile(np.eye(3), (n, 1, 1))
    matrices[:, :d, :d] = flat.mT
    return from_roots(nearest_rotations(matrices), forest)
