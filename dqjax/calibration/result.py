"""What `calibrate_hand_eye` returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.calibration.observability import LEAST_SWING
from dqjax.calibration.uncertainty import Estimate, correlation_length
from dqjax.runtime.records import Waitable, is_printable, record


class HandEyeStatus(enum.IntEnum):
    """How a calibration ended. ``result.status`` holds these as integers.

    The first three have the numbers that they have in `Status`, and the rest have none of its.

    >>> HandEyeStatus(22).name
    'ONE_AXIS'
    """

    CONVERGED = 0
    MAX_ITER = 1
    NOT_FINITE = 2
    TOO_FEW = 20
    LITTLE_ROTATION = 21
    ONE_AXIS = 22
    A_INVERTED = 23
    B_INVERTED = 24
    DIFFERENT_UNITS = 25
    NO_FIT = 26
    UNCHECKED = 27


_INVERTED = (
    "The pairs fit far better with {0} inverted, so its poses probably point the wrong way: pass "
    "{0}.conj(). Inverting {1} instead fits as well, {{otherwise}}."
)
_EXCHANGED = "but exchanges X and Z, and gives an X with a longer translation than Z's"
_MESSAGES = {
    HandEyeStatus.CONVERGED: "The fit converged, with {inliers} inliers.",
    HandEyeStatus.MAX_ITER: (
        "The refinement did not converge, so the pairs barely determine X. Record more of them, "
        "with larger turns."
    ),
    HandEyeStatus.NOT_FINITE: (
        "A pose holds NaN or infinity, or has a zero rotation quaternion. Leave its pair out, or "
        "set mask to False there."
    ),
    HandEyeStatus.TOO_FEW: (
        "There are too few pairs: X needs at least 3 poses or 2 motions, and readings between "
        "which the hand has not moved count as one. Record 10 or more."
    ),
    HandEyeStatus.LITTLE_ROTATION: (
        "{motions} hardly rotate (by under 2°), so the translation of X is unknown in every "
        "direction, and most of all along {direction}.{rotation} Turn the hand by 30° or more "
        "about two different axes."
    ),
    HandEyeStatus.ONE_AXIS: (
        "{motions} all turn about one axis, so the translation of X is unknown along the "
        "direction {direction} of the hand's frame.{rotation} Add poses that turn about another "
        "axis{measure}."
    ),
    HandEyeStatus.UNCHECKED: (
        "The translation of X along the direction {direction} of the hand's frame rests on pair "
        "{pair} alone: the other pairs that fit turn about that axis, within 3 times the noise, so "
        "an error in it would not show. Add poses that turn about other axes."
    ),
    HandEyeStatus.A_INVERTED: _INVERTED.format("A", "B"),
    HandEyeStatus.B_INVERTED: _INVERTED.format("B", "A"),
    HandEyeStatus.DIFFERENT_UNITS: (
        "The two sides have different units of length: the ratio of A's lengths to B's is "
        "{ratio:.4g}. Multiply B's translations by {ratio:.4g} or A's by {reciprocal:.4g}, or "
        "check the size given for the camera's target."
    ),
    HandEyeStatus.NO_FIT: (
        "Nothing fits: the residuals are over 30% of the motion, or over 40% of the pairs are "
        "outliers. Check that the poses of each pair were taken at the same moment, that the "
        "quaternions are in the right order (w first or last), and that the mounts are rigid. If "
        "all that is right, the poses are too noisy for motions so small."
    ),
}
# In place of those, where the turns would do if the noise were less.
_NOISY = (
    "The rotations are too noisy for these motions: the hand {0} by {{swing:.2g}}°, which is under "
    "3 times the noise of {{noise:.2g}}°. So the translation of X is unknown {1}.{{rotation}} "
    "Reduce the noise, as with a larger or nearer target, or {2} further."
)
_TOO_NOISY = {
    HandEyeStatus.LITTLE_ROTATION: _NOISY.format("turns", "in every direction", "turn the hand"),
    HandEyeStatus.ONE_AXIS: _NOISY.format(
        "tilts its direction {direction}", "along that direction", "tilt the hand"
    ),
}


@record
@dataclass(frozen=True, eq=False)
class Details:
    """What a result's message and printed deviations need beyond its public fields."""

    covariance: Array  # without the infinite variances, so that it can be turned to other axes
    unknown: Array  # flags on the twists of X and Z along the axes of the hand and of the base
    swing: Array  # in radians
    noise: Array
    unchecked: Array  # (n,), flags on the pairs on which a direction rests
    distinct: Array  # (n,), flags on one reading of each station


@record
@dataclass(frozen=True, eq=False, repr=False)
class HandEye(Waitable):
    """Poses with A X = Z B. Batch axes lead in every field.

    Printing one gives X and Z, with standard deviations along the axes that they are given in.

    Attributes:
        X: the pose on the moving side, such as the camera in the hand.
        Z: the pose on the fixed side, such as the target in the base. For motions it is X.
        covariance: (..., 12, 12), of the twists ξ and ζ for which the true poses are
            ``X * from_twist(ξ)`` and ``Z * from_twist(ζ)``; each is a rotation in radians and then
            a translation. For motions it is (..., 6, 6), of ξ alone. A coordinate that the motions
            leave unknown has an infinite variance, and no correlation with the others.
        residuals: (..., n, 6), the rotation vector and the translation of each (Z B)⁻¹ A X, and
            zero where the mask is False.
        inliers: (..., n), flags on the pairs that were fitted.
        status: integers from `HandEyeStatus`.
        unit_ratio: the ratio of A's lengths to B's that fits best. It should be near 1.
        weak_direction: (..., 3), the unit vector along which the motions say least about the
            translation of X, in the same frame as that translation.
    """

    X: DualQuaternion
    Z: DualQuaternion
    covariance: Array
    residuals: Array
    inliers: Array
    status: Array
    unit_ratio: Array
    weak_direction: Array
    _details: Details | None = None  # an older pickle has none

    @property
    def converged(self) -> Array:
        """Whether X, Z and the covariance can be trusted."""
        return self.status == HandEyeStatus.CONVERGED.value

    @property
    def message(self) -> str:
        """Each status that occurs, with its cause and remedy. Not under jit.

        In a batch, the numbers in a message are those of the first element with that status.
        """
        status, lines = np.asarray(self.status), []
        for code, first, count in zip(*np.unique(status, True, return_counts=True), strict=True):
            index = tuple(map(int, np.unravel_index(first, status.shape)))
            text = explanation(jax.tree.map(lambda x, index=index: np.asarray(x)[index], self))
            where = f" ({count} of {status.size}, first at {list(index)})" * (status.size > 1)
            lines.append(f"{HandEyeStatus(code).name}{where}: {text}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"HandEye(X={self.X!r}, status={self.status!r})"
        lines = self.message.split("\n")
        if self.status.ndim:
            lines.insert(0, f"X and Z of shape {self.status.shape}")
        elif np.asarray(self.inliers).any():
            lines += self._estimates()
        return "\n  ".join(["HandEye(", *lines]) + "\n)"

    def _estimates(self) -> list[str]:
        def row(label: str, values: np.ndarray, errors: np.ndarray) -> str:
            cells = (f"{x:z.5g} ± {error:.2g}" for x, error in zip(values, errors, strict=True))
            return f"{label:<24}{', '.join(cells)}"

        (poses, repeats), lines = estimates(self), []
        for name, x in zip("XZ", poses, strict=False):
            lines.append(row(f"{name} translation", x.translation, x.translation_std))
            lines.append(row("  rotation vector, deg", x.rotation_vector_deg, x.rotation_std_deg))
        lines.append("Each ± is one standard deviation.")
        if repeats > 1:
            lines.append(
                f"Neighbouring pairs err together, so ± comes from {repeats:.1f} times .covariance."
            )
        return lines


def _details_of(result: HandEye) -> Details:
    if result._details is not None:
        return jax.tree.map(np.asarray, result._details)
    inliers, unknown = np.asarray(result.inliers), np.zeros(result.covariance.shape[-1], bool)
    fields: Any = np.asarray(result.covariance), unknown, 0.0, 0.0, ~inliers, inliers
    return Details(*fields)


def estimates(result: HandEye) -> tuple[list[Estimate], float]:
    """X and, unless it is X, Z of one result; and how many neighbouring pairs count as one."""
    details = _details_of(result)
    counted = np.asarray(result.inliers) & details.distinct
    repeats = correlation_length(np.asarray(result.residuals)[counted])
    covariance = repeats * np.asarray(details.covariance, float)
    parts = (slice(at, at + 6) for at in range(0, len(covariance), 6))
    return [
        Estimate.of(pose, covariance[part, part], np.asarray(details.unknown)[part])
        for pose, part in zip((result.X, result.Z), parts, strict=False)
    ], repeats


def explanation(result: HandEye, rows: np.ndarray | None = None) -> str:
    """The cause and the remedy for one result. ``rows`` are the numbers that its pairs go by."""
    status, details = HandEyeStatus(int(result.status)), _details_of(result)
    inliers, ratio = np.asarray(result.inliers), float(result.unit_ratio)
    x, y, z = np.asarray(result.weak_direction)
    texts = _MESSAGES | _TOO_NOISY if details.swing >= LEAST_SWING else _MESSAGES
    pair, no_rotation = np.argmax(details.unchecked), bool(details.unknown[0])
    return texts[status].format(
        inliers=inliers.sum(),
        motions="The motions that fit" if (details.distinct & ~inliers).any() else "The motions",
        direction=f"({x:z.3f}, {y:z.3f}, {z:z.3f})",
        rotation=" The hand travels too little to fix X's rotation, so all of X is unknown."
        * no_rotation,
        measure=", or measure that distance" * (not no_rotation),
        swing=np.degrees(details.swing),
        noise=np.degrees(details.noise),
        pair=pair if rows is None else rows[pair],
        otherwise="and gives the same X" if len(details.unknown) == 6 else _EXCHANGED,
        ratio=ratio,
        reciprocal=1 / ratio if ratio else np.inf,
    )
