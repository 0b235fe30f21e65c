"""Repair noisy relative poses from jaxlie, with an eigen-solve inside an Optax training step.

The smallest eigenvalue of the undirected Laplacian is 0 when the rotations agree round every
cycle, so it can serve as a loss. This example needs optax and jaxlie, which dqjax does not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import optax

import dqjax as dq

jax.config.update("jax_enable_x64", True)


def from_jaxlie(pose: jaxlie.SE3) -> dq.DualQuaternion:
    return dq.rigid.from_rotation_translation(pose.rotation().wxyz, pose.translation())


def to_jaxlie(pose: dq.DualQuaternion) -> jaxlie.SE3:
    return jaxlie.SE3(jnp.concatenate(dq.rigid.to_rotation_translation(pose), axis=-1))


@jax.jit
def measure(poses: jax.Array, noise: jax.Array) -> jaxlie.SE3:
    first, second = jaxlie.SE3.exp(poses[source]), jaxlie.SE3.exp(poses[target])
    return first.inverse() @ second @ jaxlie.SE3.exp(noise)


rng = np.random.default_rng(0)
source, target = np.triu_indices(4, 1)
measured = measure(rng.normal(size=(4, 6)), 0.2 * rng.normal(size=(6, 6)))
graph = dq.align_signs(dq.Graph(4, source, target, from_jaxlie(measured)))
optimiser = optax.sgd(0.5, momentum=0.5)


def loss(weight: dq.DualQuaternion) -> jax.Array:
    L = dq.laplacian(graph.with_weight(dq.normalize(weight)), directed=False)
    return 5 - dq.power_method(5 * dq.eye(4) - L).value.real.standard  # L's smallest is on top


@jax.jit
def step(weight: dq.DualQuaternion, state: Any) -> tuple[dq.DualQuaternion, Any, jax.Array]:
    value, gradient = jax.value_and_grad(loss)(weight)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(weight, updates), state, value


weight, state = graph.weight, optimiser.init(graph.weight)
for i in range(31):
    weight, state, value = step(weight, state)
    if i % 10 == 0:
        print(f"step {i:2}: smallest eigenvalue {value:.1e}")

repaired = to_jaxlie(dq.normalize(weight))
for name, poses in ("measured", measured), ("repaired", repaired):
    R = np.asarray(poses.rotation().as_matrix())
    print(f"{name}: 0 → 1 → 2 differs from 0 → 2 by {np.linalg.norm(R[0] @ R[3] - R[1]):.1e}")
