"""What a user should know about a solved pose graph."""

from typing import NamedTuple

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import host
from dqjax.graphs.forest import Forest, spanning_forest
from dqjax.graphs.frames import find_frame
from dqjax.graphs.graph import Graph
from dqjax.graphs.host import Arcs
from dqjax.graphs.systems import Systems
from dqjax.sync.descent import Fit
from dqjax.sync.least_squares import LeastSquares, levenberg_marquardt
from dqjax.sync.residuals import arc_costs
from dqjax.sync.weights import Cost, Weights, arc_weights

# Honest arcs cost about 1 for each degree of freedom, and up to 4 if their information was meant
# for another measure of angles. These are beyond chance for the whole graph, and for one arc.
_MEAN_LIMIT, _ARC_LIMIT = 5, 200
_SHOWN = 5  # ids in a message
_TRIAL_STEPS = 2  # on the full cost, which mostly take nearly all that there is to gain


class Review(NamedTuple):
    arc_costs: np.ndarray  # (m,), also of the dropped arcs
    chi_squared: float  # of the kept arcs, as g2o has it unless the cost is GTSAM's; NaN if none
    within_reach: float  # the χ² that a few steps on it lead to


def review(graph: Graph, solved: DualQuaternion, kept: np.ndarray, cost: Cost) -> Review:
    """For one graph without absent arcs, and the poses that minimise this cost on those kept."""
    arcs, poses = host.arcs_of(graph), host.poses_of(solved)
    with np.errstate(all="ignore"):
        costs = arc_costs(arcs, arc_weights(arcs, cost)[0], cost, poses)
        if cost != "chordal":
            return Review(costs, costs[kept].sum(), costs[kept].sum())
        arcs = arcs.select(kept)
        weights, indefinite = arc_weights(arcs, "g2o")
        if indefinite.any():
            return Review(costs, np.nan, np.nan)
        forest, fixed = spanning_forest(arcs), graph.fixed
        frame = find_frame(arcs, forest.labels, poses, None if fixed is None else np.asarray(fixed))
        problem = LeastSquares(arcs, weights, "g2o", Systems(arcs, forest, frame.held))
        reached = levenberg_marquardt(problem, poses, _TRIAL_STEPS).fit.cost
        return Review(costs, problem.at(poses).fit.cost, reached)


def stray_warning(ids: np.ndarray) -> list[str]:
    """A warning about the nodes without arcs, if there are any."""
    if len(ids) < 2:
        return [f"vertex {name} has no arcs, so it stays where it was" for name in ids]
    listed = ", ".join(map(str, ids[:_SHOWN])) + ", …" * (len(ids) > _SHOWN)
    return [f"{len(ids)} vertices ({listed}) have no arcs, so they stay where they were"]


def misfit_warning(
    arcs: Arcs, forest: Forest, weights: Weights, cost: Cost, fit: Fit, ids: np.ndarray
) -> list[str]:
    """A warning if the residuals are far beyond what the information matrices allow."""
    if arcs.information is None or not fit.cost > _ARC_LIMIT:
        return []
    freedom = arcs.information.shape[-1] * (len(arcs) - arcs.n + len(forest.roots))
    costs = arc_costs(arcs, weights, cost, fit.poses)
    k = np.argmax(costs)
    if fit.cost <= _MEAN_LIMIT * freedom + _ARC_LIMIT and costs[k] <= _ARC_LIMIT:
        return []
    return [
        f"the residuals are far beyond what the information matrices allow: the cost is "
        f"{fit.cost:.4g} where noise would give about {freedom}, and {costs[k]:.4g} of it is on "
        f"the arc from node {ids[arcs.source[k]]} to node {ids[arcs.target[k]]}. Either the "
        "matrices claim too much, or some arcs are wrong"
    ]
