"""``dqjax sync``."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import dqjax as dq
from dqjax import plot
from dqjax.cli import maps
from dqjax.cli.inputs import describe, file_from
from dqjax.cli.report import Fields, Report, advice, counted, in_options, labelled, table
from dqjax.cli.terminal import computing
from dqjax.graphs.graph import Graph
from dqjax.graphs.synchronization import Synchronization
from dqjax.sync.cost_summary import CostSummary, cost_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MUCH = 0.5  # the full cost is worth a word if it lowers χ² to under this share
_SLIGHT = 1e-6  # and by more than this, which no noise model tells from 0


def sync(args: argparse.Namespace) -> Report:
    file = file_from(args.file)
    graph, held = file.graph, maps.framed(file, args.file)
    with computing("synchronising"):
        found = _synchronize(held, args)
        inliers = np.asarray(found.inliers)
        seen = cost_summary(held, found.poses, inliers, args.cost)
    dropped, (source, target) = np.flatnonzero(~inliers), maps.arc_ids(graph)
    undecided = np.flatnonzero([] if found.undecided is None else found.undecided)
    worst = int(np.argmax(np.where(inliers, seen.arc_costs, -1)))

    def arc_fields(k: int) -> Fields:
        return {"arc": k, "source": source[k], "target": target[k], "cost": seen.arc_costs[k]}

    def fields() -> Fields:
        return maps.head(args, graph) | {
            "cost": float(found.cost),
            "chi2": seen.chi_squared,
            "iterations": int(found.iterations),
            "converged": bool(found.converged),
            "certified": None if found.certified is None else bool(found.certified),
            "lower_bound": None if found.lower_bound is None else float(found.lower_bound),
            "worst_arc": arc_fields(worst),
            "dropped": list(map(arc_fields, dropped.tolist())),
            "undecided": undecided.tolist(),
            "poses": maps.poses_fields(graph, found.poses),
        }

    def draw(figure: Figure) -> None:
        before = [] if graph.poses is None else [graph.poses]
        *first, last = maps.panels(figure, *before, found.poses)
        for poses, ax in zip(before, first, strict=True):
            plot.poses(poses, graph, dropped=dropped, ax=ax).set_title("Input poses")
        marked = worst if seen.arc_costs[worst] > _SLIGHT else None
        plot.poses(found.poses, graph, dropped=dropped, worst=marked, ax=last)
        last.set_title(f"Synchronised poses, cost {float(found.cost):.4g}")

    rows = _summary(graph, found, seen, args)
    rows += [("worst arc", f"{source[worst]} → {target[worst]}, cost {seen.arc_costs[worst]:.3g}")]
    rows += [("dropped", counted(len(dropped), "arc"))] * args.robust
    rows += [("undecided", f"{len(undecided)} of them, marked ?")] * bool(len(undecided))
    parts = [labelled(rows), *_remarks(found, seen)]
    if len(dropped):
        listed = np.append(undecided, np.setdiff1d(dropped, undecided))[: maps.SHOWN]
        arcs = (
            [
                f"{k}{'?' * (k in undecided)}",
                f"{source[k]} → {target[k]}",
                f"{seen.arc_costs[k]:.3g}",
            ]
            for k in listed
        )
        parts += [table(["arc", "dropped", "cost"], arcs) + maps.remainder(len(dropped), "arcs")]
    parts += [] if args.output else [maps.poses_text(graph, found.poses)]
    written = replace(graph, gain=found.inliers) if len(dropped) else graph
    cautions = maps.output_warnings(args.output, file, written)
    success = bool(found.converged)
    return Report("\n\n".join(parts), fields, draw, success, found.poses, written, cautions)


def _synchronize(graph: Graph, args: argparse.Namespace) -> Synchronization:
    """The library's call, with its errors and warnings in terms of the file and the options."""
    options = {name: getattr(args, name) for name in ("cost", "robust", "certify")}
    options |= {} if args.max_iter is None else {"max_iter": args.max_iter}
    with warnings.catch_warnings(record=True) as notes:
        try:
            found = dq.synchronize(graph, keep_frame=True, **options)
        except ValueError as error:
            raise ValueError(f"{args.file}: {in_options(str(error))}") from None
    for note in notes:
        warnings.warn(f"{args.file}: {in_options(str(note.message))}", stacklevel=1)
    return found


def _summary(
    graph: Graph, found: Synchronization, seen: CostSummary, args: argparse.Namespace
) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = [("graph", describe(graph))]
    if args.cost != "chordal":
        rows += [("cost", f"{float(found.cost):.8g} (χ² as {args.cost} measures it)")]
    else:
        chi_squared = "none: an information matrix is indefinite"
        if not np.isnan(seen.chi_squared):
            chi_squared = f"{seen.chi_squared:.8g} (as g2o measures it)"
        rows += [("cost", f"{float(found.cost):.8g}"), ("χ²", chi_squared)]
    rows += [("iterations", int(found.iterations)), ("converged", _yes_no(found.converged))]
    if found.lower_bound is not None:
        bound = f"{float(found.lower_bound):.8g}"
        rows += [("certified", _yes_no(found.certified)), ("lower bound", bound)]
    return rows


def _yes_no(flag: object) -> str:
    return "yes" if np.asarray(flag) else "no"


def _remarks(found: Synchronization, seen: CostSummary) -> list[str]:
    succeeded = np.asarray(found.converged) and (
        found.certified is None or np.asarray(found.certified)
    )
    decided = found.undecided is None or not np.any(found.undecided)
    message = found.message.replace("which undecided flags", "which are marked ?")
    remarks = [] if succeeded and decided else [advice(message)]
    if seen.within_reach < min(_MUCH * seen.chi_squared, seen.chi_squared - _SLIGHT):
        remarks += [
            advice(
                "This cost flattens each information matrix to two numbers. With the whole "
                f"matrices, --cost g2o lowers χ² to {seen.within_reach:.4g} or less."
            )
        ]
    return remarks
