"""Descending from estimated rotations to a minimum of the pose cost, on the host.

For given rotations the best translations solve a linear system, so the search is over the
rotations alone. A step turns each by a vector in the world frame. The method is limited-memory
BFGS, whose first model of the curvature is a factorised Gauss-Newton matrix.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from dqjax.graphs import host
from dqjax.graphs.forest import Forest
from dqjax.graphs.host import Arcs
from dqjax.graphs.systems import Solve, Systems, difference

TOLERANCE = 1e-7  # on the decrease that the model still expects, relative to the cost
_REBUILD = 25  # steps before the Gauss-Newton matrix is formed afresh


class Fit(NamedTuple):
    """Rotations, their best translations, and the cost there with its gradient."""

    q: np.ndarray
    t: np.ndarray
    cost: float
    gradient: np.ndarray  # (n, 3), of half the cost
    lever: np.ndarray  # R_i t_ij


class PoseProblem:
    """The cost of `pose_cost` on one graph, with the first node of each component held fixed."""

    def __init__(self, arcs: Arcs, forest: Forest, kappa: np.ndarray, tau: np.ndarray) -> None:
        from scipy.sparse import csr_array

        self.arcs, self.kappa, self.tau = arcs, kappa, tau
        self.planar = arcs.information is not None and arcs.information.shape[-1] == 3
        self.systems = Systems(arcs, forest)
        m = len(arcs)
        self.across = difference(arcs, np.ones((m, 1, 1)), np.ones(m))
        self.onto_source = csr_array((np.ones(m), (arcs.source, np.arange(m))), (arcs.n, m))
        self.place = self.systems.solver(difference(arcs, np.ones((m, 1, 1)), np.sqrt(tau)))

    def fit(self, q: np.ndarray, t: np.ndarray) -> Fit:
        """The fit of rotations q. Solving for a correction to t keeps rounding errors small."""
        arcs, tau = self.arcs, self.tau[:, None]
        if self.planar:
            q = host.unit(q * [1, 0, 0, 1])
        first = q[arcs.source]
        lever = host.rotate(first, arcs.translation)
        t = t + self.place(self.across.T @ (tau * (lever - self.across @ t)))
        if self.planar:
            t[:, 2] = 0
        offset = self.across @ t - lever
        error = host.multiply(q[arcs.target], host.conjugate(host.multiply(first, arcs.rotation)))
        sine = error[:, 1:]
        cost = np.sum(8 * self.kappa * host.dot(sine, sine) + self.tau * host.dot(offset, offset))
        gradient = self.across.T @ (4 * self.kappa[:, None] * error[:, :1] * sine)
        gradient += self.onto_source @ np.cross(tau * offset, lever)
        if self.planar:
            gradient[:, :2] = 0
        return Fit(q, t, cost, gradient, lever)

    def gauss_newton(self, fit: Fit) -> Solve:
        """The map from a gradient to the Gauss-Newton step in the rotations, up to its sign."""
        # Steps ω and s change an arc's errors by ω_j - ω_i and by s_j - s_i + lever × ω_i.
        blocks = np.tile(np.eye(6), (len(self.arcs), 1, 1))
        blocks[:, 3:, :3] = np.cross(fit.lever[:, None], np.eye(3))
        scale = np.repeat(np.sqrt(np.stack([2 * self.kappa, self.tau], -1)), 3, -1)
        moving = slice(2, 5) if self.planar else slice(0, 6)
        D = difference(self.arcs, blocks[:, moving, moving], scale[:, moving])
        solve = self.systems.solver(D, damping=1e-14)

        def step(gradient: np.ndarray) -> np.ndarray:
            both = np.pad(gradient, ((0, 0), (0, 3)))
            both[:, moving] = solve(both[:, moving].reshape(-1, 1)).reshape(len(both), -1)
            return both[:, :3]

        return step

    def rounding(self, fit: Fit) -> float:
        """The cost that rounding errors alone can give."""
        extent = host.dot(fit.t, fit.t).max()
        return 1e-28 * (8 * self.kappa.sum() + extent * self.tau.sum())


def _quasi_newton(gradient: np.ndarray, model: Solve, history: deque) -> np.ndarray:
    """The two-loop recursion of L-BFGS."""
    weights = []
    for step, change, curvature in reversed(history):
        weights.append(np.sum(step * gradient) / curvature)
        gradient = gradient - weights[-1] * change
    direction = model(gradient)
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - np.sum(change * direction) / curvature) * step
    return -direction


def _line_search(problem: PoseProblem, fit: Fit, step: np.ndarray) -> tuple[Fit, np.ndarray] | None:
    for _ in range(25):
        turn = host.unit(np.concatenate([np.ones((len(step), 1)), step / 2], -1))
        trial = problem.fit(host.unit(host.multiply(turn, fit.q)), fit.t)
        if trial.cost < fit.cost + 2e-4 * np.sum(step * fit.gradient):
            return trial, step
        step = step / 3
    return None


def refine(problem: PoseProblem, fit: Fit, max_iter: int) -> tuple[Fit, int, bool]:
    """The fit at the end of the descent, the number of steps, and whether it is stationary."""
    history: deque = deque(maxlen=12)
    if fit.cost <= problem.rounding(fit):
        return fit, 0, True
    for iteration in range(max_iter + 1):
        if iteration % _REBUILD == 0:
            model = problem.gauss_newton(fit)
        step = _quasi_newton(fit.gradient, model, history)
        if abs(np.sum(step * fit.gradient)) <= TOLERANCE * fit.cost + problem.rounding(fit):
            return fit, iteration, True
        found = _line_search(problem, fit, step) if iteration < max_iter else None
        if found is None:
            break
        trial, step = found
        change = trial.gradient - fit.gradient
        if (curvature := np.sum(step * change)) > 0:
            history.append((step, change, curvature))
        fit = trial
    return fit, iteration, False
