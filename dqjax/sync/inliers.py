"""From a core of arcs that agree, to the set of just those that pass the test of added χ².

A linear model lets many arcs leave and join in one round. It errs where turns are noisy, so the
close cases that remain at the end are decided one at a time, by fitting with and without the arc.
"""

from typing import NamedTuple

import numpy as np

from dqjax.graphs.forest import cheapest_forest
from dqjax.sync.added_cost import Added, added_costs, fit_subset, refit
from dqjax.sync.descent import Fit
from dqjax.sync.least_squares import LeastSquares
from dqjax.sync.outlier_limits import Limits

_ROUNDS = 60
FINE = 0.02  # the share of the limit to which the cost of a refit is found
_WORST = 0.1  # a wrong arc makes its neighbours look wrong, so only those near the worst go at once
_REACH = 2  # a loose core passes wrong arcs too, so the added χ² that may join grows only so fast
# Two arcs may pass apart and fail together. An arc that has left this often and come back can be
# dropped only by a refit, and that is for good.
_STRIKES = 2
_MODEL_ERROR = 2  # the factor by which the linear model may understate what a kept arc adds
_CLOSE = 10  # a dropped arc is refitted if its widened estimate is within this factor of the limit
_FAILURES = 4  # refits go from the likeliest arc to the least likely, until this many have failed


class Verdict(NamedTuple):
    """The kept arcs, their fit, what each arc adds to it, and the most that one may add."""

    kept: np.ndarray
    fit: Fit
    added: Added
    spare: np.ndarray  # the kept arcs that may leave: those outside the best spanning forest
    limit: float


def grow_inliers(
    problem: LeastSquares, limits: Limits, trusted: np.ndarray, kept: np.ndarray
) -> Verdict:
    """The search from the arcs ``kept``, which span the graph. ``trusted`` arcs never leave."""
    fit, reach, strikes = None, 0.0, np.zeros(len(kept), int)
    for _ in range(_ROUNDS):
        verdict = _judge(problem, limits, trusted, kept, fit)
        fit, added, spare = verdict.fit, verdict.added.estimate, verdict.spare
        limit = limits.cautious(fit.cost, added[spare], added[~kept])
        doubted, eligible = spare & (strikes < _STRIKES), ~kept & (strikes <= _STRIKES)
        leaving = doubted & (added > max(limit, _WORST * added[doubted].max(initial=0)))
        if not (leaving | eligible & (added <= limit)).any():
            limit = verdict.limit
        waiting = eligible & (added <= limit)
        if (leaving | waiting).any():
            usual = np.median(added[spare]) if spare.any() else 0
            reach = _REACH * max(reach, usual, added[waiting].min(initial=limit))
            kept = kept & ~leaving | waiting & (added <= reach)
        else:
            fewer = _drop_by_refit(problem, limits, verdict)
            kept, fit = fewer or _add_by_refit(problem, verdict, eligible)
            if np.array_equal(kept, verdict.kept):
                break
            strikes[kept & ~verdict.kept] = _STRIKES
        strikes += verdict.kept & ~kept
    return verdict


def _judge(
    problem: LeastSquares, limits: Limits, trusted: np.ndarray, kept: np.ndarray, last: Fit | None
) -> Verdict:
    subset = fit_subset(problem, kept, last)
    added = added_costs(problem, subset)
    price = np.select([trusted, kept], [-np.inf, added.estimate], np.inf)
    spare = kept & ~cheapest_forest(problem.arcs, price)
    limit = limits.final(subset.fit.cost, added.estimate[spare], added.estimate[~kept])
    return Verdict(kept, subset.fit, added, spare, limit)


def _drop_by_refit(
    problem: LeastSquares, limits: Limits, verdict: Verdict
) -> tuple[np.ndarray, Fit] | None:
    """The arcs without the worst, and their fit, if it fails against the noise of the others."""
    if not verdict.spare.any():
        return None
    added = verdict.added.estimate
    worst = np.argmax(np.where(verdict.spare, added, -1))
    kept = verdict.kept & (np.arange(len(added)) != worst)
    others = added[verdict.spare & kept], added[~kept]
    at_most = min(_MODEL_ERROR * added[worst], verdict.fit.cost)
    if at_most <= limits.final(verdict.fit.cost - at_most, *others):
        return None
    before = refit(problem, verdict.kept, verdict.fit, FINE * verdict.limit)
    after = refit(problem, kept, before, FINE * verdict.limit)
    return (kept, after) if before.cost - after.cost > limits.final(after.cost, *others) else None


def _add_by_refit(
    problem: LeastSquares, verdict: Verdict, eligible: np.ndarray
) -> tuple[np.ndarray, Fit]:
    """The arcs with those that the linear model has failed unjustly, and their fit."""
    kept, fit, widened = verdict.kept, verdict.fit, verdict.added.widened
    doubtful = np.flatnonzero(eligible & (widened <= _CLOSE * verdict.limit))
    if len(doubtful):
        fit = refit(problem, kept, fit, FINE * verdict.limit)
    failures = _FAILURES
    for k in doubtful[np.argsort(widened[doubtful])]:
        more = kept | (np.arange(len(kept)) == k)
        trial = refit(problem, more, fit, FINE * verdict.limit)
        if trial.cost - fit.cost <= verdict.limit:
            kept, fit = more, trial
        elif (failures := failures - 1) == 0:
            break
    return kept, fit
