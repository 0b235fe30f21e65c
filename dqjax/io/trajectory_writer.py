"""Trajectories to TUM and KITTI files."""

from __future__ import annotations

import os
import warnings

import numpy as np
from numpy.typing import ArrayLike

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.rigid import check_pose
from dqjax.graphs import numpy_arcs
from dqjax.io.atomic import replacing
from dqjax.io.poses import checked_rows
from dqjax.io.trajectory_times import guess_ticks

TRAJECTORIES = (".tum", ".kitti")
_HEADER = b"# time[s] x y z qx qy qz qw\n"
_BLOCK = 10_000
_COARSE = 0.01  # seconds between neighbouring values, from which times have been blurred


def write_trajectory(
    path: str | os.PathLike[str], poses: DualQuaternion, times: ArrayLike | None = None
) -> None:
    """Write poses atomically, in the format that the name's ending gives.

    Args:
        path: a name that ends in .tum, for rows of time x y z qx qy qz qw, or in .kitti, for the
            top three rows of each pose's matrix.
        poses: unit poses of shape (n,).
        times: seconds (n,), best as NumPy's float64. By default they are 0, 1, 2 and so on. A KITTI
            file has no times.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "hand.tum")
    ...     write_trajectory(path, DualQuaternion([[1, 0, 0, 0]], [[0, 1, 2, 3]]), [0.25])
    ...     print(path.read_text().strip())
    0.25 2.0 4.0 6.0 0.0 0.0 0.0 1.0
    """
    path = os.fspath(path)
    if not path.lower().endswith(TRAJECTORIES):
        raise ValueError(f"{path}: the name must end in {' or '.join(TRAJECTORIES)}")
    check_pose("poses", poses)
    if poses.ndim != 1 or not len(poses):
        raise ValueError(f"poses must have shape (n,) with n >= 1, got {poses.shape}")
    rows, seconds = checked_rows("poses", poses), _seconds(times, len(poses))
    t, q = rows[:, :3], numpy_arcs.unit(rows[:, [6, 3, 4, 5]])
    if path.lower().endswith(".tum"):
        table = np.column_stack([seconds, t, q[:, [1, 2, 3, 0]]])
    else:
        table = np.concatenate([numpy_arcs.rotation_matrices(q), t[..., None]], 2).reshape(-1, 12)
    # Times such as the ids of a map's nodes can look like nanoseconds.
    misleading = path.lower().endswith(".tum") and guess_ticks(seconds, "0.0") != (1, "")
    with replacing(path) as file:
        file.write(_HEADER * misleading)
        for start in range(0, len(table), _BLOCK):
            block = (table[start : start + _BLOCK] + 0.0).tolist()  # no -0.0
            file.write("".join(" ".join(map(repr, row)) + "\n" for row in block).encode())


def _seconds(times: ArrayLike | None, count: int) -> np.ndarray:
    given = np.arange(count) if times is None else np.asarray(times)
    if given.dtype.kind not in "iuf":
        raise TypeError(f"times must be real numbers of seconds, got {given.dtype}")
    if given.shape != (count,):
        raise ValueError(f"times must have shape ({count},), one for each pose, got {given.shape}")
    if not (finite := np.isfinite(given)).all():
        raise ValueError(f"times[{finite.argmin()}] is NaN or infinite")
    largest = np.abs(given).max()
    if given.dtype.kind == "f":
        step, remedy = float(np.spacing(largest)), "keep them in seconds, as NumPy's float64"
    else:
        step, remedy = np.spacing(float(largest)) * (largest > 2**53), "pass smaller numbers"
    if step > _COARSE:
        warnings.warn(
            f"times near {largest:.3g} are written only to about {step:.3g}; {remedy}", stacklevel=3
        )
    return given.astype(float)
