"""Graphs and poses as NumPy arrays, and the bridge from JAX to code that works on them.

Traversal and sparse factorisation have shapes that depend on the data, so they run on the host,
in float64 whatever the graph's precision. That code must not call JAX: it may be in a callback.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.dual import DualQuaternion, convert
from dqjax.algebra.quaternion import TABLE
from dqjax.algebra.rigid import ROTATION
from dqjax.graphs.arrays import on_device
from dqjax.graphs.graph import Graph
from dqjax.runtime.callbacks import called_back
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete

A = TypeVar("A")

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


def from_rotation_vectors(turn: np.ndarray) -> np.ndarray:
    half = np.sqrt(dot(turn, turn))[:, None] / 2
    return np.hstack([np.cos(half), np.sinc(half / np.pi) * turn / 2])


def to_rotation_vectors(q: np.ndarray) -> np.ndarray:
    """The axes times the angles, the short way round."""
    half = np.arctan2(np.sqrt(dot(q[:, 1:], q[:, 1:])), np.abs(q[:, 0]))
    return q[:, 1:] * (np.where(q[:, 0] < 0, -2, 2) / np.sinc(half / np.pi))[:, None]


def dual_part(q: np.ndarray, t: np.ndarray) -> np.ndarray:
    """t q / 2, for the pose with rotation q and translation t."""
    return multiply(np.pad(t, ((0, 0), (1, 0))), q) / 2


def one_sign(q: np.ndarray) -> np.ndarray:
    """Whichever of ±q has its first nonzero component positive."""
    return q * np.sign(np.sign(q) @ [8.0, 4.0, 2.0, 1.0])[:, None] + 0.0


class Poses(NamedTuple):
    """Unit quaternions (k, 4) and translations (k, 3)."""

    rotation: np.ndarray
    translation: np.ndarray

    def take(self, index: np.ndarray) -> "Poses":
        return Poses(self.rotation.take(index, 0), self.translation.take(index, 0))

    def times(self, other: "Poses") -> "Poses":
        q, t = self
        return Poses(multiply(q, other.rotation), t + rotate(q, other.translation))

    def relative(self, other: "Poses") -> "Poses":
        """The other poses as these see them."""
        q = conjugate(self.rotation)
        return Poses(multiply(q, other.rotation), rotate(q, other.translation - self.translation))


def identities(n: int) -> Poses:
    return Poses(np.tile([1.0, 0, 0, 0], (n, 1)), np.zeros((n, 3)))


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
    unpadded: np.ndarray  # (n,) flags on the nodes that are not padding

    def __len__(self) -> int:
        return len(self.index)

    @property
    def planar(self) -> bool:
        return self.information is not None and self.information.shape[-1] == 3

    @property
    def weight(self) -> Poses:
        return Poses(self.rotation, self.translation)

    def select(self, mask: np.ndarray) -> "Arcs":
        if mask.all():
            return self
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **{name: arrays[name][mask] for name in arrays.keys() - {"unpadded"}})


class _Fields(NamedTuple, Generic[A]):
    """The arrays of a graph that host code sees."""

    unpadded: A | None
    source: A
    target: A
    standard: A
    dual: A
    gain: A | None
    information: A | None


_AXES = _Fields(unpadded=1, source=1, target=1, standard=2, dual=2, gain=1, information=3)


def split(standard: np.ndarray, dual: np.ndarray) -> Poses:
    """The poses that dual quaternions normalise to, in float64; NaN where there is none."""
    standard, dual = np.asarray(standard, float), np.asarray(dual, float)
    size = np.sqrt(dot(standard, standard))[:, None]
    q = standard / np.where(np.isfinite(size), size, np.nan)
    return Poses(q, 2 * multiply(dual / size, conjugate(q))[:, 1:])


def poses_of(x: DualQuaternion) -> Poses:
    return split(np.asarray(x.standard), np.asarray(x.dual))


def _arcs(n: int, fields: _Fields[np.ndarray], absent: bool = False) -> Arcs:
    source, target = fields.source, fields.target
    gain = np.ones(len(source)) if fields.gain is None else np.asarray(fields.gain, float)
    information = None if fields.information is None else np.asarray(fields.information, float)
    q, t = split(fields.standard, fields.dual)
    last = np.maximum(source, target)
    valid = np.isfinite(dot(t, t) + gain) & (np.minimum(source, target) >= 0) & (last < n)
    unpadded = np.ones(n, bool) if fields.unpadded is None else fields.unpadded.copy()
    present = valid & (gain != 0)  # an added node that has been given an arc is padding no more
    unpadded[source[present]] = unpadded[target[present]] = True
    index = np.arange(len(source))
    arcs = Arcs(n, index, source, target, q, t, gain, information, valid, unpadded)
    return arcs if absent else arcs.select(gain != 0)


def check_graph(graph: object) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")


def real_dtype(graph: Graph) -> np.dtype:
    return jnp.finfo(graph.weight.dtype).dtype


def _fields(graph: Graph) -> _Fields[Array]:
    weight = convert(graph.weight, DualQuaternion)
    ends, parts = (graph.source, graph.target), (weight.standard, weight.dual)
    return _Fields(graph.node_mask, *ends, *parts, graph.gain, graph.information)


def arcs_of(graph: Graph) -> Arcs:
    """The arcs of one graph whose arrays are known."""
    with np.errstate(all="ignore"):
        return _arcs(graph.num_nodes, jax.tree.map(np.asarray, _fields(graph)))


def no_derivative(name: str) -> TypeError:
    """The error for an attempt to differentiate the named function."""
    return TypeError(
        f"{name} has no derivative. Pass jax.lax.stop_gradient(graph); spectral_poses, pose_cost, "
        "formation_rate and simulate_formation can be differentiated."
    )


@lenient
def each_graph(
    name: str,
    function: Callable[..., Sequence[ArrayLike]],
    results: Sequence[tuple[tuple[int, ...], Any]],
    graph: Graph,
    *extras: tuple[Array | None, int],
    absent: bool = False,
) -> list[Array]:
    """``function(arcs, *extras)`` for each graph of a batch, also under jit and vmap.

    ``results`` lists the shapes and dtypes for one graph, and each extra array comes with its
    number of axes for one graph. Differentiating through the call raises an error naming ``name``.
    The arcs of gain 0 are left out, unless ``absent`` asks for them.
    """
    arrays, ranks = zip(*zip(_fields(graph), _AXES, strict=True), *extras, strict=True)
    n, count = graph.num_nodes, len(_AXES)

    def spread(xp: ModuleType, values: Sequence[Any]) -> tuple[tuple[int, ...], list[Any]]:
        """The batch shape, and the values broadcast to it."""
        pairs = list(zip(values, ranks, strict=True))
        leading = (x.shape[: x.ndim - axes] for x, axes in pairs if x is not None)
        batch = np.broadcast_shapes(*leading)
        return batch, [
            x if x is None else xp.broadcast_to(x, batch + x.shape[x.ndim - axes :])
            for x, axes in pairs
        ]

    def each(*values: Array | None) -> list[np.ndarray]:
        batch, members = spread(np, [x if x is None else np.asarray(x) for x in values])
        outputs = [np.empty(batch + shape, dtype) for shape, dtype in results]
        with np.errstate(all="ignore"):  # values that are not finite are reported in the results
            for i in np.ndindex(batch):
                one: list[Any] = [x if x is None else x[i] for x in members]
                answers = function(_arcs(n, _Fields(*one[:count]), absent), *one[count:])
                for output, answer in zip(outputs, answers, strict=True):
                    output[i] = answer
        return outputs

    if is_concrete(arrays):
        return [on_device(output) for output in each(*arrays)]

    @jax.custom_jvp
    def call(*values: Array | None) -> list[Array]:
        batch, members = spread(jnp, values)
        shapes = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in results]
        return called_back(each, shapes, *members, vmap_method="expand_dims")

    @call.defjvp
    def _(primals: object, tangents: object) -> NoReturn:
        raise no_derivative(name)

    return call(*arrays)
