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
    residual: np.ndarray  # (m, b), at the minimum of the linear model
    covariance: np.ndarray  # (m, b, b), of the residual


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


def polished(whole: LeastSquares, kept: np.ndarray, last: Fit, accuracy: float) -> Fit:
    """A rough fit, taken on until its cost is good to about this much."""
    tolerance = accuracy / max(last.cost, accuracy / _ROUGH)
    return levenberg_marquardt(_problems(whole, kept)[1], last.poses, _CHORDAL_STEPS, tolerance).fit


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
    estimate, widened = numpy_arcs.dot(residual, solved[..., 0])
    return Added(estimate, widened, residual, covariance)


def exchange_costs(
    whole: LeastSquares, kept: np.ndarray, fit: Fit, added: Added, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a dropped arc and a kept one, and the χ² that exchanging them adds, up to ``most``.

    Let G = J_d H⁻¹ J_kᵀ couple the two. Without arc k, the residual of arc d grows by G C_k⁻¹ r_k,
    and its covariance by G C_k⁻¹ Gᵀ.
    """
    part, near = _problems(whole, kept)[1], whole.linearise(fit.poses)
    kept_near, (m, b) = part.linearise(fit.poses), near.residual.shape
    solve, held = part.solver(kept_near), np.flatnonzero(kept)
    whiten = np.linalg.inv(np.linalg.cholesky(added.covariance[kept]))
    standard = (whiten @ added.residual[kept, :, None])[..., 0]
    pairs, costs, dropped = [np.zeros((0, 2), int)], [np.zeros(0)], np.flatnonzero(~kept)
    for start in range(0, len(dropped), _PROBES // b):
        some = dropped[start : start + _PROBES // b]
        units = np.zeros((m, b, len(some), b))
        units[some, :, np.arange(len(some))] = np.eye(b)
        response = part.push(kept_near, solve(whole.pull(near, units.reshape(m, b, -1))))
        coupling = (whiten @ response).reshape(len(held), b, len(some), b)
        residual = added.residual[some] + np.einsum("ka,kadb->kdb", standard, coupling)
        # The trace bounds the covariance, which rules out nearly every pair.
        trace = np.linalg.trace(added.covariance[some]) + np.einsum(
            "kadb,kadb->kd", coupling, coupling
        )
        allowed = most + added.estimate[kept, None]
        k, d = np.nonzero(numpy_arcs.dot(residual, residual) <= allowed * trace)
        covariance = added.covariance[some[d]] + coupling[k, :, d].mT @ coupling[k, :, d]
        solved = np.linalg.solve(covariance, residual[k, d, :, None])[..., 0]
        cost = numpy_arcs.dot(residual[k, d], solved) - added.estimate[held[k]]
        pairs.append(np.c_[some[d], held[k]][cost <= most])
        costs.append(cost[cost <= most])
    joining, leaving = np.concatenate(pairs).T
    return joining, leaving, np.concatenate(costs)
