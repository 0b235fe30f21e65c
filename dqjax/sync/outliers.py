"""Which arcs to drop from a pose graph, because they contradict the others.

A core of arcs that agree comes from `agreement_shares`, and `grow_inliers` takes it to the set
that passes the test of added χ². Where dropped arcs outvote the kept ones, the search starts again
from their side. Of two results, the one that drops less wins. Odometry that has lost to too
few closures is then put back.
"""

from math import comb

import numpy as np

from dqjax.graphs.connectivity import odometry_arcs
from dqjax.graphs.forest import Forest, cheapest_forest
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.systems import Systems
from dqjax.sync.added_cost import exchange_costs, polished
from dqjax.sync.consensus import agreement_shares
from dqjax.sync.cuts import least_cut, spanning
from dqjax.sync.inliers import FINE, Verdict, grow_inliers
from dqjax.sync.least_squares import LeastSquares
from dqjax.sync.outlier_limits import Limits
from dqjax.sync.ties import AS_GOOD, tied_arcs
from dqjax.sync.votes import challenges
from dqjax.sync.weights import Cost, Weights, arc_weights

_CORE = 0.1  # the share of its weight that an arc of the core has kept
_RECOUNTS = 10  # of the votes; each can mend many parts of the map
# An arc of odometry counts as this many loop closures. That breaks ties, and the two at a node
# still lose to three closures.
_ODOMETRY = 1.25
# A run of wrong closures that agree with each other looks just like a break in the trajectory. So a
# break counts as this many more, unless closures meet both its nodes or a quorum meets one.
_BREAK, _QUORUM = 9, 3
# So does a break whose closures are this likely to agree by chance. If that is only possible, they
# win, but the odometry is undecided.
_LIKELY, _POSSIBLE = 0.25, 0.05
# Wrong odometry that is trusted inflates the noise and so may pass. It is in doubt if one arc of it
# accounts for this share of the whole cost.
_MASKED = 0.01


def find_inliers(
    arcs: Arcs, forest: Forest, weights: Weights, cost: Cost
) -> tuple[np.ndarray, np.ndarray]:
    """Flags on the arcs to keep, which span the graph, and on dropped ones that may be right."""
    cycles = len(arcs) - arcs.n + len(forest.roots)
    if cycles == 0:
        return np.ones(len(arcs), bool), np.zeros(len(arcs), bool)
    if cost == "chordal":  # the whole matrices tell the noise better, if they are covariances
        whole, indefinite = arc_weights(arcs, "g2o")
        weights, cost = (weights, cost) if indefinite.any() else (whole, "g2o")
    search = _Search(LeastSquares(arcs, weights, cost, Systems(arcs, forest)), forest, cycles)
    best = search.trusting(search.odometry)
    suspect = best.added.estimate[search.odometry].max(initial=0) > min(
        best.limit, _MASKED * best.fit.cost
    )
    if search.odometry.any() and (suspect or search.price(best) > _ODOMETRY):
        best = search.better(best, search.trusting(np.zeros(len(arcs), bool)))
    if best.kept.all():
        return best.kept, ~best.kept
    exchanges = search.exchanges(best)
    if (other := search.with_odometry(best, *exchanges)) is not best:
        best, exchanges = other, search.exchanges(other)
    undecided = tied_arcs(search.problem, best, exchanges[0])
    for k in np.flatnonzero(search.odometry & ~best.kept).tolist():
        undecided[k] |= search.chance(best, k) > _POSSIBLE
    return best.kept, undecided


class _Search:
    def __init__(self, problem: LeastSquares, forest: Forest, cycles: int) -> None:
        self.problem, self.arcs, self.forest = problem, problem.arcs, forest
        self.limits = Limits(problem.arcs, problem.weights, cycles)
        self.odometry = odometry_arcs(self.arcs.source, self.arcs.target)
        self.votes = np.where(self.odometry, _ODOMETRY, 1)
        self.earlier, self.later = np.sort([self.arcs.source, self.arcs.target], axis=0)

    def trusting(self, trusted: np.ndarray) -> Verdict:
        """The result of a search that starts by taking these arcs to be right."""
        shares = agreement_shares(self.arcs, self.forest, self.problem.weights, trusted)
        core = (shares > _CORE) | cheapest_forest(self.arcs, np.where(trusted, -np.inf, -shares))
        best = grow_inliers(self.problem, self.limits, trusted, core)
        for _ in range(_RECOUNTS):
            if np.array_equal(start := self.recount(best), best.kept):
                break
            other = grow_inliers(self.problem, self.limits, np.zeros_like(trusted), start)
            if np.array_equal(other.kept, best.kept) or self.better(best, other) is best:
                break
            best = other
        return best

    def recount(self, verdict: Verdict) -> np.ndarray:
        """The kept arcs, with those that are outvoted replaced by their rivals."""
        kept, poses, weights = verdict.kept.copy(), verdict.fit.poses, self.problem.weights
        for challenge in challenges(
            self.arcs, weights, poses, verdict.kept, self.votes, verdict.limit
        ):
            if kept[challenge.holding].all() and not kept[challenge.rivals].any():
                kept[challenge.holding], kept[challenge.rivals] = False, True
        return spanning(self.arcs, kept, verdict.kept)

    def exchanges(self, verdict: Verdict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kept, fit, added, _, limit = verdict
        return exchange_costs(self.problem, kept, fit, added, AS_GOOD * limit)

    def with_odometry(
        self, verdict: Verdict, joining: np.ndarray, leaving: np.ndarray, costs: np.ndarray
    ) -> Verdict:
        """The verdict with each break mended that costs more than the closures against it."""
        kept, (source, target) = verdict.kept.copy(), (self.arcs.source, self.arcs.target)
        cheap = ~self.odometry[leaving] & (costs < (_ODOMETRY - 1) * verdict.limit)
        for k in np.flatnonzero(self.odometry & ~kept).tolist():
            cut = least_cut(self.arcs, kept, self.odometry, source[[k]], target[[k]])
            if cut is not None and cut.sum() < _ODOMETRY + _BREAK * self.is_vague(verdict, k):
                kept[cut], kept[k] = False, True
            elif (rivals := np.flatnonzero(cheap & (joining == k) & kept[leaving])).size:
                kept[leaving[rivals[np.argmin(costs[rivals])]]], kept[k] = False, True
        if np.array_equal(kept, verdict.kept):
            return verdict
        start = spanning(self.arcs, kept, verdict.kept)
        return self.better(
            verdict, grow_inliers(self.problem, self.limits, kept & ~verdict.kept, start)
        )

    def better(self, first: Verdict, second: Verdict) -> Verdict:
        """The one of lower truncated cost, in which a dropped arc costs the limit."""
        if np.array_equal(first.kept, second.kept):
            return first
        limit = min(first.limit, second.limit)

        def truncated(x: Verdict) -> float:
            return polished(self.problem, x.kept, x.fit, FINE * limit).cost / limit + self.price(x)

        return min(first, second, key=truncated)

    def price(self, verdict: Verdict) -> float:
        """What is dropped, counted in loop closures."""
        broken = np.flatnonzero(self.odometry & ~verdict.kept)
        steps = self.earlier[[k for k in broken.tolist() if self.is_vague(verdict, k)]]
        return self.votes[~verdict.kept].sum() + _BREAK * np.sum(~np.isin(steps - 1, steps))

    def is_vague(self, verdict: Verdict, k: int) -> bool:
        """Whether the kept closures say too little about a break at this arc of odometry."""
        closing = verdict.kept & ~self.odometry
        ends = np.append(self.earlier[closing], self.later[closing])
        fewer, more = sorted(np.sum(ends == node[k]) for node in (self.earlier, self.later))
        return bool(fewer == 0 and more < _QUORUM) or self.chance(verdict, k) > _LIKELY

    def chance(self, verdict: Verdict, k: int) -> float:
        """A bound on the probability that wrong closures agree as those across this break do.

        If wrong closures scatter along a line, one lands as near to another as these do with a
        probability of about the ratio of the distances. In more directions it is less.
        """
        across = (self.earlier <= self.earlier[k]) & (self.later >= self.later[k])
        added = verdict.added.estimate
        held = across & verdict.kept & ~self.odometry
        count, agreeing = across.sum() - 1, held.sum()
        if agreeing > _ODOMETRY + _BREAK:
            return 0
        near, far = added[held].max(initial=0), np.median(added[across & ~verdict.kept])
        return comb(count, agreeing) * float(min(near / far, 1)) ** (max(agreeing - 1, 0) / 2)
