"""What the header of a trajectory says about its columns, or why it cannot be understood."""

import re
from functools import reduce
from typing import NamedTuple

from dqjax.io.g2o_layouts import LineError
from dqjax.io.trajectory_layouts import COLMAP, MATRICES, Layout
from dqjax.io.trajectory_names import LEAST_POSE, PLACEHOLDER, Header, Name, vectors
from dqjax.io.trajectory_pose_names import named_layouts, names_a_position
from dqjax.io.trajectory_table import count_values, filled
from dqjax.io.trajectory_times import Clock, named_clocks
from dqjax.io.trajectory_units import METRES, TICKS

_TYPE = re.compile(r"(float|double|real|u?int|integer|long|str|string|object) ?\d*")
_PROSE = {"a", "an", "and", "at", "by", "for", "from", "in", "is", "of", "on", "the", "to", "with"}


class Described(NamedTuple):
    """The layouts that a header allows, and its unit of length."""

    layouts: list[Layout]
    unit: str | None  # as spelled, and perhaps not among `METRES`


def find_header(above: list[Header], width: int) -> Header | None:
    """The header among the lines above rows of this many fields, if none `names_a_pose`."""
    for header in reversed(above):
        if _names_each_column(header, width):
            return reduce(Header.over, (x for x in above if x.line > header.line), header)
    if width in MATRICES or width == MATRICES[0] + 1:  # a matrix proves itself by its numbers
        return None
    return next((x for x in reversed(above) if names_a_position(x) or _lists_columns(x)), None)


def _lists_columns(header: Header) -> bool:
    """Whether the line has two marks of a header: separators, a leading time, and x y z."""
    marks = header.separator != " ", named_clocks(header.names[:1]), vectors(header.names)
    return (
        len(header.names) >= LEAST_POSE and sum(map(bool, marks)) >= 2 and not _has_values(header)
    )


def _has_values(header: Header) -> bool:
    """Whether the line is a row that is commented out, or a list of settings."""
    ends = [re.split("[ =]", name.text)[-1] for name in header.names if name.text]
    return 2 * count_values(ends) > len(ends)


def _names_each_column(header: Header, width: int) -> bool:
    """Whether the line has a field for each column, and is no sentence or row of fillers."""
    names = [name for name in header.names if name.text]
    spelled = [" ".join(name.words) for name in names]
    if (
        width not in (len(names), len(header.names))
        or 2 * len(names) < width
        or _has_values(header)
        or all(map(PLACEHOLDER.fullmatch, spelled))
        or all(map(_TYPE.fullmatch, spelled))
        or header.units
    ):
        return False
    if header.separator != " " or vectors(names) or named_clocks(names[:1]):
        return True
    symbols = (re.fullmatch(r"[^\W\d]\d*|[^\W\d]\w*[_.]\w+|[a-zA-Z]+\d+", x.text) for x in names)
    return 2 * sum(map(bool, symbols)) > width


def doubtful_title(titles: list[Header], width: int) -> list[str]:
    """A warning if the last title has a word for each column, and none that marks a sentence."""
    return [
        f"took line {title.line} for a title. If it names the columns, use the names time x y z qx "
        "qy qz qw, in the order that the file has them"
        for title in titles[-1:]
        if len(title.names) == width
        and all(x.text.isalpha() and x.text.lower() not in _PROSE for x in title.names)
    ]


def aligned(header: Header, number: int, width: int) -> Header:
    """The header with one name for each field, less the words around them, such as "Format"."""
    names = [name for name in header.names if name.text]
    if len(names) < width:  # some columns have no name
        names = header.names[: max(k + 1 for k, x in enumerate(header.names) if x.text)]
        names = names[max(len(names) - width, 0) :]
    first = 0
    if len(names) != width:
        used = [k for x in describe(header._replace(names=names)).layouts for k in x.columns]
        first = min(*used, len(names) - width)
        if first < 0 or max(used) >= first + width:
            raise miscount(header, number, width)
    return header._replace(names=names[first : first + width])


def miscount(header: Header, number: int, width: int) -> LineError:
    count = filled([name.text for name in header.names])
    return LineError(
        number, f"found {width} fields, but the header on line {header.line} names {count}"
    )


def describe(header: Header) -> Described:
    """What a header with one name for each column says, or a `LineError`."""
    line, names = header.line, header.names
    if {("image", "id"), ("camera", "id"), ("name",)} <= {name.words for name in names}:
        raise LineError(line, COLMAP)
    clocks = named_clocks(names)
    layouts = named_layouts(header, {k for clock in clocks for k in clock.columns})
    described = []
    for layout in layouts:
        own = [clock for clock in clocks if clock.column not in layout.pose]
        if not own and len(names) == len(layout.pose) + 1 and 0 not in layout.pose:
            # A first column of another name, beside the pose alone, is still the time.
            own = [Clock(0, TICKS.get(names[0].measured(TICKS)[1]), named=False)]
        if _counts_nanoseconds(names, layout):
            own = [clock._replace(customary=True) for clock in own]
        described.append(layout._replace(clocks=tuple(own)))
    return Described(described, _length_unit(line, [names[k] for k in layouts[0].position]))


def _counts_nanoseconds(names: list[Name], layout: Layout) -> bool:
    """Whether the names are those of EuRoC or of ``rostopic echo -p``."""
    words = names[layout.pose[0]].words
    return words[:3] == ("p", "rs", "r") or words[:1] == ("field",)


def _length_unit(line: int, names: list[Name]) -> str | None:
    units: dict[float | None, str] = {}
    for name in names:
        if unit := name.measured(METRES)[1]:
            units[METRES[unit]] = unit
        elif set(name.bracket) - set("xyz"):
            units[None] = " ".join(name.bracket)
    if len(known := [unit for size, unit in units.items() if size]) > 1:
        raise LineError(
            line, f"the axes of the position are in {' and '.join(known)}. Convert them to one unit"
        )
    return next(iter(known or units.values()), None)
