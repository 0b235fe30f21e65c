"""Follow the slowest mode and the step margin of a formation with two leaders, as its gains drift.

Each moment starts from the eigenvector of the last, inside one `lax.scan`.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq

# Ten agents each watch the next one and the third before. Agents 0 and 4 lead, and stay still.
nodes, leaders = np.arange(10), [0, 4]
source, target = np.tile(nodes, 2), np.append(nodes + 1, nodes - 3) % 10
poses = dq.random.unit(jax.random.key(0), 10)
graph = dq.Graph(10, source, target, poses[source].conj() * poses[target])
followers, phases = np.delete(nodes, leaders), np.random.default_rng(0).uniform(0, 6, 20)


def at(time: jax.Array) -> dq.Graph:
    return replace(graph, gain=1 + 0.4 * jnp.sin(time + phases))


def grounded(time: jax.Array) -> dq.DualQuaternion:
    """The Laplacian without the leaders' rows and columns."""
    return dq.laplacian(at(time))[np.ix_(followers, followers)]


def follow(mode: dq.DualQuaternion, time: jax.Array) -> tuple:
    L = grounded(time)
    slowest = dq.inverse_iteration(L, mode)
    # Runge-Kutta steps are stable on any spectrum with dt |λ| up to 2.6 in the right half plane.
    longest_step = 2.6 / dq.spectral_radius(L).standard
    return slowest.vector, (slowest, longest_step)


times = jnp.linspace(0, 6, 301)
start = dq.eigs(grounded(times[0]), 1, which="SR").vector[:, 0]
slowest, longest_step = jax.lax.scan(follow, start, times)[1]
rate = slowest.value.real.standard

print(slowest.message)
print(f"median steps: {np.median(slowest.iterations):.0f}")
for i in range(0, 301, 100):
    check = dq.formation_rate(at(times[i]), fixed=leaders).rate
    print(f"time {times[i]:.0f}: rate {rate[i]:.4f} ({check:.4f}), dt up to {longest_step[i]:.3f}")
