"""Pose graphs to g2o files."""

from __future__ import annotations

import gzip
import os
from collections.abc import Iterator
from itertools import chain

import numpy as np

from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.graphs.graph import Graph
from dqjax.io.atomic import replacing
from dqjax.io.g2o_layouts import EDGE_2D, EDGE_3D, VERTEX_2D, VERTEX_3D, Layout
from dqjax.io.poses import SLACK, checked_rows

_BLOCK = 10_000
_GZIP_LEVEL = 6  # zlib's own default; Python's 9 takes far longer for little
_LARGEST_ID = 2**31 - 1  # g2o reads an id into an int


def write_g2o(
    path: str | os.PathLike[str], graph: Graph, poses: DualQuaternion | None = None
) -> None:
    """Write a pose graph atomically, with gzip if the name ends in .gz.

    Ids and signs are kept, and ``graph.fixed`` gives FIX lines. A planar graph gets SE2 records.
    g2o has no gains, so they multiply the information matrices, and arcs of gain 0 are left out.
    What the format cannot hold, such as a weight that is not a pose, raises a ValueError.

    Args:
        path: the file to write.
        graph: one graph of n nodes.
        poses: the vertices (n,), by default ``graph.poses``. With neither, the file has only arcs.

    >>> import tempfile, jax, dqjax as dq
    >>> graph = dq.random.cycle(jax.random.key(0), 4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dq.write_g2o(f"{folder}/ring.g2o", graph, dq.synchronize(graph).poses)
    ...     dq.read_g2o(f"{folder}/ring.g2o").poses.shape
    (4,)
    """
    path = os.fspath(path)
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")
    edge, vertex = (EDGE_2D, VERTEX_2D) if graph.planar else (EDGE_3D, VERTEX_3D)
    ends, arcs = _arcs(graph, edge)
    ids = graph.node_ids
    number = "%r" if graph.weight.dtype == np.float64 else "%.9g"
    fixed = ids[:0] if graph.fixed is None else ids[np.asarray(graph.fixed)]
    # FIX lines come last: GTSAM's planar reader takes no arc after one.
    sections = [_text(edge, ids[ends], arcs, number), (b"FIX %d\n" % i for i in fixed.tolist())]
    poses = graph.poses if poses is None else poses
    if poses is not None:
        rows = _rows("poses", poses, len(ids), graph.planar)
        sections.insert(0, _text(vertex, ids[:, None], rows, number))
    elif (isolated := np.setdiff1d(np.arange(len(ids)), ends)).size:
        raise ValueError(
            f"node {ids[isolated[0]]} has no arc, so it can only be written with poses"
        )
    with replacing(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as packed:
                packed.writelines(chain(*sections))
        else:
            file.writelines(chain(*sections))


def unfit_for_g2o(graph: Graph) -> list[str]:
    """What the file of this graph holds that g2o itself does not load."""
    ids, source = graph.node_ids, np.asarray(graph.source)
    loops = source == np.asarray(graph.target)
    loops = loops if graph.gain is None else loops & (np.asarray(graph.gain) != 0)
    causes = [f"ids above 2^31 - 1, such as {ids[-1]}"] if ids[-1] > _LARGEST_ID else []
    if loops.any():
        causes.append(f"arcs from a vertex to itself, such as at {ids[source[loops][0]]}")
    return causes


def _arcs(graph: Graph, edge: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The two nodes of each arc that is present, and the numbers that follow them."""
    m = graph.num_arcs
    rows = _rows("graph.weight", graph.weight, m, graph.planar)
    gain = np.ones(m) if graph.gain is None else np.asarray(graph.gain, float)
    information = np.asarray(np.eye(6)[None] if graph.information is None else graph.information)
    if (graph.source.ndim, graph.target.ndim, gain.ndim, information.ndim) != (1, 1, 1, 3):
        raise ValueError("a g2o file holds one graph, but this is a batch of graphs")
    i, j = np.triu_indices(edge.order)
    upper = (information[:, i, j] / 2 + information[:, j, i] / 2) * gain[:, None]
    if not (valid := np.isfinite(upper).all(axis=1) & (gain >= 0)).all():
        raise ValueError(
            f"arc {valid.argmin()} has a negative gain, or NaN or infinity in its gain or "
            "information matrix"
        )
    if not gain.any():
        raise ValueError("the graph has no arcs to write")
    ends = np.stack([np.asarray(graph.source), np.asarray(graph.target)], axis=1)
    present = slice(None) if gain.all() else gain > 0
    return ends[present], np.hstack([rows, upper])[present]


def _rows(name: str, poses: Dual, count: int, planar: bool) -> np.ndarray:
    if not isinstance(poses, DualQuaternion):
        raise TypeError(f"{name} must be a DualQuaternion, got {type(poses).__name__}")
    if poses.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), got {poses.shape}")
    rows = checked_rows(name, poses)
    if not planar:
        return rows
    x, y, z, qx, qy, qz, qw = rows.T
    reach = np.abs(np.asarray(poses.dual, float)).max(initial=1)
    if (wrong := np.maximum(abs(z) / reach, np.hypot(qx, qy)) > SLACK).any():
        raise ValueError(f"the graph is planar, but {name}[{wrong.argmax()}] leaves the xy plane")
    return np.stack([x, y, 2 * np.arctan2(qz, qw)], axis=1)  # up to ±2π, which keeps the sign


def _text(layout: Layout, ids: np.ndarray, values: np.ndarray, number: str) -> Iterator[bytes]:
    line = " ".join([layout.tag, *["%d"] * layout.ids, *[number] * layout.width]) + "\n"
    for start in range(0, len(ids), _BLOCK):
        block = slice(start, start + _BLOCK)
        records = zip(ids[block].tolist(), (values[block] + 0.0).tolist(), strict=True)  # no -0.0
        yield "".join(line % (*names, *numbers) for names, numbers in records).encode()
