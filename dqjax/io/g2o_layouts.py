"""The kinds of record that hold poses, in g2o's files and in TORO's."""

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    """A kind of record: its tag, then ids, a pose, and the upper triangle of a matrix."""

    tag: str
    ids: int
    pose: int  # numbers: x y θ, x y z roll pitch yaw, or x y z qx qy qz qw
    order: int  # of the information matrix

    @property
    def width(self) -> int:
        return self.pose + self.order * (self.order + 1) // 2

    @property
    def planar(self) -> bool:
        return self.pose == 3

    @property
    def dimensions(self) -> int:
        return 2 if self.planar else 3

    @property
    def has_quaternion(self) -> bool:
        return self.pose == 7


EDGE_3D, VERTEX_3D = Layout("EDGE_SE3:QUAT", 2, 7, 6), Layout("VERTEX_SE3:QUAT", 1, 7, 0)
EDGE_2D, VERTEX_2D = Layout("EDGE_SE2", 2, 3, 3), Layout("VERTEX_SE2", 1, 3, 0)
ODOMETRY = Layout("ODOMETRY", 2, 3, 3)
TORO_EDGES_2D = Layout("EDGE2", 2, 3, 3), Layout("EDGE", 2, 3, 3), ODOMETRY
_TORO_REST = [Layout("EDGE3", 2, 6, 6), Layout("VERTEX3", 1, 6, 0)]
_TORO_REST += [Layout("VERTEX2", 1, 3, 0), Layout("VERTEX", 1, 3, 0)]
LAYOUTS = {
    layout.tag: layout
    for layout in (EDGE_3D, VERTEX_3D, EDGE_2D, VERTEX_2D, *TORO_EDGES_2D, *_TORO_REST)
}

# TORO writes xx xy yy θθ xθ yθ. These columns of that are g2o's xx xy xθ yy yθ θθ.
FROM_TORO_ORDER = [0, 1, 4, 2, 5, 3]


def symmetric(rows: np.ndarray, order: int) -> np.ndarray:
    """The matrices (m, order, order) whose upper triangles, row by row, end these rows."""
    columns, upper = np.zeros((order, order), int), np.triu_indices(order)
    columns[upper] = np.arange(rows.shape[1])[-len(upper[0]) :]
    return rows.take(np.maximum(columns, columns.T), axis=1)


class LineError(Exception):
    """Raised with a line's number and what is wrong there."""
