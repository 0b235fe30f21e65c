"""Which graphs are worked on in pure JAX, and how a function of one graph takes a batch.

| call | runs in |
|---|---|
| traced or batched, on up to 256 nodes | pure JAX, on dense n × n arrays |
| direct on one graph, or on more nodes | NumPy and SciPy; when traced, through a callback |
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.dual import DualQuaternion, convert
from dqjax.algebra.quaternion import conjugate, multiply
from dqjax.graphs.graph import Graph, arc_gains, batch_shape, core_ndims
from dqjax.operators.indices import in_range
from dqjax.runtime.batches.devices import each_member
from dqjax.runtime.batches.members import Cost, bounded
from dqjax.runtime.records import is_concrete, updated

R = TypeVar("R")

MOST_DENSE_NODES = 256
_CACHE_BYTES = 2**20  # a CPU takes as many graphs at once as have this much work space


def runs_in_jax(graph: Graph, *extras: tuple[Array | None, int]) -> bool:
    """The route of a call. Each extra array comes with its number of axes for one graph."""
    batched = bool(batch_shape(graph)) or any(x is not None and x.ndim > k for x, k in extras)
    return graph.num_nodes <= MOST_DENSE_NODES and (batched or not is_concrete((graph, extras)))


def without_derivatives(graph: Graph) -> Graph:
    """The graph as a constant, for results that are piecewise constant in it."""
    return graph if is_concrete(graph) else lax.stop_gradient(graph)


@jax.custom_jvp
def nan_derivative(flags: Array, x: Array) -> Array:
    """x itself, with the derivative NaN where the flags are set."""
    return x


nan_derivative.defjvps(
    None, lambda change, _, flags, x: change * jnp.where(flags, jnp.nan, jnp.ones_like(x))
)


def each_graph(function: Callable[..., R], graph: Graph, *extras: tuple[Any, int]) -> R:
    """``function(graph, *extras)`` for each graph of a batch, which may be spread over a mesh."""
    graph = updated(graph, poses=None, fixed=None, _id_words=None)
    ndims = core_ndims(graph) + [k for x, k in extras for _ in jax.tree.leaves(x)]
    return each_member(function, (graph, *(x for x, _ in extras)), ndims)


def in_chunks(function: Callable[..., R], matrices: int) -> Callable[..., R]:
    """A function of a graph that holds that many n × n matrices, in bounded memory under vmap."""

    def chunked(graph: Graph, *extras: object) -> R:
        space = 8 * matrices * graph.num_nodes**2 + 256 * graph.num_arcs
        cost = Cost(space, rare=False, on_cpu=max(1, _CACHE_BYTES // space))
        return bounded(function, cost, graph, *extras)

    return chunked


def inner(a: Array, b: Array) -> Array:
    """Inner products of quaternions (..., 4). A sum over so short an axis would not fuse."""
    w, x, y, z = jnp.unstack(a * b, axis=-1)
    return (w + x) + (y + z)


class MaskedArcs(NamedTuple):
    """All the arcs of one graph, with flags in place of a selection, so that shapes are fixed."""

    source: Array  # both ends are 0 if either is no node
    target: Array
    rotation: Array  # (m, 4) unit quaternions, signs as stored; 1 where the weight is no pose
    translation: Array  # (m, 4) pure quaternions
    gain: Array  # 0 unless the arc is present and valid
    invalid: Array  # present, but with no pose, no finite gain or an end that is no node
    unpadded: Array  # (n,) flags on the nodes that are not padding

    @property
    def n(self) -> int:
        return len(self.unpadded)

    @property
    def present(self) -> Array:
        return self.gain != 0


def masked_arcs(graph: Graph) -> MaskedArcs:
    """The arcs in the graph's precision, or in float32 if that is lower.

    A graph without arcs is given an absent one, so that there is always one to index.
    """
    n, dtype = graph.num_nodes, jnp.promote_types(jnp.finfo(graph.weight.dtype).dtype, "float32")
    weight = convert(graph.weight, DualQuaternion).astype(dtype)
    arrays = graph.source, graph.target, arc_gains(graph).astype(dtype), *jax.tree.leaves(weight)
    source, target, gain, standard, dual = (
        x if len(x) else jnp.zeros((1, *x.shape[1:]), x.dtype) for x in arrays
    )
    scale = 1 / jnp.sqrt(inner(standard, standard))[:, None]
    q = standard * scale
    t = (2 * multiply(dual * scale, conjugate(q))) * jnp.array([0, 1, 1, 1], dtype)
    inside = in_range(source, target, n)
    is_pose = (scale[:, 0] > 0) & jnp.isfinite(scale[:, 0] + inner(dual, q))
    valid = is_pose & jnp.isfinite(gain) & inside
    invalid, gain = ~valid & (gain != 0), jnp.where(valid, gain, 0)
    source, target = jnp.where(inside, source, 0), jnp.where(inside, target, 0)
    unpadded = jnp.ones(n, bool)
    if graph.node_mask is not None:  # an added node that has been given an arc is padding no more
        unpadded = graph.node_mask.at[jnp.stack([source, target])].max(gain != 0)
    return MaskedArcs(
        source,
        target,
        jnp.where(is_pose[:, None], q, jnp.array([1, 0, 0, 0], dtype)),
        jnp.where(is_pose[:, None], t, 0),
        gain,
        invalid,
        unpadded,
    )
