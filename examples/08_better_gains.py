"""Sweep 10,000 graphs for the fastest formation, tune its gains, and confirm the rate in a run.

docs/formation.md explains each step. It needs Optax and matplotlib. Pass the name of a picture to
save the result.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import dqjax as dq

jax.config.update("jax_enable_x64", True)

angle, zero = np.arange(10) * np.pi / 5, np.zeros(10)
turns = np.stack([np.cos(angle / 2), zero, zero, np.sin(angle / 2)], -1)
places = 3 * np.stack([np.cos(angle), np.sin(angle), zero], -1)
formation = dq.rigid.from_rotation_translation(turns, places)

ring = np.tile([(i, (i + 1) % 10) for i in range(10)], (10_000, 1, 1))
extra = np.random.default_rng(0).random((10_000, 10)).argsort()[:, :6].reshape(-1, 3, 2)
links = np.hstack([ring, extra])
source, target = np.hstack([links, links[..., ::-1]]).transpose(2, 0, 1)
graphs = dq.Graph(10, source, target, formation[source].conj() * formation[target])

sweep = dq.formation_rate(graphs)
best = graphs[sweep.rate.argmax()]
print(f"median rate {np.median(sweep.rate):.2f}, best {sweep.rate.max():.2f}")


def with_gains(shares: jax.Array) -> dq.Graph:
    return replace(best, gain=jnp.tile(len(shares) * jax.nn.softmax(shares), 2))


optimizer = optax.sgd(lambda step: 1 / (1 + step.astype(float) / 20))


@jax.jit
def improve(shares: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    gradient = jax.grad(lambda shares: -dq.formation_rate(with_gains(shares)).rate)(shares)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(shares, updates), state


shares = jnp.zeros(best.num_arcs // 2)
state = optimizer.init(shares)
for _ in range(500):
    shares, state = improve(shares, state)
tuned = with_gains(shares)
assert dq.formation_rate(tuned).rate > 1.05 * sweep.rate.max()

start, runs, rates = dq.random.unit(jax.random.key(0), 10), {}, {}
for name, graph in ("equal gains", best), ("tuned gains", tuned):
    runs[name] = run = dq.simulate_formation(graph, start, steps=200, dt=0.1)
    observed = -np.polyfit(run.times[80:], np.log(run.error[80:]), 1)[0]
    rates[name] = predicted, _ = float(dq.formation_rate(graph).rate), observed
    print(f"{name}: rate {predicted:.2f} predicted, {observed:.2f} observed")
    assert abs(observed / predicted - 1) < 0.1

figure = Figure(figsize=(11, 5), layout="constrained")
arcs, errors = figure.subplots(1, 2)
dq.plot.poses(formation, tuned, trajectory=False, ax=arcs).set_title("The best graph, tuned")
for name, run in runs.items():
    label = "{}: rate {:.2f} predicted, {:.2f} observed".format(name, *rates[name])
    errors.semilogy(run.times, run.error, label=label)
errors.set(xlabel="time", ylabel="formation error", title="From the same start")
errors.legend()
if __name__ == "__main__" and len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
