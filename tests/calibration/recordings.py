"""The two public recordings, and the score of a calibration on pairs that it has not seen."""

import os
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from tests.calibration.rigs import inv, matrices, vectors

FITTED = 20
ETH_OFFSET = -0.017


def folder():
    """The folder that DQJAX_HAND_EYE names, or None."""
    name = os.environ.get("DQJAX_HAND_EYE")
    return Path(name) if name and Path(name).is_dir() else None


def jhu():
    with np.load(folder() / "jhu_marker.npz") as file:
        return file["A"], file["B"]


def eth():
    hand, camera = (
        np.loadtxt(folder() / f"eth_arm_{side}.csv", delimiter=",") for side in ("hand", "camera")
    )
    times = camera[:, 0] + ETH_OFFSET
    inside = (times > hand[0, 0]) & (times < hand[-1, 0])
    times, camera = times[inside], camera[inside]
    turn = Slerp(hand[:, 0], Rotation.from_quat(hand[:, 4:]))(times).as_rotvec()
    shift = np.stack([np.interp(times, hand[:, 0], hand[:, k]) for k in (1, 2, 3)], 1)
    return matrices(turn, shift), matrices(
        Rotation.from_quat(camera[:, 4:]).as_rotvec(), camera[:, 1:4]
    )


def splits(count, n):
    """The indices of the pairs to fit, and of the rest."""
    order = np.random.default_rng(0).permuted(np.tile(np.arange(n), (count, 1)), axis=1)
    return order[:, :FITTED], order[:, FITTED:]


def score(A, B, X, Z):
    """The median residual in degrees and millimetres of each split, and the median of those."""
    residuals = vectors(inv(Z[:, None] @ B) @ A @ X[:, None]).reshape(len(X), -1, 2, 3)
    return np.median(np.median(np.linalg.norm(residuals, axis=-1), 1), 0) * [180 / np.pi, 1000]
