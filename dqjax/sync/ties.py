"""The dropped arcs that the data cannot decide against.

Such arcs could take the place of as many kept ones, or of fewer, and the fit would be as good.
"""

import numpy as np

from dqjax.sync.added_cost import refit
from dqjax.sync.cuts import least_cut, spanning
from dqjax.sync.inliers import FINE, Verdict
from dqjax.sync.least_squares import LeastSquares
from dqjax.sync.votes import across_bridges, agreeing_groups

AS_GOOD = 0.5  # the share of the limit that about one right arc in 100 adds


def tied_arcs(problem: LeastSquares, verdict: Verdict, lone: np.ndarray) -> np.ndarray:
    """Flags on those arcs. ``lone`` lists those that the linear model exchanges one for one."""
    arcs, kept, limit = problem.arcs, verdict.kept, verdict.limit
    tied = across_bridges(arcs, kept)
    tied[lone] = True
    for group, near, far in agreeing_groups(arcs, problem.weights, verdict.fit.poses, kept, limit):
        # More arcs need no smaller a cut, so the next number to try is the size of the last one.
        count = 2
        while count <= len(group) and not tied[group[:count]].all():
            cut = least_cut(arcs, kept, np.zeros_like(kept), near[:count], far[:count])
            if cut is None:
                break
            if cut.sum() <= count:
                tied[group[:count]] |= _fits_as_well(problem, verdict, cut, group[:count])
                break
            count = cut.sum()
    return tied


def _fits_as_well(
    problem: LeastSquares, verdict: Verdict, cut: np.ndarray, group: np.ndarray
) -> bool:
    other = verdict.kept & ~cut
    other[group] = True
    other = spanning(problem.arcs, other, verdict.kept)
    before, after = (
        refit(problem, kept, verdict.fit, FINE * verdict.limit) for kept in (verdict.kept, other)
    )
    return bool(after.cost - before.cost <= AS_GOOD * verdict.limit * len(group))
