"""``dqjax balance``."""

from __future__ import annotations

import argparse
import warnings
from typing import TYPE_CHECKING

import numpy as np

import dqjax as dq
from dqjax import plot
from dqjax.algebra.dual import DualQuaternion
from dqjax.cli import maps
from dqjax.cli.inputs import describe, file_from
from dqjax.cli.maps import SHOWN
from dqjax.cli.report import Fields, Report, labelled, table
from dqjax.cli.terminal import computing
from dqjax.graphs import numpy_arcs
from dqjax.graphs.arrays import on_device
from dqjax.graphs.balance import balance_within
from dqjax.graphs.connectivity import components, describe_components
from dqjax.graphs.frames import find_frame
from dqjax.graphs.graph import Graph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TREE_ARC = 1e-9  # a defect under this share of the largest is rounding
_MOVED = 1e-5  # a change in a fixed vertex, relative to the formation's size, that is no rounding


def balance(args: argparse.Namespace) -> Report:
    file = file_from(args.file, with_leeway=args.tol is None)
    graph = file.graph
    with computing("checking the cycles"):
        found = dq.check_balance(graph, tol=args.tol)
        if file.leeway is not None and not np.asarray(found.balanced):
            found = balance_within(graph, leeway=file.leeway)
    balanced, defect, labels = bool(found.balanced), np.asarray(found.defect), components(graph)
    poses = _in_frame(maps.framed(file, args.file), labels, found.formation, balanced)
    cycle = None if balanced else graph.node_ids[np.asarray(found.cycle)].tolist()

    rows = [("graph", describe(graph))]
    if labels.any():
        rows += [("", f"disconnected, with {describe_components(graph)}")]
    rows += [("balanced", "yes" if balanced else "no"), ("max defect", f"{defect.max():.3g}")]
    rows += [] if cycle is None else [("cycle", _cycle_text(cycle))]
    details = maps.poses_text(graph, poses) if balanced else _defects_text(graph, defect, args.tol)

    def fields() -> Fields:
        arcs = zip(*maps.arc_ids(graph), defect.tolist(), strict=True)
        return maps.head(args, graph) | {
            "components": int(labels.max()) + 1,
            "balanced": balanced,
            "max_defect": float(defect.max()),
            "cycle": cycle,
            "defects": [{"source": i, "target": j, "defect": size} for i, j, size in arcs],
            "poses": maps.poses_fields(graph, poses) if balanced else None,
        }

    def draw(figure: Figure) -> None:
        (ax,) = maps.panels(figure, poses)
        worst = None if balanced else int(defect.argmax())
        plot.poses(poses, graph, cycle=found.cycle, worst=worst, trajectory=False, ax=ax)
        ax.set_title("Formation" if balanced else "Not balanced: poses along a spanning tree")

    text, cautions = (
        f"{labelled(rows)}\n\n{details}",
        maps.output_warnings(args.output, file, graph),
    )
    return Report(text, fields, draw, balanced, poses if balanced else None, graph, cautions)


def _in_frame(
    graph: Graph, labels: np.ndarray, formation: DualQuaternion, balanced: bool
) -> DualQuaternion:
    """The formation moved to where the graph's fixed nodes, or else its first ones, are."""
    assert graph.poses is not None
    given, fixed = numpy_arcs.poses_of(graph.poses), graph.fixed
    frame = find_frame(
        numpy_arcs.arcs_of(graph), labels, given, None if fixed is None else np.asarray(fixed)
    )
    q, t = frame.world(numpy_arcs.poses_of(formation))
    turn, shift = given.take(frame.held).relative(numpy_arcs.Poses(q, t).take(frame.held))
    change = np.maximum(np.abs(turn[:, 1:]), np.abs(shift) / (np.ptp(t, axis=0).max() or 1)).max(1)
    if balanced and (moved := frame.held[change > _MOVED]).size:
        warnings.warn(
            f"the arcs put fixed vertex {graph.node_ids[moved[0]]} elsewhere than its line does, "
            "so the formation moves it; dqjax sync holds every fixed vertex",
            stacklevel=1,
        )
    return DualQuaternion.from_parts(on_device(q), on_device(numpy_arcs.dual_part(q, t)))


def _cycle_text(cycle: list[int]) -> str:
    names = [*map(str, cycle), str(cycle[0])]
    if len(cycle) <= SHOWN:
        return " → ".join(names)
    return " → ".join([*names[: SHOWN - 2], "…", *names[-2:]]) + f" ({len(cycle)} nodes)"


def _defects_text(graph: Graph, defect: np.ndarray, tol: float | None) -> str:
    source, target = maps.arc_ids(graph)
    floor = _TREE_ARC * defect.max() if tol is None else tol
    worst = np.argsort(-defect, kind="stable")[: np.count_nonzero(defect > floor)]
    rows = ([f"{source[k]} → {target[k]}", f"{defect[k]:.3g}"] for k in worst[:SHOWN])
    return (
        table(["arc", "defect"], rows)
        + maps.remainder(len(worst), "arcs with a defect")
        + "\n\nPass a larger --tol to allow for more error, or fit poses with sync."
    )
