"""Learn how far to trust each link of a sensor network, by gradients through `spectral_poses`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq

# Six sensors all measure each other. Every third link is ten times as noisy, unknown to the solver.
source, target = np.triu_indices(6, 1)
noisy = np.arange(15) % 3 == 0
deviation = np.where(noisy, 0.2, 0.02)[None, :, None]


def relative(poses: dq.DualQuaternion) -> dq.DualQuaternion:
    return poses[:, source].conj() * poses[:, target]


@jax.jit
def surveys(key: jax.Array) -> tuple[dq.Graph, dq.DualQuaternion]:
    """A batch of 128 graphs, and the relative poses that their links should have measured."""
    pose_key, noise_key = jax.random.split(key)
    truth = relative(dq.random.unit(pose_key, (128, 6)))
    noise = dq.rigid.from_twist(deviation * jax.random.normal(noise_key, (128, 15, 6)))
    return dq.Graph(6, source, target, truth * noise), truth


@jax.jit
@jax.value_and_grad
def loss(log_gains: jax.Array, graphs: dq.Graph, truth: dq.DualQuaternion) -> jax.Array:
    """The logarithm of the mean squared error in the relative positions."""
    poses = dq.spectral_poses(dataclasses.replace(graphs, gain=jnp.exp(log_gains)))
    error = dq.rigid.translation(relative(poses)) - dq.rigid.translation(truth)
    return jnp.log(jnp.mean(jnp.sum(error**2, -1)))


log_gains, training = jnp.zeros(15), surveys(jax.random.key(0))
for _ in range(60):
    log_gains -= loss(log_gains, *training)[1]
gains = np.exp(log_gains - log_gains.max())

unseen = surveys(jax.random.key(1))
before, after = (np.exp(loss(x, *unseen)[0]) for x in (jnp.zeros(15), log_gains))
print(f"position error on new graphs: {before**0.5:.3f} with equal gains, {after**0.5:.3f} learnt")
print("gains of the quiet links:", gains[~noisy].round(2))
print("gains of the noisy links:", gains[noisy].round(2))
