"""The breadth-first forest of `forest.py` in JAX, and the poses that its arcs compose to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.quaternion import conjugate, hamilton, multiply
from dqjax.graphs.routes import MaskedArcs, inner
from dqjax.runtime.backend import fori_loop, while_loop


class DenseForest(NamedTuple):
    """One tree for each component, rooted at its first node. Directions are ignored."""

    parent: Array  # a root is its own parent
    link: Array  # the first arc between each node and its parent; any arc for a root
    depth: Array
    ancestors: Array  # (n, n): row i flags the nodes from i up to its root

    @property
    def root(self) -> Array:
        """The root of each node's tree."""
        return jnp.argmax(self.ancestors, 1)


def dense_forest(arcs: MaskedArcs) -> DenseForest:
    """The search visits nodes in SciPy's order, so that both routes choose the same arcs.

    A node's neighbours join the queue by increasing index, those that it points to first.
    """
    n, m = arcs.n, len(arcs.source)
    nodes, index = jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)
    first = jnp.full((n, n), m, jnp.int32)
    first = first.at[arcs.source, arcs.target].min(jnp.where(arcs.present, index, m))
    # The queue is a key for each node: 2 (the step that found it) + (whether against an arc),
    # with the node's index in the low bits. Nodes not yet found follow, and then visited ones.
    bits, unfound, visited = n.bit_length(), 2 * n, 4 * n
    joined = first < m
    offsets = jnp.where(joined, 0, jnp.where(joined.T, 1, unfound)).astype(jnp.int32)

    def visit(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, parent = state
        node = jnp.min(place << bits | nodes) & (2**bits - 1)
        offered = 2 * jnp.int32(step) + offsets[node]
        found = (place == unfound) & (offered < unfound)
        place = jnp.where(nodes == node, visited, jnp.where(found, offered, place))
        return place, jnp.where(found, node, parent)

    parent = fori_loop(0, n - 1, visit, (jnp.full(n, unfound, jnp.int32), nodes))[1]
    link = jnp.minimum(jnp.minimum(first[parent, nodes], first[nodes, parent]), m - 1)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, ancestors = state
        return above[above], ancestors | ancestors[above]

    start = parent, (nodes == nodes[:, None]) | (nodes == parent[:, None])
    ancestors = while_loop(lambda state: jnp.any(parent[state[0]] != state[0]), double, start)[1]
    return DenseForest(parent, link, ancestors.sum(1, jnp.int32) - 1, ancestors)


def rotated(q: Array, t: Array) -> Array:
    """The pure quaternions t, turned by the unit quaternions q."""
    a, b, c = (jnp.unstack(x, axis=-1) for x in (q, t, conjugate(q)))
    return jnp.stack(hamilton(hamilton(a, b), c), -1)


def forest_rotations(arcs: MaskedArcs, forest: DenseForest) -> Array:
    """The rotations (n, 4) that meet the forest's arcs, with the roots at the identity.

    Each comes from its parent's, so the rounding that two nodes share cancels between them.
    """
    one, step = jnp.array([1, 0, 0, 0], arcs.rotation.dtype), arcs.rotation[forest.link]
    step = jnp.where(_points_up(arcs, forest), conjugate(step), step)
    step = jnp.where((forest.depth == 0)[:, None], one, step)
    q = fori_loop(1, forest.depth.max(), lambda _, q: multiply(q[forest.parent], step), step)
    return q / jnp.sqrt(inner(q, q))[:, None]


def forest_translations(arcs: MaskedArcs, forest: DenseForest, q: Array) -> Array:
    """The translations, as pure quaternions (n, 4), that go with `forest_rotations`."""
    step = rotated(q[arcs.source[forest.link]], arcs.translation[forest.link])
    step = jnp.where(_points_up(arcs, forest), -step, step)
    step = jnp.where((forest.depth == 0)[:, None], 0, step)
    return fori_loop(1, forest.depth.max(), lambda _, t: t[forest.parent] + step, step)


def _points_up(arcs: MaskedArcs, forest: DenseForest) -> Array:
    return (arcs.source[forest.link] == jnp.arange(arcs.n))[:, None]


def closed_lengths(forest: DenseForest, source: Array, target: Array) -> Array:
    """The number of arcs in the cycle that each of these arcs closes."""
    return jnp.sum(forest.ancestors[source] != forest.ancestors[target], -1, jnp.int32) + 1


def closed_cycle(forest: DenseForest, source: Array, target: Array) -> Array:
    """The nodes of one arc's cycle: source, target, and back through the tree; then -1."""
    depth, length = forest.depth, closed_lengths(forest, source, target)
    back, onward = forest.ancestors[source], forest.ancestors[target]
    place = jnp.where(onward, 1 + depth[target] - depth, depth - depth[source]) % length
    on_cycle = (back != onward) | (back & (depth == jnp.sum(back & onward) - 1))
    nodes = jnp.arange(len(depth), dtype=jnp.int32)
    return jnp.where(on_cycle & (place == nodes[:, None]), nodes, -1).max(1)
