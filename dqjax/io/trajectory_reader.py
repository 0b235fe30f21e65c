"""Trajectories from TUM, KITTI, EuRoC and VINS files, and from other rows of time and pose."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import numpy_arcs
from dqjax.io.g2o_layouts import LineError
from dqjax.io.poses import FAR, on_device_as
from dqjax.io.text import MAX_LINE, MAX_RECORDS, line_blocks
from dqjax.io.trajectory_head import Head, check_later_header, could_hold_a_pose, read_head
from dqjax.io.trajectory_header import doubtful_title
from dqjax.io.trajectory_layouts import check_convention, choose, read_poses
from dqjax.io.trajectory_table import Rows, is_comment, is_value, leaves_a_quote_open
from dqjax.io.trajectory_times import read_times

_BLUR, _NEAR = 1e-4, 100.0  # the share of the extent that rounding may be, away from the origin

_Blocks = Iterator[tuple[int, list[str]]]  # the number of a line, and the lines from there


class Log(NamedTuple):
    """A trajectory in NumPy's float64."""

    times: np.ndarray | None
    poses: numpy_arcs.Poses


def read_trajectory(path: str | os.PathLike[str]) -> tuple[np.ndarray | None, DualQuaternion]:
    """The times and poses in a TUM, KITTI, EuRoC or VINS file, in rows of matrices, or in a log.

    A header may put the columns in any order and add others. Without one, the numbers must fit one
    of those formats. A damaged or ambiguous file raises a ValueError that names its line.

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
    return read_log_and_unit(path, dtype, progress)[0]


def read_log_and_unit(
    path: str, dtype: np.dtype, progress: Callable[[float], None] | None = None
) -> tuple[Log, str | None]:
    """The log, and its unit of length as the file spells it, if it gives one."""
    blocks, notes = (block[:2] for block in line_blocks(path, progress)), list[str]()
    try:
        if (found := read_head(blocks)) is None:
            raise ValueError(f"{path}: no poses: it is empty, or all text and comments")
        head, rest = found
        log = _read(head, chain([rest], blocks), dtype, notes)
    except LineError as error:
        raise ValueError("{}, line {}: {}".format(path, *error.args)) from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)
    return log, head.unit


def _read(head: Head, blocks: _Blocks, dtype: np.dtype, notes: list[str]) -> Log:
    rows = Rows(head.shape, head.columns, head.first)
    remarks = [x.line for x in head.titles if is_comment(x.text) and _may_be_a_row(x.text, head)]
    later: dict[str, int] = {}  # the first line of each text among the rows
    for numbers, lines in _records(blocks, head.shape.separator):
        rows.add(numbers, lines)
        if rows.count > MAX_RECORDS:
            raise LineError(rows.last_line, f"over the limit of {MAX_RECORDS:,} records")
        for number, text in rows.texts:
            remarks += [number] * _may_be_a_row(text, head)
            later.setdefault(text, number)
        rows.texts.clear()
    table = rows.table().stacked(head.lines_per_pose)
    layout = choose(table, head.layouts)
    for text, number in later.items():
        check_later_header(number, text, head, layout)
    if not head.has_header and not layout.is_matrix:
        check_convention(table, layout, head.delimited, head.titles)
        notes += doubtful_title(head.titles, head.shape.width)
    poses = read_poses(table, layout)
    _check_reach(table.lines, poses.translation, dtype, notes)
    times = read_times(table, layout.clocks, notes)
    if times is None and sum(map(bool, head.first)) > len(layout.pose):
        notes.append("the header names no column time or timestamp, so the poses have no times")
    if remarks:
        notes.append(
            f"took {len(remarks)} line(s) among the rows for text (first: line {remarks[0]})"
        )
    return Log(times, poses)


def _may_be_a_row(text: str, head: Head) -> bool:
    """Whether a line that was passed over is no plain comment. A label too can start with #."""
    if is_comment(text):
        return not is_value(head.first[0]) and could_hold_a_pose(text)
    return re.search(r"\w", text) is not None


def _records(blocks: _Blocks, separator: str | None) -> Iterator[tuple[list[int], list[str]]]:
    """Runs of lines with their numbers. A line goes on for as long as a field's quotes are open."""
    start, record = 0, ""
    for first, lines in blocks:
        numbers = list(range(first, first + len(lines)))
        if separator and (record or any('"' in line for line in lines)):
            joined = {}
            for number, line in zip(numbers, lines, strict=True):
                start, record = (start, f"{record} {line}") if record else (number, line)
                still_open = start < number and '"' not in line
                if not still_open and (
                    is_comment(record) or not leaves_a_quote_open(record, separator)
                ):
                    joined[start], record = record, ""
                elif len(record) > MAX_LINE:
                    raise LineError(start, "a quotation mark is never closed")
            numbers, lines = list(joined), list(joined.values())
        if lines:
            yield numbers, lines
    if record:
        raise LineError(start, "a quotation mark is never closed")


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
