"""Raise a formation's rate of convergence by gradient ascent on its gains, and see it in a run.

Pass the name of a picture to draw the result.
"""

import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq

jax.config.update("jax_enable_x64", True)

# Eight agents on a circle each watch the next, and three of them also watch one further off.
source, target = np.array([[*range(8), 0, 1, 2], [*range(1, 8), 0, 4, 6, 5]])
angle, zero = np.arange(8) * np.pi / 4, np.zeros(8)
turns = np.stack([np.cos(angle / 2), zero, zero, np.sin(angle / 2)], -1)
places = 3 * np.stack([np.cos(angle), np.sin(angle), zero], -1)
formation = dq.rigid.from_rotation_translation(turns, places)
graph = dq.Graph(8, source, target, formation[source].conj() * formation[target])


def with_gains(shares: jax.Array) -> dq.Graph:
    """The gains are positive, and their mean stays 1."""
    return replace(graph, gain=len(shares) * jax.nn.softmax(shares))


@jax.jit
@jax.grad
def slope(shares: jax.Array) -> jax.Array:
    # The rate is the second smallest real part. It is a double eigenvalue, which eigvals allows.
    return dq.eigvals(dq.laplacian(with_gains(shares)), 2, which="SR").standard[1].real


shares = jnp.zeros(graph.num_arcs)
for step in range(300):
    shares += slope(shares) / (1 + step / 10)
tuned = with_gains(shares)
print("gains:", np.round(tuned.gain, 2))

start, runs, rates = dq.random.unit(jax.random.key(0), 8), {}, {}
for name, each in ("equal gains", graph), ("tuned gains", tuned):
    runs[name] = run = dq.simulate_formation(each, start, steps=240, dt=0.1)
    observed = -np.polyfit(run.times[100:], np.log(run.error[100:]), 1)[0]
    rates[name] = float(dq.formation_rate(each).rate), observed
    print(f"{name}: rate {rates[name][0]:.3f} predicted, {observed:.3f} observed")

if __name__ == "__main__" and len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    arcs, errors = figure.subplots(1, 2)
    for i, j, gain in zip(source, target, np.asarray(tuned.gain), strict=True):
        style = {
            "arrowstyle": "-|>",
            "lw": 2 * gain,
            "color": "tab:orange",
            "shrinkA": 12,
            "shrinkB": 12,
        }
        arcs.annotate("", places[j, :2], places[i, :2], arrowprops=style)
    for i, (x, y, _) in enumerate(places):
        arcs.text(
            x, y, str(i), ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"}
        )
    arcs.set(xlim=(-3.5, 3.5), ylim=(-3.5, 3.5), aspect="equal", title="Tuned gains, by width")
    arcs.set_axis_off()
    for name, run in runs.items():
        errors.semilogy(run.times, run.error, label=f"{name}, rate {rates[name][0]:.2f}")
    errors.set(xlabel="time", ylabel="formation error", title="From the same start")
    errors.legend()
    figure.savefig(sys.argv[1], dpi=90)
