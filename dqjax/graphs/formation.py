"""Simulating the formation control law ż = -Lz."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.norms import norm, normalize
from dqjax.algebra.storage import Plain
from dqjax.graphs.graph import Graph, arc_gains
from dqjax.graphs.laplacian import laplacian
from dqjax.graphs.leaders import checked_fixed, steering_gains
from dqjax.graphs.placement import at_ends, check_poses, present_weights
from dqjax.graphs.routes import each_graph
from dqjax.graphs.signs import arc_signs
from dqjax.runtime.backend import fori_loop
from dqjax.runtime.batches.devices import varying
from dqjax.runtime.promotion import compiled, lenient
from dqjax.runtime.records import Waitable, is_concrete, record, updated

# The spectrum of -L lies in the disc with centre -d and radius d, for the largest out-degree d.
# Runge-Kutta steps are stable on all of it while dt d is at most this.
_STABLE = 1.39


@record
@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Waitable):
    """The result of `simulate_formation`. Batch axes lead in every field.

    Attributes:
        times: (steps + 1,), from 0.
        poses: (steps + 1, n), the start first.
        error: (steps + 1,), the norm of conj(x_i) x_j ∓ weight, over both parts and the arcs that
            are present.
    """

    times: Array
    poses: DualQuaternion
    error: Array

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.error, (Array, np.ndarray))):
            return f"Trajectory(times={self.times!r}, error={self.error!r})"
        times, error = np.asarray(self.times), np.atleast_1d(self.error)
        return (
            f"Trajectory(poses of shape {self.poses.shape} up to time {times.max():.4g}; "
            f"{'largest ' * (error.ndim > 1)}error {error[..., 0].max():.2e} at the start, "
            f"{error[..., -1].max():.2e} at the end)"
        )


@lenient
def simulate_formation(
    graph: Graph,
    poses: DualQuaternion,
    *,
    steps: int = 1000,
    dt: ArrayLike | None = None,
    project: bool = True,
    align: bool = True,
    fixed: Plain | None = None,
) -> Trajectory:
    """Move agents from ``poses`` (n,) by the law ż = -Lz, where z = conj(x) and L is `laplacian`.

    Along arc (i, j), agent i steers until it sees j at the arc's weight. If the graph is balanced
    and has a directed spanning tree, the error falls at the rate that `formation_rate` predicts.

    Args:
        graph: one graph, or a batch. Its weights are normalised first.
        poses: the start, dual quaternions (..., n).
        steps: the number of fourth-order Runge-Kutta steps; static under jit.
        dt: their length, by default 1 / (2 d) for the largest out-degree d. Above 1.39 / d the
            steps may be unstable, which raises ValueError unless the values are traced.
        project: normalise the start and the result of each step to unit dual quaternions.
        align: choose each weight's sign to agree with the others and with the start, as
            `align_signs` does. Without it the signs count as stored, and the agents may settle in
            other poses than the formation's.
        fixed: agents that stay where they start, as flags (..., n) or a list. The error reaches 0
            only if their poses fit the formation. The graph's own ``fixed`` is not read.

    Returns:
        A `Trajectory` with ``times`` (..., steps + 1), ``poses`` (..., steps + 1, n) and ``error``
        (..., steps + 1). Leading axes of the graph, the poses, dt and fixed broadcast.

    Traced or batched graphs of up to 256 nodes run in pure JAX. Derivatives reach the weights,
    gains, poses and dt. The default dt moves with the gains, so pass dt to compare gains at one
    time. The derivative of ``error`` holds the set of present arcs fixed.

    >>> from dqjax import random
    >>> ring, start = random.cycle(jax.random.key(0), 4), random.unit(jax.random.key(1), 4)
    >>> run = simulate_formation(ring, start, steps=40)
    >>> run.poses.shape, float(run.times[-1]), bool(run.error[-1] < 1e-4)
    ((41, 4), 20.0, True)
    """
    check_poses(graph, poses)
    if operator.index(steps) < 0:
        raise ValueError(f"steps must be >= 0, got {steps}")
    flags = None if fixed is None else checked_fixed(graph, fixed)
    degree = _largest_degree(graph, flags)
    if dt is None:
        dt = 0.5 / jnp.where(degree > 0, degree, 1)
    elif is_concrete(dt) and not np.all((np.asarray(dt) > 0) & np.isfinite(dt)):
        raise ValueError(f"dt must be positive and finite, got {dt}")
    elif is_concrete((dt, degree)) and np.any(np.asarray(dt) * np.asarray(degree) > _STABLE):
        raise ValueError(
            f"dt = {dt} is too long for stable steps: the largest out-degree is "
            f"{np.max(degree):.4g}, which allows up to {_STABLE / np.max(degree):.4g}"
        )
    signs = arc_signs(graph, poses) if align else None
    return _simulate(graph, poses, signs, jnp.asarray(dt), flags, steps, project)


@compiled
def _largest_degree(graph: Graph, fixed: Array | None) -> Array:
    def one(graph: Graph, fixed: Array | None) -> Array:
        gains = jnp.abs(steering_gains(graph, fixed))
        return jax.ops.segment_sum(gains, graph.source, graph.num_nodes).max()

    return each_graph(one, graph, (fixed, 1))


@partial(jax.jit, static_argnums=(5, 6))
@lenient
def _simulate(
    graph: Graph,
    poses: DualQuaternion,
    signs: Array | None,
    dt: Array,
    fixed: Array | None,
    steps: int,
    project: bool,
) -> Trajectory:
    dtype = jnp.result_type(graph.weight.standard.real, poses.standard)

    def one(
        graph: Graph, start: DualQuaternion, signs: Array | None, dt: Array, fixed: Array | None
    ) -> Trajectory:
        weight = (normalize(present_weights(graph)) * (1 if signs is None else signs)).astype(dtype)
        graph = updated(graph, weight=weight, gain=arc_gains(graph).astype(dtype))
        path, error = _integrate(graph, start, dt, fixed, steps, project)
        return Trajectory(dt * jnp.arange(steps + 1, dtype=dtype), path, error)

    extras = (poses.astype(dtype), 2), (signs, 1), (dt.astype(dtype), 0), (fixed, 1)
    return each_graph(one, graph, *extras)


def _integrate(
    graph: Graph, start: DualQuaternion, dt: Array, fixed: Array | None, steps: int, project: bool
) -> tuple[DualQuaternion, Array]:
    L = laplacian(updated(graph, gain=steering_gains(graph, fixed)), sparse=True)

    def step(z: DualQuaternion, _: None) -> tuple[DualQuaternion, tuple[DualQuaternion, Array]]:
        # For a linear law the Runge-Kutta step is the Taylor polynomial of exp(-dt L).
        following = fori_loop(0, 4, lambda k, y: z - (L @ y) * (dt / (4 - k)), z)
        following = normalize(following) if project else following
        following = following if fixed is None else where(fixed, z, following)
        return following, (z.conj(), _error(graph, z.conj()))

    z = (normalize(start) if project else start).conj()
    return lax.scan(step, varying(z), length=steps + 1)[1]


def _error(graph: Graph, poses: DualQuaternion) -> Array:
    first, second = at_ends(graph, normalize(poses))
    seen, weight = first.conj() * second, graph.weight
    sign = jnp.where(jnp.sum(seen.standard * weight.standard, -1) < 0, -1, 1)
    return norm(where(arc_gains(graph) != 0, seen - weight * sign, 0), "2R")
