"""The picture of ``dqjax handeye --plot``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_residuals(
    figure: Figure, rows: np.ndarray, sizes: np.ndarray, inliers: np.ndarray, status: str
) -> None:
    """Each pair's residual ``sizes`` (n, 2), in degrees and millimetres, with outliers in red."""
    figure.set_size_inches(9, 6)
    figure.suptitle(f"Residuals of A X = Z B: {status}")
    for k, label in enumerate(("rotation (degrees)", "translation (mm)")):
        ax = figure.add_subplot(2, 1, k + 1, ylabel=label)
        ax.plot(rows[inliers], sizes[inliers, k], ".", color="tab:blue", label="inliers")
        if not inliers.all():
            ax.plot(rows[~inliers], sizes[~inliers, k], "x", color="tab:red", label="outliers")
        ax.set_ylim(bottom=0)
        ax.grid(color="0.9")
    ax.set_xlabel("row of the camera's log, from 0")
    ax.legend(loc="upper right")
