"""The cost of a set of poses on a pose graph."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import isfinite, where
from dqjax.algebra.dual import DualQuaternion, convert
from dqjax.algebra.quaternion import conjugate, multiply
from dqjax.algebra.rigid import apply, check_broadcast, check_pose, to_rotation_translation
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.graphs.host import batch_shape, check_graph
from dqjax.operators.indices import in_range


def _precision(block: Any, xp: Any) -> Any:
    """d / tr(block⁻¹) for d × d blocks, from cofactors; NaN unless they are positive definite."""
    d = block.shape[-1]
    scale = sum(block[..., i, i] for i in range(d))

    def entry(i: int, j: int) -> Any:
        return (block[..., i, j] + block[..., j, i]) / (2 * scale)

    if d == 1:
        return xp.where(scale > 0, scale, xp.nan)
    a, b, c = entry(0, 0), entry(0, 1), entry(1, 1)
    minor = a * c - b * b
    determinant, cofactors = minor, a + c
    if d == 3:
        e, f, g = entry(0, 2), entry(1, 2), entry(2, 2)
        determinant = g * minor - (a * f * f - 2 * b * e * f + c * e * e)
        cofactors = minor + (a + c) * g - e * e - f * f
    definite = (scale > 0) & (a > 0) & (minor > 0) & (determinant > 0)
    return xp.where(definite, scale * (d * determinant / cofactors), xp.nan)


def precisions(information: Any, xp: Any) -> tuple[Any, Any]:
    """κ and τ, the weights of rotation and translation errors; ``xp`` is NumPy or jax.numpy."""
    if information is None:
        return 0.5, 1.0
    d = 3 if information.shape[-1] == 6 else 2
    kappa, tau = _precision(information[..., d:, d:], xp), _precision(information[..., :d, :d], xp)
    return kappa / 2 if d == 3 else kappa, tau


def check_poses(graph: Graph, poses: Any) -> tuple[int, ...]:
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
    first = poses._map(lambda part: take(part, graph.source))
    return where(known, first, jnp.nan), poses._map(lambda part: take(part, graph.target))


def present_weights(graph: Graph) -> DualQuaternion:
    """The weights, with 1 where an absent arc holds no pose: 0 times NaN would spoil a sum."""
    weight = convert(graph.weight, DualQuaternion)
    usable = isfinite(weight) & jnp.any(weight.standard != 0, -1)
    return where(usable | (arc_gains(graph) != 0), weight, 1)


def pose_cost(graph: Graph, poses: DualQuaternion) -> Array:
    """The sum over arcs of gain · (κ ‖R_j - R_i R_ij‖²_F + τ ‖t_j - t_i - R_i t_ij‖²).

    τ = 3 / tr(I_t⁻¹) and κ = 3 / (2 tr(I_R⁻¹)) come from the diagonal blocks of the arc's
    information matrix; on a planar graph τ = 2 / tr(I_t⁻¹) and κ = I_θθ. The cost is NaN if a
    block is not positive definite. Leading axes broadcast, and jit, vmap and grad all apply.
    """
    check_poses(graph, poses)
    return _cost(graph, poses)


@jax.jit
def _cost(graph: Graph, poses: DualQuaternion) -> Array:
    gain, information = arc_gains(graph), graph.information
    if information is not None:
        unusable = (gain == 0) & jnp.isnan(sum(precisions(information, jnp)))
        identity = jnp.eye(information.shape[-1], dtype=information.dtype)
        information = jnp.where(unusable[..., None, None], identity, information)
    kappa, tau = precisions(information, jnp)
    first, second = at_ends(graph, poses)
    (q, _), (r, t) = to_rotation_translation(first), to_rotation_translation(second)
    turn, step = to_rotation_translation(present_weights(graph))
    # Two rotations an angle θ apart differ by 8 sin²(θ/2) in the squared Frobenius norm.
    sine = multiply(conjugate(r), multiply(q, turn))[..., 1:]
    offset = t - apply(first, step)
    return jnp.sum(gain * (8 * kappa * jnp.sum(sine**2, -1) + tau * jnp.sum(offset**2, -1)), -1)
