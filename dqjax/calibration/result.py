"""What `calibrate_hand_eye` returns."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np
from jax import Array

from dqjax.algebra.dual import DualQuaternion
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
        "There are too few pairs: X needs at least 3 poses or 2 motions. Record 10 or more."
    ),
    HandEyeStatus.LITTLE_ROTATION: (
        "The motions hardly rotate (by under 2°, or under 3 times the noise), so the translation "
        "of X is unknown in every direction, and most of all along {direction}. Turn the hand by "
        "30° or more about two different axes."
    ),
    HandEyeStatus.ONE_AXIS: (
        "The motions all turn about one axis, so the translation of X is unknown along the "
        "direction {direction} of the hand's frame. Add poses that turn about another axis, or "
        "measure that distance."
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
        "quaternions are in the right order (w first or last), and that the mounts are rigid."
    ),
}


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
            a translation. For motions it is (..., 6, 6), of ξ alone.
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

    @property
    def converged(self) -> Array:
        """Whether X, Z and the covariance can be trusted."""
        return self.status == HandEyeStatus.CONVERGED.value

    @property
    def message(self) -> str:
        """Each status that occurs, with its cause and remedy. Not under jit.

        In a batch, the numbers in a message are those of the first element with that status.
        """
        status, motions = np.asarray(self.status), self.covariance.shape[-1] == 6
        lines = []
        for code, first, count in zip(*np.unique(status, True, return_counts=True), strict=True):
            index = tuple(map(int, np.unravel_index(first, status.shape)))
            ratio = np.asarray(self.unit_ratio, float)[index]
            x, y, z = np.asarray(self.weak_direction)[index]
            text = _MESSAGES[HandEyeStatus(code)].format(
                inliers=np.asarray(self.inliers)[index].sum(),
                direction=f"({x:z.3f}, {y:z.3f}, {z:z.3f})",
                otherwise="and gives the same X" if motions else _EXCHANGED,
                ratio=ratio,
                reciprocal=1 / ratio if ratio else np.inf,
            )
            where = f" ({count} of {status.size}, first at {list(index)})" * (status.size > 1)
            lines.append(f"{HandEyeStatus(code).name}{where}: {text}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"HandEye(X={self.X!r}, status={self.status!r})"
        lines = self.message.split("\n")
        if self.status.ndim:
            lines.insert(0, f"X and Z of shape {self.status.shape}")
        elif (inliers := np.asarray(self.inliers)).any():
            lines += self._estimates(correlation_length(np.asarray(self.residuals)[inliers]))
        return "\n  ".join(["HandEye(", *lines]) + "\n)"

    def _estimates(self, repeats: float) -> list[str]:
        def row(label: str, values: np.ndarray, errors: np.ndarray) -> str:
            cells = (f"{x:z.5g} ± {error:.2g}" for x, error in zip(values, errors, strict=True))
            return f"{label:<24}{', '.join(cells)}"

        covariance, lines = repeats * np.asarray(self.covariance, float), []
        for name, pose, at in (("X", self.X, 0), ("Z", self.Z, 6))[: len(covariance) // 6]:
            x = Estimate.of(pose, covariance[at : at + 6, at : at + 6])
            lines.append(row(f"{name} translation", x.translation, x.translation_std))
            lines.append(row("  rotation vector, deg", x.rotation_vector_deg, x.rotation_std_deg))
        lines.append("Each ± is one standard deviation.")
        if repeats > 1:
            lines.append(
                f"Neighbouring pairs err together, so ± comes from {repeats:.1f} times .covariance."
            )
        return lines
