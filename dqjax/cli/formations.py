"""``dqjax balance`` and ``dqjax sync``."""

import argparse
from typing import Any

import numpy as np

import dqjax as dq
from dqjax import plot
from dqjax.algebra.dual import DualQuaternion
from dqjax.cli.inputs import describe, graph_from
from dqjax.cli.report import Report, advice, labelled, table
from dqjax.cli.terminal import computing
from dqjax.graphs.connectivity import components, describe_components
from dqjax.graphs.graph import Graph
from dqjax.io.poses import to_rows

_SHOWN = 12  # rows of a table, or nodes of a cycle; JSON has them all


def balance(args: argparse.Namespace) -> Report:
    graph = graph_from(args.file)
    with computing("checking the cycles"):
        found = dq.check_balance(graph, tol=args.tol)
        balanced, defect = bool(found.balanced), np.asarray(found.defect)
    ids, count = graph.node_ids, int(components(graph).max()) + 1
    source, target = ids[np.asarray(graph.source)].tolist(), ids[np.asarray(graph.target)].tolist()
    cycle = None if balanced else ids[np.asarray(found.cycle)].tolist()

    rows = [("graph", describe(graph))]
    if count > 1:
        rows += [("", f"disconnected, with {describe_components(graph)}")]
    rows += [("balanced", "yes" if balanced else "no"), ("max defect", f"{defect.max():.3g}")]
    if cycle is None:
        details = _poses_text(graph, found.formation)
    else:
        rows += [("cycle", _cycle_text(cycle))]
        floor = 1e-9 * defect.max() if args.tol is None else args.tol  # leaves out tree arcs
        worst = np.argsort(-defect, kind="stable")[: np.count_nonzero(defect > floor)]
        arcs = ([f"{source[k]} → {target[k]}", f"{defect[k]:.3g}"] for k in worst[:_SHOWN])
        details = table(["arc", "defect"], arcs) + _remainder(len(worst), "arcs with a defect")
        details += "\n\nPass a larger --tol to allow for rounded numbers, or fit poses with sync."

    def fields() -> dict[str, Any]:
        arcs = zip(source, target, defect.tolist(), strict=True)
        return _head(args, graph) | {
            "components": count,
            "balanced": balanced,
            "max_defect": float(defect.max()),
            "cycle": cycle,
            "defects": [{"source": i, "target": j, "defect": size} for i, j, size in arcs],
            "poses": _poses_fields(graph, found.formation) if balanced else None,
        }

    def draw(figure: Any) -> None:
        title = "Formation" if balanced else "Not balanced: poses along a spanning tree"
        _draw(figure, found.formation, graph, title, None if balanced else found.cycle)

    result = found.formation if balanced else None
    return Report(f"{labelled(rows)}\n\n{details}", fields, draw, balanced, result, graph)


def sync(args: argparse.Namespace) -> Report:
    graph = graph_from(args.file)
    options = {} if args.max_iter is None else {"max_iter": args.max_iter}
    with computing("synchronising"):
        try:
            found = dq.synchronize(graph, **options)
        except ValueError as error:
            raise ValueError(f"{args.file}: {error}") from None
        poses, cost, converged = found.poses, float(found.cost), bool(found.converged)
    outcome = {"cost": cost, "iterations": int(found.iterations), "converged": converged}
    rows = [("graph", describe(graph)), ("cost", f"{cost:.8g}"), ("iterations", found.iterations)]
    parts = [labelled([*rows, ("converged", "yes" if converged else "no")])]
    parts += [] if converged else [advice(found.message)]
    parts += [] if args.output else [_poses_text(graph, poses)]
    return Report(
        "\n\n".join(parts),
        lambda: _head(args, graph) | outcome | {"poses": _poses_fields(graph, poses)},
        lambda figure: _draw(figure, poses, graph, f"Synchronised poses, cost {cost:.4g}"),
        converged,
        poses,
        graph,
    )


def _head(args: argparse.Namespace, graph: Graph) -> dict[str, Any]:
    return {"file": args.file, "num_nodes": graph.num_nodes, "num_arcs": graph.num_arcs}


def _cycle_text(cycle: list[int]) -> str:
    names = [*map(str, cycle), str(cycle[0])]
    if len(cycle) <= _SHOWN:
        return " → ".join(names)
    return " → ".join([*names[: _SHOWN - 2], "…", *names[-2:]]) + f" ({len(cycle)} nodes)"


def _remainder(total: int, things: str) -> str:
    return f"\n… {total} {things}: --json lists every one" * (total > _SHOWN)


def _poses_text(graph: Graph, poses: DualQuaternion) -> str:
    shown = zip(graph.node_ids, to_rows(poses)[:_SHOWN, [0, 1, 2, 6, 3, 4, 5]], strict=False)
    rows = ([str(name), *(f"{x:z.6f}" for x in row)] for name, row in shown)
    header = ["node", "x", "y", "z", "qw", "qx", "qy", "qz"]
    return table(header, rows, ">") + _remainder(graph.num_nodes, "poses")


def _poses_fields(graph: Graph, poses: DualQuaternion) -> list[dict[str, Any]]:
    return [
        {"id": name, "translation": row[:3], "rotation": [row[6], *row[3:6]]}
        for name, row in zip(graph.node_ids.tolist(), to_rows(poses).tolist(), strict=True)
    ]


def _draw(figure: Any, poses: DualQuaternion, graph: Graph, title: str, cycle: Any = None) -> None:
    figure.set_size_inches(7, 6)
    plot.poses(poses, graph, cycle=cycle, ax=figure.add_subplot(projection="3d")).set_title(title)
