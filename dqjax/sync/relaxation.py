"""A way out of local minima: the pose cost with the poses placed in a space of more dimensions.

A rotation becomes d orthonormal vectors in r > d dimensions. Twists that are stuck in d
dimensions come undone there, and the result is projected back. This is the low-rank form of
the semidefinite relaxation in SE-Sync (Rosen, Carlone, Bandeira and Leonard).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import from_roots
from dqjax.graphs.numpy_arcs import Poses
from dqjax.graphs.signs import nearest_rotations
from dqjax.graphs.systems import Solve, difference
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.descent import Fit, descend

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EXTRA_DIMENSIONS = 3  # the relaxation's minimum seldom has a higher rank, even under heavy noise
_TOLERANCE = 1e-5  # relative; enough for a start, which another descent follows
_SHIFT = 1e-9  # keeps the model definite along the motions of the whole graph


def node_rows(poses: Poses, planar: bool) -> np.ndarray:
    """The rows Rᵀ and tᵀ of each pose: (k, d + 1, d), with d = 2 in the plane and 3 in space."""
    d = 2 if planar else 3
    transposes = numpy_arcs.rotation_matrices(poses.rotation).mT
    return np.concatenate([transposes[:, :d, :d], poses.translation[:, None, :d]], 1)


def composition_blocks(poses: Poses, planar: bool) -> np.ndarray:
    """The matrices (k, d + 1, d + 1) that take the `node_rows` of x to those of x * pose."""
    blocks = np.pad(node_rows(poses, planar), ((0, 0), (0, 0), (0, 1)))
    blocks[:, -1, -1] = 1
    return blocks


def error_map(problem: ChordalProblem) -> csr_array:
    """The matrix D with which the chordal cost is ‖D X‖², where X stacks the `node_rows`."""
    blocks = composition_blocks(problem.arcs.weight, problem.planar)
    scale = np.sqrt(np.stack([problem.kappa] * (blocks.shape[1] - 1) + [problem.tau], -1))
    return difference(problem.arcs, blocks, scale)


def _orthonormal(frames: np.ndarray) -> np.ndarray:
    """Gram-Schmidt on the rows of each matrix (n, d, r)."""
    rows: list[np.ndarray] = []
    for row in frames.swapaxes(0, 1):
        for earlier in rows:
            row = row - numpy_arcs.dot(row, earlier)[:, None] * earlier
        rows.append(numpy_arcs.unit(row))
    return np.stack(rows, 1)


def _tangent(frames: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The part of a step that keeps the rows orthonormal to first order."""
    overlap = step @ frames.mT
    return step - (overlap + overlap.mT) @ frames / 2


class _Relaxation:
    """The cost ‖D X‖² for X with more than d columns. A fit's rotations are frames (n, d, r)."""

    model_life = 1  # the factors stay, and only the projections change

    def __init__(self, problem: ChordalProblem, tolerance: float) -> None:
        self.problem, self.d, self.D = problem, 2 if problem.planar else 3, error_map(problem)
        self.transpose, self.tolerance = self.D.T, tolerance
        self.solve = problem.systems.solver(self.D, anchored=False, damping=_SHIFT)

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
        return self.tolerance * fit.cost


def relax(problem: ChordalProblem, fit: Fit, max_iter: int, tolerance: float = _TOLERANCE) -> Fit:
    """A minimum of the relaxation, sought from near the given fit."""
    relaxation = _Relaxation(problem, tolerance)
    n, d = problem.arcs.n, relaxation.d
    # The fit is stationary in the larger space too, so it needs a push. The seed is fixed, which
    # keeps the result a function of the graph, and a solve makes the push a smooth one.
    push = np.random.default_rng(0).normal(size=(n * (d + 1), _EXTRA_DIMENSIONS))
    push = relaxation.solve(push).reshape(n, d + 1, -1)[:, :d]
    frames = node_rows(fit.poses, problem.planar)[:, :d]
    frames = _orthonormal(np.concatenate([frames, push / np.sqrt(np.mean(push**2))], -1))
    start = relaxation.fit(frames, np.zeros((n, frames.shape[-1])))
    return descend(relaxation, start, max_iter).fit


def rounded(problem: ChordalProblem, relaxed: Fit) -> np.ndarray:
    """The rotations nearest to the relaxation's frames, seen in their d principal directions."""
    frames, forest = relaxed.rotation, problem.forest
    n, d, _ = frames.shape
    rows = frames.reshape(n * d, -1)
    flat = frames @ np.linalg.eigh(rows.T @ rows)[1][:, -d:]
    mirrored = np.bincount(forest.labels, np.linalg.det(flat)) < 0
    flat[mirrored[forest.labels], :, 0] *= -1
    matrices = np.tile(np.eye(3), (n, 1, 1))
    matrices[:, :d, :d] = flat.mT
    return from_roots(nearest_rotations(matrices), forest)
