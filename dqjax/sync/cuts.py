"""Parting a graph at the fewest arcs, and joining it again."""

import numpy as np

from dqjax.graphs.forest import cheapest_forest
from dqjax.graphs.numpy_arcs import Arcs


def spanning(arcs: Arcs, kept: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The kept arcs, with as many of the spare ones as it takes to join all the nodes."""
    return kept | cheapest_forest(arcs, np.select([kept, spare], [0, 1], 2))


def least_cut(
    arcs: Arcs, kept: np.ndarray, fixed: np.ndarray, near: np.ndarray, far: np.ndarray
) -> np.ndarray | None:
    """Flags on the fewest kept arcs, none of them fixed, that part the near nodes from the far.

    It is None if there are no such arcs.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    start, end, endless = arcs.n, arcs.n + 1, len(arcs) + 1
    joining = kept & (arcs.source != arcs.target)
    i, j = arcs.source[joining], arcs.target[joining]
    near, far = np.unique(near), np.unique(far)
    rows = np.r_[i, j, np.full(len(near), start), far].astype(np.int32)
    columns = np.r_[j, i, near, np.full(len(far), end)].astype(np.int32)
    widths = np.r_[
        np.tile(np.where(fixed[joining], endless, 1), 2), [endless] * (len(rows) - 2 * len(i))
    ]
    capacity = csr_array((widths.astype(np.int32), (rows, columns)), (end + 1, end + 1))
    found = maximum_flow(capacity, start, end)
    if found.flow_value >= endless:
        return None
    reached = np.zeros(end + 1, bool)
    reached[breadth_first_order(capacity - found.flow > 0, start, return_predecessors=False)] = True
    return kept & (reached[arcs.source] != reached[arcs.target])
