"""A formation's rate and its gradient by the gains, on dense matrices, in JAX or NumPy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.graphs import numpy_arcs
from dqjax.graphs.decay import Network
from dqjax.graphs.graph import Graph
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import MOST_DENSE_NODES, masked_arcs
from dqjax.graphs.slowest_mode import slowest_mode
from dqjax.operators.indices import in_range
from dqjax.operators.structure import reachable
from dqjax.runtime.backend import scatter_add, xp
from dqjax.runtime.direct import with_numpy


def rate_in_jax(with_gradient: bool, graph: Graph) -> list[Array]:
    """One graph's rate, whether it has a spanning tree, its leaders, and perhaps the gradient."""
    arcs, real = masked_arcs(graph), numpy_arcs.real_dtype(graph)
    rate, has_tree, leaders, gradient = _dense_rate(
        with_gradient, arcs.source, arcs.target, arcs.gain, arcs.unpadded, ~arcs.invalid.any()
    )
    results = [rate.astype(real), has_tree, leaders]
    if not with_gradient:
        return results
    inside = in_range(graph.source, graph.target, arcs.n)
    return [*results, jnp.where(inside, gradient[: graph.num_arcs], np.nan).astype(real)]


def gradient_by_numpy(arcs: Arcs) -> list[np.ndarray]:
    """The gradient by the gains of all the arcs, the absent ones too."""
    ends = np.stack([arcs.source, arcs.target])
    inside, valid = ((ends >= 0) & (ends < arcs.n)).all(0), np.all(arcs.valid | (arcs.gain == 0))
    arrays = *(ends * inside), np.where(arcs.valid, arcs.gain, 0), arcs.unpadded
    found = with_numpy(_dense_rate, True, *arrays, valid, threads=arcs.n > MOST_DENSE_NODES)
    return [np.where(inside, found[3], np.nan)]


def _dense_rate(
    with_gradient: bool, source: Array, target: Array, gain: Array, unpadded: Array, valid: Array
) -> tuple[Array, Array, Array, Any]:
    n, gain = len(unpadded), xp.where(source == target, 0, gain)
    counts = scatter_add((n, n), (source, target), (gain != 0).astype(np.int32))
    reaches = reachable(counts > 0)
    strong, leaders = reaches & reaches.T, xp.all(reaches.T | ~reaches, 1) & unpadded
    has_tree, alone = xp.all(strong | ~(leaders[:, None] & leaders)), unpadded.sum() <= 1
    decays = has_tree & valid & ~alone
    # An absent arc that would join blocks into a cycle feels the projector between those blocks.
    back, onward = reaches[target, source], reaches[source, target]
    network = Network(scatter_add((n, n), (source, target), gain), reaches, leaders, unpadded)
    rate, P = slowest_mode(network, decays, (back & ~onward).any() if with_gradient else None)
    rate = xp.where(decays, rate, xp.where(valid, xp.where(alone, np.inf, 0), np.nan))
    if P is None:
        return rate, has_tree, leaders, None

    # Arc (i, j) adds its gain to L[i, i] and takes it from L[i, j].
    slopes = P[source, source] - xp.where(back, P[target, source], 0)
    # Without a spanning tree the rate stays 0, until an absent arc leads out of a set of leaders.
    kink = ~has_tree & leaders[source] & ~(back & onward)
    undefined = ~valid | kink | ~unpadded[source] | ~unpadded[target]
    slopes = xp.where(decays & (source != target), slopes, 0)
    return rate, has_tree, leaders, xp.where(undefined, np.nan, slopes)
