"""The χ² that each arc adds to the fit of the others, from a linear model or by fitting again.

An arc's own residual would not tell a wrong arc from a right one. A wrong arc can bend the map
until it fits, and a right one is far from a map that has drifted without it.
"""

from typing import NamedTuple

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import spanning_forest
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.descent import Fit
from dqjax.sync.least_squares import LeastSquares, levenberg_marquardt
from dqjax.sync.starts import chordal_minimum, first_fit

_STEPS, _CHORDAL_STEPS = 10, 50  # of a descent on χ², and of one on the chordal cost before it
_ROUGH = 0.05  # the tolerance of a rough fit: the linear model takes the last step
_PROBES = 48  # samples of the noise, which give an added χ² to about a quarter
_BRIDGE = 1e-6  # the variance allowed to the residual of an arc that nothing checks
# Noisy turns move a pose along a curve, which leaves the linear model's ellipsoid. This share of
# the whole variance, added in every direction, covers turns of some tenths of a radian.
_CURVATURE = 0.03


class Subset(NamedTuple):
    """Some arcs of a graph, and the poses that fit them."""

    kept: np.ndarray
    problem: LeastSquares
    fit: Fit


class Added(NamedTuple):
    """For each arc, kept or not."""

    estimate: np.ndarray
    widened: np.ndarray  # under a covariance that allows for what the linear model leaves out


def fit_subset(whole: LeastSquares, kept: np.ndarray, last: Fit | None) -> Subset:
    """A rough fit of the kept arcs, from the last fit or from a fresh start if that is better."""
    chordal, part = _problems(whole, kept)
    starts = [part.at(fit.poses).fit for fit in (first_fit(chordal), last) if fit is not None]
    start = min(starts, key=lambda fit: fit.cost)
    return Subset(kept, part, levenberg_marquardt(part, start.poses, _STEPS, _ROUGH).fit)


def refit(whole: LeastSquares, kept: np.ndarray, last: Fit, accuracy: float) -> Fit:
    """A fit whose cost is good to about this much, with care not to end in a local minimum."""
    chordal, part = _problems(whole, kept)
    tolerance = accuracy / max(last.cost, accuracy / _ROUGH)
    fresh = chordal_minimum(chordal, _CHORDAL_STEPS).fit.poses
    fit = levenberg_marquardt(part, fresh, _STEPS, tolerance).fit
    if part.at(last.poses).fit.cost < fit.cost:
        return levenberg_marquardt(part, last.poses, _STEPS, tolerance).fit
    return fit


def _problems(whole: LeastSquares, kept: np.ndarray) -> tuple[ChordalProblem, LeastSquares]:
    arcs, weights = whole.arcs.select(kept), whole.weights.select(kept)
    chordal = ChordalProblem(arcs, spanning_forest(arcs), weights)
    return chordal, LeastSquares(arcs, weights, whole.cost, chordal.systems)


def added_costs(whole: LeastSquares, subset: Subset) -> Added:
    """rᵀC⁻¹r for each arc's residual r, whose covariance C comes from refitting to pure noise."""
    kept, part, fit = subset
    near, kept_near = whole.linearise(fit.poses), part.linearise(fit.poses)
    b = near.residual.shape[1]
    noise = np.random.default_rng(0).normal(size=(len(part.arcs), b, _PROBES))  # so it repeats
    given = np.concatenate([kept_near.residual[..., None], noise], -1)
    refitted = whole.push(near, part.solver(kept_near)(part.pull(kept_near, given)))
    residual, samples = near.residual - refitted[..., 0], refitted[..., 1:]
    samples[kept] -= noise
    own = np.where(kept, _BRIDGE, 1)[:, None, None] * np.eye(b)
    covariance = samples @ samples.mT / _PROBES + own
    widened = covariance + _CURVATURE * np.linalg.trace(covariance)[:, None, None] * np.eye(b)
    solved = np.linalg.solve(np.stack([covariance, widened]), residual[None, ..., None])
    return Added(*numpy_arcs.dot(residual, solved[..., 0]))
