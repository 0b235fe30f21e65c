"""A trajectory's times in seconds, from columns in any unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqjax.io.g2o_layouts import LineError
from dqjax.io.trajectory_names import Name, has
from dqjax.io.trajectory_table import Table
from dqjax.io.trajectory_units import NANOSECONDS, TICKS

# Seconds since 1970 are far below the first bound, and each finer unit is 1000 times the last.
_UNIX_MILLISECONDS, _UNIX_MICROSECONDS, _UNIX_NANOSECONDS = 1e11, 1e14, 1e17
_FASTEST = 1e5  # nanoseconds between rows: no log of poses runs at over 10 kHz
_SLOWEST = 1e6  # seconds between rows, which are 12 days
_LATEST = 1e10  # seconds since 1970, in the year 2286
_TIME = re.compile(r"t|ts|time|stamp|timestamps?")
_SECONDS, _FRACTION = re.compile(r"sec(ond)?s?"), re.compile(r"frac(tion)?|subsec(ond)?s?")
_TIMELIKE = re.compile(r"time(stamp)? (?!step).*|.*(time|stamp)")
_EPOCH = re.compile(r"unix|posix|utc|epoch|gps|tai|ros|sim|wall|float|double|u?int|\d+")
_NAME_THE_UNIT = (
    "A header such as time[s],x,y,z,qx,qy,qz,qw, with s, ms, us or ns, gives their unit"
)


class Clock(NamedTuple):
    """A column that may hold the times."""

    column: int
    ticks: float | None = None  # in a second, if the file says
    split: tuple[int, int, float] | None = None  # columns of seconds and of a fraction; its ticks
    named: bool = True  # as the time, so that text in it is a fault
    customary: bool = False  # the program that writes such files counts nanoseconds
    unknown: str = ""  # what the header gives for a unit, if that is none

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,) if self.split is None else self.split[:2]


def named_clocks(names: list[Name]) -> list[Clock]:
    """The columns of times, from the likeliest: when a pose was taken, before when it arrived."""
    stems, units = zip(*(name.measured(TICKS) for name in names), strict=True)
    ticks, ranks = [TICKS.get(unit) for unit in units], dict[int, int]()
    for k, (name, stem) in enumerate(zip(names, stems, strict=True)):
        if has(_TIME, stem[-1:]) or has(_SECONDS, name.words[-1:]):
            ranks[k] = 0 if "stamp" in " ".join(stem) else 1
        elif _TIMELIKE.fullmatch(" ".join(stem)) or (name.words == (units[k],) and name.text[1:]):
            ranks[k] = 2
    owners = [
        [x for x in stem if not has(_TIME, (x,)) and not has(_FRACTION, (x,))] for stem in stems
    ]

    def split(whole: int, part: int) -> tuple[int, int, float] | None:
        """The `Clock.split` of two columns, if their names allow one."""
        related = owners[whole] == owners[part] or (not owners[part] and part == whole + 1)
        fraction = has(_FRACTION, names[part].words[-1:])
        finer = (ticks[part] or 1) > 1 or fraction
        fits = related and finer and whole in ranks and whole != part and ticks[whole] in (None, 1)
        return (whole, part, ticks[part] or 1) if fits else None

    clocks = []
    for k in sorted(ranks, key=ranks.__getitem__):
        splits = (split(k, j) or split(j, k) for j in range(len(names)))
        bracket = names[k].bracket
        unknown = (
            "" if ticks[k] or has(_EPOCH, bracket) or has(_TIME, bracket) else " ".join(bracket)
        )
        clocks.append(
            Clock(k, ticks[k], next(filter(None, splits), None), ranks[k] < 2, unknown=unknown)
        )
    return clocks


def read_times(table: Table, clocks: Sequence[Clock], notes: list[str]) -> np.ndarray | None:
    """The seconds on the first of these clocks that runs, or None if there is none."""
    numeric = [clock for clock in clocks if not np.isnan(table.values[clock.column]).all()]
    if not numeric:
        if named := [clock for clock in clocks if clock.named]:
            line, fault = table.faults[named[0].column].args
            raise LineError(line, f"{fault}. Times must be numbers, such as seconds since 1970")
        return None
    clock = next((clock for clock in numeric if _runs(table, clock)), numeric[0])
    if clock is not numeric[0]:
        notes.append(
            f"the times in column {numeric[0].column + 1} do not advance, so took those in column "
            f"{clock.column + 1}"
        )
    times = _joined(table, clock)
    if times is None:
        times = _scaled(table, clock, notes)
    if (back := np.diff(times) <= 0).any():
        line = table.lines[1:][back][0]
        notes.append(f"{back.sum()} time(s) do not increase (first: line {line})")
    return times


def _runs(table: Table, clock: Clock) -> bool:
    """Whether the column goes forward, unlike a stamp that was never set or a duration."""
    times = table.peek(clock.columns)
    steps = np.diff(times, axis=0) if len(times) > 1 else times
    steps = np.where(steps[:, 0] == 0, np.nan_to_num(steps[:, -1]), steps[:, 0])
    return bool(np.sum(steps > 0) > 2 * np.sum(steps < 0))


def _joined(table: Table, clock: Clock) -> np.ndarray | None:
    """Whole seconds plus their fraction, or None if one column holds the whole time."""
    if clock.split is None or np.isnan(table.peek(clock.columns)).all(0).any():
        return None
    (seconds, part), ticks = table.take(clock.columns).T, clock.split[2]
    if not _whole(seconds):
        return None
    if not (wrong := (part < 0) | (part >= ticks)).any():
        return seconds + part / ticks
    if np.all(np.abs(part / ticks - seconds) <= 1):
        return part / ticks
    raise LineError(
        table.lines[wrong][0],
        f"the time is split over two columns, but {part[wrong][0]:.15g} in column "
        f"{clock.split[1] + 1} is no fraction of a second. Give the time in one column",
    )


def _scaled(table: Table, clock: Clock, notes: list[str]) -> np.ndarray:
    times, first = table.take([clock.column])[:, 0], table.first[clock.column]
    if clock.unknown:
        raise LineError(
            table.lines[0],
            f"the times are in {clock.unknown!r}, which is not read. {_NAME_THE_UNIT}",
        )
    # Python writes an exponent with every digit, as `write_trajectory` does under its header.
    complete = clock.ticks == 1 and first == repr(float(times[0]))
    rounded = "e" in first.lower() and times[0] > 1 and not complete
    if rounded and 2 * np.sum(np.diff(times) == 0) >= len(times):
        raise LineError(
            table.lines[0],
            f"the time {first} has lost its last digits, as in a spreadsheet, so most rows have "
            "the same one. Save the times with all their digits",
        )
    ticks, doubt = (clock.ticks, "") if clock.ticks else guess_ticks(times, first, clock.customary)
    notes += [f"took the times for {doubt}. {_NAME_THE_UNIT}"] * bool(doubt)
    return times / ticks


def guess_ticks(times: np.ndarray, first: str, customary: bool = False) -> tuple[float, str]:
    """The ticks in a second of times without a unit, and the grounds if there is a doubt.

    ``first`` is the first time as it is written.
    """
    size, steps = np.sort(times)[len(times) // 2], np.abs(np.diff(times))
    step = np.median(steps[steps > 0]) if steps.any() else np.nan
    if size > _UNIX_NANOSECONDS or (customary and _whole(times) and not step <= _FASTEST):
        return NANOSECONDS, ""
    if size > _UNIX_MICROSECONDS:
        return 1e6, "microseconds since 1970, by their size"
    sparse = _whole(times) and (
        step >= _SLOWEST if steps.any() else _LATEST < size < _UNIX_MILLISECONDS
    )
    if sparse and not re.search(r"[.,]0*$", first):
        return NANOSECONDS, "nanoseconds, as in a simulation, by their size"
    if size > _UNIX_MILLISECONDS:
        return 1e3, "milliseconds since 1970, by their size"
    if sparse:
        return 1.0, "seconds, although they are as large as nanoseconds"
    return 1.0, "seconds, as they are too close for nanoseconds" * (customary and _whole(times))


def _whole(times: np.ndarray) -> bool:
    return bool(np.all(times == np.round(times)))
