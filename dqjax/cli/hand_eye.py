"""``dqjax handeye``."""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np

import dqjax as dq
from dqjax.algebra.dual import DualQuaternion
from dqjax.calibration.result import HandEye, estimates, explanation
from dqjax.calibration.uncertainty import Estimate
from dqjax.cli import maps
from dqjax.cli.logs import read_in_metres
from dqjax.cli.pairing import Pairing, pair
from dqjax.cli.report import Fields, Report, advice, labelled, table
from dqjax.cli.residual_plot import draw_residuals
from dqjax.cli.terminal import computing
from dqjax.graphs import numpy_arcs
from dqjax.io.poses import on_device_as
from dqjax.io.trajectory_reader import Log

_FLOAT64 = np.dtype(np.float64)
_DEGREES_AND_MM = np.array([180 / np.pi, 1000])
_OPTIONS = {
    "with A inverted": "with HAND inverted",
    "with B inverted": "with CAMERA inverted",
    "pass A.conj()": "switch --invert hand on or off",
    "pass B.conj()": "switch --invert camera on or off",
    "nverting A": "nverting HAND",
    "nverting B": "nverting CAMERA",
    "rests on pair": "rests on the camera's row",
    "A's": "HAND's",
    "B's": "CAMERA's",
    "translations by": "translations (see --hand-unit and --camera-unit) by",
}


def _fields(x: Estimate) -> Fields:
    return {
        "rotation": x.rotation.tolist(),
        "translation": x.translation.tolist(),
        "rotation_std_deg": x.rotation_std_deg.tolist(),
        "translation_std_mm": (1000 * x.translation_std).tolist(),
    }


def _text(pose: Estimate, name: str) -> str:
    rows = [
        [label, *(f"{x:z.3f} ± {error:.3f}" for x, error in zip(values, errors, strict=True))]
        for label, values, errors in (
            ("    translation, mm", 1000 * pose.translation, 1000 * pose.translation_std),
            ("rotation vector, deg", pose.rotation_vector_deg, pose.rotation_std_deg),
        )
    ]
    quaternion = " ".join(f"{x:z.8f}" for x in pose.rotation)
    lines = table(["", "x", "y", "z"], rows, ">")
    return f"{name}\n{lines}\n  quaternion w x y z  {quaternion}"


def hand_eye(args: argparse.Namespace) -> Report:
    hand, camera = (_log(args, side) for side in ("hand", "camera"))
    with computing("pairing the poses"):
        try:
            pairs = pair(hand, camera, args.pair, args.offset)
        except ValueError as error:
            raise ValueError(f"{args.hand} and {args.camera}: {error}") from None
    with computing("calibrating"):
        found = dq.calibrate_hand_eye(_dual(pairs.hand), _dual(pairs.camera)).block_until_ready()

    residuals, inliers = np.asarray(found.residuals), np.asarray(found.inliers)
    sizes = np.linalg.norm(residuals.reshape(-1, 2, 3), axis=2) * _DEGREES_AND_MM
    outliers = np.flatnonzero(~inliers & inliers.any())
    typical = np.sqrt(np.mean(sizes[inliers] ** 2, 0)) if inliers.any() else np.full(2, np.nan)
    (X, Z), repeats = estimates(found)
    covariance = repeats * np.asarray(found.covariance)
    status, converged = dq.HandEyeStatus(int(found.status)).name, bool(found.converged)

    def fields() -> Fields:
        return {
            "hand": args.hand,
            "camera": args.camera,
            "pairing": pairs.method,
            "offset": pairs.offset,
            "num_pairs": len(inliers),
            "converged": converged,
            "status": status,
            "message": _message(found, pairs),
            "X": _fields(X),
            "Z": _fields(Z),
            "covariance": covariance.tolist(),
            "correlation_length": repeats,
            "unit_ratio": float(found.unit_ratio),
            "residual_deg": float(typical[0]),
            "residual_mm": float(typical[1]),
            "outliers": pairs.rows[outliers].tolist(),
        }

    rows = [("pairs", _pairing_text(pairs)), ("outliers", len(outliers)), ("status", status)]
    rows += [
        ("residuals", "{:.3g} deg and {:.3g} mm (RMS of the inliers)".format(*typical))
    ] * bool(inliers.any())
    parts = [labelled(rows)] + [advice(f"Do not use this result. {_message(found, pairs)}")] * (
        not converged
    )
    total = len(camera.poses.rotation)
    if unused := total - len(pairs.rows):
        parts += [
            advice(
                f"{unused} of the camera's {total} poses are not used: they repeat a time, "
                "fall outside the hand's log or in a gap of it, or the hand had hardly moved."
            )
        ]
    if inliers.any():
        parts += [_text(X, "X, in the hand's frame"), _text(Z, "Z, in the base's frame")]
        note = "Each ± is one standard deviation."
        if repeats > 1:
            note += (
                f" Neighbouring pairs err together, so {repeats:.1f} of them count as one, which "
                f"widens it {repeats**0.5:.1f} times."
            )
        parts += [advice(note)]
    if len(outliers):
        listed = (
            [str(pairs.rows[k]), *(f"{x:.2f}" for x in sizes[k])] for k in outliers[: maps.SHOWN]
        )
        parts += [
            table(["outlier (row, from 0)", "deg", "mm"], listed, ">")
            + maps.remainder(len(outliers), "outliers")
        ]
    draw = partial(draw_residuals, rows=pairs.rows, sizes=sizes, inliers=inliers, status=status)
    return Report("\n\n".join(parts), fields, draw, converged)


def _log(args: argparse.Namespace, side: str) -> Log:
    """The log in metres, with its poses inverted if the options ask for that."""
    times, poses = read_in_metres(getattr(args, side), vars(args)[f"{side}_unit"], f"--{side}-unit")
    return Log(
        times,
        poses.relative(numpy_arcs.identities(len(poses[0]))) if side in args.invert else poses,
    )


def _dual(poses: numpy_arcs.Poses) -> DualQuaternion:
    return on_device_as(np.hstack([poses.rotation, numpy_arcs.dual_part(*poses)]), _FLOAT64)


def _pairing_text(pairs: Pairing) -> str:
    text = f"{len(pairs.rows)}, by {pairs.method}"
    if pairs.method == "time":
        text += f", with an offset of {pairs.offset:+z.4f} s added to the camera's times"
    return text


def _message(found: HandEye, pairs: Pairing) -> str:
    message = explanation(found, pairs.rows)
    for words, option in _OPTIONS.items():
        message = message.replace(words, option)
    return message
