"""A formation's rate and its gradient by the gains, in JAX on dense matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.components import totals
from dqjax.graphs import numpy_arcs
from dqjax.graphs.graph import Graph
from dqjax.graphs.routes import MaskedArcs, masked_arcs
from dqjax.graphs.slowest_mode import Mode, mean_projector, slowest_mode
from dqjax.operators.indices import in_range
from dqjax.operators.structure import reachable
from dqjax.runtime.backend import matmul
from dqjax.runtime.members import Cost, batched_cond

# A rate of condition number κ has a gradient with a relative error near eps κ². That is about 1
# for a defective eigenvalue that rounding has split.
_SMALL_ERROR, _LARGEST_ERROR = 1e-3, 1e-2
_TIED = {32: 1e-3, 64: 1e-5}  # by the bits of a float: the most that a mean may miss the rate by


class _Network(NamedTuple):
    """The real graph of the gains, without loops."""

    gains: Array  # (n, n)
    reaches: Array  # (n, n) flags: the row's node reaches the column's
    leaders: Array
    unpadded: Array


def dense_rate(with_gradient: bool, graph: Graph) -> list[Array]:
    """One graph's rate, whether it has a spanning tree, its leaders, and perhaps the gradient."""
    arcs, real = masked_arcs(graph), numpy_arcs.real_dtype(graph)
    gains, reaches, leaders, unpadded = network = _network(arcs)
    strong = reaches & reaches.T
    has_tree = jnp.all(strong | ~(leaders[:, None] & leaders))
    valid, alone = ~arcs.invalid.any(), unpadded.sum() == 1
    decays = has_tree & valid & ~alone
    # Leading every arc between blocks to a leader keeps the spectrum, and uncouples the blocks.
    first_leader = jnp.arange(arcs.n) == jnp.argmax(leaders)
    leaving = totals(jnp.where(strong, 0, gains))[0][:, None]
    uncoupled = jnp.where(strong, gains, leaving * first_leader)
    mode = slowest_mode(uncoupled, leaders, strong & unpadded, decays)
    rate = jnp.where(decays, mode.rate, jnp.where(valid, jnp.where(alone, jnp.inf, 0), jnp.nan))
    results = [rate.astype(real), has_tree, leaders]
    if not with_gradient:
        return results
    source, target, m = arcs.source, arcs.target, graph.num_arcs
    # Without a spanning tree the rate stays 0, until an absent arc leads out of a set of leaders.
    kink = leaders[source] & ~strong[source, target]
    gradient = jnp.where(decays, _gradient(arcs, network, mode, decays), 0)
    undefined = ~valid | (~has_tree & kink) | ~unpadded[source] | ~unpadded[target]
    undefined = undefined[:m] | ~in_range(graph.source, graph.target, arcs.n)
    return [*results, jnp.where(undefined, jnp.nan, gradient[:m]).astype(real)]


def _network(arcs: MaskedArcs) -> _Network:
    gain = jnp.where(arcs.source == arcs.target, 0, arcs.gain)
    gains = jnp.zeros((arcs.n, arcs.n), gain.dtype).at[arcs.source, arcs.target].add(gain)
    counts = jnp.zeros(gains.shape, jnp.int32).at[arcs.source, arcs.target].add(gain != 0)
    reaches = reachable(counts > 0)
    return _Network(gains, reaches, jnp.all(reaches.T | ~reaches, 1) & arcs.unpadded, arcs.unpadded)


def _gradient(arcs: MaskedArcs, network: _Network, mode: Mode, decays: Array) -> Array:
    """Arc (i, j) adds its gain to L[i, i] and takes it from L[i, j]."""
    source, target, P = arcs.source, arcs.target, mean_projector(mode.last, mode.root)
    back, onward = network.reaches[target, source], network.reaches[source, target]
    size = jnp.abs(mode.rate) - jnp.minimum(arcs.gain.min(), 0)  # negative gains can cancel
    eps, cost = jnp.finfo(P.dtype).eps, Cost(8 * P.size * P.itemsize)

    def within_blocks(P: Array) -> Array:
        return P[source, source] - jnp.where(back & onward, P[target, source], 0)

    slopes = within_blocks(P)
    error = mode.error + eps * (jnp.abs(arcs.gain * slopes).max() / size) ** 2
    # An earlier power holds all the parts of a split eigenvalue. Σ gain × slope is the mean real
    # part of what it holds, which is the rate only if the other modes had died away by then.
    doubtful = decays & (mode.split | ~(error < _SMALL_ERROR))
    mean = within_blocks(batched_cond(doubtful, _early_projector, mode, P, cost))
    tied = doubtful & (
        jnp.abs(jnp.sum(arcs.gain * mean) - mode.rate) < _TIED[jnp.finfo(P.dtype).bits] * size
    )
    unsplit = (error < _SMALL_ERROR) & ~(tied & (jnp.abs(mean - slopes).max() > _LARGEST_ERROR))
    slopes = jnp.where(tied, mean, jnp.where(error < _LARGEST_ERROR, slopes, jnp.nan))
    # An absent arc that would join blocks into a cycle feels the projector between those blocks.
    joining = back & ~onward
    whole = batched_cond(
        decays & unsplit & joining.any(), _coupled_projector, network, P * jnp.nan, cost
    )
    slopes = jnp.where(joining, whole[source, source] - whole[target, source], slopes)
    return jnp.where(source == target, 0, slopes)


def _early_projector(mode: Mode, _: Array) -> Array:
    return mean_projector(mode.early, mode.root)


def _coupled_projector(network: _Network, _: Array) -> Array:
    """`mean_projector` of the whole Laplacian, which long chains can make too ill-conditioned."""
    gains, _, leaders, unpadded = network
    mode = slowest_mode(gains, leaders, unpadded[:, None] & unpadded, jnp.ones((), bool))
    P, L = mean_projector(mode.last, mode.root), jnp.diag(gains.sum(1)) - gains
    L = jnp.where(unpadded[:, None], L - L[mode.root], 0)
    error = jnp.abs(matmul(L, P) - matmul(P, L)).max()
    bound = jnp.finfo(P.dtype).eps ** 0.5 * jnp.abs(L).max() * jnp.abs(P).max()
    return jnp.where(error <= bound, P, jnp.nan)
