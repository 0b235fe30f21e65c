"""What ``dqjax balance`` and ``dqjax sync`` share: a file's frame, and poses as text and files."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dqjax import plot
from dqjax.algebra.dual import DualQuaternion
from dqjax.cli.arguments import GRAPHS
from dqjax.cli.report import Fields, table
from dqjax.graphs.graph import Graph
from dqjax.io.g2o_reader import GraphFile, census
from dqjax.io.g2o_writer import unfit_for_g2o
from dqjax.io.poses import to_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHOWN = 12  # rows of a table, or nodes of a cycle; JSON has them all


def framed(file: GraphFile, path: str) -> Graph:
    """The graph with a pose for every node, and with only nodes that have their own fixed."""
    graph, placed = file.graph, file.placed
    if placed.all():
        return graph
    fixed = np.zeros_like(placed) if graph.fixed is None else np.asarray(graph.fixed)
    joined = np.isin(np.arange(graph.num_nodes), np.append(graph.source, graph.target))
    held = fixed & placed
    if not (held & joined).any():
        held[np.argmax(joined * (1 + fixed + 2 * placed))] = True
    if (loose := graph.node_ids[fixed & ~held]).size:
        warnings.warn(
            f"{path}: {loose.size} fixed node(s) have no vertex line to be held at (the first is "
            f"{loose[0]}), so they move",
            stacklevel=1,
        )
    return replace(graph, poses=file.vertices, fixed=held)


def output_warnings(path: str | None, file: GraphFile, written: Graph) -> list[str]:
    """What a g2o file of this graph lacks of the input, and holds that g2o does not load."""
    if path is None or not path.lower().endswith(GRAPHS):
        return []
    lacks = [census({tag: x.count for tag, x in file.unused.items()})] * bool(file.unused)
    lacks += ["RTAB-Map's link types"] * file.has_link_types
    if written.gain is not None and (dropped := np.count_nonzero(np.asarray(written.gain) == 0)):
        lacks.append(f"the {dropped} dropped arc(s)")
    notes = [f"{path} leaves out records of the input: {'; '.join(lacks)}"] * bool(lacks)
    return notes + [
        f"g2o does not load all of {path}: it holds {x}" for x in unfit_for_g2o(written)
    ]


def head(args: argparse.Namespace, graph: Graph) -> Fields:
    return {"file": args.file, "num_nodes": graph.num_nodes, "num_arcs": graph.num_arcs}


def arc_ids(graph: Graph) -> tuple[list[int], list[int]]:
    """The ids at each arc's source and target."""
    ids = graph.node_ids
    return ids[np.asarray(graph.source)].tolist(), ids[np.asarray(graph.target)].tolist()


def remainder(total: int, things: str) -> str:
    return f"\n… {total} {things}: --json lists every one" * (total > SHOWN)


def poses_text(graph: Graph, poses: DualQuaternion) -> str:
    shown = zip(graph.node_ids, to_rows(poses)[:SHOWN, [0, 1, 2, 6, 3, 4, 5]], strict=False)
    rows = ([str(name), *(f"{x:z.6f}" for x in row)] for name, row in shown)
    header = ["node", "x", "y", "z", "qw", "qx", "qy", "qz"]
    return table(header, rows, ">") + remainder(graph.num_nodes, "poses")


def poses_fields(graph: Graph, poses: DualQuaternion) -> list[Fields]:
    return [
        {"id": name, "translation": row[:3], "rotation": [row[6], *row[3:6]]}
        for name, row in zip(graph.node_ids.tolist(), to_rows(poses).tolist(), strict=True)
    ]


def panels(figure: Figure, *poses: DualQuaternion) -> list[Axes]:
    """Axes side by side, one for each set of poses."""
    figure.set_size_inches(6.5 * len(poses), 6)
    return [
        figure.add_subplot(1, len(poses), k, projection=None if plot.is_planar(x) else "3d")
        for k, x in enumerate(poses, 1)
    ]
