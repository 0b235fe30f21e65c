"""What a command has found, and the text for its numbers."""

from __future__ import annotations

import cmath
import json
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dqjax.algebra.dual import Dual
from dqjax.graphs.graph import Graph
from dqjax.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fields = dict[str, object]

_WIDTH = 88  # of wrapped text
_OPTIONS = {
    "max_iter": "--max-iter",
    "dominant_eig": "--method dominant",
    "robust=True": "--robust",
    "cost='g2o'": "--cost g2o",
    "cost='gtsam'": "--cost gtsam",
}


@dataclass(frozen=True)
class Report:
    """A command's result in each of the forms that the options can ask for."""

    text: str
    fields: Callable[[], Fields]  # for JSON; deferred, as they may list every arc
    draw: Callable[[Figure], None]
    success: bool = True
    result: Dual | Solution | None = None  # for .npz and .mat; with the graph, for .g2o
    graph: Graph | None = None
    cautions: Sequence[str] = ()  # warnings about the .g2o file, once it is written

    def json(self) -> str:
        """One key a line, and one line for each record in a list."""

        def dump(value: object) -> str:
            if isinstance(value, list) and value and isinstance(value[0], dict):
                return "[\n    " + ",\n    ".join(map(dump, value)) + "\n  ]"
            return json.dumps(_strict(value))

        lines = (f'  "{key}": {dump(value)}' for key, value in self.fields().items())
        return "{\n" + ",\n".join(lines) + "\n}"


def _strict(value: object) -> object:
    """JSON has neither complex numbers nor NaN: they become [real, imaginary] and null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def labelled(rows: Iterable[tuple[str, object]]) -> str:
    """Lines of a label and a value."""
    return "\n".join(f"{label:<12}{value}" for label, value in rows)


def table(header: list[str], rows: Iterable[list[str]], align: str = "<") -> str:
    """Columns, each as wide as its longest entry."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{align}{width}}" for cell, width in zip(line, widths, strict=True)
        ).rstrip()
        for line in lines
    )


def in_options(message: str) -> str:
    """A message from the library in terms of the command's options."""
    for argument, option in _OPTIONS.items():
        message = message.replace(argument, option)
    return message


def advice(message: str) -> str:
    """The message wrapped, and `in_options`."""
    lines = in_options(message).splitlines()
    return "\n".join(textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in lines)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def eigenvalue_text(standard: complex, dual: complex, scale: float) -> str:
    """``a + bi + (c + di)ε`` to 8 decimals, without the i terms if both round to zero.

    ``scale`` is the size of the matrix's eigenvalues. Far from 1, the numbers get exponents.
    """
    if not (cmath.isfinite(standard) and cmath.isfinite(dual)):
        return "none"

    def digits(part: complex, size: float) -> tuple[str, str, bool]:
        fixed = size == 0 or 0.01 <= size < 1e7
        spec, noise = ("z.8f", 5e-9) if fixed else ("z.8e", 5e-10 * size)
        real, imaginary = (x if abs(x) >= noise else 0.0 for x in (part.real, part.imag))
        return format(real, spec), format(imaginary, spec), imaginary != 0

    a, b, complex_standard = digits(standard, scale)
    c, d, complex_dual = digits(dual, max(scale, abs(dual)))
    text = f"{a} + {b}i" if complex_standard else a
    text += f" + ({c} + {d}i)ε" if complex_standard or complex_dual else f" + {c}ε"
    return text.replace("+ -", "- ").replace("-", "−").replace("e−", "e-")
