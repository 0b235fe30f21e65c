"""Which column of a trajectory holds what: by its header, or else by the number of columns."""

import re
from typing import NamedTuple

from dqjax.io.g2o_layouts import LineError

_TUM, _KITTI, _EUROC = 8, 12, 17  # columns
NANOSECONDS = 1e9
_UNIX_NANOSECONDS = 1e17  # the year 1973
_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_TICKS = {"s": 1.0, "sec": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": NANOSECONDS}

_BRACKETS = re.compile(r"\s*[\[(]([^\])]*)[\])]")
_TIME = re.compile(r"(.*_)?(t|ts|time|stamp|time_?stamps?|secs?|seconds)(_(s|sec|[mun]s))?")
_ROTATION = re.compile(r"(?:.*_)?(?:q|q_\w+|quat\w*|ori\w*|rot\w*)_?([wxyz])")
_POSITION = re.compile(r"(?:|[pt]|p_\w+|(?:.*_)?(?:pos|trans)\w*)_?([xyz])(?:_[mc]?m)?")


class Columns(NamedTuple):
    """The layout of every row of one file."""

    width: int
    pose: list[int]  # of x y z qx qy qz qw, or of the 12 entries of a matrix
    time: int | None
    ticks: float | None = None  # in a second, if the file says

    @property
    def used(self) -> list[int]:
        return self.pose if self.time is None else [*self.pose, self.time]


def find_columns(
    above: list[tuple[int, str]], number: int, row: list[str], commas: bool
) -> Columns:
    """The layout of a file, given its first row and the numbered lines of text above that."""
    width = len(row)
    for line, text in reversed(above):
        names = _names(text)
        if {"x", "y", "z"} <= {_role(name) for name in names}:
            if columns := _named(line, names, number, width):
                return columns
            break
    if width == _KITTI:
        return Columns(width, list(range(width)), None)
    if width == _EUROC:
        return Columns(width, [1, 2, 3, 5, 6, 7, 4], 0, NANOSECONDS)
    if width != _TUM:
        raise LineError(
            number,
            f"found {width} fields. A row has 8 (TUM: time x y z qx qy qz qw), 12 (KITTI) or 17 "
            "(EuRoC), unless a header above it gives the columns those names",
        )
    if commas and row[0].isdecimal() and float(row[0]) > _UNIX_NANOSECONDS:
        raise LineError(
            number,
            "the order of the quaternion is ambiguous: the time is in nanoseconds, as in EuRoC, "
            "which puts w first, but other files put it last. Add a header such as "
            "time,x,y,z,qw,qx,qy,qz",
        )
    return Columns(width, list(range(1, width)), 0)


def _names(text: str) -> list[str]:
    """The fields of a header, each in the form lower_case_words[unit]."""
    text = re.sub("[\"'#%\0\ufeff]", "", text.lower()).strip().lstrip("/ ")
    text = _BRACKETS.sub(lambda found: "[" + re.sub(r"\W", "", found[1]) + "]", text)
    fields = re.split("[,;|\t]", text)
    fields = fields if len(fields) >= len(_POSE) else re.split(r"[\s,;|]+", text)
    return [re.sub(r"[\s.]+", "_", name.rpartition(": ")[2].strip()) for name in fields]


def _role(name: str) -> str | None:
    name = name.partition("[")[0]
    if found := _ROTATION.fullmatch(name):
        return f"q{found[1]}"
    if found := _POSITION.fullmatch(name):
        return found[1]
    return "time" if _TIME.fullmatch(name) else "qw" if name == "w" else None


def _named(line: int, names: list[str], number: int, width: int) -> Columns | None:
    """The layout that a header gives, or None for KITTI's, which has no quaternion."""
    while names and not names[-1]:
        names = names[:-1]
    while len(names) > width and _role(names[0]) is None:  # as in "Format: time x y z ..."
        names = names[1:]
    roles = [_role(name) for name in names]
    for axis in "xyz":  # in "x y z w x y z", the second three are the quaternion's
        if roles.count(axis) == 2 and f"q{axis}" not in roles:
            roles[roles.index(axis, roles.index(axis) + 1)] = f"q{axis}"
    if width == _KITTI and "qw" not in roles:
        return None
    if unclear := [role for role in _POSE if roles.count(role) != 1]:
        raise LineError(
            line,
            f"the header does not name exactly one column {unclear[0]}. Name the columns of the "
            "pose x y z qx qy qz qw, in the order that the file has them",
        )
    if len(names) < width or any(roles[width:]):
        raise LineError(
            number, f"found {width} fields, but the header on line {line} names {len(names)}"
        )
    pose = [roles.index(role) for role in _POSE]
    times = [k for k, role in enumerate(roles) if role == "time"]
    if not times:  # a first column of another name, beside the pose alone, is still the time
        return Columns(width, pose, 0 if width == _TUM and 0 not in pose else None)
    time = next((k for k in times if "stamp" in names[k]), times[0])  # taken, not received
    ticks = _TICKS.get(re.findall(r"[^\W_]+", names[time])[-1])
    euroc = names[pose[0]].startswith("p_rs_r")
    return Columns(width, pose, time, ticks or (NANOSECONDS if euroc else None))
