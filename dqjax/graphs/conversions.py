"""The arcs of graphs that are held in other forms: adjacency matrices and networkx graphs."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import ones
from dqjax.algebra.dual import Dual, DualNumber, DualQuaternion
from dqjax.graphs.arrays import dual_array, holds_duals
from dqjax.operators.entries import is_filled
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.direct import direct
from dqjax.runtime.records import is_concrete

if TYPE_CHECKING:
    import networkx  # type: ignore[import-not-found, import-untyped, unused-ignore]


class ArcList(NamedTuple):
    """The arguments of a `Graph`."""

    num_nodes: int
    source: Array | np.ndarray
    target: Array | np.ndarray
    weight: Dual
    gain: Array | np.ndarray | None = None
    information: Array | None = None
    node_ids: list[int] | None = None


def adjacency_arcs(A: object) -> ArcList:
    """See `Graph.from_adjacency`."""
    if isinstance(A, SparseMatrix):
        return _entry_arcs(A.shape[-1], *A.triples(), plain=False)
    if hasattr(A, "tocoo"):
        matrix = A.tocoo(copy=True)
        matrix.sum_duplicates()
        n = _order(matrix.shape)
        return _entry_arcs(n, matrix.row, matrix.col, dual_array(matrix.data), plain=True)
    entries = dual_array(A)
    n = _order(entries.shape)
    row, column = np.divmod(np.arange(n * n), n)
    return _entry_arcs(n, row, column, _flattened(entries), plain=not holds_duals(A))


@direct()
def _flattened(matrices: Dual) -> Dual:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def _order(shape: tuple[int, ...]) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"A must have shape (..., n, n), got {shape}")
    return shape[-1]


def _entry_arcs(
    n: int, row: Array | np.ndarray, column: Array | np.ndarray, entries: Dual, plain: bool
) -> ArcList:
    present = _present(entries)
    pattern_known = is_concrete((row, column, present)) and row.ndim == present.ndim == 1
    if pattern_known:
        kept = np.flatnonzero(present)
        row, column, entries = np.asarray(row)[kept], np.asarray(column)[kept], _kept(entries, kept)
    if plain and isinstance(entries, DualNumber):
        return ArcList(n, row, column, _identities(row, entries.dtype), entries.standard)
    return ArcList(n, row, column, entries, None if pattern_known else present)


_present = direct()(is_filled)
_kept = direct()(lambda entries, kept: entries[kept])
_identities = direct(1)(lambda row, dtype: ones(row.shape, dtype))


def networkx_arcs(G: networkx.Graph) -> ArcList:
    """See `Graph.from_networkx`."""
    if not hasattr(G, "is_directed"):
        raise TypeError(f"G must be a networkx graph, got {type(G).__name__}")
    nodes = list(G.nodes)
    numbered = all(isinstance(node, (int, np.integer)) and 0 <= node < 2**64 for node in nodes)
    nodes = sorted(nodes) if numbered else nodes
    position = {node: k for k, node in enumerate(nodes)}
    edges = list(G.edges(data=True))
    ends = np.array([(position[u], position[v]) for u, v, _ in edges], int).reshape(-1, 2)

    weights, gains = [], []
    for u, v, attributes in edges:
        weight, gain = attributes.get("weight", 1), attributes.get("gain", 1)
        if np.shape(weight) != ():
            raise ValueError(
                f"the weight of edge ({u!r}, {v!r}) must be one number or dual value; "
                "dq.rigid makes poses from matrices, rotations and translations"
            )
        is_gain = not isinstance(weight, Dual) and not np.iscomplexobj(weight)
        weights.append(None if is_gain else weight)
        gains.append(gain * weight if is_gain else gain)
    matrices = [attributes.get("information") for _, _, attributes in edges]
    if len({np.shape(matrix) for matrix in matrices}) > 1:
        raise ValueError("the edges must all have information matrices of one size, or none")

    if all(weight is None for weight in weights):
        weight = ones(len(edges), kind=DualQuaternion)
    else:
        weight = dual_array([1 if weight is None else weight for weight in weights])
    arcs = ArcList(
        len(nodes),
        ends[:, 0],
        ends[:, 1],
        weight,
        None if is_concrete(gains) and all(gain == 1 for gain in gains) else jnp.asarray(gains),
        jnp.asarray(matrices) if matrices and matrices[0] is not None else None,
        nodes if numbered and nodes != list(range(len(nodes))) else None,
    )
    return arcs if G.is_directed() else _both_ways(arcs)


def _both_ways(arcs: ArcList) -> ArcList:
    """Each arc, and then each one back again with the conjugate weight."""
    if arcs.information is not None:
        raise ValueError("an information matrix belongs to one direction: pass a directed graph")
    weight = arcs.weight
    if is_concrete(weight) and not np.all(weight == weight.conj()):
        warnings.warn(
            "an undirected graph forgets which way its edges were added, so each weight is taken "
            "in the direction that G.edges lists; a DiGraph keeps the direction",
            stacklevel=5,
        )
    back = np.flatnonzero(arcs.source != arcs.target)
    return arcs._replace(
        source=np.append(arcs.source, arcs.target[back]),
        target=np.append(arcs.target, arcs.source[back]),
        weight=jax.tree.map(lambda a, b: jnp.concatenate([a, b]), weight, weight[back].conj()),
        gain=None if arcs.gain is None else jnp.append(arcs.gain, arcs.gain[back]),
    )
