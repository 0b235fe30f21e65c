"""Limited-memory BFGS on the host, for costs whose unknowns lie on a manifold."""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from dqjax.graphs.numpy_arcs import Poses
from dqjax.graphs.systems import Solve

_MEMORY = 12  # steps whose curvature is remembered
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_SHORTENINGS = 25  # of a step, each to a third, after which rounding hides any decrease


class Fit(NamedTuple):
    """Rotations and translations, the cost there, and the gradient of half of it."""

    rotation: np.ndarray
    translation: np.ndarray
    cost: float
    gradient: np.ndarray

    @property
    def poses(self) -> Poses:
        return Poses(self.rotation, self.translation)


class Descent(NamedTuple):
    """Where a descent ended, after how many steps, and whether the cost is stationary there."""

    fit: Fit
    steps: int
    stationary: bool


class PoseProblem(Protocol):
    model_life: int  # the steps that one model serves for

    def model(self, fit: Fit) -> Solve:
        """An approximate inverse of the Hessian near the fit."""

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        """The fit that a step, shaped like the gradient, leads to."""

    def negligible(self, fit: Fit) -> float:
        """A decrease in the cost that is not worth another step."""


class _Secant(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # in the gradient
    curvature: float


def inner(a: np.ndarray, b: np.ndarray) -> float:
    return np.einsum("i,i->", a.ravel(), b.ravel())  # not BLAS, whose threads cost more


def descend(problem: PoseProblem, fit: Fit, max_iter: int) -> Descent:
    """Up to ``max_iter`` steps from the fit."""
    if fit.cost <= problem.negligible(fit):
        return Descent(fit, 0, True)
    history: deque[_Secant] = deque(maxlen=_MEMORY)
    scale = 1.0
    for iteration in range(max_iter + 1):
        if iteration % problem.model_life == 0:
            model = problem.model(fit)
        if iteration >= _MEMORY and history:  # a long descent shows that the model is too bold
            last = history[-1]
            scale = min(1.0, last.curvature / inner(last.change, model(last.change)))
        step = _quasi_newton(fit.gradient, model, scale, history)
        if abs(inner(step, fit.gradient)) <= scale * problem.negligible(fit):
            return Descent(fit, iteration, True)
        found = _line_search(problem, fit, step) if iteration < max_iter else None
        if found is None:
            break
        trial, step = found
        change = trial.gradient - fit.gradient
        if (curvature := inner(step, change)) > 0:
            history.append(_Secant(step, change, curvature))
        fit = trial
    return Descent(fit, iteration, False)


def _quasi_newton(
    gradient: np.ndarray, model: Solve, scale: float, history: deque[_Secant]
) -> np.ndarray:
    """The two-loop recursion."""
    weights = []
    for step, change, curvature in reversed(history):
        weights.append(inner(step, gradient) / curvature)
        gradient = gradient - weights[-1] * change
    direction = scale * model(gradient)
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - inner(change, direction) / curvature) * step
    return -direction


def _line_search(problem: PoseProblem, fit: Fit, step: np.ndarray) -> tuple[Fit, np.ndarray] | None:
    for _ in range(_SHORTENINGS):
        trial = problem.move(fit, step)
        if trial.cost < fit.cost + 2 * _SUFFICIENT * inner(step, fit.gradient):
            return trial, step
        step = step / 3
    return None
