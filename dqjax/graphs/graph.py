"""Directed graphs with a dual value on each arc."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import concatenate, ones
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.records import assign, pytree, updated
from dqjax.graphs.known import dual_array, real_array
from dqjax.operators.indices import checked_indices


@pytree("num_nodes")
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Graph:
    """A directed graph. Arc (i, j) carries conj(x_i) x_j, the pose of j as i sees it.

    Args:
        num_nodes: the nodes are 0 … num_nodes - 1. It is static under jit.
        source, target: integers (m,). Arcs may repeat.
        weight: dual values (m,), usually unit dual quaternions.
        gain: real factors (m,) on the arcs' terms in the Laplacian; None means 1.
            An arc of gain 0 is absent, which is how `pad` adds arcs.
        information: inverse covariances as g2o orders them, translation first: (m, 6, 6),
            or (m, 3, 3) for a planar graph. None means the identity.
        poses: poses (num_nodes,) that came with the graph, such as a file's vertices.
        node_ids: the nodes' names in a file, increasing integers below 2⁶⁴.

    Leading axes on the arrays make a batch of graphs.
    """

    num_nodes: int
    source: Array
    target: Array
    weight: Any
    gain: Array | None
    information: Array | None
    poses: DualQuaternion | None
    _id_words: Array | None  # uint32 (num_nodes, 2): JAX has no 64-bit integers by default
    _unpadded: Array | None  # the nodes from here on were added by `pad`

    def __init__(
        self,
        num_nodes: int,
        source: Any,
        target: Any,
        weight: Any,
        *,
        gain: Any = None,
        information: Any = None,
        poses: DualQuaternion | None = None,
        node_ids: Any = None,
    ) -> None:
        n = operator.index(num_nodes)
        if not 0 < n < 2**31:
            raise ValueError(f"num_nodes must be between 1 and 2³¹ - 1, got {n}")
        source, target = checked_indices("source", source, n), checked_indices("target", target, n)
        weight, m = dual_array(weight), source.shape[-1]
        real = jnp.finfo(weight.dtype).dtype
        gain = None if gain is None else real_array("gain", gain, real)
        if information is not None:
            information = real_array("information", information, real)
        for name, array, endings in (
            ("target", target, [(m,)]),
            ("weight", weight, [(m,)]),
            ("gain", gain, [(m,)]),
            ("information", information, [(m, 6, 6), (m, 3, 3)]),
            ("poses", poses, [(n,)]),
        ):
            if array is not None and array.shape[-len(endings[0]) :] not in endings:
                raise ValueError(
                    f"with {n} nodes and {m} arcs, {name} must have shape "
                    f"{' or '.join(map(str, endings))}; got {array.shape}"
                )
        assign(self, num_nodes=n, source=source, target=target, weight=weight, gain=gain)
        assign(self, information=information, poses=poses, _id_words=_id_words(node_ids, n))
        assign(self, _unpadded=None)

    @property
    def num_arcs(self) -> int:
        return self.source.shape[-1]

    @property
    def node_ids(self) -> np.ndarray:
        """The nodes' names as exact uint64, by default 0 … num_nodes - 1. Not under jit."""
        if self._id_words is None:
            return np.arange(self.num_nodes, dtype=np.uint64)
        words = np.asarray(self._id_words).astype(np.uint64)
        return words[..., 0] << np.uint64(32) | words[..., 1]

    @property
    def planar(self) -> bool:
        """Whether the information matrices are those of planar arcs."""
        return self.information is not None and self.information.shape[-1] == 3

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, source: {np.shape(self.source)})"

    def with_weight(self, weight: Any) -> Graph:
        """The same graph with other arc weights."""
        weight = dual_array(weight)
        if weight.shape[-1:] != (self.num_arcs,):
            raise ValueError(f"weight must have shape ({self.num_arcs},), got {weight.shape}")
        return updated(self, weight=weight)

    def pad(self, num_nodes: int, num_arcs: int) -> Graph:
        """The graph with isolated nodes and arcs of gain 0 added, up to the given sizes.

        Its Laplacian gains only zero rows and columns. Ids and poses are left behind.
        """
        extra = num_arcs - self.num_arcs
        if num_nodes < self.num_nodes or extra < 0 or self.weight.ndim != 1:
            raise ValueError(
                f"cannot pad {self.num_nodes} nodes and arcs of shape {self.weight.shape} "
                f"to {num_nodes} nodes and {num_arcs} arcs"
            )
        weight, information = self.weight, self.information
        if information is not None:
            identity = jnp.eye(information.shape[-1], dtype=information.dtype)
            information = jnp.concatenate([information, jnp.tile(identity, (extra, 1, 1))])
        padded = Graph(
            num_nodes,
            jnp.pad(self.source, (0, extra)),
            jnp.pad(self.target, (0, extra)),
            concatenate([weight, ones(extra, weight.dtype, kind=type(weight))]),
            gain=jnp.pad(arc_gains(self), (0, extra)),
            information=information,
        )
        own = jnp.int32(self.num_nodes) if self._unpadded is None else self._unpadded
        return assign(padded, _unpadded=own)


def _id_words(node_ids: Any, n: int) -> Array | None:
    if node_ids is None:
        return None
    # NumPy would turn a list that mixes small and very large integers into floats.
    given = node_ids if hasattr(node_ids, "dtype") else np.array(node_ids, object)
    valid = given.shape == (n,) and given.dtype.kind != "f" and 0 <= given[0] <= given[-1] < 2**64
    if not valid or np.any(given[1:] <= given[:-1]):
        raise ValueError(f"node_ids must be {n} increasing integers from 0 to 2⁶⁴ - 1")
    ids = np.asarray(given).astype(np.uint64)
    return jax.device_put(np.stack([ids >> np.uint64(32), ids], axis=-1).astype(np.uint32))


def arc_gains(graph: Graph) -> Array:
    """The gains, with None spelled out as ones."""
    if graph.gain is not None:
        return graph.gain
    return jnp.ones(graph.num_arcs, jnp.finfo(graph.weight.dtype).dtype)


def stack_graphs(graphs: Sequence[Graph]) -> Graph:
    """One batch from graphs of any sizes, each padded to the largest; see `Graph.pad`."""
    if len(graphs) == 0:
        raise ValueError("stack_graphs needs at least one graph")
    if len({None if g.information is None else g.planar for g in graphs}) > 1:
        raise ValueError("the graphs must all have information matrices of one size, or none")
    nodes, arcs = max(g.num_nodes for g in graphs), max(g.num_arcs for g in graphs)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(g.pad(nodes, arcs) for g in graphs))
