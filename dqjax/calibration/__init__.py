"""Hand-eye calibration."""

from dqjax.calibration.hand_eye import calibrate_hand_eye
from dqjax.calibration.result import HandEyeStatus

__all__ = ["HandEyeStatus", "calibrate_hand_eye"]
