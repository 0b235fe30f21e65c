"""The lines of a pose graph's file as tables of numbers, or an error that names the line."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from dqjax.io import decimals
from dqjax.io.g2o_layouts import LAYOUTS, Layout, LineError
from dqjax.io.g2o_lines import (
    THOUSANDS,
    Leftovers,
    check_thousands,
    is_heading,
    is_plain,
    read_number,
    refuse_second_record,
    tidy,
    with_point,
)
from dqjax.io.text import MAX_RECORDS, line_blocks

_LARGE_FILE = 30_000  # lines, after which importing SciPy for `decimals` pays
_LINK_TYPES = 32  # RTAB-Map numbers its kinds of link from 0, and has about ten
_WHOLE_DIGITS = 6  # printf's %g rounds an id of more digits than these


class Table(NamedTuple):
    """The m records of one layout."""

    lines: np.ndarray  # (m,)
    ids: np.ndarray  # (m, layout.ids)
    values: np.ndarray  # (m, layout.width), with zeros where a record ends early
    counts: np.ndarray  # (m,), the numbers that followed the ids
    decimals: np.ndarray  # (m, layout.pose), the places after the point; (m, 0) unless asked for


@dataclass
class Records:
    """Everything in a file."""

    tables: dict[Layout, Table] = field(default_factory=dict)
    fixed: dict[int, int] = field(default_factory=dict)  # an id's FIX line
    leftovers: Leftovers = field(default_factory=Leftovers)
    started: bool = False  # whether the titles at the top have ended


class _Texts(NamedTuple):
    """The records of one layout in a block of lines."""

    lines: list[int]
    ids: list[str]
    rests: list[str]


def read_records(
    path: str, progress: Callable[[float], None] | None = None, with_decimals: bool = False
) -> Records:
    records, count = Records(), 0
    pieces: dict[Layout, list[Table]] = {}
    for first, lines, ended in line_blocks(path, progress):
        for layout, texts in _sort(first, lines, ended, records).items():
            count, records.started = count + len(texts.lines), True
            if count > MAX_RECORDS:
                raise LineError(texts.lines[-1], f"over the limit of {MAX_RECORDS:,} records")
            table = _table(layout, texts, with_decimals)
            if not ended and layout in pieces:
                _check_last_line(layout, pieces[layout], table)
            pieces.setdefault(layout, []).append(table)
    for layout, tables in pieces.items():
        records.tables[layout] = Table(*map(np.concatenate, zip(*tables, strict=True)))
        _check_link_types(layout, records.tables[layout])
    return records


def _sort(first: int, lines: list[str], ended: bool, records: Records) -> dict[Layout, _Texts]:
    """The pose records of these lines. The others go into ``records``."""
    groups: dict[str, tuple[int, list[int], list[str], list[str]]] = {
        tag: (layout.ids, [], [], []) for tag, layout in LAYOUTS.items()
    }
    all_plain = is_plain("".join(lines))
    for number, line in enumerate(lines, first):
        words = line.split(None, 3)  # most lines are arcs, and are split only once
        usual = len(words) == 4 and words[0] in groups and words[1].isdigit()
        if not (usual and (all_plain or is_plain(line))):
            line = tidy(number, line)
            records.started = records.started or any(group[1] for group in groups.values())
            if not _is_pose_record(number, line.split(), ended, records):
                continue
            if "," in line and "." in line:
                check_thousands(number, line.split())
            words = line.split(None, 3)
        count, numbers, ids, rests = groups[words[0]]
        if count != 2:
            words = line.split(None, count + 1)
        if len(words) < count + 2:
            raise LineError(number, _wrong_count(LAYOUTS[words[0]], len(words) - 1))
        numbers.append(number)
        ids += words[1:-1]
        rests.append(words[-1])
    return {LAYOUTS[tag]: _Texts(*group[1:]) for tag, group in groups.items() if group[1]}


def _is_pose_record(number: int, words: list[str], ended: bool, records: Records) -> bool:
    if not words:
        return False
    if words[0] in LAYOUTS and not is_heading(words):
        return True
    if words[0].upper() == "FIX" and not is_heading(words):
        refuse_second_record(number, words)
        records.fixed |= {_id(number, word): number for word in words[1:]}
    else:
        records.leftovers.add(number, words, not records.started, ended)
    return False


def _check_last_line(layout: Layout, earlier: list[Table], last: Table) -> None:
    if last.counts[0] < layout.width <= min(table.counts.min() for table in earlier):
        raise LineError(
            last.lines[0],
            "the line seems cut off: it alone has no information matrix, and no line end. "
            "If it is whole, add the line end",
        )


def _check_link_types(layout: Layout, table: Table) -> None:
    """One more number is RTAB-Map's only if every arc has it. On a few, it is a number split."""
    longer = table.counts > layout.width
    if longer.any() and not longer.all():
        raise LineError(table.lines[longer][0], _wrong_count(layout, layout.ids + layout.width + 1))


def _wrong_count(layout: Layout, found: int) -> str:
    full, bare = layout.ids + layout.width, layout.ids + layout.pose
    alternative = f", or {bare} without an information matrix" if layout.order else ""
    counts = f"{layout.tag} takes {full} numbers{alternative}; found {found}"
    if found < full:
        return f"the line is cut off: {counts}"
    return (
        f"the line is too long: {counts}. A space in a number splits it, and so does a decimal "
        "comma where commas also part the fields"
    )


def _table(layout: Layout, texts: _Texts, with_decimals: bool) -> Table:
    values, counts = _values(layout, texts.lines, texts.rests)
    columns = layout.pose if with_decimals and layout.order else 0
    words = (word for text in texts.rests for word in text.split(None, columns)[:columns])
    places = np.fromiter(map(_places, words), float, len(values) * columns)
    ids = _ids(layout, texts.lines, texts.ids)
    return Table(np.array(texts.lines), ids, values, counts, places.reshape(len(values), columns))


def _places(word: str) -> float:
    mantissa, _, exponent = with_point(word).lower().partition("e")
    return len(mantissa.partition(".")[2]) - float(exponent or 0)


def _ids(layout: Layout, numbers: list[int], words: list[str]) -> np.ndarray:
    line = " ".join(words)
    if line.isascii() and line.replace(" ", "").isdigit() and max(map(len, words)) < 20:
        return np.loadtxt([line], np.uint64).reshape(-1, layout.ids)
    ids = (_id(numbers[k // layout.ids], word) for k, word in enumerate(words))
    return np.fromiter(ids, np.uint64, len(words)).reshape(-1, layout.ids)


def _id(number: int, word: str) -> int:
    if THOUSANDS.fullmatch(word):
        raise LineError(number, f"node id {word!r} is ambiguous: write it without the comma")
    text = with_point(word)
    spelled = re.fullmatch(r"\+?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]{1,3})?", text)
    if not spelled or (value := Decimal(text)) != value.to_integral_value():
        raise LineError(number, f"node id {word[:40]!r} is not an integer from 0 up")
    if value >= 2**64:
        raise LineError(number, f"node id {word[:40]} is over the limit of 2^64 - 1")
    abridged = _places(word) < 0 and value >= 10**_WHOLE_DIGITS
    if abridged or (any(spelled.groups()) and value >= 2**53):
        raise LineError(
            number,
            f"node id {word[:40]} is ambiguous: as a float it may have lost its last digits, "
            "and with them its difference from other ids. Export the ids as integers",
        )
    return int(value)


def _values(layout: Layout, numbers: list[int], texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The `Table`'s values and counts."""
    table = _uniform_values(layout, numbers[0], texts)
    if table is None:  # the lines differ in length, or one is wrong: take them one by one
        rows = [_row(layout, number, text) for number, text in zip(numbers, texts, strict=True)]
        filled = [(row + [0.0] * layout.width)[: layout.width] for row in rows]
        return np.array(filled), np.array(list(map(len, rows)), np.int8)
    count = table.shape[1]
    if count < layout.width:
        table = np.pad(table, ((0, 0), (0, layout.width - count)))
    return table[:, : layout.width], np.full(len(table), count, np.int8)


def _uniform_values(layout: Layout, first: int, texts: list[str]) -> np.ndarray | None:
    plain = [text if "," not in text or "." in text else text.replace(",", ".") for text in texts]
    table = decimals.read_table(plain, len(plain[0].split())) if first > _LARGE_FILE else None
    try:
        table = np.loadtxt(plain, comments=None, ndmin=2) if table is None else table
    except ValueError:
        return None
    whole = len(table) == len(texts) and np.isfinite(table).all()
    return table if whole and _is_complete(layout, table.shape[1], table[:, -1]) else None


def _is_complete(layout: Layout, count: int, last: np.ndarray | float) -> bool:
    if layout.order and count == layout.width + 1:
        return bool(np.isin(last, np.arange(_LINK_TYPES)).all())
    return count in (layout.pose, layout.width)


def _row(layout: Layout, number: int, text: str) -> list[float]:
    row = [read_number(number, word) for word in text.split()]
    if not _is_complete(layout, len(row), row[-1]):
        raise LineError(number, _wrong_count(layout, layout.ids + len(row)))
    return row
