"""Each arc's cost and the whole graph's χ², at poses that have been solved for."""

from typing import NamedTuple

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import spanning_forest
from dqjax.graphs.frames import find_frame
from dqjax.graphs.graph import Graph
from dqjax.graphs.systems import Systems
from dqjax.sync.least_squares import LeastSquares, levenberg_marquardt
from dqjax.sync.residuals import arc_costs
from dqjax.sync.weights import Cost, arc_weights

_TRIAL_STEPS = 2  # on χ², which mostly take nearly all that there is to gain


class CostSummary(NamedTuple):
    arc_costs: np.ndarray  # (m,), also of the dropped arcs
    chi_squared: float  # of the kept arcs, as g2o has it unless the cost is GTSAM's; NaN if none
    within_reach: float  # the χ² that a few steps on it lead to


def cost_summary(graph: Graph, solved: DualQuaternion, kept: np.ndarray, cost: Cost) -> CostSummary:
    """For one graph without absent arcs, and the poses that minimise this cost on those kept."""
    arcs, poses = numpy_arcs.arcs_of(graph), numpy_arcs.poses_of(solved)
    with np.errstate(all="ignore"):
        costs = arc_costs(arcs, arc_weights(arcs, cost)[0], cost, poses)
        if cost != "chordal":
            return CostSummary(costs, costs[kept].sum(), costs[kept].sum())
        arcs = arcs.select(kept)
        weights, indefinite = arc_weights(arcs, "g2o")
        if indefinite.any():
            return CostSummary(costs, np.nan, np.nan)
        forest, fixed = spanning_forest(arcs), graph.fixed
        frame = find_frame(arcs, forest.labels, poses, None if fixed is None else np.asarray(fixed))
        problem = LeastSquares(arcs, weights, "g2o", Systems(arcs, forest, frame.held))
        reached = levenberg_marquardt(problem, poses, _TRIAL_STEPS).fit.cost
        return CostSummary(costs, problem.at(poses).fit.cost, reached)
