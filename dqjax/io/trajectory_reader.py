"""Trajectories from TUM, KITTI and EuRoC files, and from other rows of time and pose."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import numpy_arcs
from dqjax.io.g2o_layouts import LineError
from dqjax.io.g2o_lines import check_thousands, is_number, read_number, tidy
from dqjax.io.poses import FAR, OFF_UNIT, nearest_quaternions, on_device_as
from dqjax.io.text import MAX_RECORDS, line_blocks
from dqjax.io.trajectory_columns import NANOSECONDS, Columns, find_columns

_TITLES = 100  # the lines above the first row that may be its header
_LEAST_ROW = 3  # numbers, in what is taken for a row and not for text
_OFF_ROTATION = 0.03  # in an entry of a matrix: more than printing two decimals explains
_BLUR, _NEAR = 1e-4, 100.0  # the share of the extent that rounding may be, away from the origin
# Seconds since 1970 are far below the first bound, and each finer unit is 1000 times the last.
_UNIX_TICKS = ((1e17, NANOSECONDS, None), (1e14, 1e6, "microseconds"), (1e11, 1e3, "milliseconds"))
# These would pass for comments, and take their rows with them.
_FAILED_CELL = re.compile(r'(?:^|[,;\t])"?(#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!))')
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)


class Log(NamedTuple):
    """A trajectory in NumPy's float64."""

    times: np.ndarray | None
    poses: numpy_arcs.Poses


def read_trajectory(path: str | os.PathLike[str]) -> tuple[np.ndarray | None, DualQuaternion]:
    """The times and poses in a TUM, KITTI or EuRoC file, or in rows of time x y z qx qy qz qw.

    The contents tell the format. A header that names the columns may put them in any order and add
    others. A damaged or ambiguous file raises a ValueError that names its line.

    Args:
        path: a text file, plain or gzip.

    Returns:
        The times (n,) in seconds, or None if the file has none. They are a NumPy array of float64,
        because JAX's float32 would round a Unix time to two minutes. Then the unit poses (n,), in
        the file's order and unit of length, at JAX's precision.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "hand.tum")
    ...     _ = path.write_text("1700000000.25 2 4 6 0 0 0 1")
    ...     times, poses = read_trajectory(path)
    >>> times.tolist(), poses[0]
    ([1700000000.25], DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε))
    """
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    times, (q, t) = read_log(os.fspath(path), dtype)
    return times, on_device_as(np.hstack([q, numpy_arcs.dual_part(q, t)]), dtype)


def read_log(path: str, dtype: np.dtype, progress: Callable[[float], None] | None = None) -> Log:
    """`read_trajectory` in NumPy, checked for use at the precision ``dtype``."""
    rows, notes = _Rows(), list[str]()
    try:
        for first, lines, _ in line_blocks(path, progress):
            rows.add(first, lines)
        if rows.columns is None:
            raise ValueError(f"{path}: no poses: it is empty, or all text and comments")
        numbers, table = np.concatenate(rows.numbers), np.concatenate(rows.tables)
        poses = _poses(numbers, table[:, : len(rows.columns.pose)])
        _check_reach(numbers, poses.translation, dtype, notes)
        times = None if rows.columns.time is None else _seconds(rows, numbers, table[:, -1], notes)
    except LineError as error:
        raise ValueError("{}, line {}: {}".format(path, *error.args)) from None
    if times is None and rows.columns.width > len(rows.columns.pose):
        notes.append("the header names no column time or timestamp, so the poses have no times")
    if skipped := rows.remarks:
        notes.append(
            f"took {len(skipped)} line(s) among the rows for text (first: line {skipped[0]})"
        )
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return Log(times, poses)


@dataclass
class _Rows:
    """What has been read so far: tables of the `Columns.used`, and the numbers of their lines."""

    columns: Columns | None = None
    above: list[tuple[int, str]] = field(default_factory=list)
    first_row: list[str] = field(default_factory=list)
    numbers: list[np.ndarray] = field(default_factory=list)
    tables: list[np.ndarray] = field(default_factory=list)
    remarks: list[int] = field(default_factory=list)
    count: int = 0

    def add(self, first: int, lines: list[str]) -> None:
        skipped = 0
        while self.columns is None and skipped < len(lines):
            skipped += self._is_title(first + skipped, lines[skipped])
        first, lines = first + skipped, lines[skipped:]
        if self.columns is None or not lines:
            return
        numbers, table = np.arange(first, first + len(lines)), _uniform(lines, self.columns)
        if table is None:
            rows = {k: self._row(k, line, self.columns) for k, line in enumerate(lines, first)}
            numbers = np.array([k for k, row in rows.items() if row], int)
            table = np.reshape([row for row in rows.values() if row], (-1, len(self.columns.used)))
        self.count += len(table)
        if self.count > MAX_RECORDS:
            raise LineError(numbers[-1], f"over the limit of {MAX_RECORDS:,} records")
        self.numbers.append(numbers)
        self.tables.append(table)

    def _is_title(self, number: int, line: str) -> bool:
        """Whether the line stands above the rows. If it is the first row, it sets the columns."""
        words = _tidy(number, line).split()
        column_numbers = len(words) > 1 and words == list(map(str, range(len(words))))
        if _is_text(words) or 2 * sum(map(_is_value, words)) < len(words) or column_numbers:
            self.above = [*self.above[-_TITLES:], (number, line)]
            return True
        self.columns, self.first_row = find_columns(self.above, number, words, "," in line), words
        return False

    def _row(self, number: int, line: str, columns: Columns) -> list[float]:
        """The numbers that are used, or none for a line without a pose."""
        line = _tidy(number, line)
        if _is_text(words := line.split()):
            self.remarks += [number] * bool(words)
            return []
        if len(words) != columns.width:
            fault = "cut off" if len(words) < columns.width else "too long"
            raise LineError(
                number,
                f"the line is {fault}: it has {len(words)} fields, the first row {columns.width}",
            )
        used = [words[k] for k in columns.used]
        if "," in line and "." in line:
            check_thousands(number, used)
        return [read_number(number, word) for word in used]


def _tidy(number: int, line: str) -> str:
    if found := _FAILED_CELL.search(line):
        raise LineError(number, f"{found[1]!r} is a spreadsheet's error, where a number should be")
    return tidy(number, line)


def _is_value(word: str) -> bool:
    return is_number(word) or _NOT_FINITE.fullmatch(word) is not None


def _is_text(words: list[str]) -> bool:
    return not words or (not _is_value(words[0]) and sum(map(_is_value, words)) < _LEAST_ROW)


def _uniform(lines: list[str], columns: Columns) -> np.ndarray | None:
    """The fast way, for lines that are all rows of finite numbers between spaces or commas."""
    if not lines[0].strip():
        return None
    try:
        table = np.loadtxt(
            lines, delimiter="," if "," in lines[0] else None, comments=None, ndmin=2
        )
    except ValueError:
        return None
    whole = table.shape == (len(lines), columns.width) and np.isfinite(table).all()
    return table[:, columns.used] if whole else None


def _poses(numbers: np.ndarray, table: np.ndarray) -> numpy_arcs.Poses:
    with np.errstate(all="ignore"):
        if table.shape[1] == 12:
            R, t = table.reshape(-1, 3, 4)[..., :3], table[:, 3::4]
            q = nearest_quaternions(R)
            if (
                wrong := ~(np.abs(numpy_arcs.rotation_matrices(q) - R) <= _OFF_ROTATION).all((1, 2))
            ).any():
                raise LineError(
                    numbers[wrong][0],
                    "12 numbers are a pose matrix, as in KITTI, but these hold no rotation",
                )
            return numpy_arcs.Poses(q, t)
        length = np.linalg.norm(table[:, 3:], axis=1)
    if (wrong := np.abs(length - 1) > OFF_UNIT).any():
        raise LineError(
            numbers[wrong][0],
            f"the quaternion has length {length[wrong][0]:.3g}, not 1. Without a header, the "
            "columns must be time x y z qx qy qz qw",
        )
    return numpy_arcs.Poses(table[:, [6, 3, 4, 5]] / length[:, None], table[:, :3])


def _check_reach(numbers: np.ndarray, t: np.ndarray, dtype: np.dtype, notes: list[str]) -> None:
    reach = np.abs(t).max(axis=1)
    if (large := reach > float(np.finfo(dtype).max)).any():
        raise LineError(
            numbers[large][0], f"a number is too large for {dtype}; turn on jax_enable_x64"
        )
    if dtype == np.float32:
        farthest, step = reach.max(), float(np.spacing(np.float32(reach.max())))
        if farthest > FAR or (farthest > _NEAR and step > _BLUR * np.ptp(t, axis=0).max() > 0):
            notes.append(
                f"float32 holds positions near {farthest:.3g} only to about {step:.1g}; turn on "
                "jax_enable_x64 to keep their digits"
            )


def _seconds(rows: _Rows, numbers: np.ndarray, times: np.ndarray, notes: list[str]) -> np.ndarray:
    assert rows.columns is not None and rows.columns.time is not None
    ticks = rows.columns.ticks
    for bound, guess, name in _UNIX_TICKS:
        if ticks is None and times[0] > bound:
            ticks = guess
            notes += [f"took the times for {name} since 1970, by their size"] * bool(name)
    steps, first = np.diff(times), rows.first_row[rows.columns.time]
    if "e" in first.lower() and 2 * np.sum(steps == 0) > len(steps):
        raise LineError(
            numbers[0],
            f"the time {first} has lost its last digits, as in a spreadsheet, so most rows have "
            "the same one. Save the times with all their digits",
        )
    if (back := steps <= 0).any():
        notes.append(f"{back.sum()} time(s) do not increase (first: line {numbers[1:][back][0]})")
    return times / (ticks or 1)
