"""Hand-eye calibration beside OpenCV: speed, the honesty of the covariance, and real recordings."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import dqjax as dq
from benchmarks.harness import Row, interleaved
from tests.calibration import recordings
from tests.calibration.rigs import as_matrices, chi_squared, inv, matrices, poses, rig

_METHODS = ("TSAI", "PARK", "HORAUD", "ANDREFF", "DANIILIDIS")


def _arguments(A: np.ndarray, B: np.ndarray) -> list[list[np.ndarray]]:
    """What `cv2.calibrateHandEye` takes, for each set."""
    return [
        [np.ascontiguousarray(x) for T in (a, b) for x in (T[:, :3, :3], T[:, :3, 3])]
        for a, b in zip(A, inv(B), strict=True)
    ]


def _opencv(method: str, sets: list[list[np.ndarray]]) -> np.ndarray:
    import cv2

    X, code = np.tile(np.eye(4), (len(sets), 1, 1)), getattr(cv2, f"CALIB_HAND_EYE_{method}")
    for x, arguments in zip(X, sets, strict=True):
        x[:3, :3], x[:3, 3:] = cv2.calibrateHandEye(*arguments, method=code)
    return X


def _best_Z(A: np.ndarray, B: np.ndarray, X: np.ndarray) -> np.ndarray:
    """OpenCV's methods give X alone. This Z has the least residuals with it."""
    seen = A @ X[:, None]
    turns = [Rotation.from_matrix(z[:, :3, :3]).mean().as_rotvec() for z in seen @ inv(B)]
    Z = matrices(np.array(turns), 0)
    Z[:, :3, 3] = (seen - Z[:, None] @ B)[..., :3, 3].mean(1)
    return Z


def speed(sets: int) -> Iterator[Row]:
    A, B, *_ = rig(0, sets, 20)
    solve = partial(dq.calibrate_hand_eye, poses(A), poses(B))
    ours, theirs = interleaved(solve, partial(_opencv, "DANIILIDIS", _arguments(A, B)), repeats=3)
    detail = f"{1e3 * ours:.0f} ms; a loop of OpenCV's Daniilidis {1e3 * theirs:.0f} ms"
    name = f"calibrate_hand_eye, {sets:,} sets of 20 poses"
    yield Row(name, theirs / ours, "×", detail, at_least=5, chart="hand-eye calibration")


def growth() -> Iterator[Row]:
    rigs = [rig(0, 1, n) for n in (1000, 10_000)]
    few, many = interleaved(
        *(partial(dq.calibrate_hand_eye, poses(x.A[0]), poses(x.B[0])) for x in rigs)
    )
    detail = f"{1e3 * many:.0f} ms and {1e3 * few:.1f} ms"
    yield Row("calibrate_hand_eye, time of 10,000 poses over 1,000", many / few, "×", detail)


def coverage(sets: int, n: int) -> Iterator[Row]:
    truth = rig(1, sets, n)
    result = dq.calibrate_hand_eye(poses(truth.A), poses(truth.B))
    share = 100 * float(np.mean(chi_squared(result, truth) < chi2.ppf(0.95, 6)))
    name = f"calibrate_hand_eye, {n} poses: 95% regions that hold X"
    yield Row(name, share, "%", f"{sets:,} sets; it should also be at most 99%", at_least=90)


def held_out(name: str, A: np.ndarray, B: np.ndarray, count: int, shift: float) -> Iterator[Row]:
    fitted, rest = recordings.splits(count, len(A))
    score = partial(recordings.score, A[rest], B[rest])
    A, B = A[fitted], B[fitted]
    result = dq.calibrate_hand_eye(poses(A), poses(B))
    ours = score(as_matrices(result.X), as_matrices(result.Z))
    found = [_opencv(method, _arguments(A, B)) for method in _METHODS]
    theirs = np.array([score(X, _best_Z(A, B, X)) for X in found])
    for k, (kind, unit, bound) in enumerate(
        [("rotation", "°", 1.03), ("translation", " mm", shift)]
    ):
        best, method = theirs[:, k].min(), _METHODS[theirs[:, k].argmin()].title()
        detail = f"{ours[k]:.3g}{unit}; OpenCV's best, {method}, {best:.3g}{unit}"
        yield Row(
            f"{name}: held-out {kind} over OpenCV's",
            float(ours[k] / best),
            "×",
            detail,
            at_most=bound,
        )


def run(quick: bool) -> Iterator[Row]:
    sets = 4 if quick else 1000  # in quick mode every row has one shape, which compiles once
    for n in [20] if quick else [10, 100]:
        yield from coverage(sets, n)
    if not quick:
        yield from growth()
    if find_spec("cv2") is None:
        return
    yield from speed(sets)
    if recordings.folder():
        yield from held_out("JHU recording", *recordings.jhu(), min(sets, 200), 0.667)
        yield from held_out("ETH recording", *recordings.eth(), min(sets, 200), 1.03)
