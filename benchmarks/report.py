"""The figures as a table and as a chart."""

import importlib
import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.harness import Row

HEADER = "| benchmark | figure | target | measurements |\n|---|---|---|---|"


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
        )
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"{processor}, {os.cpu_count()} cores; JAX device: {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {libraries}."
    )


def _goals(row: Row) -> list[tuple[str, float, bool]]:
    """Each goal's name and value, and whether the figure meets it."""
    more = row.at_least is not None
    goals = ("≥" if more else "≤", row.at_least if more else row.at_most), ("aim", row.aim)
    return [
        (name, goal, row.figure >= goal if more else row.figure <= goal)
        for name, goal in goals
        if goal is not None
    ]


def line(row: Row) -> str:
    unit = row.unit if row.unit in "×%" else f" {row.unit}"
    goals = (f"{name} {x:g}{unit}{'' if met else ' **missed**'}" for name, x, met in _goals(row))
    return f"| {row.name} | {row.figure:.3g}{unit} | {', '.join(goals)} | {row.detail} |"


def printed(group: str, quick: bool) -> list[Row]:
    """The rows of one group, each printed as it is measured."""
    rows = []
    for row in importlib.import_module(f"benchmarks.{group}").run(quick):
        print(line(row), flush=True)
        rows.append(row)
    return rows


def chart(rows: Sequence[Row], path: Path) -> None:
    """A line for each kind of work, with a dot for each input at its speed over the peer."""
    from matplotlib.figure import Figure

    shown = [row for row in rows if row.chart]
    lines = list(dict.fromkeys(row.chart for row in shown))
    figure = Figure(figsize=(9, 1 + 0.3 * len(lines)), layout="constrained")
    ax = figure.add_subplot(
        xscale="log", xlabel="speed over the peer (right of 1, dqjax is faster)"
    )
    colours = ["tab:blue" if row.figure >= 1 else "tab:red" for row in shown]
    places = [lines.index(row.chart) for row in shown]
    ax.scatter([row.figure for row in shown], places, c=colours, alpha=0.7, zorder=3)
    ticks = [0.2, 0.5, 1, 2, 5, 10, 20, 50]
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.minorticks_off()
    ax.set_yticks(range(len(lines)), map(str, lines))
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.grid(color="0.9")
    ax.axvline(1, color="black", linewidth=1)
    figure.savefig(path, dpi=90)
