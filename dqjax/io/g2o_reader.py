"""Pose graphs from g2o and TORO files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs.arrays import on_device
from dqjax.graphs.balance import Leeway
from dqjax.graphs.graph import Graph
from dqjax.io.g2o_digits import printed_leeway
from dqjax.io.g2o_layouts import (
    EDGE_2D,
    EDGE_3D,
    FROM_TORO_ORDER,
    ODOMETRY,
    TORO_EDGES_2D,
    Layout,
    LineError,
    symmetric,
)
from dqjax.io.g2o_lines import Leftovers, Unused
from dqjax.io.g2o_records import Records, Table, read_records
from dqjax.io.poses import FAR, OFF_UNIT, from_rows, on_device_as

_SHOWN = 8  # tags in a message
_MEASUREMENTS = "EDGE", "EQUIV", "LANDMARK", "BR"  # how the tags of other constraints start
_NO_LENGTH = 1e-8  # of a quaternion

Tables = dict[Layout, Table]


class GraphFile(NamedTuple):
    """A graph, and what else the command needs to know of its file."""

    graph: Graph
    vertices: DualQuaternion  # (n,), the identity where a node has no vertex line
    placed: np.ndarray  # (n,) flags on the nodes that have one
    unused: dict[str, Unused]
    has_link_types: bool
    leeway: Leeway | None


def read_g2o(path: str | os.PathLike[str]) -> Graph:
    """The pose graph in a g2o or TORO file, 3D or planar, plain or gzip.

    Nodes are numbered in order of increasing id, and ``.node_ids`` holds the ids. Arcs keep
    the file's order. Each weight is q + (t q / 2)ε, with q normalised and its sign as stored.
    ``.information`` is (m, 6, 6), or (m, 3, 3) for a planar file, and the identity where an
    arc has none. ``.poses`` holds the vertices, or is None unless every node has one.
    ``.fixed`` flags the nodes of FIX lines, or is None without any.

    Records other than poses and relative poses are named in a warning. A damaged file
    raises a ValueError that names the file, the line and the cause.

    Args:
        path: the file.

    Returns:
        One `Graph`, whose m weights are unit dual quaternions.

    >>> import pathlib, tempfile, dqjax as dq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "step.g2o")
    ...     _ = path.write_text("EDGE_SE2 3 7 2 0 0 1 0 0 1 0 1\\n")
    ...     graph = dq.read_g2o(path)
    >>> graph.node_ids.tolist(), dq.rigid.translation(graph.weight).tolist()
    ([3, 7], [[2.0, 0.0, 0.0]])
    """
    return read_file(os.fspath(path)).graph


def read_file(
    path: str, progress: Callable[[float], None] | None = None, with_leeway: bool = False
) -> GraphFile:
    """`read_g2o`, telling ``progress`` the fraction of the file that has been read."""
    try:
        records = read_records(path, progress, with_leeway)
        if not any(layout.order for layout in records.tables):
            tags = f"{EDGE_3D.tag} or {EDGE_2D.tag} lines, or TORO's EDGE3 or EDGE2"
            raise ValueError(f"{path}: no arcs ({tags}): {_contents(records)}")
        notes = _leftover_notes(records.leftovers)
        file = _assemble(records, notes, with_leeway)
    except LineError as error:
        raise ValueError("{}, line {}: {}".format(path, *error.args)) from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return file


def census(counts: Mapping[str, int]) -> str:
    """As in "2 VERTEX_XY, 1 EDGE_SE2_XY"."""
    tags = sorted(counts, key=lambda tag: -counts[tag])
    listed = ", ".join(f"{counts[tag]} {tag}" for tag in tags[:_SHOWN])
    return listed + " and others" * (len(tags) > _SHOWN)


def _contents(records: Records) -> str:
    counts = {tag: unused.count for tag, unused in records.leftovers.records.items()}
    counts |= {layout.tag: len(table.lines) for layout, table in records.tables.items()}
    return f"it holds only {census(counts)}" if counts else "it is empty, or all text and comments"


def _leftover_notes(leftovers: Leftovers) -> list[str]:
    notes = []
    if records := leftovers.records:
        counts = {tag: unused.count for tag, unused in records.items()}
        lost = [
            f"{tag}, first on line {unused.first_line}, "
            + ("looks like an arc of an unknown kind" if unused.like_arcs else "is a measurement")
            for tag, unused in records.items()
            if unused.like_arcs or tag.startswith(_MEASUREMENTS)
        ]
        warning = f" ({'; '.join(lost[:_SHOWN])}). The graph is weaker without them" * bool(lost)
        notes.append(f"ignored {sum(counts.values())} unused record(s): {census(counts)}{warning}")
    if lines := leftovers.text_lines:
        notes.append(
            f"took {len(lines)} line(s) among the records for text (first: line {lines[0]})"
        )
    return notes


def _assemble(records: Records, notes: list[str], with_leeway: bool) -> GraphFile:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    _check_one_space(records.tables)
    for layout, table in records.tables.items():
        _check_values(layout, table, dtype, notes)
    arcs = {layout: table for layout, table in records.tables.items() if layout.order}
    vertices = {layout: table for layout, table in records.tables.items() if not layout.order}

    ends = _in_file_order(arcs, lambda _, table: table.ids)
    named = np.concatenate([ends.ravel(), *(table.ids.ravel() for table in vertices.values())])
    node_ids, nodes = np.unique(named, return_inverse=True)
    source, target = nodes[: ends.size].reshape(-1, 2).T
    parts, placed = _vertices(vertices, node_ids)
    if vertices and not placed.all():
        notes.append(
            f"{np.sum(~placed)} of {len(node_ids)} nodes have no vertex line (the first is "
            f"{node_ids[placed.argmin()]}), so the graph comes without poses"
        )
    poses = on_device_as(parts, dtype)
    graph = Graph(
        len(node_ids),
        source,
        target,
        on_device_as(_in_file_order(arcs, _parts), dtype),
        information=on_device(
            np.asarray(_in_file_order(arcs, partial(_information, notes)), dtype)
        ),
        poses=poses if placed.all() else None,
        node_ids=node_ids,
        fixed=_fixed(records.fixed, node_ids, notes),
    )
    leeway = None
    if with_leeway:
        leeway = Leeway(*_in_file_order(arcs, lambda *x: np.column_stack(printed_leeway(*x))).T)
    link_types = any(table.counts.max() > layout.width for layout, table in arcs.items())
    return GraphFile(graph, poses, placed, records.leftovers.records, link_types, leeway)


def _in_file_order(tables: Tables, rows: Callable[[Layout, Table], np.ndarray]) -> np.ndarray:
    """One array from those that ``rows`` makes of each table."""
    arrays = [rows(layout, table) for layout, table in tables.items()]
    if len(arrays) == 1:
        return arrays[0]
    lines = np.concatenate([table.lines for table in tables.values()])
    return np.concatenate(arrays)[np.argsort(lines)]


def _parts(layout: Layout, table: Table) -> np.ndarray:
    return np.hstack(from_rows(table.values[:, : layout.pose]))


def _vertices(tables: Tables, node_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both parts (n, 8) of each node's pose, and whether it has one. Repeats must agree."""
    parts, placed = np.tile(np.eye(8)[0], (len(node_ids), 1)), np.zeros(len(node_ids), bool)
    if not tables:
        return parts, placed
    ids = _in_file_order(tables, lambda _, table: table.ids[:, 0])
    given, nodes = _in_file_order(tables, _parts), np.searchsorted(node_ids, ids)
    _, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    if (differs := (given != given[first[inverse]]).any(axis=1)).any():
        k, lines = differs.argmax(), _in_file_order(tables, lambda _, table: table.lines)
        earlier = lines[first[inverse[k]]]
        raise LineError(lines[k], f"vertex {ids[k]} has another pose on line {earlier}")
    parts[nodes], placed[nodes] = given, True
    return parts, placed


def _fixed(lines: dict[int, int], node_ids: np.ndarray, notes: list[str]) -> np.ndarray | None:
    ids = np.array(list(lines), np.uint64)
    if (unknown := ids[~np.isin(ids, node_ids)]).size:
        name = int(unknown[0])
        notes.append(
            f"ignored FIX for {unknown.size} id(s) that are no pose's (the first is {name}, "
            f"on line {lines[name]})"
        )
    return np.isin(node_ids, ids) if unknown.size < ids.size else None


def _information(notes: list[str], layout: Layout, table: Table) -> np.ndarray:
    rows, given = table.values, table.counts > layout.pose
    if layout in TORO_EDGES_2D and _is_toro_order(layout, rows[given, layout.pose :], notes):
        rows = rows[:, layout.pose :][:, FROM_TORO_ORDER]
    if layout == ODOMETRY and given.any():
        notes.append(
            f"took the matrices of {layout.tag} lines for information, as MRPT does. GTSAM takes "
            "them for covariances, and the file does not say which they are"
        )
    information = symmetric(rows, layout.order)
    information[~given] = np.eye(layout.order)
    return information


def _is_toro_order(layout: Layout, triangles: np.ndarray, notes: list[str]) -> bool:
    """RTAB-Map and others write TORO's tag with g2o's order, which seldom also makes sense."""
    as_toro = triangles[:, FROM_TORO_ORDER]
    toro, g2o = (
        np.sum(np.linalg.eigvalsh(symmetric(x, 3))[:, 0] > 0) for x in (as_toro, triangles)
    )
    if toro == g2o > 0 and not np.array_equal(as_toro, triangles):
        notes.append(
            f"took the information of {layout.tag} lines in TORO's order, xx xy yy θθ xθ yθ. It is "
            f"as plausible in g2o's, xx xy xθ yy yθ θθ: if that is meant, retag them {EDGE_2D.tag}"
        )
    return bool(toro >= g2o)


def _check_one_space(tables: Tables) -> None:
    earliest, *later = sorted(tables, key=lambda layout: tables[layout].lines[0])
    for layout in later:
        if layout.planar != earliest.planar:
            raise LineError(
                tables[layout].lines[0],
                f"{layout.tag} cannot be mixed with {earliest.tag} (line "
                f"{tables[earliest].lines[0]}): a graph is either planar or 3D",
            )


def _check_values(layout: Layout, table: Table, dtype: np.dtype, notes: list[str]) -> None:
    limit = float(np.finfo(dtype).max)
    if max(table.values.max(), -table.values.min()) > limit:
        line = table.lines[np.abs(table.values).max(axis=1) > limit][0]
        raise LineError(line, f"a number is too large for {dtype}; turn on jax_enable_x64")
    reach = np.abs(table.values[:, : layout.dimensions]).max()
    if dtype == np.float32 and reach > FAR:
        notes.append(
            f"float32 holds {layout.tag} positions near {reach:.3g} only to about "
            f"{np.spacing(np.float32(reach)):.1g}; turn on jax_enable_x64 to keep their digits"
        )
    if layout.has_quaternion:
        with np.errstate(over="ignore"):
            length = np.linalg.norm(table.values[:, 3:7], axis=1)
        if (zero := length < _NO_LENGTH).any():
            raise LineError(table.lines[zero][0], "a zero quaternion is no rotation")
        if (far := np.abs(length - 1) > OFF_UNIT).any():
            notes.append(
                f"normalised {far.sum()} quaternion(s) far from unit length (line "
                f"{table.lines[far][0]} has {length[far][0]:.3g}); the order is x y z qx qy qz qw"
            )
