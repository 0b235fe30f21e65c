"""Levenberg-Marquardt steps on a cost under whole information matrices, on the host.

The damping resists each arc's strain, in proportion to its chordal weights, and not each node's
motion. So it leaves the slow bends of a long trajectory as free as the rest, and a direction that
no arc measures stays as the start has it.
"""

from typing import NamedTuple

import numpy as np

from dqjax.graphs.host import Arcs, Poses
from dqjax.graphs.systems import Solve, Systems, difference
from dqjax.sync.chordal import MODEL_DAMPING
from dqjax.sync.descent import Descent, Fit, inner
from dqjax.sync.residuals import arc_errors, moved
from dqjax.sync.weights import Cost, Weights

_TOLERANCE = 1e-7  # on the decrease that the model still expects, relative to the cost
# The least damping keeps rounding out of unmeasured directions. At the most, no step is left.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-8, 1e30, 30
# The last step's model can tell that no step is left, which saves a factorisation, unless some
# information matrix is beyond this factor of its chordal weights: a slight turn changes those.
_ALIKE = 100
_FAIR_GAIN = 0.5  # of the decrease that the model expects; less shows that the valley curves
_RETURNS = 4  # to the valley's floor, which together cost about as much as a factorisation


class Linearisation(NamedTuple):
    """Each arc's residual, whose square is its cost, and how a step changes it."""

    residual: np.ndarray  # (m, b)
    slope: np.ndarray  # (m, b, b), by the strain y_j - carry y_i
    carry: np.ndarray  # (m, b, b)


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

    def fit(self, poses: Poses) -> Fit:
        near = self.linearise(poses)
        return Fit(*poses, inner(near.residual, near.residual), self.pull(near, near.residual))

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

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        return self.fit(moved(fit.poses, step))

    def negligible(self, fit: Fit) -> float:
        return _TOLERANCE * fit.cost + self.weights.rounding(fit.translation)

    def solver(self, near: Linearisation, damping: float = _LEAST_DAMPING) -> Solve:
        """The inverse of the damped Gauss-Newton matrix, on arrays (n, b) or (n, b, k)."""
        strain = difference(self.arcs, near.carry, np.ones(len(self.arcs)))
        stiffness = near.slope.mT @ near.slope + damping * self.resistance
        solve = self.systems.solver(strain, stiffness=stiffness, damping=MODEL_DAMPING)
        return lambda forces: solve(forces.reshape(strain.shape[1], -1)).reshape(forces.shape)

    def is_nearly_chordal(self) -> bool:
        information = self.root.mT @ self.root
        try:
            np.linalg.cholesky(information - self.resistance / _ALIKE)
            np.linalg.cholesky(self.resistance * _ALIKE - information)
        except np.linalg.LinAlgError:
            return False
        return True


def levenberg_marquardt(problem: LeastSquares, poses: Poses, max_iter: int) -> Descent:
    """Up to ``max_iter`` steps from these poses."""
    fit, steps, damping, refused = problem.fit(poses), 0, _LEAST_DAMPING, False
    models_last = problem.is_nearly_chordal()

    def is_settled(fit: Fit, step: np.ndarray) -> bool:
        return min(fit.cost, abs(inner(step, fit.gradient))) <= problem.negligible(fit)

    while np.isfinite(fit.cost) and damping < _MOST_DAMPING:
        near = problem.linearise(fit.poses)
        model = problem.solver(near, damping)
        step = -model(fit.gradient)
        if is_settled(fit, step):
            if damping == _LEAST_DAMPING or refused:
                return Descent(fit, steps, True)
            damping = _LEAST_DAMPING  # it may be only the damping that keeps the step short
            continue
        if steps >= max_iter:
            break
        trial = _along_valley(problem, fit, near, model, step)
        if refused := not trial.cost < fit.cost:
            damping *= _DAMPING_FACTOR
            continue
        fit, steps = trial, steps + 1
        if models_last and damping == _LEAST_DAMPING and is_settled(fit, model(fit.gradient)):
            return Descent(fit, steps, True)
        if steps == max_iter:
            break
        damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
    return Descent(fit, steps, False)


def _along_valley(
    problem: LeastSquares, fit: Fit, near: Linearisation, model: Solve, step: np.ndarray
) -> Fit:
    """The fit after the step, brought back towards the residuals that the step was aimed at.

    Precise directions make the cost a narrow curved valley, which a straight step soon leaves.
    """
    trial = problem.move(fit, step)
    aim = near.residual + problem.push(near, step)
    for _ in range(_RETURNS):
        if trial.cost < fit.cost + _FAIR_GAIN * inner(step, fit.gradient):
            break
        miss = problem.linearise(trial.poses).residual - aim
        returned = problem.move(trial, -model(problem.pull(near, miss)))
        if not returned.cost < trial.cost:
            break
        trial = returned
    return trial
