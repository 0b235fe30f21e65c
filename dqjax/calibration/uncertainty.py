"""A calibration's covariance, in the terms in which people read it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.graphs import numpy_arcs

_SIGNIFICANT = 2.0  # standard errors, from which neighbouring residuals count as correlated


class Estimate(NamedTuple):
    """A pose, and its standard deviations along the axes of the frame that it is given in."""

    rotation: np.ndarray
    translation: np.ndarray
    rotation_std_deg: np.ndarray
    translation_std: np.ndarray

    @classmethod
    def of(cls, x: DualQuaternion, covariance: np.ndarray, unknown: np.ndarray) -> Estimate:
        """From the finite covariance of its twist, and flags (6,) on the frame's unknown axes."""
        q, t = numpy_arcs.poses_of(jax.tree.map(lambda part: np.asarray(part)[None], x))
        axes = np.kron(np.eye(2), numpy_arcs.rotation_matrices(q)[0])
        deviations = np.where(unknown, np.inf, np.abs(np.diag(axes @ covariance @ axes.T))) ** 0.5
        return cls(q[0], t[0], np.degrees(deviations[:3]), deviations[3:])

    @property
    def rotation_vector_deg(self) -> np.ndarray:
        return np.degrees(numpy_arcs.to_rotation_vectors(self.rotation[None])[0])


def correlation_length(residuals: np.ndarray) -> float:
    """How many neighbouring pairs say as much as one: the integrated autocorrelation time.

    The covariance takes the pairs' errors to be independent, and those of a video's frames are not.
    """
    n, sizes = len(residuals), np.linalg.norm(residuals, axis=0)
    if n < 2 or not sizes.any():
        return 1.0
    power = np.abs(np.fft.rfft(residuals[:, sizes > 0] / sizes[sizes > 0], 2 * n, axis=0)) ** 2
    correlation = np.fft.irfft(power.mean(1))[1:n]
    if correlation[0] < _SIGNIFICANT / n**0.5:
        return 1.0
    return float(1 + 2 * correlation[np.minimum.accumulate(correlation) > 0].sum())
