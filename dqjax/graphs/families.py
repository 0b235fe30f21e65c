"""Random graphs of unit dual quaternions: cycles, wheels and digraphs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.generators import unit
from dqjax.algebra.promotion import compiled, lenient
from dqjax.graphs.graph import Graph

Nodes = Array | np.ndarray


def _balanced(key: Array, n: int, source: Nodes, target: Nodes, dtype: DTypeLike) -> Graph:
    poses = unit(key, n, dtype)
    return Graph(n, source, target, _relative(poses, source, target), poses=poses)


@compiled
def _relative(poses: DualQuaternion, source: Nodes, target: Nodes) -> DualQuaternion:
    return poses[source].conj() * poses[target]


def cycle(key: Array, n: int, dtype: DTypeLike = float) -> Graph:
    """The balanced directed cycle 0 → 1 → … → n-1 → 0; ``.poses`` is its formation."""
    if n < 2:
        raise ValueError(f"a cycle needs n >= 2, got {n}")
    nodes = np.arange(n)
    return _balanced(key, n, nodes, np.roll(nodes, -1), dtype)


def wheel(key: Array, n: int, dtype: DTypeLike = float) -> Graph:
    """A balanced cycle of n - 1 nodes, and a last node with an arc to each of them."""
    if n < 3:
        raise ValueError(f"a wheel needs n >= 3, got {n}")
    rim = np.arange(n - 1)
    source = np.concatenate([rim, np.full(n - 1, n - 1)])
    return _balanced(key, n, source, np.concatenate([np.roll(rim, -1), rim]), dtype)


@lenient
def digraph(
    key: Array, n: int, num_arcs: int, dtype: DTypeLike = float, *, balanced: bool = False
) -> Graph:
    """Arcs drawn independently between distinct nodes, so some may repeat.

    The weights are independent too, unless ``balanced`` takes them from a formation.
    """
    if n < 2 or num_arcs < 0:
        raise ValueError(f"a digraph needs n >= 2 and num_arcs >= 0, got {n} and {num_arcs}")
    source_key, step_key, weight_key = jax.random.split(key, 3)
    source = jax.random.randint(source_key, (num_arcs,), 0, n, jnp.int32)
    target = (source + jax.random.randint(step_key, (num_arcs,), 1, n, jnp.int32)) % n
    if balanced:
        return _balanced(weight_key, n, source, target, dtype)
    return Graph(n, source, target, unit(weight_key, num_arcs, dtype))
