"""The warnings of `synchronize`."""

import numpy as np

from dqjax.graphs.forest import Forest
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.sync.descent import Fit
from dqjax.sync.residuals import arc_costs
from dqjax.sync.weights import Cost, Weights

# Honest arcs cost about 1 for each degree of freedom, and up to 4 if their information was meant
# for another measure of angles. These are beyond chance for the whole graph, and for one arc.
_MEAN_LIMIT, _ARC_LIMIT = 5, 200
_SHOWN = 5  # ids in a message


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
