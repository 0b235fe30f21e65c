"""Random graphs of unit dual quaternions: cycles, wheels and digraphs."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.generators import unit
from dqjax.graphs.graph import Graph
from dqjax.runtime.promotion import compiled, lenient

Nodes = Array | np.ndarray


def _balanced(key: Array, n: int, source: Nodes, target: Nodes, dtype: DTypeLike) -> Graph:
    poses = unit(key, n, dtype)
    return Graph(n, source, target, _relative(poses, source, target), poses=poses)


@compiled
def _relative(poses: DualQuaternion, source: Nodes, target: Nodes) -> DualQuaternion:
    return poses[source].conj() * poses[target]


def cycle(key: Array, n: int, dtype: DTypeLike = float) -> Graph:
    """The balanced directed cycle 0 → 1 → … → n-1 → 0, on random poses.

    Args:
        key: a JAX random key.
        n: the number of nodes, at least 2.
        dtype: the weights' precision.

    Returns:
        A `Graph` of n arcs, with its formation in ``.poses``.

    >>> cycle(jax.random.key(0), 4).target.tolist()
    [1, 2, 3, 0]
    """
    if n < 2:
        raise ValueError(f"a cycle needs n >= 2, got {n}")
    nodes = np.arange(n)
    return _balanced(key, n, nodes, np.roll(nodes, -1), dtype)


def wheel(key: Array, n: int, dtype: DTypeLike = float) -> Graph:
    """A balanced cycle of n - 1 nodes, and a last node with an arc to each of them.

    Args:
        key: a JAX random key.
        n: the number of nodes, at least 3.
        dtype: the weights' precision.

    Returns:
        A `Graph` of 2 (n - 1) arcs, with its formation in ``.poses``.

    >>> wheel(jax.random.key(0), 4).source.tolist()
    [0, 1, 2, 3, 3, 3]
    """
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

    Args:
        key: a JAX random key. Map over keys with `jax.vmap` for a batch.
        n: the number of nodes, at least 2.
        num_arcs: the number of arcs.
        dtype: the weights' precision.
        balanced: take the weights from a random formation, which is kept in ``.poses``. Otherwise
            they are independent random poses, which no formation meets.

    Returns:
        One `Graph`.

    >>> digraph(jax.random.key(0), 5, 30, balanced=True).weight.shape
    (30,)
    """
    if n < 2 or num_arcs < 0:
        raise ValueError(f"a digraph needs n >= 2 and num_arcs >= 0, got {n} and {num_arcs}")
    source_key, step_key, weight_key = jax.random.split(key, 3)
    source = jax.random.randint(source_key, (num_arcs,), 0, n, jnp.int32)
    target = (source + jax.random.randint(step_key, (num_arcs,), 1, n, jnp.int32)) % n
    if balanced:
        return _balanced(weight_key, n, source, target, dtype)
    return Graph(n, source, target, unit(weight_key, num_arcs, dtype))
