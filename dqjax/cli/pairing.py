"""Pairs of poses from a hand's log and a camera's log, whose clocks and rates may differ.

Between two moments the hand and the camera turn by the same angle, whatever X and Z are. The offset
between the clocks is the one at which those angles agree best.
"""

import math
from typing import NamedTuple

import numpy as np

from dqjax.calibration.stations import AT_REST
from dqjax.graphs import numpy_arcs
from dqjax.io.trajectory_reader import Log

_SPAN = np.radians(10)  # the typical turn over which angles are compared
_GRID = 0.2  # the step of the search, as a share of the time that such a turn takes
_MOST_OFFSETS, _AT_ONCE = 100_000, 1000
_COARSE, _FINE = 200, 5000  # the spans that the search uses, and that its last steps use
_LEAST_SPANS = 4
_CANDIDATES = 5  # local minima to refine
_TIED = 1.1  # among mismatches within this factor, the offset nearest zero wins
_CLEARLY = 0.7  # logs of equal length go by time only if that leaves this share of the mismatch
_EXACT = 1e-4  # a mismatch that rounding explains
_AGREEMENT = 0.5  # the largest mismatch, as a share of what unrelated angles would have
_ALIKE = 0.2  # angles differ by this share at most; those of unrelated motions, by a third or more
_GAP = 5.0  # an interval of so many usual ones is a gap in the hand's log


class Pairing(NamedTuple):
    """Poses that were taken together."""

    hand: numpy_arcs.Poses
    camera: numpy_arcs.Poses
    rows: np.ndarray  # of the camera's log, from 0
    method: str  # "row" or "time"
    offset: float | None  # seconds to add to the camera's times for the hand's


def pair(hand: Log, camera: Log, method: str | None, offset: float | None) -> Pairing:
    """The pairs, by the given method or by the one that suits the logs."""
    counts = len(hand.poses.rotation), len(camera.poses.rotation)
    timed, equal = hand.times is not None and camera.times is not None, counts[0] == counts[1]
    method = method or ("time" if offset is not None or (timed and not equal) else None)
    if method == "time" and not timed:
        raise ValueError("pairing by time needs times in both logs, and a KITTI file has none")
    if method != "time" and not equal:
        raise ValueError(
            f"the logs have {counts[0]} and {counts[1]} poses, so they cannot be paired by row"
            + ", and one has no times" * (not timed)
        )
    if hand.times is None or camera.times is None:
        return Pairing(hand.poses, camera.poses, np.arange(counts[0]), "row", None)

    tracks = _Track.of(hand.times, hand.poses), _Track.of(camera.times, camera.poses)
    if method != "row" and offset is None:
        offset, mismatch = _find_offset(*tracks)
        if method is None and mismatch < _AGREEMENT:
            by_row = _row_mismatch(hand, tracks[1])
            method = "time" if mismatch + _EXACT < _CLEARLY * by_row else "row"
        elif method == "time" and not mismatch < _AGREEMENT:
            raise ValueError(_why_no_offset(*tracks, offset))
    if method == "time" and offset is not None:
        return _by_time(*tracks, offset)
    usual = float(np.median(hand.times - camera.times))
    return Pairing(hand.poses, camera.poses, np.arange(counts[0]), "row", usual)


class _Track(NamedTuple):
    """A log in order of time, without repeated times."""

    times: np.ndarray
    poses: numpy_arcs.Poses
    rows: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, poses: numpy_arcs.Poses) -> "_Track":
        ordered, rows = np.unique(times, return_index=True)
        q, t = poses.take(rows)
        signs = np.cumprod(np.where(numpy_arcs.dot(q[1:], q[:-1]) < 0, -1, 1))
        return cls(ordered, numpy_arcs.Poses(q * np.append(1, signs)[:, None], t), rows)

    def _between(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(times, self.times, column) for column in values.T], -1)

    def rotations(self, times: np.ndarray) -> np.ndarray:
        return numpy_arcs.unit(self._between(self.poses.rotation, times))

    def at(self, times: np.ndarray) -> numpy_arcs.Poses:
        return numpy_arcs.Poses(self.rotations(times), self._between(self.poses.translation, times))

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is between two rows with no gap, or all but on a row."""
        usual = np.median(np.diff(self.times))
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        early, late = times - self.times[after - 1], self.times[after] - times
        on_a_row = np.minimum(abs(early), abs(late)) <= usual / 100
        return on_a_row | ((early >= 0) & (late >= 0) & (early + late <= _GAP * usual))


def _angles(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return 2 * np.arccos(np.abs(numpy_arcs.dot(p, q)).clip(max=1))


class _Spans(NamedTuple):
    """Intervals between rows of the camera's log, and the angles that it turns in them."""

    rows: np.ndarray  # (2, k), of the track
    times: np.ndarray  # (2, k)
    angles: np.ndarray

    @classmethod
    def of(cls, camera: _Track, most: int) -> "_Spans":
        q, n, lag = camera.poses.rotation, len(camera.times), 1
        while 16 * lag < n and _angles(q[lag:], q[:-lag]).mean() < _SPAN:
            lag *= 2
        first = np.linspace(0, n - lag - 1, min(most, n - lag)).astype(int)
        rows = np.stack([first, first + lag])
        return cls(rows, camera.times[rows], _angles(*q[rows]))

    def mismatch(self, hand: _Track, offsets: np.ndarray) -> np.ndarray:
        """For each offset, near 0 if the angles agree, and near 1 if they are unrelated."""
        times = self.times[:, None] + offsets[:, None]
        inside = (times[0] >= hand.times[0]) & (times[1] <= hand.times[-1])
        return _mismatch(_angles(*hand.rotations(times)), self.angles, inside)


def _mismatch(hand: np.ndarray, camera: np.ndarray, inside: np.ndarray) -> np.ndarray:
    count = inside.sum(-1)

    def mean(x: np.ndarray) -> np.ndarray:
        return (inside * x).sum(-1) / np.maximum(count, 1)

    unrelated = mean(
        np.abs(hand - mean(camera)[..., None]) + np.abs(camera - mean(hand)[..., None])
    )
    rounding = _EXACT * mean(camera) + np.finfo(float).eps  # equal angles are no sign of a match
    share = (mean(np.abs(hand - camera)) + rounding) / (unrelated / 2**0.5 + rounding)
    return np.where((count >= _LEAST_SPANS) & (unrelated > 0), share, np.inf)


def _find_offset(hand: _Track, camera: _Track) -> tuple[float, float]:
    """The best offset at which half of the shorter log overlaps the other, and its mismatch."""
    if min(len(hand.times), len(camera.times)) <= _LEAST_SPANS:
        return 0.0, np.inf
    coarse, fine = _Spans.of(camera, _COARSE), _Spans.of(camera, _FINE)
    overlap = min(np.ptp(hand.times), np.ptp(camera.times)) / 2
    low, high = (
        hand.times[0] - camera.times[-1] + overlap,
        hand.times[-1] - camera.times[0] - overlap,
    )
    span = np.median(np.diff(coarse.times, axis=0)) * min(
        1, _SPAN / max(coarse.angles.mean(), 1e-9)
    )
    step = max(_GRID * span, (high - low) / _MOST_OFFSETS)
    grid = np.arange(low, high + step, step)
    pieces = np.array_split(grid, len(grid) // _AT_ONCE + 1)
    values = np.concatenate([coarse.mismatch(hand, piece) for piece in pieces])
    padded = np.pad(values, 1, constant_values=np.inf)
    minima = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    best = grid[minima[np.argsort(values[minima])[:_CANDIDATES]]]
    nearest = min(grid[minima], key=abs)
    found = [_refined(hand, fine, offset, step) for offset in [*best, nearest]]
    least = min(value for _, value in found)
    return min((x for x in found if x[1] <= _TIED * least + _EXACT), key=lambda x: abs(x[0]))


def _why_no_offset(hand: _Track, camera: _Track, best: float) -> str:
    """Angles that fit no better at the best offset than at others are all alike, or unrelated."""
    remedy = "Give the offset with --offset, which is 0 if the logs have one clock"
    if min(len(hand.times), len(camera.times)) <= _LEAST_SPANS:
        return f"a log is too short to find the offset between the clocks. {remedy}"
    spans = _Spans.of(camera, _FINE)
    times = spans.times + best
    inside = (times[0] >= hand.times[0]) & (times[1] <= hand.times[-1])
    if inside.sum() < _LEAST_SPANS:
        return f"the logs overlap too little to find the offset between the clocks. {remedy}"
    errors = np.abs(_angles(*hand.rotations(times)) - spans.angles)[inside]
    if errors.mean() < _ALIKE * max(spans.angles.mean(), _SPAN):
        return (
            "the turns of the hand and of the camera agree at every offset between their clocks, "
            f"as when the hand turns at a steady rate or hardly at all. {remedy}, or record a "
            "motion whose rate of turn varies"
        )
    return (
        "the turns of the hand and of the camera agree at no offset between their clocks. "
        "Check that both logs record the same motion, or give the offset with --offset"
    )


def _refined(hand: _Track, spans: _Spans, offset: float, step: float) -> tuple[float, float]:
    """The least mismatch within a step of the offset, on grids that are 4 times finer each."""
    for _ in range(8):
        step /= 4
        grid = offset + step * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
        values = spans.mismatch(hand, grid)
        offset = grid[values.argmin()]
    return float(offset), float(values.min())


def _row_mismatch(hand: Log, camera: _Track) -> float:
    spans = _Spans.of(camera, _FINE)
    angles = _angles(*hand.poses.rotation[camera.rows[spans.rows]])
    return float(_mismatch(angles, spans.angles, np.ones(len(angles), bool)))


def _by_time(hand: _Track, camera: _Track, offset: float) -> Pairing:
    times = camera.times + offset
    inside = np.flatnonzero(hand.covers(times)) if len(hand.times) > 1 else np.zeros(0, int)
    if not inside.size:
        raise ValueError(f"with an offset of {offset:g} s, the logs have no time in common")
    kept = inside[_moving(hand.at(times[inside]))]
    return Pairing(hand.at(times[kept]), camera.poses.take(kept), camera.rows[kept], "time", offset)


def _moving(poses: numpy_arcs.Poses) -> list[int]:
    """Leaves one pose of each rest."""
    (q, t), kept = poses, [0]
    cosine, distance = np.cos(AT_REST[0] / 2), AT_REST[1] * np.ptp(t, axis=0).max()
    for k in range(1, len(q)):
        if abs(q[k] @ q[kept[-1]]) < cosine or math.dist(t[k], t[kept[-1]]) > distance:
            kept.append(k)
    return kept
