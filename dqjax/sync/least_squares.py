"""Levenberg-Marquardt steps on a cost under whole information matrices, on the host.

The damping resists each arc's strain, in proportion to its chordal weights, and not each node's
motion. So it leaves the slow bends of a long trajectory as free as the rest, and a direction that
no arc measures stays as the start has it.
"""

from typing import NamedTuple

import numpy as np

from dqjax.graphs.numpy_arcs import Arcs, Poses
from dqjax.graphs.systems import Solve, Systems
from dqjax.sync.chordal import MODEL_DAMPING
from dqjax.sync.descent import Descent, Fit, inner
from dqjax.sync.residuals import arc_errors, moved
from dqjax.sync.weights import Cost, Weights

_TOLERANCE = 1e-7  # on the decrease that the model still expects, relative to the cost
# The least damping keeps rounding out of unmeasured directions. At the most, no step is left.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-8, 1e30, 30
_OUTDATED = 4  # a model that is this much too stiff on some arc could hide a step that is left
_FAIR_GAIN = 0.5  # of the decrease that the model expects; less shows that the valley curves
_RETURNS = 4  # to the valley's floor, which together cost about as much as a factorisation


class Linearisation(NamedTuple):
    """Each arc's residual, whose square is its cost, and how a step changes it."""

    residual: np.ndarray  # (m, b)
    slope: np.ndarray  # (m, b, b), by the strain y_j - carry y_i
    carry: np.ndarray  # (m, b, b)


class Point(NamedTuple):
    fit: Fit
    near: Linearisation


class LeastSquares:
    """One of the costs on one graph. The nodes that ``systems`` holds stay put."""

    def __init__(self, arcs: Arcs, weights: Weights, cost: Cost, systems: Systems) -> None:
        from scipy.sparse import csr_array

        ends = np.append(arcs.target, arcs.source)
        entries = np.ones(len(ends)), (ends, np.arange(len(ends)))
        self.onto_ends = csr_array(entries, (arcs.n, len(ends)))
        self.arcs, self.weights, self.cost, self.systems = arcs, weights, cost, systems
        self.resistance, self.root = weights.chordal(arcs.planar), weights.roots(arcs.planar)

    def linearise(self, poses: Poses) -> Linearisation:
        value, slope, carry = arc_errors(self.arcs, poses, self.cost)
        return Linearisation(np.einsum("kab,kb->ka", self.root, value), self.root @ slope, carry)

    def at(self, poses: Poses) -> Point:
        near = self.linearise(poses)
        cost, gradient = inner(near.residual, near.residual), self.pull(near, near.residual)
        return Point(Fit(*poses, cost, gradient), near)

    def push(self, near: Linearisation, step: np.ndarray) -> np.ndarray:
        """J step: what steps (n, b) add to the residuals (m, b). A last axis k gives several."""
        y = step.reshape(*step.shape[:2], -1)
        change = near.slope @ (y[self.arcs.target] - near.carry @ y[self.arcs.source])
        return change.reshape(-1, *step.shape[1:])

    def pull(self, near: Linearisation, residual: np.ndarray) -> np.ndarray:
        """Jᵀ residual, the transpose of `push`."""
        at_target = near.slope.mT @ residual.reshape(*residual.shape[:2], -1)
        forces = np.concatenate([at_target, -(near.carry.mT @ at_target)])
        return (self.onto_ends @ forces.reshape(len(forces), -1)).reshape(-1, *residual.shape[1:])

    def is_stationary(self, fit: Fit, step: np.ndarray, tolerance: float) -> bool:
        """Whether what the model's step would gain is not worth having."""
        negligible = tolerance * fit.cost + self.weights.rounding(fit.translation)
        return min(fit.cost, abs(inner(step, fit.gradient))) <= negligible

    def stiffness(self, near: Linearisation, damping: float) -> np.ndarray:
        return near.slope.mT @ near.slope + damping * self.resistance

    def solver(self, near: Linearisation, damping: float = _LEAST_DAMPING) -> Solve:
        """The inverse of the damped Gauss-Newton matrix, on arrays (n, b) or (n, b, k)."""
        solve = self.systems.block_solver(near.carry, self.stiffness(near, damping), MODEL_DAMPING)
        size = self.arcs.n * near.carry.shape[-1]
        return lambda forces: solve(forces.reshape(size, -1)).reshape(forces.shape)

    def still_serves(self, old: Linearisation, new: Linearisation) -> bool:
        """Whether a model made at the old poses can tell that no step is left at the new."""
        before, after = (self.stiffness(near, _LEAST_DAMPING) for near in (old, new))
        try:
            np.linalg.cholesky(_OUTDATED * after - before)
        except np.linalg.LinAlgError:
            return False
        return True


def levenberg_marquardt(
    problem: LeastSquares, poses: Poses, max_iter: int, tolerance: float = _TOLERANCE
) -> Descent:
    """Up to ``max_iter`` steps from these poses."""
    here, steps, damping, refused = problem.at(poses), 0, _LEAST_DAMPING, False
    while np.isfinite(here.fit.cost) and damping < _MOST_DAMPING:
        model = problem.solver(here.near, damping)
        step = -model(here.fit.gradient)
        if problem.is_stationary(here.fit, step, tolerance):
            if damping == _LEAST_DAMPING or refused:
                return Descent(here.fit, steps, True)
            damping = _LEAST_DAMPING  # it may be only the damping that keeps the step short
            continue
        if steps == max_iter:
            break
        trial = _along_valley(problem, here, model, step)
        if refused := not trial.fit.cost < here.fit.cost:
            damping *= _DAMPING_FACTOR
            continue
        before, here, steps = here, trial, steps + 1
        done = problem.is_stationary(here.fit, model(here.fit.gradient), tolerance)
        if done and damping == _LEAST_DAMPING and problem.still_serves(before.near, here.near):
            return Descent(here.fit, steps, True)
        if steps == max_iter:
            break
        damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
    return Descent(here.fit, steps, False)


def _along_valley(problem: LeastSquares, here: Point, model: Solve, step: np.ndarray) -> Point:
    """The end of the step, brought back towards the residuals that the step was aimed at.

    Precise directions make the cost a narrow curved valley, which a straight step soon leaves.
    """
    fit, near = here
    trial = problem.at(moved(fit.poses, step))
    for _ in range(_RETURNS):
        if trial.fit.cost < fit.cost + _FAIR_GAIN * inner(step, fit.gradient):
            break
        miss = trial.near.residual - near.residual - problem.push(near, step)
        returned = problem.at(moved(trial.fit.poses, -model(problem.pull(near, miss))))
        if not returned.fit.cost < trial.fit.cost:
            break
        trial = returned
    return trial
