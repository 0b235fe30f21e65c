"""``dqjax handeye``, and the trajectories that ``dqjax sync`` writes."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dqjax as dq
from dqjax.calibration.uncertainty import correlation_length
from dqjax.cli.pairing import pair
from dqjax.graphs import numpy_arcs
from dqjax.io.trajectory_reader import Log, read_log
from tests.calibration import recordings
from tests.calibration.rigs import NOISE, as_matrices, inv, matrices, poses, rig, scatter

A, B, X, Z = (x[0] for x in rig(0, 1, 20))
EPOCH = 1.7e9


def write(name, T, times=None):
    dq.write_trajectory(name, poses(T), times)


def waving(times):
    """The hand's poses during a smooth motion that never repeats."""
    rng = np.random.default_rng(0)
    rates, phases = rng.uniform(0.3, 2, (3, 6)), rng.uniform(0, 6, (3, 6))
    twists = np.sin(times[:, None, None] * rates + phases).sum(1)
    return matrices(0.3 * twists[:, :3], 0.1 * twists[:, 3:])


def seen(T, noise=NOISE):
    return inv(Z) @ T @ X @ scatter(np.random.default_rng(1), T.shape[:1], *noise)


def log(times, T):
    return Log(times, numpy_arcs.poses_of(poses(T)))


def test_rows_with_a_stale_pose(command):
    write("hand.kitti", A)
    write("camera.tum", B[[*range(7), 6, *range(8, 20)]])
    run = command("handeye hand.kitti camera.tum --json --plot residuals.png")
    report = run.json
    assert (run.code, run.err, report["pairing"], report["outliers"]) == (0, "", "row", [7])
    assert Path("residuals.png").stat().st_size > 10_000
    for name, truth in ("X", X), ("Z", Z):
        deviations = np.array(report[name]["translation_std_mm"])
        assert (abs(report[name]["translation"] - truth[:3, 3]) < 3e-3 * deviations).all()
        assert abs(np.asarray(poses(truth).standard) @ report[name]["rotation"]) > 1 - 1e-5
        assert (deviations < 2).all() and 0.02 < min(report[name]["rotation_std_deg"]) < 0.2
    out = command("handeye hand.kitti camera.tum").out
    value, error = report["X"]["translation"][0], report["X"]["translation_std_mm"][0]
    assert f"{1000 * value:.3f} ± {error:.3f}" in out and out.splitlines()[-1].split()[0] == "7"


def test_each_mistake_names_the_option_that_mends_it(command):
    write("hand.tum", A)
    write("target.tum", inv(B))
    write("mm.tum", A * np.where(np.arange(4) == 3, 1000, 1))
    run = command("handeye mm.tum target.tum")
    assert run.code == 1 and "--invert camera" in " ".join(run.out.split())
    run = command("handeye mm.tum target.tum --invert camera --json")
    assert run.code == 1 and "--hand-unit" in run.json["message"]
    assert run.json["unit_ratio"] == pytest.approx(1000, rel=0.01)
    run = command("handeye mm.tum target.tum --invert camera --hand-unit mm --json")
    assert run.code == 0
    assert_allclose(run.json["X"]["translation"], X[:3, 3], atol=0.003)


def test_logs_with_their_own_clocks_and_rates(command):
    hand, camera = np.arange(0, 30, 0.01), np.arange(2, 33, 1 / 7)
    write("hand.tum", waving(hand), hand + EPOCH)
    write("camera.tum", seen(waving(camera)), camera - 1.234)
    run = command("handeye hand.tum camera.tum --json")
    assert (run.code, run.json["pairing"]) == (0, "time")
    assert run.json["offset"] == pytest.approx(EPOCH + 1.234, abs=0.003)
    assert_allclose(run.json["X"]["translation"], X[:3, 3], atol=0.001)


def test_a_sparse_log_with_its_own_clock(command):
    """With a tenth of the pairs above, the errors are about three times as large."""
    hand, camera = np.arange(0, 27, 0.01), 2.003 + 1.3 * np.arange(25)  # 20 of them overlap
    write("hand.tum", waving(hand), hand + EPOCH)
    write("camera.tum", seen(waving(camera)), camera - 1.234)
    run = command("handeye hand.tum camera.tum --json")
    assert (run.code, run.json["pairing"]) == (0, "time")
    assert run.json["offset"] == pytest.approx(EPOCH + 1.234, abs=0.005)
    assert_allclose(run.json["X"]["translation"], X[:3, 3], atol=0.003)
    assert "5 of the camera's 25 poses are not used" in command("handeye hand.tum camera.tum").out


def printed(result, label):
    """The values and the deviations in one row of a printed result."""
    row = next(line for line in repr(result).splitlines() if line.startswith(f"  {label}"))
    return np.array(re.findall(r"(\S+) ± ([^,]+)", row), float).T


def test_a_printed_result_has_deviations_along_the_axes_of_its_translations():
    result = dq.calibrate_hand_eye(poses(A), poses(B))
    for label, truth, at in ("X translation", X, 3), ("Z translation", Z, 9):
        values, deviations = printed(result, label)
        R, covariance = truth[:3, :3], np.asarray(result.covariance)[at : at + 3, at : at + 3]
        assert_allclose(values, truth[:3, 3], atol=0.003)
        assert_allclose(deviations, np.diag(R @ covariance @ R.T) ** 0.5, rtol=0.05)
    assert "err together" not in repr(result)

    drifting = replace(result, residuals=np.linspace(-1, 1, 20)[:, None] * np.ones(6))
    assert "err together" in repr(drifting)
    assert (printed(drifting, "Z translation")[1] > 2 * deviations).all()
    assert "shape (2,)" in repr(jax.tree.map(lambda x: np.stack([x, x]), result))
    assert repr(jax.eval_shape(lambda: result)).startswith("HandEye(X=")


@pytest.mark.parametrize(("delay", "method"), [(0, "row"), (0.13, "time")])
def test_logs_of_equal_length_go_by_time_only_if_that_fits_better(delay, method):
    times = np.arange(0, 20, 0.05)
    pairs = pair(log(times, waving(times)), log(times, seen(waving(times - delay))), None, None)
    assert pairs.method == method and pairs.offset == pytest.approx(-delay, abs=0.003)


def test_stations_of_which_the_camera_missed_some():
    times, kept = 5.0 * np.arange(20), np.delete(np.arange(20), [3, 11])
    pairs = pair(log(times, A), log(times[kept] + 0.4, B[kept]), None, None)
    assert pairs.offset == pytest.approx(-0.4, abs=0.05)
    assert_allclose(pairs.hand.translation, A[kept, :3, 3][pairs.rows], atol=0.005)
    assert len(pairs.rows) == 18


def test_gaps_and_rests_give_no_pairs():
    times = np.arange(0, 20, 0.02)
    T, logged = waving(np.maximum(times, 8)), (times < 12) | (times > 14)
    pairs = pair(log(times[logged], T[logged]), log(times[::5], seen(T[::5])), None, 0.0)
    used = times[::5][pairs.rows]
    assert np.sum(used <= 8) == 1 and not np.any((used > 12) & (used < 14)) and len(used) > 80


def circling(times, tilt=0.4):
    around = np.stack([np.sin(0.8 * times), np.cos(0.8 * times), 0 * times], 1)
    return matrices(tilt * around, 0.1 * around[:, [1, 0, 2]])


@pytest.mark.parametrize(("tilt", "noise"), [(0.4, NOISE), (0.4, (0, 0)), (0, NOISE)])
def test_a_steady_turn_agrees_at_every_offset(tilt, noise):
    hand, camera = np.arange(0, 20, 0.02), np.arange(1, 19, 0.1)
    logs = log(hand, circling(hand, tilt)), log(camera, seen(circling(camera, tilt), noise))
    with pytest.raises(ValueError, match="agree at every offset .* --offset, which is 0 if"):
        pair(*logs, None, None)
    assert len(pair(*logs, None, 0.0).rows) == 180


def test_too_few_poses_to_find_an_offset():
    times = np.arange(20.0)
    with pytest.raises(ValueError, match="too short to find the offset"):
        pair(log(times, A), log(times[:4], B[:4]), None, None)


def test_an_unknown_direction_is_printed_as_infinite(command):
    T = scatter(np.random.default_rng(3), (12,), np.array([0, 0, 1]), 0.2)
    write("hand.tum", T)
    write("camera.tum", seen(T))
    run = command("handeye hand.tum camera.tum --json")
    assert [x is None for x in run.json["X"]["translation_std_mm"]] == [False, False, True]
    assert run.code == 1 and "0.000 ± inf" in command("handeye hand.tum camera.tum").out

    T[7] = matrices(np.array([0.5, 0, 0]), 0)
    write("hand.tum", T[2:], np.arange(2, 12))
    write("camera.tum", seen(T))
    run = command("handeye hand.tum camera.tum --offset 0 --json")
    assert run.json["status"] == "UNCHECKED" and "the camera's row 7 alone" in run.json["message"]


def test_correlated_residuals_count_as_fewer():
    white = np.random.default_rng(2).normal(size=(20_000, 6))
    assert correlation_length(white) == 1
    assert correlation_length(lfilter([1], [1, -0.8], white, 0)) == pytest.approx(9, rel=0.15)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hand.tum short.kitti", "20 and 19 poses"),
        ("hand.tum short.kitti --pair time", "needs times"),
        ("hand.tum other.tum", "agree at no offset"),
        ("hand.tum other.tum --offset 1000", "no time in common"),
        ("hand.tum other.tum --offset 0 --pair row", "--offset goes with"),
        ("hand.tum missing.tum", "missing.tum"),
        ("hand.tum log.json --output log.json", "overwrite the input"),
    ],
)
def test_unsuitable_logs(command, line, words):
    write("hand.tum", A)
    write("short.kitti", B[1:])
    write("other.tum", rig(1, 1, 30).B[0])
    Path("log.json").write_text("")
    run = command(f"handeye {line}")
    assert run.code == 2 and words in run.err and not run.out


@pytest.mark.skipif(not recordings.folder(), reason="DQJAX_HAND_EYE does not name the recordings")
def test_the_offset_of_the_public_recording():
    names = (str(recordings.folder() / f"eth_arm_{side}.csv") for side in ("hand", "camera"))
    pairs = pair(*(read_log(name, np.dtype(float)) for name in names), None, None)
    assert pairs.offset == pytest.approx(recordings.ETH_OFFSET, abs=0.003)


@pytest.mark.parametrize("name", ["poses.tum", "poses.kitti"])
def test_sync_writes_trajectories(command, name):
    Path("line.g2o").write_text("EDGE_SE2 10 20 1 0 0.5\nEDGE_SE2 20 35 2 0 0\n")
    assert command(f"sync line.g2o --output {name}").code == 0
    times, found = dq.read_trajectory(name)
    assert times is None if name.endswith("kitti") else times.tolist() == [10, 20, 35]
    last = matrices(np.array([0, 0, 0.5]), [1 + 2 * np.cos(0.5), 2 * np.sin(0.5), 0])
    assert_allclose(as_matrices(found)[-1], last, atol=1e-9)
