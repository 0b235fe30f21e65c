"""The cost of a set of poses on a pose graph."""

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.quaternion import conjugate, multiply
from dqjax.algebra.rigid import apply, to_rotation_translation
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.graphs.information import precisions
from dqjax.graphs.placement import at_ends, check_poses, present_weights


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
