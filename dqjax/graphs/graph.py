"""Directed graphs with a dual value on each arc."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from dqjax.algebra.arrays import concatenate, ones
from dqjax.algebra.dual import D, Dual, DualQuaternion
from dqjax.algebra.indexing import Index, checked_index
from dqjax.algebra.storage import Plain
from dqjax.graphs.arrays import Values, dual_array, on_device, real_array
from dqjax.graphs.conversions import ArcList, adjacency_arcs, networkx_arcs
from dqjax.operators.indices import checked_indices, checked_mask
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.backend import xp
from dqjax.runtime.direct import direct
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import Waitable, assign, is_concrete, pytree, updated

if TYPE_CHECKING:
    import networkx  # type: ignore[import-not-found, import-untyped, unused-ignore]
    from scipy.sparse import sparray, spmatrix


@pytree("num_nodes")
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Graph(Waitable):
    """A directed graph. Arc (i, j) carries conj(x_i) x_j, the pose of j as i sees it.

    Args:
        num_nodes: the nodes are 0 … num_nodes - 1. It is static under jit.
        source, target: integers (m,). Arcs may repeat.
        weight: dual values (m,), usually unit dual quaternions, as an array or a list.
        gain: real factors (m,) on the arcs' terms in the Laplacian; None means 1.
            An arc of gain 0 is absent, which is how `pad` adds arcs.
        information: inverse covariances as g2o orders them, translation first: (m, 6, 6),
            or (m, 3, 3) for a planar graph. None means the identity.
        poses: poses (num_nodes,) that came with the graph, such as a file's vertices.
        node_ids: the nodes' names in a file, increasing integers below 2⁶⁴.
        fixed: flags (num_nodes,) on the nodes that ``synchronize(keep_frame=True)`` holds at
            their poses, as a file's FIX lines do. A list of nodes is turned into flags.
        node_mask: flags (num_nodes,) that are false for padding, as `pad` adds it. None means
            that there is none. A node that an arc touches is never padding.

    Leading axes on the arrays make a batch of graphs, which can be indexed like an array.
    `dataclasses.replace` changes any argument.

    >>> from dqjax import rigid
    >>> ahead = rigid.from_rotation_translation([1, 0, 0, 0], [[2, 0, 0], [2, 0, 0]])
    >>> chain = Graph(3, [1, 2], [0, 1], ahead, gain=[1, 0.5])
    >>> chain.num_nodes, chain.num_arcs, chain.weight.shape
    (3, 2, (2,))
    """

    num_nodes: int
    source: Array
    target: Array
    weight: Dual
    gain: Array | None
    information: Array | None
    poses: DualQuaternion | None
    _id_words: Array | None  # uint32 (num_nodes, 2): JAX has no 64-bit integers by default
    node_mask: Array | None
    fixed: Array | None = None

    @lenient
    def __init__(
        self,
        num_nodes: int,
        source: Plain,
        target: Plain,
        weight: Values,
        *,
        gain: Plain | None = None,
        information: Plain | None = None,
        poses: DualQuaternion | Sequence[DualQuaternion] | None = None,
        node_ids: Plain | None = None,
        fixed: Plain | None = None,
        node_mask: Plain | None = None,
        _id_words: Array | None = None,  # `dataclasses.replace` hands this on
        _unpadded: Array | None = None,  # released: the count of the nodes before the padding
    ) -> None:
        n = operator.index(num_nodes)
        if not 0 < n < 2**31:
            raise ValueError(f"num_nodes must be between 1 and 2³¹ - 1, got {n}")
        node_mask = node_mask if _unpadded is None else _first_nodes(_unpadded, n)
        weight = dual_array(weight)
        real = jnp.finfo(weight.dtype).dtype
        if information is not None:
            information = real_array("information", information, real)
        assign(
            self,
            num_nodes=n,
            source=checked_indices("source", source, n),
            target=checked_indices("target", target, n),
            weight=weight,
            gain=None if gain is None else real_array("gain", gain, real),
            information=information,
            poses=None if poses is None else dual_array(poses),
            fixed=None if fixed is None else fixed_flags(fixed, n),
            _id_words=_id_words if node_ids is None else _words(node_ids, n),
            node_mask=None if node_mask is None else checked_mask("node_mask", node_mask, n),
        )
        self._check_shapes()

    @lenient
    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle counts the nodes before the padding, in place of a mask."""
        fields = {"node_mask": None} | state
        if (count := fields.pop("_unpadded", None)) is not None:
            fields["node_mask"] = _first_nodes(count, state["num_nodes"])
        assign(self, **fields)

    def _check_shapes(self) -> None:
        n, m = self.num_nodes, self.num_arcs
        endings: dict[str, list[tuple[int, ...]]] = {
            "target": [(m,)],
            "weight": [(m,)],
            "gain": [(m,)],
            "information": [(m, 6, 6), (m, 3, 3)],
            "poses": [(n,)],
        }
        for name, allowed in endings.items():
            array = getattr(self, name)
            if array is not None and array.shape[-len(allowed[0]) :] not in allowed:
                raise ValueError(
                    f"with {n} nodes and {m} arcs, {name} must have shape "
                    f"{' or '.join(map(str, allowed))}; got {array.shape}"
                )
        if self._id_words is not None and self._id_words.shape[-2] != n:
            raise ValueError(f"with {n} nodes, the graph needs new node_ids too")

    @classmethod
    @lenient
    def from_adjacency(cls, A: Values | SparseMatrix | sparray | spmatrix) -> Self:
        """The graph with an arc (i, j) for each entry of A that is not zero.

        Args:
            A: matrices (..., n, n), dense or sparse, ours or SciPy's. Dual or complex entries are
                the weights. Plain real ones are gains on identity poses, so that `laplacian` is
                the usual D - A.

        Returns:
            A graph of n nodes. If A is traced or batched, its zeros stay as arcs of gain 0.

        >>> graph = Graph.from_adjacency([[0, 2], [3, 0]])
        >>> graph.source.tolist(), graph.target.tolist(), graph.gain.tolist()
        ([0, 1], [1, 0], [2.0, 3.0])
        """
        return cls._from_arcs(adjacency_arcs(A))

    @classmethod
    @lenient
    def from_networkx(cls, G: networkx.Graph) -> Self:
        """The graph of a networkx graph, with the edges' weight, gain and information attributes.

        Args:
            G: any networkx graph. A weight is read as `from_adjacency` reads an entry, and a
                missing one is 1. An undirected edge gives an arc each way.

        Returns:
            One graph. Nodes that are all integers from 0 up are sorted and become ``node_ids``;
            others are numbered in the order of ``G.nodes``.

        >>> import networkx
        >>> Graph.from_networkx(networkx.path_graph(3)).num_arcs
        4
        """
        return cls._from_arcs(networkx_arcs(G))

    @classmethod
    def _from_arcs(cls, arcs: ArcList) -> Self:
        return cls(**arcs._asdict())

    @property
    def num_arcs(self) -> int:
        """The number m of arcs in each graph, counting those of gain 0."""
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
        nodes = f"{self.num_nodes} node{'s' * (self.num_nodes != 1)}"
        try:
            batch, m, dtype = batch_shape(self), self.num_arcs, self.weight.dtype
        except (AttributeError, IndexError, ValueError):  # JAX has put placeholders in the leaves
            return f"Graph({nodes})"
        facts = [nodes, f"{m} arc{'s' * (m != 1)}", f"{type(self.weight).__name__} {dtype}"]
        facts += ["planar"] * self.planar + [f"batch {batch}"] * bool(batch)
        optional = "gain", "information", "poses", "fixed", "node_mask"
        held = ", ".join(name for name in optional if getattr(self, name) is not None)
        return f"Graph({', '.join(facts)}{f'; with {held}' if held else ''})"

    def __getitem__(self, index: Index) -> Self:
        """The graphs of a batch at an index, slice, array of indices or mask, as for an array.

        An array that the whole batch shares stays shared, and padding stays. An index out of
        range raises IndexError, unless it is traced: JAX then clamps it.

        >>> batch = Graph(2, [0], [1], [1.0], gain=[[1.0], [3.0], [2.0]])
        >>> batch[batch.gain[:, 0].argmax()].gain.tolist(), len(batch[1:])
        ([3.0], 2)
        """
        batch = self._indexed_shape()
        items = checked_index(index, batch)
        if not any(item is Ellipsis for item in items):
            items += (Ellipsis,)

        def take(x: Array, ndim: int) -> Array:
            if x.ndim == ndim:
                return x
            mesh = jax.typeof(x).sharding.mesh
            replicated = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
            x = jnp.broadcast_to(x, batch + x.shape[x.ndim - ndim :])
            return x.at[items + (slice(None),) * ndim].get(out_sharding=replicated)

        leaves, tree = jax.tree.flatten(self)
        return jax.tree.unflatten(tree, map(take, leaves, core_ndims(self)))

    def __len__(self) -> int:
        """The length of a batch's first axis."""
        return self._indexed_shape()[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def _indexed_shape(self) -> tuple[int, ...]:
        pairs = zip(jax.tree.leaves(self), core_ndims(self), strict=True)
        batch = np.broadcast_shapes(*(x.shape[: x.ndim - ndim] for x, ndim in pairs))
        if not batch:
            raise TypeError(
                "only a batch of graphs has a length and indices, and this is one graph"
            )
        return batch

    def with_weight(self, weight: Values) -> Self:
        """The same graph with other arc weights.

        Args:
            weight: dual values (..., m). Leading axes make the result a batch.

        >>> len(Graph(2, [0], [1], [1.0]).with_weight([[1.0], [-1.0]]))
        2
        """
        weight = dual_array(weight)
        if weight.shape[-1:] != (self.num_arcs,):
            raise ValueError(f"weight must have shape ({self.num_arcs},), got {weight.shape}")
        return updated(self, weight=weight)

    @lenient
    def pad(self, num_nodes: int, num_arcs: int) -> Graph:
        """The graph with isolated nodes and arcs of gain 0 added, up to the given sizes.

        Args:
            num_nodes, num_arcs: the new sizes, which are at least the graph's own.

        Returns:
            A graph or a batch, as this is, whose ``node_mask`` is false for the new nodes. The
            Laplacian gains only zero rows and columns. Ids are left behind, and so are the poses
            unless the graph has ``fixed``.

        >>> Graph(2, [0], [1], [1.0]).pad(4, 3).gain.tolist()
        [1.0, 0.0, 0.0]
        """
        return self._padded(operator.index(num_nodes), operator.index(num_arcs))

    @direct(1, 2)
    def _padded(self, num_nodes: int, num_arcs: int) -> Graph:
        nodes, arcs = num_nodes - self.num_nodes, num_arcs - self.num_arcs
        if nodes < 0 or arcs < 0:
            raise ValueError(
                f"cannot pad {self.num_nodes} nodes and {self.num_arcs} arcs "
                f"to {num_nodes} nodes and {num_arcs} arcs"
            )

        def longer(x: Array, count: int) -> Array:
            return xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count)])

        def with_ones(x: D, count: int) -> D:
            return concatenate([x, ones((*x.shape[:-1], count), x.dtype, kind=type(x))], -1)

        information, framed = self.information, self.fixed is not None
        if information is not None:
            *batch, _, k, _ = information.shape
            identity = xp.broadcast_to(xp.eye(k, dtype=information.dtype), (*batch, arcs, k, k))
            information = xp.concatenate([information, identity], -3)
        mask = xp.ones(self.num_nodes, bool) if self.node_mask is None else self.node_mask
        # Each graph has its own mask, so that vmap can take a padded batch as it is.
        mask = xp.broadcast_to(mask, (*batch_shape(self), self.num_nodes))
        gain = arc_gains(self)
        if self.gain is None:
            gain = xp.broadcast_to(gain, self.weight.shape)
        return Graph(
            num_nodes,
            longer(self.source, arcs),
            longer(self.target, arcs),
            with_ones(self.weight, arcs),
            gain=longer(gain, arcs),
            information=information,
            poses=with_ones(self.poses, nodes) if framed and self.poses is not None else None,
            fixed=None if self.fixed is None else longer(self.fixed, nodes),
            node_mask=longer(mask, nodes),
        )


def _first_nodes(count: Array, n: int) -> Array:
    return jnp.arange(n) < jnp.asarray(count)[..., None]


def fixed_flags(nodes: Plain, n: int) -> Array:
    """Flags (..., n), from such flags or from a list of nodes."""
    given = np.asarray(nodes) if is_concrete(nodes) else jnp.asarray(nodes)
    if given.dtype == bool:
        return checked_mask("fixed", nodes, n)
    if not is_concrete(given):
        return jnp.isin(jnp.arange(n), given)
    return on_device(np.isin(np.arange(n), np.asarray(checked_indices("fixed", given.ravel(), n))))


def _words(node_ids: Plain, n: int) -> Array:
    # NumPy would turn a list that mixes small and very large integers into floats.
    given = np.asarray(node_ids, None if hasattr(node_ids, "dtype") else object)
    valid = given.shape == (n,) and given.dtype.kind != "f" and 0 <= given[0] <= given[-1] < 2**64
    if not valid or np.any(given[1:] <= given[:-1]):
        raise ValueError(f"node_ids must be {n} increasing integers from 0 to 2⁶⁴ - 1")
    ids = given.astype(np.uint64)
    return on_device(np.stack([ids >> np.uint64(32), ids], axis=-1).astype(np.uint32))


def core_ndims(graph: Graph) -> list[int]:
    """For each leaf of the graph, its number of axes that are not batch axes."""
    ndims = {"source": 1, "target": 1, "weight": 1 + len(graph.weight.ring.tail), "gain": 1}
    ndims |= {"information": 3, "poses": 2, "_id_words": 2, "node_mask": 1, "fixed": 1}
    if graph.poses is not None:
        ndims["poses"] = 1 + len(graph.poses.ring.tail)
    return [ndims[path[0].name] for path, _ in jax.tree.leaves_with_path(graph)]


def batch_shape(graph: Graph) -> tuple[int, ...]:
    """The leading axes of a batch of graphs; () for one graph."""
    shapes = [x.shape[:-1] for x in (graph.source, graph.target, graph.weight)]
    for array, axes in (graph.gain, 1), (graph.information, 3), (graph.node_mask, 1):
        if array is not None:
            shapes.append(array.shape[: array.ndim - axes])
    return np.broadcast_shapes(*shapes)


def arc_gains(graph: Graph) -> Array:
    """The gains, with None spelled out as ones."""
    if graph.gain is not None:
        return graph.gain
    return xp.ones(graph.num_arcs, jnp.finfo(graph.weight.dtype).dtype)


@lenient
def stack_graphs(
    graphs: Sequence[Graph], *, num_nodes: int | None = None, num_arcs: int | None = None
) -> Graph:
    """One batch from graphs of any sizes, each padded to one size; see `Graph.pad`.

    Args:
        graphs: single graphs, which all have information matrices of one size, or none.
        num_nodes, num_arcs: that size, by default the largest among the graphs. Fix it so that
            all minibatches share one compiled program.

    Returns:
        A `Graph` whose arrays have one leading axis, of length ``len(graphs)``.

    >>> batch = stack_graphs([Graph(2, [0], [1], [1.0]), Graph(3, [0, 1], [1, 2], [1.0, 1.0])])
    >>> len(batch), batch.num_nodes, batch[0].gain.tolist()
    (2, 3, [1.0, 0.0])
    """
    if len(graphs) == 0:
        raise ValueError("stack_graphs needs at least one graph")
    if len({None if g.information is None else g.planar for g in graphs}) > 1:
        raise ValueError("the graphs must all have information matrices of one size, or none")
    if any(map(batch_shape, graphs)):
        raise ValueError("stack_graphs takes single graphs; to pad a batch, use its pad method")
    nodes = max(g.num_nodes for g in graphs) if num_nodes is None else operator.index(num_nodes)
    arcs = max(g.num_arcs for g in graphs) if num_arcs is None else operator.index(num_arcs)
    return _stacked(list(graphs), nodes, arcs)


@direct(1, 2)
def _stacked(graphs: list[Graph], nodes: int, arcs: int) -> Graph:
    if any(g.fixed is not None for g in graphs):
        graphs = [_with_frame(g) for g in graphs]
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *(g.pad(nodes, arcs) for g in graphs))


def _with_frame(graph: Graph) -> Graph:
    """The graph with ``poses`` and ``fixed`` spelled out, so that it stacks with others."""
    n, real = graph.num_nodes, jnp.finfo(graph.weight.dtype).dtype
    poses = ones(n, real) if graph.poses is None else graph.poses
    fixed = xp.zeros(n, bool) if graph.fixed is None else graph.fixed
    return updated(graph, poses=poses, fixed=fixed)
