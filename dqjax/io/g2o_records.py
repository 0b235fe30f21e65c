"""The lines of a g2o file as tables of numbers, or an error that names the line."""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqjax.io import decimals
from dqjax.io.text import line_blocks

MAX_RECORDS = 50_000_000
_LARGE_FILE = 30_000  # lines, after which importing SciPy for `decimals` pays


class Layout(NamedTuple):
    """A kind of record: its tag, then ids, a pose, and the upper triangle of a matrix."""

    tag: str
    ids: int
    pose: int
    order: int  # of the information matrix

    @property
    def width(self) -> int:
        return self.pose + self.order * (self.order + 1) // 2


EDGE_3D, VERTEX_3D = Layout("EDGE_SE3:QUAT", 2, 7, 6), Layout("VERTEX_SE3:QUAT", 1, 7, 0)
EDGE_2D, VERTEX_2D = Layout("EDGE_SE2", 2, 3, 3), Layout("VERTEX_SE2", 1, 3, 0)
_LAYOUTS = {layout.tag: layout for layout in (EDGE_3D, VERTEX_3D, EDGE_2D, VERTEX_2D)}

_TAG = re.compile(r"[A-Z][A-Z0-9_:]{1,63}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A minus sign from a word processor, the mark of a second file appended, and DOS's end of file.
_STRAYS = {0x2212: "-", 0xFEFF: None, 0x1A: None}


class Table(NamedTuple):
    """Records of one layout: line numbers (m,), ids (m, layout.ids), values (m, layout.width)."""

    lines: np.ndarray
    ids: np.ndarray
    values: np.ndarray


class LineError(Exception):
    """Raised with a line's number and what is wrong there."""


def read_records(
    path: str, progress: Callable[[float], None] | None = None
) -> tuple[dict[Layout, Table], Counter[str]]:
    """A table for each layout that occurs, and the counts of the records that go unused."""
    pieces: dict[Layout, list[Table]] = {}
    unused: Counter[str] = Counter()
    count, bare_arcs = 0, False
    for first, lines, ended in line_blocks(path, progress):
        for layout, (numbers, ids, texts) in _sort(first, lines, unused).items():
            count += len(numbers)
            if count > MAX_RECORDS:
                raise LineError(numbers[-1], f"over the limit of {MAX_RECORDS:,} records")
            values, bare = _values(layout, numbers, texts)
            if bare and not ended and not bare_arcs and layout in pieces:
                raise LineError(
                    first,
                    "the line seems cut off: it alone has no information matrix, and no line end. "
                    "If it is whole, add the line end",
                )
            bare_arcs |= bare
            table = Table(np.array(numbers), _ids(layout, numbers, ids), values)
            pieces.setdefault(layout, []).append(table)
    tables = {
        layout: Table(*map(np.concatenate, zip(*tables, strict=True)))
        for layout, tables in pieces.items()
    }
    return tables, unused


def _sort(
    first: int, lines: list[str], unused: Counter[str]
) -> dict[Layout, tuple[list[int], list[str], list[str]]]:
    """For each layout: the line numbers, the ids as text, and the rest of each line."""
    groups: dict[str, tuple[list[int], list[str], list[str]]] = {t: ([], [], []) for t in _LAYOUTS}
    for number, line in enumerate(lines, first):
        if not line:
            continue
        if "#" in line:
            line = line[: line.index("#")]
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_STRAYS)
        words = line.split(None, 3)
        if not words:
            continue
        layout = _LAYOUTS.get(words[0]) or _LAYOUTS.get(words[0].upper())
        if layout is None:
            _skip(number, line, unused)
            continue
        if layout.ids != 2:  # most lines are arcs, and are split only once
            words = line.split(None, layout.ids + 1)
        if len(words) < layout.ids + 2:
            raise LineError(number, _wrong_count(layout, len(words) - 1))
        numbers, ids, texts = groups[layout.tag]
        numbers.append(number)
        ids += words[1:-1]
        texts.append(words[-1])
    return {_LAYOUTS[tag]: group for tag, group in groups.items() if group[0]}


def _skip(number: int, line: str, unused: Counter[str]) -> None:
    """Pass over a line that is no pose record, unless it is damaged."""
    tag, *rest = line.split()
    if tag.startswith(("//", "%")):
        return
    if not rest and any(known.startswith(tag) for known in _LAYOUTS):
        raise LineError(number, f"the line is cut off after {tag!r}")
    if any(word in _LAYOUTS for word in rest):
        raise LineError(number, f"a record starts in the middle of the line, after {tag[:40]!r}")
    if tag.upper() == "FIX":
        return
    if not _TAG.fullmatch(tag):
        raise LineError(
            number,
            f"{tag[:40]!r} is not a g2o record. A line is a tag such as {EDGE_3D.tag} and its "
            "numbers, with spaces between them, or a comment that starts with #",
        )
    unused[tag] += 1


def _wrong_count(layout: Layout, found: int) -> str:
    full, bare = layout.ids + layout.width, layout.ids + layout.pose
    cause = "the line is cut off" if found < full else "the line is too long"
    alternative = f", or {bare} without an information matrix" if layout.order else ""
    return f"{cause}: {layout.tag} takes {full} numbers{alternative}; found {found}"


def _ids(layout: Layout, numbers: list[int], words: list[str]) -> np.ndarray:
    line = " ".join(words)
    if line.isascii() and line.replace(" ", "").isdigit() and max(map(len, words)) < 20:
        return np.loadtxt([line], np.uint64).reshape(-1, layout.ids)
    for index, word in enumerate(words):
        number = numbers[index // layout.ids]
        if not re.fullmatch(r"\+?[0-9]+", word):
            raise LineError(number, f"node id {word[:40]!r} is not an integer from 0 up")
        if len(word) > 40 or int(word) >= 2**64:
            raise LineError(number, f"node id {word[:40]} is over the limit of 2^64 - 1")
    return np.fromiter(map(int, words), np.uint64, len(words)).reshape(-1, layout.ids)


def _values(layout: Layout, numbers: list[int], texts: list[str]) -> tuple[np.ndarray, bool]:
    """The numbers after the ids, and whether any arc came without its information matrix."""
    identity = np.eye(layout.order)[np.triu_indices(layout.order)]
    try:
        plain = [text if "," not in text or "." in text else _points(text) for text in texts]
        values = decimals.read_table(plain, layout.width) if numbers[0] > _LARGE_FILE else None
        if values is None:
            values = np.loadtxt(plain, comments=None, ndmin=2)
        if np.isfinite(values).all():
            if values.shape == (len(texts), layout.width):
                return values, False
            if values.shape == (len(texts), layout.pose):
                return np.hstack([values, np.tile(identity, (len(values), 1))]), True
    except ValueError:
        pass
    # The lines differ in length, or one is wrong: take them one by one.
    rows = [_row(layout, number, text) for number, text in zip(numbers, texts, strict=True)]
    filler = identity.tolist()
    values = np.array([row if len(row) == layout.width else row + filler for row in rows])
    return values, any(len(row) < layout.width for row in rows)


def _points(text: str) -> str:
    return text.replace(",", ".")


def _row(layout: Layout, number: int, text: str) -> list[float]:
    row = []
    for word in text.split():
        if "," in word and "." in text and _THOUSANDS.fullmatch(word):
            raise LineError(
                number,
                f"{word!r} is ambiguous beside decimal points: "
                f"write {_points(word)} or {word.replace(',', '')}",
            )
        try:
            value = float(_points(word).replace("_", "?"))  # Python alone reads 1_0 as 10
        except ValueError:
            raise LineError(number, f"{word[:40]!r} is not a number") from None
        if not math.isfinite(value):
            what = "NaN" if math.isnan(value) else "infinite"
            raise LineError(number, f"{word[:40]!r} is {what}; every number must be finite")
        row.append(value)
    if len(row) not in (layout.pose, layout.width):
        raise LineError(number, _wrong_count(layout, layout.ids + len(row)))
    return row
