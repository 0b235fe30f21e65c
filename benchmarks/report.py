"""The figures as a table and as a chart."""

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


def _goals(row: Row) -> list[tuple[str, float, float]]:
    """Each goal's name and value, and the factor by which the figure beats it."""
    more = row.at_least is not None
    goals = ("≥" if more else "≤", row.at_least if more else row.at_most), ("aim", row.aim)
    return [
        (name, goal, row.figure / goal if more else goal / row.figure)
        for name, goal in goals
        if goal is not None
    ]


def line(row: Row) -> str:
    unit = row.unit if row.unit in "×%" else f" {row.unit}"
    goals = (
        f"{name} {goal:g}{unit}{' **missed**' * (margin < 1)}" for name, goal, margin in _goals(row)
    )
    return f"| {row.name} | {row.figure:.3g}{unit} | {', '.join(goals)} | {row.detail} |"


def chart(rows: Sequence[Row], path: Path) -> None:
    """A bar for each figure that has a goal: how far it beats the first, or falls short."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if _goals(row)]
    margins = [_goals(row)[0][2] for row in rows]
    figure = Figure(figsize=(11, 1.2 + 0.24 * len(rows)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="figure over its target (right of 1 is met)")
    colours = ["tab:blue" if margin >= 1 else "tab:red" for margin in margins]
    ax.barh(range(len(rows)), [margin - 1 for margin in margins], left=1, color=colours)
    ticks = [0.25, 0.5, 1, 2, 4, 8, 16]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_yticks(range(len(rows)), [row.name for row in rows], fontsize=8)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0.2, 20))
    ax.minorticks_off()
    ax.axvline(1, color="black", linewidth=1)
    figure.savefig(path, dpi=90)
