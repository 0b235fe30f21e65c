"""Graphs and poses as NumPy arrays, and the bridge from JAX to code that works on them.

Traversal and sparse factorisation have shapes that depend on the data, so they run on the host,
in float64 whatever the graph's precision. That code must not call JAX: it may be in a callback.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.dual import DualQuaternion, convert
from dqjax.algebra.quaternion import TABLE
from dqjax.algebra.records import is_concrete
from dqjax.algebra.rigid import ROTATION
from dqjax.graphs.graph import Graph
from dqjax.graphs.known import on_device

_BLOCK = 1024  # rows of a product that stay in cache together


def _bilinear(table: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum over p and r of a[k, p] b[k, r] table[p, r, c]."""
    matrix = table.reshape(16, -1).astype(float)
    result = np.empty((len(a), matrix.shape[1]))
    for start in range(0, len(a), _BLOCK):
        rows = slice(start, start + _BLOCK)
        pairs = a[rows].T.copy()[:, None] * b[rows].T.copy()
        np.matmul(pairs.reshape(16, -1).T, matrix, out=result[rows])
    return result


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Hamilton products of two arrays (k, 4)."""
    return _bilinear(TABLE, a, b)


def conjugate(a: np.ndarray) -> np.ndarray:
    return a * np.array([1.0, -1.0, -1.0, -1.0])


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products along the last axis."""
    return np.einsum("...c,...c->...", a, b)


def unit(q: np.ndarray) -> np.ndarray:
    return q / np.sqrt(dot(q, q))[..., None]


def rotation_matrices(q: np.ndarray) -> np.ndarray:
    """The matrices (k, 3, 3) of unit quaternions (k, 4)."""
    return _bilinear(ROTATION, q, q).reshape(-1, 3, 3)


def rotate(q: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kij,kj->ki", rotation_matrices(q), vectors)


def dual_part(q: np.ndarray, t: np.ndarray) -> np.ndarray:
    """t q / 2, for the pose with rotation q and translation t."""
    return multiply(np.pad(t, ((0, 0), (1, 0))), q) / 2


def one_sign(q: np.ndarray) -> np.ndarray:
    """Whichever of ±q has its first nonzero component positive."""
    return q * np.sign(np.sign(q) @ [8.0, 4.0, 2.0, 1.0])[:, None] + 0.0


@dataclass(frozen=True)
class Arcs:
    """The arcs of one graph that are present, with weights normalised to poses."""

    n: int
    index: np.ndarray  # positions among the graph's arcs
    source: np.ndarray
    target: np.ndarray
    rotation: np.ndarray  # (m, 4), signs as stored
    translation: np.ndarray  # (m, 3)
    gain: np.ndarray
    information: np.ndarray | None
    valid: np.ndarray  # the weight is a pose, the gain is finite and both ends are nodes
    unpadded: int  # the nodes from here on were added by Graph.pad

    def __len__(self) -> int:
        return len(self.index)

    def select(self, mask: np.ndarray) -> "Arcs":
        if mask.all():
            return self
        arrays = {name: x[mask] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)


def _arcs(n: int, unpadded: Any, source: Any, target: Any, *values: Any) -> Arcs:
    wide: list[Any] = [x if x is None else np.asarray(x, float) for x in values]
    standard, dual, gain, information = wide
    gain = np.ones(len(source)) if gain is None else gain
    size = np.sqrt(dot(standard, standard))[:, None]
    q = standard / size
    t = 2 * multiply(dual / size, conjugate(q))[:, 1:]
    last = np.maximum(source, target)
    valid = np.isfinite(dot(t, t) + size[:, 0] + gain)
    valid &= (np.minimum(source, target) >= 0) & (last < n)
    unpadded = n if unpadded is None else int(unpadded)
    index = np.arange(len(source))
    arcs = Arcs(n, index, source, target, q, t, gain, information, valid, unpadded)
    return arcs.select(gain != 0)


def check_graph(graph: Any) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")


def real_dtype(graph: Graph) -> np.dtype:
    return jnp.finfo(graph.weight.dtype).dtype


def _fields(graph: Graph) -> list[tuple[Any, int]]:
    """The arguments of `_arcs`, each with its number of axes in one graph."""
    weight = convert(graph.weight, DualQuaternion)
    ends = [(graph._unpadded, 0), (graph.source, 1), (graph.target, 1)]
    return [*ends, (weight.standard, 2), (weight.dual, 2), (graph.gain, 1), (graph.information, 3)]


def _leading(fields: Sequence[tuple[Any, int]]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[: x.ndim - axes] for x, axes in fields if x is not None))


def batch_shape(graph: Graph) -> tuple[int, ...]:
    """The leading axes of a batch of graphs; () for one graph."""
    return _leading(_fields(graph))


def on_host(
    name: str,
    function: Callable[..., Sequence[Any]],
    results: Sequence[tuple[tuple[int, ...], Any]],
    graph: Graph,
    *extras: tuple[Array, int],
) -> list[Array]:
    """``function(arcs, *extras)`` for each graph of a batch, also under jit and vmap.

    ``results`` lists the shapes and dtypes for one graph, and each extra array comes with its
    number of axes for one graph. Differentiating through the call raises an error naming ``name``.
    """
    fields = [*_fields(graph), *extras]
    arrays, ranks = zip(*fields, strict=True)
    n, count = graph.num_nodes, len(fields) - len(extras)

    def spread(xp: Any, values: Sequence[Any]) -> tuple[tuple[int, ...], list[Any]]:
        pairs = list(zip(values, ranks, strict=True))
        batch = _leading(pairs)
        return batch, [
            x if x is None else xp.broadcast_to(x, batch + x.shape[x.ndim - axes :])
            for x, axes in pairs
        ]

    def each(*values: Any) -> list[np.ndarray]:
        batch, members = spread(np, [x if x is None else np.asarray(x) for x in values])
        outputs = [np.empty(batch + shape, dtype) for shape, dtype in results]
        with np.errstate(all="ignore"):  # values that are not finite are reported in the results
            for i in np.ndindex(batch):
                one = [x if x is None else x[i] for x in members]
                answers = function(_arcs(n, *one[:count]), *one[count:])
                for output, answer in zip(outputs, answers, strict=True):
                    output[i] = answer
        return outputs

    if is_concrete(arrays):
        return on_device(each(*arrays))

    @jax.custom_jvp
    def call(*values: Any) -> list[Array]:
        batch, members = spread(jnp, values)
        shapes = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in results]
        return jax.pure_callback(each, shapes, *members, vmap_method="expand_dims")

    @call.defjvp
    def _(primals: Any, tangents: Any) -> NoReturn:
        raise TypeError(
            f"{name} runs on the host and has no derivative. Pass jax.lax.stop_gradient(graph); "
            "pose_cost and simulate_formation can be differentiated."
        )

    return call(*arrays)
