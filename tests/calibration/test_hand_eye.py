"""Hand-eye calibration against simulated rigs whose X and Z are known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import dqjax as dq
from dqjax import HandEyeStatus as Status
from tests.calibration import recordings
from tests.calibration.rigs import (
    NOISE,
    as_matrices,
    chi_squared,
    inv,
    matrices,
    poses,
    rig,
    scatter,
    vectors,
)

# Two compiled programs serve nearly all the tests: poses in float64, and motions in float32.
SETS, MOST = 20, 100
both = pytest.mark.parametrize("motions", [False, True], ids=["poses", "motions"])


def solve(A, B, motions=False, signs=1):
    """The results for sets (k * SETS, n, 4, 4), which are padded with NaN under a mask."""
    n, dtype = A.shape[1], np.float32 if motions else np.float64

    def padded(x):
        pad = [(0, 0), (0, MOST - n), (0, 0)]
        return np.pad(np.asarray(x), pad, constant_values=np.nan).reshape(-1, SETS, MOST, 4)

    A, B = (poses(x, dtype) for x in (A, B))
    parts = map(
        padded, (A.standard, A.dual, *(np.asarray(x) * dtype(signs) for x in (B.standard, B.dual)))
    )
    results = [
        dq.calibrate_hand_eye(
            dq.DualQuaternion(a, b),
            dq.DualQuaternion(c, d),
            mask=np.arange(MOST) < n,
            motions=motions,
        )
        for a, b, c, d in zip(*parts, strict=True)
    ]
    return jax.tree.map(lambda *x: np.concatenate(x), *results)


def in_units(T, factor):
    return T * np.where(np.outer(np.arange(4) < 3, np.arange(4) == 3), factor, 1)


def assert_status(result, status, *words):
    assert_array_equal(result.status, status)
    assert result.converged.all() == (status == Status.CONVERGED)
    assert all(word in result.message for word in (status.name, *words)), result.message


@both
def test_the_fewest_exact_pairs_give_the_exact_answer(motions):
    truth = rig(0, SETS, 3 - motions, noise=(0, 0), turn=1, motions=motions)
    result = solve(truth.A, truth.B, motions)
    assert_status(result, Status.CONVERGED)
    assert result.X.dtype == result.covariance.dtype == (np.float32 if motions else np.float64)
    assert_allclose(as_matrices(result.X), truth.X, atol=2e-5 if motions else 1e-12)
    assert_allclose(as_matrices(result.Z), truth.Z, atol=2e-5 if motions else 1e-12)
    assert_status(solve(truth.A[:, 1:], truth.B[:, 1:], motions), Status.TOO_FEW, "3 poses")


@both
def test_half_turns(motions):
    """The rotations alone allow four answers here, and every quaternion has w = 0."""
    rng = np.random.default_rng(1)
    X = matrices(np.pi * np.array([0.6, 0, 0.8]), [0.1, 0.2, 0.3])
    Z = X if motions else matrices(np.array([0, np.pi, 0]), [1, 0, 2])
    turns = np.broadcast_to(np.pi * np.vstack([np.eye(3)] * 2), (SETS, 6, 3))
    A = matrices(turns, rng.normal(size=turns.shape))
    result = solve(A, inv(Z) @ A @ X, motions)
    assert_status(result, Status.CONVERGED)
    assert np.abs(as_matrices(result.X) - X).max() < (1e-5 if motions else 1e-12)


@both
def test_signs_order_and_unit_do_not_matter(motions):
    A, B, *_ = rig(2, SETS, 15, motions=motions)
    B[:, 4] = B[:, 3]
    rng = np.random.default_rng(2)
    order, signs = rng.permutation(15), rng.choice([-1, 1], (SETS, 15, 1))
    first = solve(A, B, motions)
    second = solve(in_units(A[:, order], 1000), in_units(B[:, order], 1000), motions, signs)
    tolerance, units = 1e-5 if motions else 1e-12, np.repeat([1, 1000], 3)
    assert_allclose(in_units(as_matrices(second.X), 1e-3), as_matrices(first.X), atol=tolerance)
    assert_array_equal(second.inliers[:, :15], first.inliers[:, order])
    assert_allclose(second.residuals[:, :15] / units, first.residuals[:, order], atol=tolerance)
    deviations = [np.sqrt(np.diagonal(x.covariance, 0, 1, 2)[:, :6]) for x in (first, second)]
    assert_allclose(deviations[1] / units, deviations[0], rtol=100 * tolerance)


DEPTH = (0.003 * np.array([3, 3, 1]), 0.001 * np.array([1, 1, 5]))


@pytest.mark.parametrize(
    ("n", "noise", "motions"),
    [(10, NOISE, False), (100, NOISE, False), (28, DEPTH, False), (10, NOISE, True)],
    ids=["10", "100", "depth", "motions"],
)
def test_95_percent_regions_hold_the_truth(n, noise, motions):
    truth = rig(3, 200, n, noise, motions=motions)
    result = solve(truth.A, truth.B, motions)
    assert_status(result, Status.CONVERGED)
    for part in [slice(6)] + [slice(6, 12)] * (not motions):
        assert 0.9 <= np.mean(chi_squared(result, truth, part) < chi2.ppf(0.95, 6)) <= 0.99
    assert result.inliers[:, :n].mean() > 0.99 and not result.inliers[:, n:].any()


@both
@pytest.mark.parametrize("n", [10, 28])
def test_a_fifth_of_the_pairs_may_be_wrong(n, motions):
    truth, rng, k = rig(4, SETS, n, motions=motions), np.random.default_rng(4), round(n / 5)
    B = truth.B.copy()
    B[:4, :k] = scatter(rng, (4, k), 2, 1)
    B[4:8, :k] = B[4:8, k : 2 * k]  # stale
    B[8:12, :k] = in_units(B[8:12, :k], 1000)
    B[12:16, :k] = B[12:16, :k] @ matrices(np.array([0, 0, np.pi]), 0)  # a flipped marker
    B[16:, :k] = B[16:, :k] @ matrices(np.zeros(3), [0, 0.03, 0])
    result, clean = solve(truth.A, B, motions), solve(truth.A[:, k:], B[:, k:], motions)
    assert_status(result, Status.CONVERGED)
    assert not result.inliers[:, :k].any() and result.inliers[:, k:n].all()
    assert_allclose(as_matrices(result.X), as_matrices(clean.X), atol=1e-5)
    expected = vectors(
        inv(as_matrices(result.Z)[:, None] @ B) @ truth.A @ as_matrices(result.X)[:, None]
    )
    assert_allclose(result.residuals[:, :n], expected, atol=2e-4 if motions else 1e-9)
    assert not result.residuals[:, n:].any()


@both
@pytest.mark.parametrize("noise", [(0, 0), NOISE], ids=["exact", "noisy"])
def test_motions_that_leave_x_unknown(noise, motions):
    truth = rig(5, SETS, 15, noise, np.array([0, 1, 0]), motions)
    truth.A[SETS // 2 :, 0] = scatter(np.random.default_rng(5), (SETS // 2,), 2, 1)  # no real turn
    result = solve(truth.A, truth.B, motions)
    assert_status(result, Status.ONE_AXIS, "(0.000, 1.000, 0.000)", "another axis")
    assert np.abs(result.weak_direction - [0, 1, 0]).max() < 1e-3
    truth = rig(5, SETS, 15, noise, np.linspace(0, 0.01, SETS)[:, None, None], motions)
    assert_status(solve(truth.A, truth.B, motions), Status.LITTLE_ROTATION, "hardly")


@both
def test_mistakes_are_named(motions):
    A, B, *_ = rig(6, SETS, 15, motions=motions)
    B[:, 0] = B[:, 1]
    assert_status(solve(A, inv(B), motions), Status.B_INVERTED, "B.conj()")
    if motions:  # the two mistakes are then one
        assert_status(solve(inv(A), B, motions), Status.B_INVERTED, "the same X")
    else:
        assert_status(solve(inv(A), B), Status.A_INVERTED, "A.conj()")
    factors = np.resize([1e-3, 1000, 25.4, 1.2], SETS)
    result = solve(A, in_units(B, factors[:, None, None, None]), motions)
    assert_status(result, Status.DIFFERENT_UNITS, f"{result.unit_ratio[0]:.4g}")
    assert_allclose(result.unit_ratio, 1 / factors, rtol=0.01)
    wrong = np.roll(B, 1, 1)
    wrong[::2, :, :3, :3] = B[::2, :, :3, :3]  # only the translations are mixed up
    assert_status(solve(A, wrong, motions), Status.NO_FIT, "same moment")


@both
def test_a_hand_that_mostly_rests(motions):
    A, _, X, Z = rig(11, SETS, 28, motions=motions)
    A[:, :16] = np.eye(4) if motions else A[:, :1]
    B = inv(Z)[:, None] @ A @ X[:, None] @ scatter(np.random.default_rng(11), (SETS, 28), *NOISE)
    result = solve(A, B, motions)
    assert_status(result, Status.CONVERGED)
    assert_allclose(as_matrices(result.X), X, atol=0.01)


def test_a_nan_spoils_only_its_own_set():
    A, B, *_ = rig(7, SETS, 12)
    clean = solve(A, B)
    B[3, 5, 0, 3], B[4, 0, 1, 3] = np.nan, np.inf
    with np.errstate(invalid="ignore"):
        result = solve(A, B)
    good = ~np.isin(np.arange(SETS), [3, 4])
    assert_array_equal(result.status, np.where(good, Status.CONVERGED, Status.NOT_FINITE))
    assert np.isnan(result.X.standard[3:5]).all() and not result.inliers[3:5].any()
    assert "NOT_FINITE (2 of 20, first at [3])" in pickle.loads(pickle.dumps(result)).message
    for new, old in zip(jax.tree.leaves(result), jax.tree.leaves(clean), strict=True):
        assert_array_equal(new[good], old[good])


@both
def test_a_direct_call_compiles_nothing_and_gives_what_a_batch_gives(motions, programs):
    A, B, *_ = rig(12, SETS, 23, motions=motions)
    B[1, :3], B[2], B[3], B[4, 0, 0, 3] = B[1, 3:6], inv(B[2]), in_units(B[3], 1000), np.nan
    A[5], B[5] = (x[0] for x in rig(5, 1, 23, NOISE, np.array([0, 1, 0]), motions)[:2])
    dtype, mask = np.float32 if motions else np.float64, np.arange(23) != 7
    with jax.enable_x64(not motions):
        alone = [
            dq.calibrate_hand_eye(poses(a, dtype), poses(b, dtype), mask=mask, motions=motions)
            for a, b in zip(A[:6], B[:6], strict=True)
        ]
    assert all(map(repr, alone)) and programs() == 0
    batch = solve(A[:, mask], B[:, mask], motions)
    assert len(set(batch.status[:6])) == 5
    for i, x in enumerate(alone):
        y = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        assert x.status == y.status
        assert [a.dtype for a in jax.tree.leaves(x)] == [a.dtype for a in jax.tree.leaves(y)]
        if x.converged:
            tolerance = 1e-5 if motions else 1e-11
            assert_array_equal(x.inliers[mask], y.inliers[:22])
            assert_allclose(as_matrices(x.X), as_matrices(y.X), atol=tolerance)
            assert_allclose(x.residuals[mask], y.residuals[:22], atol=tolerance)
            assert_allclose(x.covariance, y.covariance, atol=100 * tolerance * y.covariance.max())


def test_far_origins_change_only_z():
    A, B, *_ = rig(8, SETS, 12)
    far = matrices(np.zeros(3), [5e5, 4e6, 100])
    near, result = solve(A, B), solve(far @ A, B)
    assert_allclose(as_matrices(result.X), as_matrices(near.X), atol=1e-6)
    assert_allclose(as_matrices(result.Z), far @ as_matrices(near.Z), atol=1e-6, rtol=0)


def test_gradients_of_a_batch_match_differences_or_are_nan(monkeypatch):
    A, B, *_ = rig(9, SETS, 12)
    B[:, 0] = B[:, 1]
    B[-1] = inv(B[-1])
    rng = np.random.default_rng(9)
    twist, h = rng.normal(size=(2, SETS, 12, 6)), 1e-7

    def loss(result):
        parts = result.X.dual[..., 1], result.Z.standard[..., 2], result.residuals[..., 2, 4]
        return sum(parts) + 1e3 * result.covariance[..., 3, 3]

    def moved(step):
        return [
            x @ matrices(step * xi[..., :3], step * xi[..., 3:])
            for x, xi in zip((A, B), twist, strict=True)
        ]

    def settled(step):
        """The slope of a fit that stops at the usual tolerance is itself off by about 0.1%."""
        with monkeypatch.context() as patch:
            patch.setattr("dqjax.calibration.least_squares.TOLERANCE", 1e-8)
            patch.setattr("dqjax.calibration.pairs.FINEST", 1e-11)
            results = [dq.calibrate_hand_eye(*(poses(x[k]) for x in moved(step))) for k in range(3)]
        return loss(jax.tree.map(lambda *x: np.stack(x), *results))

    expected = (settled(h) - settled(-h)) / (2 * h)

    def total(A, B, used):
        return jnp.where(used, loss(dq.calibrate_hand_eye(A, B)), 0).sum()

    gradient, members = jax.jit(jax.grad(total, (0, 1))), [0, 1, 2, -2, -1]
    after, before = (jax.tree.leaves([poses(x[members]) for x in moved(step)]) for step in (h, -h))
    B[-2, 5, 0, 3] = np.nan
    for failed in np.nan, 0:  # a result that has not converged spoils a gradient only if it is used
        used = (np.arange(5) < 3) | (failed != 0)
        slopes = jax.tree.leaves(gradient(poses(A[members]), poses(B[members]), used))
        ends = zip(slopes, after, before, strict=True)
        found = sum(np.sum(np.asarray(g) * np.subtract(p, q), (1, 2)) for g, p, q in ends) / (2 * h)
        assert_allclose(found, [*expected, failed, failed], rtol=1e-3)


def test_without_robust_it_is_least_squares_on_every_pair():
    """With the variances that its residuals show, no small change of X or Z lowers the cost."""
    A, B, *_ = (x[0] for x in rig(10, 1, 40))
    B[0] = B[0] @ matrices(np.array([0.05, 0, 0]), [0.02, 0, 0])
    result = dq.calibrate_hand_eye(poses(A), poses(B), robust=False)
    assert result.converged and result.inliers.all()
    X, Z = as_matrices(result.X), as_matrices(result.Z)

    def cost(step):
        x, z = matrices(step[:, :3], step[:, 3:])
        return np.log(
            (vectors(inv(Z @ z @ B) @ A @ X @ x) ** 2).reshape(-1, 2, 3).sum((0, 2))
        ).sum()

    steps = 1e-4 * np.vstack([np.eye(12), -np.eye(12)]).reshape(-1, 2, 6)
    assert min(map(cost, steps)) > cost(np.zeros((2, 6)))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": np.zeros((5, 4, 4))}, TypeError, "from_matrix"),
        ({"B": dq.ones(4)}, ValueError, r"\(5,\) and \(4,\)"),
        ({"A": dq.ones(()), "B": dq.ones(())}, ValueError, "n >= 1"),
        ({"A": dq.ones((2, 5)), "B": dq.ones((3, 5))}, ValueError, "broadcast"),
        ({"mask": np.ones(5)}, TypeError, "booleans"),
        ({"mask": np.ones(4, bool)}, ValueError, "mask"),
    ],
)
def test_wrong_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        dq.calibrate_hand_eye(**{"A": dq.ones(5), "B": dq.ones(5)} | arguments)


@pytest.mark.skipif(not recordings.folder(), reason="DQJAX_HAND_EYE does not name the recordings")
@pytest.mark.parametrize(
    ("recording", "bounds"),  # from OpenCV's best method on each, in degrees and millimetres
    [(recordings.jhu, [2.04 * 1.03, 4.5 * 2 / 3]), (recordings.eth, [0.45 * 1.03, 7.4 * 1.03])],
)
def test_public_recordings(recording, bounds):
    A, B = recording()
    fitted, rest = recordings.splits(100, len(A))
    result = solve(A[fitted], B[fitted])
    assert_status(result, Status.CONVERGED)
    X, Z = as_matrices(result.X), as_matrices(result.Z)
    assert (recordings.score(A[rest], B[rest], X, Z) <= bounds).all()
    if recording is recordings.jhu:
        assert not result.inliers[:, : recordings.FITTED][fitted == 36].any()
