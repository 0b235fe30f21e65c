"""Poses as rows of numbers: x y z qx qy qz qw, x y z roll pitch yaw, or x y θ in the plane.

This is NumPy in float64, unlike `dqjax.rigid`, so that files cost no compilation and are
rounded only once when JAX is in float32.
"""

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import host


def from_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts q and t q / 2, each (m, 4). A quaternion is normalised and keeps its sign."""
    if rows.shape[1] == 3:
        x, y, angle = rows.T
        zero = np.zeros_like(x)
        rows = np.stack([x, y, zero, zero, zero, np.sin(angle / 2), np.cos(angle / 2)], axis=1)
    if rows.shape[1] == 6:  # about x, then the fixed y, then the fixed z
        roll, pitch, yaw = (host.from_rotation_vectors(rows[:, 3:] * axis) for axis in np.eye(3))
        q = host.multiply(yaw, host.multiply(pitch, roll))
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
