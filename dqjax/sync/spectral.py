"""Poses from one eigenvector, on the device: the method of Hadi, Bendory and Sharon.

On a balanced graph with poses x, the Hermitian Laplacian sends z = conj(x) to 0. With noise, its
lowest eigenvector is near z, and each entry is rounded to a pose. The Laplacian stands in for the
paper's measurement matrix, whose eigenvector fades away from the best connected nodes. On a
complete graph with equal gains the two are the same.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import broadcast_to, isfinite, where
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.norms import normalize
from dqjax.algebra.quaternion import multiply
from dqjax.algebra.rigid import leading_sign
from dqjax.graphs.graph import Graph, arc_gains, batch_shape
from dqjax.graphs.information import precisions
from dqjax.graphs.numpy_arcs import check_graph
from dqjax.graphs.placement import present_information, present_weights
from dqjax.graphs.routes import inner, nan_derivative
from dqjax.operators.indices import in_range
from dqjax.runtime.batches.blocks import gathering_vmap, in_blocks
from dqjax.runtime.memory import capacity
from dqjax.runtime.promotion import compiled, lenient
from dqjax.sync.lowest import (
    DenseArcs,
    components_and_scales,
    lowest_eigenvector,
    sign_free_estimate,
    with_derivative,
)

R = TypeVar("R")

_BYTES_AN_ENTRY = 400  # of an n × n matrix, over all the arrays that are alive together
_TIED = 64  # roundings of 1, within which an arc fits the estimate equally with either sign


class _Given(NamedTuple):
    source: Array
    target: Array
    weight: DualQuaternion
    gain: Array


class _Found(NamedTuple):
    """What the method finds, none of which has a derivative yet."""

    signs: Array  # of the weights
    tied: Array  # flags on the weights whose sign is a toss-up, where the poses jump
    scales: Array  # of the gains
    together: Array
    eigenvector: DualQuaternion


@lenient
def spectral_poses(graph: Graph) -> DualQuaternion:
    """Unit poses (..., n) from the lowest eigenvector of the graph's Hermitian Laplacian.

    This is pure JAX, for batches of small graphs: jit, vmap and grad apply, the last to weights,
    gains and information. The poses are exact on a balanced graph, whatever the weights' signs.
    With noise they are near those of `synchronize`, which goes on to the minimum of a cost.

    Args:
        graph: one graph, or a batch. An arc counts as its gain times the κ of `pose_cost`.

    Returns:
        Unit poses (..., n). Each component's first node is at the identity, and so are the nodes
        that padding adds. A graph with an invalid arc gives NaN.

    The time grows as n³. A derivative is NaN where the poses jump: by the gain of an absent arc
    between two components, and by a weight that is half a turn from the estimated rotations.

    >>> from dqjax import random, rigid
    >>> graph = random.cycle(jax.random.key(0), 5)
    >>> truth = rigid.to_matrix(graph.poses[0].conj() * graph.poses)
    >>> bool(jnp.allclose(rigid.to_matrix(spectral_poses(graph)), truth, atol=1e-5))
    True
    """
    check_graph(graph)
    if _BYTES_AN_ENTRY * graph.num_nodes**2 > capacity():
        raise MemoryError(
            f"spectral_poses holds dense matrices, and those of {graph.num_nodes:,} nodes do not "
            "fit in memory; synchronize takes large graphs"
        )
    return _spectral_poses(graph)


@compiled
def _spectral_poses(graph: Graph) -> DualQuaternion:
    given, valid = _checked_arcs(graph)
    found = gathering_vmap(partial(_solve_batch, graph.num_nodes))(lax.stop_gradient(given))
    poses = _over_batch(_round, given)(given, found)
    return poses * jnp.where(valid, 1, jnp.nan).astype(poses.dtype)


def _checked_arcs(graph: Graph) -> tuple[_Given, Array]:
    """The arcs with all the batch axes, and flags (..., 1) on the graphs whose arcs are valid."""
    weight, gain = present_weights(graph), arc_gains(graph)
    kappa = precisions(jnp.ones((), gain.dtype), present_information(graph), jnp)[0]
    valid = isfinite(weight) & jnp.any(weight.standard != 0, -1) & jnp.isfinite(gain * kappa)
    valid &= (gain >= 0) & (kappa > 0)
    valid &= in_range(graph.source, graph.target, graph.num_nodes) | (gain == 0)
    gain = jnp.where(valid & (graph.source != graph.target), gain * kappa, 0).astype(weight.dtype)
    shape = (*batch_shape(graph), graph.num_arcs)
    source, target, gain = (jnp.broadcast_to(x, shape) for x in (graph.source, graph.target, gain))
    weight = broadcast_to(normalize(where(valid, weight, 1)), shape)
    return _Given(source, target, weight, gain), valid.all(-1, keepdims=True)


def _over_batch(function: Callable[..., R], given: _Given) -> Callable[..., R]:
    for _ in given.gain.shape[:-1]:
        function = jax.vmap(function)
    return function


@lenient
def _solve_batch(n: int, given: _Given) -> _Found:
    solve = jax.jit(partial(_solve, n))
    return in_blocks(jax.vmap(solve), _over_batch(solve, given), given.gain.shape[:-1], given)


def _solve(n: int, given: _Given) -> _Found:
    source, target, weight, gain = given
    together, scales = components_and_scales(n, source, target, gain)
    arcs = DenseArcs(source, target, weight, gain * scales, together)
    estimate = sign_free_estimate(arcs)
    agreement = inner(estimate[source], multiply(weight.standard, estimate[target]))
    sizes = jnp.sqrt(inner(estimate, estimate))
    tied = jnp.abs(agreement) < _TIED * jnp.finfo(gain.dtype).eps * sizes[source] * sizes[target]
    signs = jnp.where(agreement < 0, -1, 1).astype(gain.dtype)
    eigenvector = lowest_eigenvector(arcs._replace(weight=weight * signs), estimate)
    return _Found(signs, tied & (gain > 0), scales, together, eigenvector)


def _round(given: _Given, found: _Found) -> DualQuaternion:
    joining = found.together[given.source, given.target] == 0  # any gain would move a component
    weight = jax.tree.map(partial(nan_derivative, found.tied[:, None]), given.weight * found.signs)
    gain = nan_derivative(joining, given.gain * found.scales)
    arcs = DenseArcs(given.source, given.target, weight, gain, found.together)
    z = normalize(with_derivative(arcs, found.eigenvector))
    poses = z[jnp.argmax(found.together, -1)] * z.conj()
    return poses * leading_sign(lax.stop_gradient(poses.standard))[:, 0]
