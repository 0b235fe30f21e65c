"""The top of a trajectory file: its titles, its header and its first row."""

import math
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from dqjax.io.g2o_layouts import LineError
from dqjax.io.g2o_lines import read_number
from dqjax.io.poses import OFF_UNIT
from dqjax.io.trajectory_header import aligned, describe, find_header, miscount
from dqjax.io.trajectory_layouts import Layout, matrix_layouts, usual_layouts
from dqjax.io.trajectory_names import Header, split_header, vectors
from dqjax.io.trajectory_pose_names import names_a_pose
from dqjax.io.trajectory_table import (
    LEAST_ROW,
    Shape,
    count_values,
    filled,
    is_comment,
    is_text,
    leaves_a_quote_open,
    splits,
    words_of,
)
from dqjax.io.trajectory_units import METRES, remarked_unit

_TITLES = 100  # the lines above the first row that are kept, beside a header that names a pose
_POSE = 7  # the fewest numbers that hold one
_SIDE = 4  # of a matrix that is printed on as many lines
_DELIMITED = re.compile(r"[;|]|,(?!\d+([eE][-+]?\d+)?(\s|$))|\.\d*,")  # not by a decimal comma


class Head(NamedTuple):
    """What the top of a file tells about its rows."""

    shape: Shape
    first: list[str]  # the fields of the first row
    layouts: list[Layout]
    unit: str | None
    has_header: bool
    titles: list[Header]
    delimited: bool  # by a mark, and not by white space

    @property
    def lines_per_pose(self) -> int:
        return _SIDE if self.shape.width == _SIDE else 1

    @property
    def columns(self) -> list[int]:
        """Those that some layout uses. Without a header, all of them bear on the choice."""
        if not self.has_header:
            return list(range(self.shape.width))
        return sorted({k for layout in self.layouts for k in layout.columns})


def read_head(blocks: Iterator[tuple[int, list[str]]]) -> tuple[Head, tuple[int, list[str]]] | None:
    """The head and the rest of its block, from the first row on; or None if there is no row."""
    titles, header = deque[Header](maxlen=_TITLES), None
    for first, lines in blocks:
        for k, line in enumerate(lines):
            number = first + k
            if header and not is_comment(line) and (row := _under(header, number, lines, k)):
                return _head(*row, header, number, line, list(titles)), (number, lines[k:])
            if words := _row_of_words(number, line, header):
                found = header or find_header(list(titles), len(words))
                found = found and aligned(found, number, len(words))
                head = _head(Shape(len(words)), words, found, number, line, list(titles))
                return head, (number, lines[k:])
            if re.search(r"\w", line):
                titles.append(title := split_header(number, line))
                rival = header and len(title.names) == len(header.names) and vectors(title.names)
                header = title if rival or names_a_pose(title) else header and header.over(title)
    return None


def _head(
    shape: Shape,
    row: list[str],
    header: Header | None,
    number: int,
    line: str,
    titles: list[Header],
) -> Head:
    if header:
        layouts, unit = describe(header._replace(names=header.names[: shape.width]))
    elif _starts_a_matrix(number, row):
        layouts, unit = matrix_layouts(range(_SIDE**2)), None
    else:
        layouts, unit = usual_layouts(number, row), None
    unit = unit or remarked_unit([title.text for title in titles])
    delimited = _DELIMITED.search(line.partition("#")[0].rstrip("; ")) is not None
    return Head(shape, row, layouts, unit, header is not None, titles, delimited)


def _starts_a_matrix(number: int, row: list[str]) -> bool:
    """Whether the row is the first of four lines that hold a pose's matrix."""
    if len(row) != _SIDE:
        return False
    return abs(math.hypot(*(read_number(number, word) for word in row[:3])) - 1) <= OFF_UNIT


def _under(header: Header, number: int, lines: list[str], k: int) -> tuple[Shape, list[str]] | None:
    """The shape and the fields of line k, if it is a row with a field for each name."""
    width = filled([name.text for name in header.names])
    for separator in dict.fromkeys([header.separator, *",;\t| "]):
        line, end = lines[k], k + 1
        while end < min(len(lines), k + _TITLES) and leaves_a_quote_open(line, separator):
            line, end = f"{line} {lines[end]}", end + 1
        least = LEAST_ROW if separator == header.separator else _POSE
        for fields in splits(number, line, separator):
            fits = len(fields) >= width and filled(fields) <= len(header.names)
            if fits and count_values(fields) >= least and not _numbers_the_columns(fields):
                names = header.names[: max(width, filled(fields))]
                pose = describe(header._replace(names=names)).layouts[0].pose
                # Words before the names, as in "Format: time x y z", put the pose too far on.
                shifted = max(pose) >= filled(fields) and count_values(fields) >= len(pose)
                if not shifted and count_values([fields[k] for k in pose]) >= least:
                    return Shape(len(names), separator), fields
    return None


def _row_of_words(number: int, line: str, header: Header | None) -> list[str]:
    """The fields of a row of numbers, or none for a title."""
    try:
        words = words_of(number, line)
    except LineError:  # an empty field is no fault under a header, but another count of them is
        count = len(next(splits(number, line, header.separator))) if header else 0
        if header and _POSE < count != len(header.names):
            raise miscount(header, number, count) from None
        raise
    if _numbers_the_columns(words):
        return []
    if header and words and could_hold_a_pose(line):
        return words
    return [] if is_text(words) or 2 * count_values(words) < len(words) else words


def could_hold_a_pose(line: str) -> bool:
    return count_values(re.split(r'[\s,;|"]+', line)) >= _POSE


def _numbers_the_columns(words: list[str]) -> bool:
    words = [word for word in words if word]
    return len(words) > 1 and words == list(map(str, range(len(words))))


def check_later_header(number: int, text: str, head: Head, layout: Layout) -> None:
    """Refuse a header among the rows that describes other columns, as where files were joined."""
    later = split_header(number, text)
    if not names_a_pose(later):
        return
    if not head.shape.separator:
        later = aligned(later, number, head.shape.width)
    layouts, unit = describe(later._replace(names=later.names[: head.shape.width]))

    def clocks(layout: Layout) -> list[tuple[tuple[int, ...], float]]:
        return [(clock.columns, clock.ticks or 1) for clock in layout.clocks]

    alike = any(x.pose == layout.pose and clocks(x) == clocks(layout) for x in layouts)
    if not alike or (unit and METRES.get(unit) != METRES.get(head.unit or "m")):
        raise LineError(
            number,
            "this header gives other columns or units than the rows above it have. Split the file "
            "here, or move the header above the rows that it describes",
        )
