"""Poses as rows of numbers: x y z qx qy qz qw, x y z roll pitch yaw, or x y θ in the plane.

This is NumPy in float64, unlike `dqjax.rigid`, so that files cost no compilation and are
rounded only once when JAX is in float32.
"""

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.rigid import nearest_quaternions
from dqjax.graphs import numpy_arcs
from dqjax.graphs.arrays import on_device
from dqjax.runtime.namespace import on_host

FAR = 1e5  # map coordinates, of which float32 loses centimetres or more
OFF_UNIT = 0.1  # the error in a quaternion's length that is more than printing explains
SLACK = 1e-3  # how far from unit length, or from the plane, rounding may have left a pose


def from_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts q and t q / 2, each (m, 4). A quaternion is normalised and keeps its sign."""
    if rows.shape[1] == 3:
        x, y, angle = rows.T
        zero = np.zeros_like(x)
        rows = np.stack([x, y, zero, zero, zero, np.sin(angle / 2), np.cos(angle / 2)], axis=1)
    if rows.shape[1] == 6:  # about x, then the fixed y, then the fixed z
        roll, pitch, yaw = (
            numpy_arcs.from_rotation_vectors(rows[:, 3:] * axis) for axis in np.eye(3)
        )
        q = numpy_arcs.multiply(yaw, numpy_arcs.multiply(pitch, roll))
        rows = np.hstack([rows[:, :3], q[:, 1:], q[:, :1]])
    q = rows[:, [6, 3, 4, 5]]
    q /= np.abs(q).max(axis=1, keepdims=True)
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    half, w, v = rows[:, :3] / 2, q[:, :1], q[:, 1:]
    scalar = -np.sum(half * v, axis=1, keepdims=True)
    return q, np.concatenate([scalar, w * half + np.cross(half, v)], axis=1)


def to_rows(poses: DualQuaternion) -> np.ndarray:
    """Rows (m, 7) from unit dual quaternions (m,)."""
    q, d = np.asarray(poses.standard, float), np.asarray(poses.dual, float)
    w, v = q[:, :1], q[:, 1:]
    squares = np.sum(q * q, axis=1, keepdims=True)
    translation = 2 * (w * d[:, 1:] - d[:, :1] * v + np.cross(v, d[:, 1:])) / squares
    return np.concatenate([translation, v, w], axis=1)


def checked_rows(name: str, poses: DualQuaternion) -> np.ndarray:
    """`to_rows`, or a ValueError that names the first entry that is no pose."""
    q, d = np.asarray(poses.standard, float), np.asarray(poses.dual, float)
    if not (finite := np.isfinite(q).all(axis=1) & np.isfinite(d).all(axis=1)).all():
        raise ValueError(f"{name}[{finite.argmin()}] holds NaN or infinity")
    reach = np.abs(d).max(initial=1)
    error = np.maximum(abs(np.linalg.norm(q, axis=1) - 1), abs(np.sum(q * d, axis=1)) / reach)
    if (wrong := error > SLACK).any():
        raise ValueError(
            f"{name}[{wrong.argmax()}] is not a unit dual quaternion, so it is no pose; "
            "see dq.normalize"
        )
    return to_rows(poses)


def quaternions_of(R: np.ndarray) -> np.ndarray:
    """The quaternions (m, 4), with w >= 0, of matrices (m, 3, 3) that are nearly rotations."""
    with on_host():
        q = np.asarray(nearest_quaternions(R))  # type: ignore[arg-type]
    return numpy_arcs.one_sign(numpy_arcs.unit(q))


def on_device_as(parts: np.ndarray, dtype: np.dtype) -> DualQuaternion:
    """The dual quaternions whose two parts are side by side in an array (m, 8)."""
    return DualQuaternion.from_parts(*(on_device(x.astype(dtype)) for x in np.hsplit(parts, 2)))
