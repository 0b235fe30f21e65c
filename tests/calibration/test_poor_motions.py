"""Motions that determine X badly or not at all, by direct calls, which compile nothing."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import HandEyeStatus as Status
from tests.calibration.rigs import NOISE, Rig, as_matrices, inv, matrices, poses, rig, scatter
from tests.stress import calibrations

both = pytest.mark.parametrize("motions", [False, True], ids=["poses", "motions"])
X = matrices(np.array([3.1, 0, 0]), [0.05, 0.02, 0.1])
Z = matrices(np.array([0, 0, 1.0]), [0.6, 0.1, 0])


def solve(A, B, **options):
    return jax.tree.map(np.asarray, dq.calibrate_hand_eye(poses(A), poses(B), **options))


def seen(A, seed=0, noise=NOISE, motions=False):
    errors = scatter(np.random.default_rng(100 + seed), A.shape[:1], *noise)
    return inv(X if motions else Z) @ A @ X @ errors


def planar(seed, n, tilted=0):
    """Turns about z, but for the first poses."""
    A = scatter(np.random.default_rng(seed), (n,), np.array([0, 0, 0.8]), np.array([0.2, 0.2, 0]))
    A[:tilted, :3, :3] = matrices(0.5 * np.eye(3)[:tilted], 0)[:, :3, :3]
    return A


def absorbed(A, B, size, motions=False):
    """B with the first pair wrong in the one direction that X's height can make up for."""
    shift = np.array([0, 0, 1]) - A[0, :3, 2]
    B = B.copy()
    B[0, :3, 3] += size * (X if motions else Z)[:3, :3].T @ shift / np.linalg.norm(shift)
    return B


def printed(result, label):
    row = next(line for line in repr(result).splitlines() if line.startswith(f"  {label}"))
    return np.array([cell.split(" ± ") for cell in row[26:].split(", ")], float).T


@both
@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("noise", [(0, 0), NOISE], ids=["exact", "noisy"])
def test_a_direction_may_not_rest_on_one_pair(noise, robust, motions):
    A = planar(0, 20, tilted=1)
    B = absorbed(A, seen(A, noise=noise, motions=motions), 0.2, motions)
    for order in np.arange(20)[::-1], np.r_[1:20, 0, 0, 0]:  # a second reading checks nothing
        result = solve(A[order], B[order], motions=motions, robust=robust)
        assert result.status == Status.UNCHECKED and not result.converged
        assert "(0.000, 0.000, 1.000) of the hand's frame rests on pair 19 alone" in result.message
        assert_array_equal(np.isinf(printed(result, "X translation")[1]), [False, False, True])


def test_two_tilted_pairs_check_each_other():
    A = planar(1, 20, tilted=2)
    result = solve(A, seen(A))
    assert result.converged and result.inliers.all()
    assert_allclose(as_matrices(result.X), X, atol=0.006)
    assert not solve(A, absorbed(A, seen(A), 0.2)).converged


def test_a_wrong_pair_cannot_hide_in_the_noise_that_it_causes():
    """The others tilt by 1°, which is just enough to show that it is wrong."""
    A = planar(2, 25, tilted=1) @ scatter(np.random.default_rng(2), (25,), np.radians(1), 0)
    result = solve(A, absorbed(A, seen(A), 0.1))
    assert np.flatnonzero(~result.inliers).tolist() == [0]
    assert result.status == Status.ONE_AXIS and "The motions that fit" in result.message


def test_three_noisy_poses_check_nothing():
    A, B, truth, _ = (x[0] for x in rig(0, 1, 3, turn=1))
    result = solve(A, B)
    assert result.status == Status.UNCHECKED
    assert_allclose(as_matrices(result.X), truth, atol=0.02)


STEPS = np.arange(40)


@both
@pytest.mark.parametrize("visits", [np.minimum(STEPS, 7), STEPS % 5], ids=["rest", "rounds"])
def test_repeated_readings_change_nothing(visits, motions):
    A, B, *_ = (x[0] for x in rig(1, 1, visits.max() + 1, motions=motions))
    once, often = solve(A, B, motions=motions), solve(A[visits], B[visits], motions=motions)
    assert once.converged and often.converged and often.inliers.all()
    assert_allclose(as_matrices(often.X), as_matrices(once.X), atol=1e-10)
    assert_allclose(often.covariance, once.covariance, rtol=1e-6, atol=1e-14)
    assert_array_equal(printed(often, "X translation"), printed(once, "X translation"))

    jitter = scatter(np.random.default_rng(1), (2, 40), 1e-4, 3e-5)
    shaken = solve(A[visits] @ jitter[0], B[visits] @ jitter[1], motions=motions)
    assert shaken.converged and shaken.inliers.all()
    assert_allclose(np.diag(shaken.covariance), np.diag(once.covariance), rtol=0.2)
    assert solve(A[visits % 2], B[visits % 2]).status == Status.TOO_FEW


def test_a_rest_is_no_motion():
    A, B, *_ = (x[0] for x in rig(2, 1, 6, motions=True))
    rests = np.tile(np.eye(4), (30, 1, 1))
    result = solve(np.vstack([A, rests]), np.vstack([B, rests]), motions=True)
    assert result.converged
    assert_allclose(result.covariance, solve(A, B, motions=True).covariance, rtol=1e-4, atol=1e-13)


def test_a_long_rest_does_not_dilute_the_motion():
    A = rig(3, 1, 10).A[0][np.minimum(np.arange(3000), 9)]
    result = solve(A, seen(A))
    assert result.converged
    assert_allclose(as_matrices(result.X), X, atol=0.01)


def test_the_frames_of_a_slow_video_are_not_one_station():
    t = np.linspace(0, 6, 2000)[:, None]
    A = matrices(0.4 * np.sin(t * [1, 0.7, 0.3]), 0.2 * np.cos(t * [0.5, 0.9, 1.2]))
    result = solve(A, seen(A))
    assert result.converged
    assert_allclose(as_matrices(result.X), X, atol=0.001)


@both
@pytest.mark.parametrize("noisy", ["camera", "hand", "neither"])
def test_a_scara_leaves_only_the_height_unknown(noisy, motions):
    for seed in range(4):
        A = planar(seed, 12)
        B = seen(A, seed, NOISE if noisy == "camera" else (0, 0), motions)
        if noisy == "hand":
            A = A @ scatter(np.random.default_rng(50 + seed), (12,), *NOISE)
        result = solve(A, B, motions=motions)
        assert result.status == Status.ONE_AXIS and "measure that distance" in result.message
        values, deviations = printed(result, "X translation")
        assert_allclose(values, [0.05, 0.02, 0], atol=0.003)
        assert (deviations[:2] < 0.002).all() and deviations[2] == np.inf
        assert_allclose(as_matrices(result.X)[:3, :3], X[:3, :3], atol=0.01)
        # The camera's y and z both have a part along the hand's z.
        unknown = [4, 5] if motions else [4, 5, 11]
        assert np.flatnonzero(np.isinf(np.diag(result.covariance))).tolist() == unknown
        assert not np.isnan(result.covariance).any()


def test_without_turns_the_travel_still_gives_the_rotation():
    A = scatter(np.random.default_rng(4), (15,), 0, 0.2)
    result = solve(A, seen(A))
    assert result.status == Status.LITTLE_ROTATION
    assert_array_equal(np.isinf(np.diag(result.covariance)), np.arange(12) % 6 > 2)
    assert_allclose(
        as_matrices(result.X), X * (1 - np.outer([1, 1, 1, 0], [0, 0, 0, 1])), atol=0.01
    )


@pytest.mark.parametrize("noise", [(0, 0), NOISE], ids=["exact", "noisy"])
@pytest.mark.parametrize("joint", ["revolute", "prismatic"])
def test_one_joint_leaves_the_rotation_unknown_too(joint, noise):
    steps = np.linspace(-1, 1, 15)[:, None] * [0, 0, 1]
    A = matrices(steps * (joint == "revolute"), steps * (joint == "prismatic"))
    A = A @ matrices(np.zeros(3), [0.4, 0, 0])
    result = solve(A, seen(A, noise=noise))
    assert np.isinf(np.diag(result.covariance)).all() and "all of X is unknown" in result.message


def test_noise_is_named_where_the_motion_would_do():
    A = scatter(np.random.default_rng(5), (30,), np.array([0.13, 0.13, 0.9]), 0.2)
    assert solve(A, seen(A)).converged
    result = solve(A, seen(A, noise=(0.08, 0.003)))
    assert result.status == Status.ONE_AXIS and "one axis" not in result.message
    noise = result.message.partition("under 3 times the noise of ")[2].partition("°")[0]
    assert float(noise) == pytest.approx(np.degrees(0.08), rel=0.2)


def test_a_result_pickled_with_the_public_fields_alone_still_prints():
    result = solve(*(x[0] for x in rig(6, 1, 10)[:2]))
    old = replace(result)
    del old.__dict__["_details"]
    assert repr(pickle.loads(pickle.dumps(old))) == repr(result)


def test_a_slice_of_the_stress_test():
    faults = []
    counts = calibrations.tally(6 / calibrations.SETS, faults.append).values()
    assert not faults and not any(count["wrong"] or count["refused"] for count in counts)
    converged = sum(count["cases"] - count["failed"] for count in counts)
    assert sum(count["covered"] for count in counts) > 0.8 * converged > 30


def test_the_judge_of_the_stress_test_can_fail():
    truth = rig(7, 1, 20)
    result = jax.tree.map(lambda x: x[None], solve(truth.A[0], truth.B[0]))
    moved = Rig(truth.A, truth.B, truth.X @ matrices(np.zeros(3), [0.01, 0, 0]), truth.Z)
    assert np.ravel(calibrations.judge(result, truth, 20)).tolist() == [False, True]
    assert np.ravel(calibrations.judge(result, moved, 20)).tolist() == [True, False]
