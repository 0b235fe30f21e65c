"""Which arcs to drop from a pose graph, because they contradict the others.

A core of arcs that agree comes from `agreement_shares`. Each arc is then put to one test: the χ²
that it adds to the fit of the others, its surprise. Arcs leave and join until the kept ones are
just those that pass. An arc's own residual would not do. A wrong arc can bend the map until it
fits, and a right one is far from a map that has drifted without it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqjax.graphs import host
from dqjax.graphs.connectivity import odometry_arcs
from dqjax.graphs.forest import Forest, cheapest_forest, spanning_forest
from dqjax.graphs.host import Arcs, Poses
from dqjax.graphs.systems import Systems
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.consensus import agreement_shares
from dqjax.sync.descent import Fit
from dqjax.sync.least_squares import LeastSquares, levenberg_marquardt
from dqjax.sync.search import first_fit
from dqjax.sync.weights import Cost, Weights, arc_weights

_CORE = 0.1  # the share of its weight that an arc of the core has kept
_ROUNDS, _STEPS = 30, 10  # of the test, and of the descent in each
_ROUGH = 0.05  # the tolerance of that descent: the test itself takes the last step
_PROBES = 48  # samples of the noise, which give a surprise to about a quarter
_BRIDGE = 1e-6  # the variance allowed to the residual of an arc that nothing checks
_WORST = 0.1  # a wrong arc makes its neighbours surprising, so only those near the worst go at once
_REACH = 2  # a loose core passes wrong arcs too, so the surprise that may join grows only so fast
_CHANCES = 2  # to come back, since two arcs may pass apart and fail together

_FALSE_ALARMS = 1e-5  # the share of right arcs that fail, if the information matrices are true
# Matrices often overstate the noise by far. An arc then also fails at this multiple of the noise
# that is seen, since recorded graphs have long tails, unless it is as slight as the second number.
# Where all matrices are the identity, they claim nothing and the noise seen is all there is.
_STATED, _UNSTATED = (1000, 0.05), (100, 1e-8)
_FEW, _MANY = 3, 10  # loop closures that it takes to lower the limit, and to raise it
_BEST_SHARE, _UNDERSTATED = 0.2, 1.5  # the limit rises if even these fit worse by this factor

# Dropping odometry counts as dropping this many loop closures: where others hold both its ends,
# and where they do not, since a run of wrong closures that agree looks just like that.
_PINPOINTED, _VAGUE = 1.5, 10


class _Verdict(NamedTuple):
    kept: np.ndarray
    passing: np.ndarray
    cost: float  # of the kept arcs
    limit: float  # on the surprise
    raised: bool  # whether the limit is above what the information matrices allow


def find_inliers(arcs: Arcs, forest: Forest, weights: Weights, cost: Cost) -> np.ndarray:
    """Flags on the arcs to keep, which join all the nodes that the arcs did."""
    if len(arcs) == arcs.n - len(forest.roots):
        return np.ones(len(arcs), bool)
    if cost == "chordal":  # the whole matrices tell the noise better, if they are covariances
        whole, indefinite = arc_weights(arcs, "g2o")
        weights, cost = (weights, cost) if indefinite.any() else (whole, "g2o")
    problem = LeastSquares(arcs, weights, cost, Systems(arcs, forest))
    odometry, nothing = odometry_arcs(arcs.source, arcs.target), np.zeros(len(arcs), bool)

    *_, trusting = _sift(problem, odometry, agreement_shares(arcs, forest, weights, odometry))
    strained = trusting.raised or not trusting.passing[odometry].all()
    if not odometry.any() or not (strained or np.sum(~trusting.kept) > _PINPOINTED):
        return trusting.kept

    def loss(verdict: _Verdict, limit: float) -> float:
        return verdict.cost / limit + _price(arcs, odometry, verdict.kept)

    # The odometry may be at fault instead. That is given up as soon as it looks no better.
    to_beat = loss(trusting, trusting.limit if strained else np.inf)
    for doubting in _sift(problem, nothing, agreement_shares(arcs, forest, weights, nothing)):
        hopeless = _price(arcs, odometry, doubting.kept | doubting.passing) > to_beat
        if hopeless and doubting.raised == trusting.raised:
            return trusting.kept
    limit = min(trusting.limit, doubting.limit)
    return min(trusting, doubting, key=lambda verdict: loss(verdict, limit)).kept


def _price(arcs: Arcs, odometry: np.ndarray, kept: np.ndarray) -> float:
    """What is dropped, counted in loop closures."""
    closing = kept & ~odometry
    held = np.bincount(np.append(arcs.source[closing], arcs.target[closing]), minlength=arcs.n) > 0
    price = np.where(held[arcs.source] & held[arcs.target], _PINPOINTED, _VAGUE)
    return np.where(odometry, price, 1)[~kept].sum()


def _sift(problem: LeastSquares, trusted: np.ndarray, shares: np.ndarray) -> Iterator[_Verdict]:
    """The verdict of each round, from the core on."""
    arcs = problem.arcs
    kept = (shares > _CORE) | cheapest_forest(arcs, np.where(trusted, -np.inf, -shares))
    fit, inflation, reach, dismissals = None, 1.0, 0.0, np.zeros(len(arcs), int)
    for _ in range(_ROUNDS):
        part, fit = _fit_kept(problem, kept, fit)
        surprise = _surprise(problem, part, kept, fit.poses)
        needed = cheapest_forest(arcs, np.select([trusted, kept], [-np.inf, surprise], np.inf))
        spare = kept & ~needed
        limit = _limit(arcs, surprise[spare], inflation)
        passing = surprise <= limit
        yield _Verdict(kept, passing, fit.cost, limit, inflation > 1)

        leaving = spare & ~passing & (surprise > _WORST * surprise[spare].max(initial=0))
        waiting = ~kept & passing & (dismissals < _CHANCES)
        if leaving.any() or waiting.any():
            usual = np.median(surprise[spare]) if spare.any() else 0
            reach = _REACH * max(reach, usual, surprise[waiting].min(initial=limit))
            kept = kept & ~leaving | waiting & (surprise <= reach)
            dismissals += leaving
        elif (seen := _least_noise(arcs, surprise[~needed])) > _UNDERSTATED * inflation:
            inflation, dismissals = seen, np.zeros_like(dismissals)
        else:
            return


def _fit_kept(
    problem: LeastSquares, kept: np.ndarray, last: Fit | None
) -> tuple[LeastSquares, Fit]:
    arcs, weights = problem.arcs.select(kept), problem.weights.select(kept)
    chordal = ChordalProblem(arcs, spanning_forest(arcs), weights)
    part = LeastSquares(arcs, weights, problem.cost, chordal.systems)
    starts = [part.at(fit.poses).fit for fit in (first_fit(chordal), last) if fit is not None]
    return part, levenberg_marquardt(
        part, min(starts, key=lambda x: x.cost).poses, _STEPS, _ROUGH
    ).fit


def _surprise(
    whole: LeastSquares, part: LeastSquares, kept: np.ndarray, poses: Poses
) -> np.ndarray:
    """rᵀC⁻¹r for each arc's residual r, whose covariance C comes from refitting to pure noise."""
    near, kept_near = whole.linearise(poses), part.linearise(poses)
    b = near.residual.shape[1]
    noise = np.random.default_rng(0).normal(size=(len(part.arcs), b, _PROBES))  # so it repeats
    given = np.concatenate([kept_near.residual[..., None], noise], -1)
    refitted = whole.push(near, part.solver(kept_near)(part.pull(kept_near, given)))
    residual, samples = near.residual - refitted[..., 0], refitted[..., 1:]
    samples[kept] -= noise
    own = np.where(kept, _BRIDGE, 1)[:, None, None] * np.eye(b)
    covariance = samples @ samples.mT / _PROBES + own
    return host.dot(residual, np.linalg.solve(covariance, residual[..., None])[..., 0])


def _exceeded_by(arcs: Arcs, share: float) -> float:
    """The surprise that this share of right arcs exceed, if their matrices are true."""
    from scipy.special import chdtri

    return chdtri(3 if arcs.planar else 6, share)


def _limit(arcs: Arcs, spare: np.ndarray, inflation: float) -> float:
    """The largest surprise that passes, given those of the kept loop closures."""
    nominal = inflation * _exceeded_by(arcs, _FALSE_ALARMS)
    if len(spare) < _FEW:
        return nominal
    information = arcs.information
    stated = information is not None and np.any(information != np.eye(information.shape[-1]))
    multiple, slight = _STATED if stated else _UNSTATED
    return min(nominal, max(multiple * np.median(spare) / _exceeded_by(arcs, 0.5), slight))


def _least_noise(arcs: Arcs, closures: np.ndarray) -> float:
    """The variance that the best loop closures show, as a multiple of what the matrices state."""
    if len(closures) < _MANY:
        return 0
    return np.quantile(closures, _BEST_SHARE) / _exceeded_by(arcs, 1 - _BEST_SHARE)
