"""Poses placed on the nodes of a graph."""

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import isfinite, where
from dqjax.algebra.dual import DualQuaternion, convert
from dqjax.algebra.rigid import check_broadcast, check_pose
from dqjax.graphs.graph import Graph, arc_gains, batch_shape
from dqjax.graphs.information import precisions
from dqjax.graphs.numpy_arcs import check_graph
from dqjax.operators.indices import in_range


def check_poses(graph: Graph, poses: DualQuaternion) -> tuple[int, ...]:
    """Raise unless there is a pose for each node; return the batch shape of the two together."""
    check_graph(graph)
    check_pose("poses", poses)
    if poses.shape[-1:] != (graph.num_nodes,):
        raise ValueError(f"poses must have shape (..., {graph.num_nodes}), got {poses.shape}")
    check_broadcast(graph=batch_shape(graph), poses=poses.shape[:-1])
    return jnp.broadcast_shapes(batch_shape(graph), poses.shape[:-1])


def at_ends(graph: Graph, poses: DualQuaternion) -> tuple[DualQuaternion, DualQuaternion]:
    """The poses (..., m) at each arc's source and target; NaN if there is no such node."""
    take = jnp.vectorize(lambda part, nodes: part[nodes], signature="(n,c),(m)->(m,c)")
    known = in_range(graph.source, graph.target, graph.num_nodes)
    first = poses.map_parts(lambda part: take(part, graph.source))
    return where(known, first, jnp.nan), poses.map_parts(lambda part: take(part, graph.target))


def present_weights(graph: Graph) -> DualQuaternion:
    """The weights, with 1 where an absent arc holds no pose: 0 times NaN would spoil a sum."""
    weight = convert(graph.weight, DualQuaternion)
    usable = isfinite(weight) & jnp.any(weight.standard != 0, -1)
    return where(usable | (arc_gains(graph) != 0), weight, 1)


def present_information(graph: Graph) -> Array | None:
    """The information matrices, with the identity where an absent arc's give no precisions."""
    information = graph.information
    if information is None:
        return None
    kappa, tau = precisions(jnp.ones((), information.dtype), information, jnp)
    usable = (kappa > 0) & (tau > 0) | (arc_gains(graph) != 0)
    identity = jnp.eye(information.shape[-1], dtype=information.dtype)
    return jnp.where(usable[..., None, None], information, identity)
