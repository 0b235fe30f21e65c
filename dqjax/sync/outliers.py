"""Which arcs to drop from a pose graph, because they contradict the others.

A core of arcs that agree comes from `agreement_shares`, and `grow_inliers` takes it to the set
that passes the test of added χ². Where dropped arcs outvote the kept ones, the search starts again
from their side. Of two results, the one that drops less wins.
"""

import numpy as np

from dqjax.graphs.connectivity import odometry_arcs
from dqjax.graphs.forest import Forest, cheapest_forest
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.systems import Systems
from dqjax.sync.consensus import agreement_shares
from dqjax.sync.inliers import Verdict, grow_inliers
from dqjax.sync.least_squares import LeastSquares
from dqjax.sync.outlier_limits import Limits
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
# Wrong odometry that is trusted inflates the noise and so may pass. It is in doubt if one arc of it
# accounts for this share of the whole cost.
_MASKED = 0.01


def find_inliers(arcs: Arcs, forest: Forest, weights: Weights, cost: Cost) -> np.ndarray:
    """Flags on the arcs to keep, which join all the nodes that the arcs did."""
    cycles = len(arcs) - arcs.n + len(forest.roots)
    if cycles == 0:
        return np.ones(len(arcs), bool)
    if cost == "chordal":  # the whole matrices tell the noise better, if they are covariances
        whole, indefinite = arc_weights(arcs, "g2o")
        weights, cost = (weights, cost) if indefinite.any() else (whole, "g2o")
    search = _Search(LeastSquares(arcs, weights, cost, Systems(arcs, forest)), forest, cycles)
    best = search.trusting(search.odometry)
    suspect = best.added.estimate[search.odometry].max(initial=0) > min(
        best.limit, _MASKED * best.fit.cost
    )
    if search.odometry.any() and (suspect or search.price(best.kept) > _ODOMETRY):
        best = search.better(best, search.trusting(np.zeros(len(arcs), bool)))
    return best.kept


class _Search:
    def __init__(self, problem: LeastSquares, forest: Forest, cycles: int) -> None:
        self.problem, self.arcs, self.forest = problem, problem.arcs, forest
        self.limits = Limits(problem.arcs, problem.weights, cycles)
        self.odometry = odometry_arcs(self.arcs.source, self.arcs.target)
        self.votes = np.where(self.odometry, _ODOMETRY, 1)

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
        return kept | cheapest_forest(self.arcs, np.select([kept, verdict.kept], [0, 1], 2))

    def better(self, first: Verdict, second: Verdict) -> Verdict:
        """The one of lower truncated cost, in which a dropped arc costs the limit."""
        limit = min(first.limit, second.limit)
        return min(first, second, key=lambda x: x.fit.cost / limit + self.price(x.kept))

    def price(self, kept: np.ndarray) -> float:
        """What is dropped, counted in loop closures."""
        source, target, closing = self.arcs.source, self.arcs.target, kept & ~self.odometry
        held = np.bincount(np.append(source[closing], target[closing]), minlength=self.arcs.n)
        fewer, more = np.sort([held[source], held[target]], axis=0)
        vague = self.odometry & ~kept & (fewer == 0) & (more < _QUORUM)
        steps = np.minimum(source, target)[vague]
        return self.votes[~kept].sum() + _BREAK * np.sum(~np.isin(steps - 1, steps))
