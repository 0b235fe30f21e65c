"""Pose graphs from g2o files."""

import os
import warnings
from collections import Counter
from collections.abc import Callable

import jax
import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs.graph import Graph
from dqjax.graphs.known import on_device
from dqjax.io.g2o_records import (
    EDGE_2D,
    EDGE_3D,
    VERTEX_2D,
    VERTEX_3D,
    Layout,
    LineError,
    Table,
    read_records,
)
from dqjax.io.poses import from_rows


def read_g2o(path: str | os.PathLike[str]) -> Graph:
    """The pose graph in a g2o file, 3D or planar, plain or gzip.

    Nodes are numbered in order of increasing id, and ``.node_ids`` holds the ids. Arcs keep
    the file's order. Each weight is q + (t q / 2)ε, with q normalised and its sign as stored.
    ``.information`` is (m, 6, 6), or (m, 3, 3) for a planar file, and the identity where an
    arc has none. ``.poses`` holds the vertices, or is None unless every node has one.

    Records other than poses and relative poses are counted in a warning. A damaged file
    raises a ValueError that names the file, the line and the cause.
    """
    return read_graph(os.fspath(path))


def read_graph(path: str, progress: Callable[[float], None] | None = None) -> Graph:
    """`read_g2o`, telling ``progress`` the fraction of the file that has been read."""
    notes: list[str] = []
    try:
        tables, unused = read_records(path, progress)
        if EDGE_3D not in tables and EDGE_2D not in tables:
            unused.update({layout.tag: len(table.lines) for layout, table in tables.items()})
            found = f"it holds only {_census(unused)}" if unused else "it is empty, or all comments"
            raise ValueError(f"{path}: no arcs ({EDGE_3D.tag} or {EDGE_2D.tag} lines): {found}")
        if unused:
            notes.append(f"ignored {unused.total()} unused record(s): {_census(unused)}")
        graph = _assemble(tables, notes)
    except LineError as error:
        raise ValueError("{}, line {}: {}".format(path, *error.args)) from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return graph


def _census(counts: Counter[str]) -> str:
    listed = ", ".join(f"{count} {tag}" for tag, count in counts.most_common(8))
    return listed + " and others" * (len(counts) > 8)


def _assemble(tables: dict[Layout, Table], notes: list[str]) -> Graph:
    earliest, *later = sorted(tables, key=lambda layout: tables[layout].lines[0])
    for layout in later:
        if layout.pose != earliest.pose:
            raise LineError(
                tables[layout].lines[0],
                f"{layout.tag} cannot be mixed with {earliest.tag} (line "
                f"{tables[earliest].lines[0]}): a graph is either planar or 3D",
            )
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    for layout, table in tables.items():
        _check_values(layout, table, dtype, notes)

    edge, vertex = (EDGE_3D, VERTEX_3D) if EDGE_3D in tables else (EDGE_2D, VERTEX_2D)
    arcs, vertices = tables[edge], _distinct(tables[vertex]) if vertex in tables else None
    named = np.concatenate([table.ids.ravel() for table in (arcs, vertices) if table])
    node_ids, nodes = np.unique(named, return_inverse=True)
    source, target = nodes[: arcs.ids.size].reshape(-1, 2).T

    def poses(table: Table) -> DualQuaternion:
        parts = from_rows(table.values[:, : edge.pose])
        return DualQuaternion.from_parts(*(on_device(part.astype(dtype)) for part in parts))

    if vertices and len(vertices.ids) < len(node_ids):
        missing = np.setdiff1d(node_ids, vertices.ids)
        notes.append(
            f"{len(missing)} of {len(node_ids)} nodes have no vertex line (the first is "
            f"{missing[0]}), so the graph comes without poses"
        )
        vertices = None
    columns = np.zeros((edge.order, edge.order), int)
    columns[np.triu_indices(edge.order)] = np.arange(edge.pose, edge.width)
    information = arcs.values.take(np.maximum(columns, columns.T), axis=1)
    return Graph(
        len(node_ids),
        source,
        target,
        poses(arcs),
        information=information,
        poses=poses(vertices) if vertices else None,
        node_ids=node_ids,
    )


def _check_values(layout: Layout, table: Table, dtype: np.dtype, notes: list[str]) -> None:
    limit = float(np.finfo(dtype).max)
    if max(table.values.max(), -table.values.min()) > limit:
        line = table.lines[np.abs(table.values).max(axis=1) > limit][0]
        raise LineError(line, f"a number is too large for {dtype}; turn on jax_enable_x64")
    reach = np.abs(table.values[:, : 3 if layout.pose == 7 else 2]).max()
    if dtype == np.float32 and reach > 1e5:  # map coordinates, which lose centimetres or more
        notes.append(
            f"float32 holds {layout.tag} positions near {reach:.3g} only to about "
            f"{np.spacing(np.float32(reach)):.1g}; turn on jax_enable_x64 to keep their digits"
        )
    if layout.pose == 7:
        with np.errstate(over="ignore"):
            length = np.linalg.norm(table.values[:, 3:7], axis=1)
        if length.min() < 1e-8:
            raise LineError(table.lines[length < 1e-8][0], "a zero quaternion is no rotation")
        if (far := np.abs(length - 1) > 0.1).any():
            notes.append(
                f"normalised {far.sum()} quaternion(s) far from unit length (line "
                f"{table.lines[far][0]} has {length[far][0]:.3g}); the order is x y z qx qy qz qw"
            )


def _distinct(vertices: Table) -> Table:
    """One vertex for each id, in increasing order. Repeats must agree."""
    _, first, inverse = np.unique(vertices.ids[:, 0], return_index=True, return_inverse=True)
    differs = (vertices.values != vertices.values[first[inverse]]).any(axis=1)
    if differs.any():
        k = differs.argmax()
        raise LineError(
            vertices.lines[k],
            f"vertex {vertices.ids[k, 0]} has another pose on line "
            f"{vertices.lines[first[inverse[k]]]}",
        )
    return Table(*(column[first] for column in vertices))
