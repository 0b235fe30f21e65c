"""What a command has found, and the text for its numbers."""

import cmath
import json
import math
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from dqjax.graphs.graph import Graph


@dataclass(frozen=True)
class Report:
    """A command's result in each of the forms that the options can ask for."""

    text: str
    fields: Callable[[], dict[str, Any]]  # for JSON; deferred, as they may list every arc
    draw: Callable[[Any], None]  # onto a matplotlib figure
    success: bool = True
    result: Any = None  # for .npz and .mat; with the graph, for .g2o
    graph: Graph | None = None

    def json(self) -> str:
        """One key a line, and one line for each record in a list."""

        def dump(value: Any) -> str:
            if isinstance(value, list) and value and isinstance(value[0], dict):
                return "[\n    " + ",\n    ".join(map(dump, value)) + "\n  ]"
            return json.dumps(_strict(value))

        lines = (f'  "{key}": {dump(value)}' for key, value in self.fields().items())
        return "{\n" + ",\n".join(lines) + "\n}"


def _strict(value: Any) -> Any:
    """JSON has neither complex numbers nor NaN: they become [real, imaginary] and null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def labelled(rows: Iterable[tuple[str, Any]]) -> str:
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


def advice(message: str) -> str:
    """A message from the library wrapped, in terms of the command's options."""
    lines = message.replace("max_iter", "--max-iter").replace("dominant_eig", "--method dominant")
    return "\n".join(textwrap.fill(line, 88, break_on_hyphens=False) for line in lines.splitlines())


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
