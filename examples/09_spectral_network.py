"""Train a small network on graphs of 6 to 24 nodes, through their eigenpairs and their spectra.

It reads each graph's lowest modes, and learns gains that make the formation settle faster. All the
minibatches are padded to one size, so the step compiles once. This example needs optax.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax

import dqjax as dq

rng = np.random.default_rng(0)
Layers = tuple[jax.Array, jax.Array]


def network(n: int) -> dq.Graph:
    """A ring of agents with a few links across it, whose relative poses are slightly noisy."""
    source = np.append(np.arange(n), rng.integers(0, n, n // 3))
    target = (source + np.append(np.ones(n, int), rng.integers(2, n - 1, n // 3))) % n
    turns = [1, 0, 0, 0] + 0.02 * rng.normal(size=(len(source), 4))
    places = rng.normal(size=(n, 3))
    weight = dq.rigid.from_rotation_translation(turns, places[target] - places[source])
    return dq.Graph(n, source, target, weight)


def minibatch() -> dq.Graph:
    return dq.stack_graphs([network(n) for n in rng.integers(6, 25, 8)], num_nodes=24, num_arcs=32)


def gains(layers: Layers, graph: dq.Graph) -> jax.Array:
    """Each link's gain, from how far the three lowest modes stretch it. Their mean stays 1."""
    L = dq.laplacian(graph, directed=False)
    modes = dq.eigh(L, mask=graph.node_mask).vector[:, 1:4]
    # An eigenvector is free by a unit factor, which the length of this difference does not see.
    stretch = abs(modes[graph.source] - graph.weight[:, None] * modes[graph.target]).standard
    present = graph.gain > 0
    features = stretch / stretch.mean(0, where=present[:, None]) - 1
    scores = jnp.tanh(features @ layers[0]) @ layers[1]
    return graph.gain.sum() * jax.nn.softmax(scores, where=present)


def loss(layers: Layers, graph: dq.Graph) -> jax.Array:
    """The logarithm of the largest eigenvalue over the least one that is not 0."""
    L = dq.laplacian(replace(graph, gain=gains(layers, graph)), directed=False)
    values = dq.eigvalsh(L, mask=graph.node_mask).standard  # NaN beyond the graph's own nodes
    return jnp.log(jnp.nanmax(values) / values[1])


optimizer = optax.adam(0.03)


@jax.jit
def step(layers: Layers, state: optax.OptState, graphs: dq.Graph) -> tuple:
    def mean_loss(layers: Layers) -> jax.Array:
        return jax.vmap(loss, (None, 0))(layers, graphs).mean()

    value, gradient = jax.value_and_grad(mean_loss)(layers)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(layers, updates), state, value


first = layers = jnp.asarray(rng.normal(0, 0.5, (3, 8)), np.float32), jnp.zeros(8, np.float32)
state, losses = optimizer.init(layers), []
for _ in range(40):
    layers, state, value = step(layers, state, minibatch())
    losses.append(value)

unseen = minibatch()
before, after = (np.exp(step(x, state, unseen)[2]) for x in (first, layers))
print(f"fastest over slowest mode of new graphs: {before:.1f} with equal gains, {after:.1f} learnt")
