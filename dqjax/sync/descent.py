"""Limited-memory BFGS on the host, for costs whose unknowns lie on a manifold."""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from dqjax.graphs.systems import Solve

_MEMORY = 12


class Fit(NamedTuple):
    """Rotations, their best translations, the cost there, and the gradient of half of it."""

    rotation: np.ndarray
    translation: np.ndarray
    cost: float
    gradient: np.ndarray


class Problem(Protocol):
    model_life: int  # the steps that one model serves for

    def model(self, fit: Fit) -> Solve:
        """An approximate inverse of the Hessian near the fit."""

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        """The fit that a step, shaped like the gradient, leads to."""

    def negligible(self, fit: Fit) -> float:
        """A decrease in the cost that is not worth another step."""


def _inner(a: np.ndarray, b: np.ndarray) -> float:
    return np.einsum("i,i->", a.ravel(), b.ravel())


def descend(problem: Problem, fit: Fit, max_iter: int) -> tuple[Fit, int, bool]:
    """The fit at the end of the descent, the number of steps, and whether it is stationary."""
    if fit.cost <= problem.negligible(fit):
        return fit, 0, True
    history: deque = deque(maxlen=_MEMORY)
    scale = 1.0
    for iteration in range(max_iter + 1):
        if iteration % problem.model_life == 0:
            model = problem.model(fit)
        if iteration >= _MEMORY and history:  # a long descent shows that the model is too bold
            _, change, curvature = history[-1]
            scale = min(1.0, curvature / _inner(change, model(change)))
        step = _quasi_newton(fit.gradient, model, scale, history)
        if abs(_inner(step, fit.gradient)) <= scale * problem.negligible(fit):
            return fit, iteration, True
        found = _line_search(problem, fit, step) if iteration < max_iter else None
        if found is None:
            break
        trial, step = found
        change = trial.gradient - fit.gradient
        if (curvature := _inner(step, change)) > 0:
            history.append((step, change, curvature))
        fit = trial
    return fit, iteration, False


def _quasi_newton(gradient: np.ndarray, model: Solve, scale: float, history: deque) -> np.ndarray:
    """The two-loop recursion."""
    weights = []
    for step, change, curvature in reversed(history):
        weights.append(_inner(step, gradient) / curvature)
        gradient = gradient - weights[-1] * change
    direction = scale * model(gradient)
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - _inner(change, direction) / curvature) * step
    return -direction


def _line_search(problem: Problem, fit: Fit, step: np.ndarray) -> tuple[Fit, np.ndarray] | None:
    for _ in range(25):
        trial = problem.move(fit, step)
        if trial.cost < fit.cost + 2e-4 * _inner(step, fit.gradient):
            return trial, step
        step = step / 3
    return None
