"""The layouts that rows of a trajectory may have, and the choice among them by their numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.io.g2o_layouts import LineError
from dqjax.io.poses import OFF_UNIT, quaternions_of
from dqjax.io.trajectory_names import Header
from dqjax.io.trajectory_table import Table, is_value
from dqjax.io.trajectory_times import Clock, guess_ticks
from dqjax.io.trajectory_units import NANOSECONDS

TUM, _VINS, _EUROC, _COLMAP = 8, 11, 17, 10  # fields in a row
MATRICES = 12, 16
_OFF_ROTATION = 0.03  # in an entry of a matrix: more than printing two decimals explains
_SINGLE = 1e-6  # what float32's rounding leaves of a 0 or a 1
_CLEARLY = 10  # a quaternion fits better than another if it has a digit more of its length right

COLMAP = (
    "this is COLMAP's images.txt, which is not read: it holds the world in each camera, in no "
    "order of time. Save its poses as rows of time x y z qx qy qz qw"
)
THREE_ANGLES = (
    "three angles are ambiguous: they may be a rotation vector or Euler angles in any order, in "
    "degrees or radians. Convert them as the robot's manual defines them, with SciPy's "
    "Rotation.from_rotvec or Rotation.from_euler and then as_quat, and save x y z qx qy qz qw "
    "under that header"
)
_ADD_A_HEADER = "Add a header that names every column, such as time,x,y,z,qw,qx,qy,qz"
_W_FIRST = re.compile(r"\b(q?w\W*q?x\W*q?y\W*q?z|(q?w|scalar|real)\W(part )?first)\b", re.I)
_W_LAST = re.compile(r"\b(q?x\W*q?y\W*q?z\W*q?w|(q?w|scalar|real)\W(part )?last)\b", re.I)


class Layout(NamedTuple):
    """Where every row of a file has its pose and its time."""

    pose: tuple[int, ...]  # the columns of x y z qx qy qz qw, or of a matrix row by row
    name: str
    clocks: tuple[Clock, ...] = ()
    stated: bool = False  # by a header, so that it wins a tie

    @property
    def is_matrix(self) -> bool:
        return len(self.pose) in MATRICES

    @property
    def position(self) -> tuple[int, ...]:
        return self.pose[3:12:4] if self.is_matrix else self.pose[:3]

    @property
    def columns(self) -> list[int]:
        return [*self.pose, *(k for clock in self.clocks for k in clock.columns)]


def matrix_layouts(columns: Sequence[int], *clocks: Clock) -> list[Layout]:
    """The orders of a matrix in 12 or 16 columns. Its last row 0 0 0 1 tells those of 16 apart."""
    if len(columns) == MATRICES[0]:
        return [Layout(tuple(columns), "the top three rows of a matrix", clocks)]
    transposed = tuple(k for row in range(4) for k in columns[row::4])
    return [
        Layout(tuple(columns), "a 4 × 4 matrix row by row", clocks),
        Layout(transposed, "a 4 × 4 matrix column by column", clocks),
    ]


def usual_layouts(number: int, row: list[str]) -> list[Layout]:
    """The layouts that programs write with as many fields as this row, and no header."""
    width, layouts = len(row), []
    if width in MATRICES:
        layouts += matrix_layouts(range(width))
    if width - 1 in MATRICES:
        layouts += matrix_layouts(range(1, width), Clock(0))
        layouts += matrix_layouts(range(width - 1), Clock(width - 1))
    if width in (_VINS, _EUROC):
        name = "VINS" if width == _VINS else "EuRoC"
        layouts += [Layout((1, 2, 3, 5, 6, 7, 4), name, (Clock(0, customary=True),))]
    if width == TUM:
        layouts += [Layout(tuple(range(1, TUM)), "TUM", (Clock(0),))]
    if layouts:
        return layouts
    if width == _COLMAP and re.search(r"\.(png|jpe?g|tiff?|bmp|pgm)$", row[-1], re.I):
        raise LineError(number, COLMAP)
    time, hint = "sec,nsec" if width == TUM + 1 else "time", ""
    if width in (6, 7) and all(map(is_value, row)):
        hint = f". If these are a position and angles, {THREE_ANGLES}"
    raise LineError(
        number,
        f"found {width} fields. Without a header, a row has 8 (TUM: time x y z qx qy qz qw), 11 "
        "(VINS), 17 (EuRoC), or the 12 or 16 of a matrix, with or without a time. Add a header "
        f"that names every column, such as {time},x,y,z,qx,qy,qz,qw{hint}",
    )


def choose(table: Table, layouts: list[Layout]) -> Layout:
    """The layout that the numbers fit best. Rows that do not fit it are left to `read_poses`."""
    if len(layouts) == 1:
        return layouts[0]
    matrices = [x for x in layouts if x.is_matrix]
    others = [x for x in layouts if not x.is_matrix]
    if not matrices:
        errors = [_length_error(table.peek(x.pose[3:])) for x in layouts]
        bound = _CLEARLY * max(min(errors), _SINGLE)
        return _only(table, [x for x, error in zip(layouts, errors, strict=True) if error <= bound])
    # A matrix has six constraints or ten, and four of its entries can pass for a quaternion.
    fits = [_matrix_fits(table.peek(x.pose)) for x in matrices]
    if others and not any(2 * np.sum(turn | last) >= len(turn) for turn, last in fits):
        return others[0]
    counts = [turn.sum() + last.sum() for turn, last in fits]
    return _only(table, [x for x, n in zip(matrices, counts, strict=True) if n == max(counts)])


def _only(table: Table, layouts: list[Layout]) -> Layout:
    """The first layout, if it is stated or if the others give the same poses."""
    first = layouts[0]
    q, t = read_poses(table, first)
    for other in [] if first.stated else layouts[1:]:
        r, u = read_poses(table, other)
        same = np.abs(numpy_arcs.rotation_matrices(q) - numpy_arcs.rotation_matrices(r)).max()
        if max(same, np.abs(t - u).max()) > _SINGLE or first.clocks != other.clocks:
            raise LineError(
                table.lines[0],
                f"the order is ambiguous: the numbers fit both {first.name} and {other.name}. Add "
                "a header that names every column, such as m11,m12,m13,m14,m21 and so on, with "
                "the row first"
                if first.is_matrix
                else "the header is ambiguous: either x y z may be the quaternion's, and the "
                "numbers fit both. Name those of the quaternion qx qy qz qw",
            )
    return first


def check_convention(table: Table, layout: Layout, delimited: bool, titles: list[Header]) -> None:
    """Refuse a quaternion that only custom has placed, unless the whole file follows that custom.

    No numbers can show where w is. ``delimited`` is false for white space between the fields.
    """
    line, w_first = table.lines[0], layout.pose[-1] < layout.pose[-2]
    own, other = (_W_FIRST, _W_LAST) if w_first else (_W_LAST, _W_FIRST)
    for title in titles:
        if (found := other.search(title.text)) and not own.search(title.text):
            raise LineError(
                title.line,
                f"this line says {found[0]!r}, but {layout.name} has w "
                f"{'first' if w_first else 'last'}. {_ADD_A_HEADER}",
            )

    # Four other columns that are a unit quaternion to more digits than the usual ones are.
    q = table.take(layout.pose)[:, 3:]
    error = _length_error(q)
    if error > next((10.0**-d for d in range(1, 6) if np.all(q == q.round(d))), _SINGLE):
        for start in range(len(table.values) - 3):
            if _CLEARLY * _length_error(table.peek(range(start, start + 4))) < min(error, OFF_UNIT):
                raise LineError(
                    line,
                    f"the quaternion has length {np.linalg.norm(q[0]):.6g} where {layout.name} "
                    f"has it, and columns {start + 1} to {start + 4} fit better. {_ADD_A_HEADER}",
                )
    read_poses(table, layout)

    times = table.take([0])[:, 0]
    nanoseconds = guess_ticks(times, table.first[0], w_first)[0] == NANOSECONDS
    if w_first and not (nanoseconds and (delimited or layout.name != "VINS")):
        needed = "commas between them" if nanoseconds else "times in nanoseconds"
        cause = f"{layout.name} puts w first in {len(table.first)} columns, but only with {needed}"
    elif not w_first and nanoseconds and delimited:
        cause = "the time is in nanoseconds, as in EuRoC, which puts w first"
    else:
        return
    raise LineError(
        line,
        f"the order of the quaternion is ambiguous: {cause}, and other files put w last. "
        f"{_ADD_A_HEADER}",
    )


def _length_error(q: np.ndarray) -> float:
    """How far from 1 the quaternions' lengths are, in all but the worst tenth of the rows."""
    with np.errstate(all="ignore"):
        errors = np.sort(np.abs(np.linalg.norm(q, axis=1) - 1))
    return float(np.nan_to_num(errors[9 * len(errors) // 10], nan=np.inf, posinf=np.inf))


def _matrix_fits(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether it holds a rotation, and whether a last row is 0 0 0 1."""
    T = entries.reshape(len(entries), -1, 4)
    with np.errstate(all="ignore"):
        nearest = numpy_arcs.rotation_matrices(quaternions_of(T[:, :3, :3]))
        turn = (np.abs(nearest - T[:, :3, :3]) <= _OFF_ROTATION).all((1, 2))
    return turn, (np.abs(T[:, 3:] - [0, 0, 0, 1]) <= _SINGLE).all((1, 2))


def read_poses(table: Table, layout: Layout) -> numpy_arcs.Poses:
    """The poses, or a `LineError` at the first row that holds none."""
    entries = table.take(layout.pose)
    if layout.is_matrix:
        turn, last = _matrix_fits(entries)
        if not (fits := turn & last).all():
            k = fits.argmin()
            fault = "its last row is not 0 0 0 1" if turn[k] else "it holds no rotation"
            raise LineError(
                table.lines[k],
                f"{len(layout.pose)} numbers are taken for {layout.name}, but {fault}. For another "
                "order, add a header such as r11,r12,r13,r21,r22,r23,r31,r32,r33,x,y,z",
            )
        R = entries.reshape(len(entries), -1, 4)[:, :3, :3]
        return numpy_arcs.Poses(quaternions_of(R), entries[:, 3:12:4])
    with np.errstate(all="ignore"):
        length = np.linalg.norm(entries[:, 3:], axis=1)
    if (wrong := np.abs(length - 1) > OFF_UNIT).any():
        start, end = min(layout.pose[3:]) + 1, max(layout.pose[3:]) + 1
        raise LineError(
            table.lines[wrong][0],
            f"the quaternion has length {length[wrong][0]:.3g}, not 1, in columns {start} to "
            f"{end} ({layout.name}). If it is elsewhere, name the columns x y z qx qy qz qw in a "
            "header",
        )
    return numpy_arcs.Poses(entries[:, [6, 3, 4, 5]] / length[:, None], entries[:, :3])
