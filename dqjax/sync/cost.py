"""The cost of a set of poses on a pose graph."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.quaternion import conjugate, multiply
from dqjax.algebra.rigid import apply, from_rotation_translation, to_rotation_translation
from dqjax.algebra.screws import log
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.graphs.information import precisions
from dqjax.graphs.placement import at_ends, check_poses, present_information, present_weights
from dqjax.runtime.namespace import HIGHEST
from dqjax.runtime.promotion import lenient
from dqjax.sync.residuals import IN_PLANE
from dqjax.sync.weights import Cost, check_cost

_HALF_TURN = 8  # roundings, within which a quaternion's scalar part counts as 0


@lenient
def pose_cost(graph: Graph, poses: DualQuaternion, *, cost: Cost = "chordal") -> Array:
    """How badly the poses fit the arcs: the sum of each arc's gain times its cost.

    Args:
        graph: a pose graph of n nodes, or a batch of them. Arcs of gain 0 are absent.
        poses: poses (..., n). They are normalised, and their signs do not matter.
        cost: "chordal", "g2o" or "gtsam".

    Returns:
        A real array whose shape is the batch shapes of the graph and the poses, broadcast.

    The "chordal" cost of an arc is κ ‖R_j - R_i R_ij‖²_F + τ ‖t_j - t_i - R_i t_ij‖².
    τ = 3 / tr(I_t⁻¹) and κ = 3 / (2 tr(I_R⁻¹)) come from the diagonal blocks of its information
    matrix I; on a planar graph τ = 2 / tr(I_t⁻¹) and κ = I_θθ. It is NaN if a block is not
    positive definite.

    "g2o" and "gtsam" give χ² = eᵀ I e, with the error e that those programs take of
    weight⁻¹ x_i⁻¹ x_j. For g2o that is the translation and the quaternion's vector part, or in the
    plane the angle. For GTSAM it is the logarithm, and its own ``error`` is half of this χ².

    It runs under jit, vmap and grad. χ² can have a kink or a jump where an arc is off by exactly
    a half turn, and its derivative by that arc's weight and poses is then NaN.

    The arc below says that node 1 is 1 ahead of node 0, and the poses have it 3 ahead:

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [[0.0, 0, 0], [3, 0, 0]])
    >>> step = dq.rigid.from_rotation_translation([1, 0, 0, 0], [[1.0, 0, 0]])
    >>> float(pose_cost(dq.Graph(2, [0], [1], step), x))
    4.0
    """
    check_poses(graph, poses)
    check_cost(cost)
    return _cost(graph, poses, cost)


@partial(jax.jit, static_argnums=2)
def _cost(graph: Graph, poses: DualQuaternion, cost: Cost) -> Array:
    first, second = at_ends(graph, poses)
    (q, _), (r, t) = to_rotation_translation(first), to_rotation_translation(second)
    turn, step = to_rotation_translation(present_weights(graph))
    to_predicted = conjugate(multiply(q, turn))
    misturn, offset = multiply(to_predicted, r), t - apply(first, step)
    if cost == "chordal":
        # Two rotations an angle θ apart differ by 8 sin²(θ/2) in the squared Frobenius norm.
        kappa, tau = precisions(jnp.ones((), t.dtype), present_information(graph), jnp)
        terms = 8 * kappa * jnp.sum(misturn[..., 1:] ** 2, -1) + tau * jnp.sum(offset**2, -1)
        terms = terms * jnp.where((kappa > 0) & (tau > 0), 1, jnp.nan)  # and so is the derivative
    else:
        offset = apply(DualQuaternion(to_predicted), offset)
        terms = _chi_squared(graph, misturn, offset, cost)
    return jnp.sum(arc_gains(graph) * terms, -1)


def _chi_squared(graph: Graph, misturn: Array, offset: Array, cost: Cost) -> Array:
    kinks = _at_kink(graph, misturn, cost)[..., None]
    misturn = _without_derivative(*jnp.broadcast_arrays(misturn, kinks))
    if cost == "g2o" and not graph.planar:
        turn = jnp.where(misturn[..., :1] < 0, -misturn, misturn)[..., 1:]
    else:
        twist = log(from_rotation_translation(misturn, offset))
        turn = 2 * twist.standard[..., 1:]
        offset = 2 * twist.dual[..., 1:] if cost == "gtsam" else offset
    error = jnp.concatenate([offset, turn], -1)[..., IN_PLANE if graph.planar else slice(None)]
    if graph.information is None:
        return jnp.sum(error**2, -1)
    absent = (arc_gains(graph) == 0)[..., None, None]
    information = jnp.where(absent & ~jnp.isfinite(graph.information), 0, graph.information)
    return jnp.einsum("...a,...ab,...b->...", error, information, error, precision=HIGHEST)


def _at_kink(graph: Graph, misturn: Array, cost: Cost) -> Array:
    """Flags on the arcs that are off by a half turn, if their χ² is not smooth there."""
    half_turn = jnp.abs(misturn[..., 0]) <= _HALF_TURN * jnp.finfo(misturn.dtype).eps
    if cost == "g2o" and not graph.planar:  # the vector part changes sign, which only coupling sees
        given = graph.information
        half_turn &= given is not None and jnp.any((given + given.mT)[..., :3, 3:] != 0, (-2, -1))
    return half_turn & (arc_gains(graph) != 0)


@jax.custom_jvp
def _without_derivative(x: Array, flags: Array) -> Array:
    """x, with the derivative NaN where it is flagged."""
    return x


@_without_derivative.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, flags = primals
    return _without_derivative(x, flags), tangents[0] * jnp.where(flags, jnp.nan, 1)
