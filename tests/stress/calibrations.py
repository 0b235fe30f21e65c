"""The covariance and the status of hand-eye calibration, on poor motions with a known X and Z.

A case is one set of pairs. It is wrong if it converged with X or Z outside the region to which its
covariance gives all but `UNLIKELY` of the probability. That region is the F distribution's, since
the noise is estimated from the same pairs. A case is solvable if its right pairs, without any one
station, swing every direction by twice what the manual asks for.
"""

from collections import Counter
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import chi2, f

import dqjax as dq
from tests.calibration.rigs import NOISE, Rig, chi_squared, inv, matrices, poses, scatter

UNLIKELY = 1e-6
SETS, DIRECT = 2000, 50  # of a family; the first are direct calls, and the rest compiled batches
BATCH, MOST = 100, 30  # so that every family has one shape


class Recording(NamedTuple):
    """The hand's stations (k, 4, 4), and the readings at them."""

    hand: np.ndarray
    noise: tuple = NOISE  # of the camera, at each station
    visits: np.ndarray | None = None  # the station of each reading
    jitter: tuple = (0, 0)  # of the hand and of the camera at each reading, as shares of the noise
    error: np.ndarray | None = None  # a shift of the camera at the first station
    motions: bool = False


def spaced(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def moving(rng, turn, n=None, shift=0.15):
    return scatter(rng, (n or rng.integers(8, MOST + 1),), np.asarray(turn), shift)


def planar(rng, tilt):
    return moving(rng, [tilt, tilt, 0.7])


def good(rng):
    return Recording(moving(rng, 0.4))


def near_planar(rng):
    return Recording(planar(rng, spaced(rng, 0.003, 0.2)))


def scara(rng):
    return Recording(moving(rng, [0, 0, 1], shift=np.array([0.15, 0.15, rng.choice([0, 0.05])])))


def small_rotations(rng):
    return Recording(moving(rng, spaced(rng, 0.005, 0.15)))


def few_poses(rng):
    return Recording(moving(rng, 0.4, rng.integers(3, 8)))


def _jitter(rng):
    return rng.choice([0, 0.01]), rng.choice([0, 0.01, 0.1, 1, 3])


def rests(rng):
    n = rng.integers(6, 15)
    return Recording(moving(rng, 0.4, n), NOISE, np.minimum(np.arange(MOST), n - 1), _jitter(rng))


def repeats(rng):
    n = rng.integers(5, 11)
    return Recording(moving(rng, 0.4, n), NOISE, np.arange(MOST // n * n) % n, _jitter(rng))


def _with_leverage(rng, tilted):
    """The first station is wrong, most often in the direction that its tilt lets X absorb."""
    hand = planar(rng, rng.choice([0, spaced(rng, 0.003, 0.2)]))
    hand[:tilted, :3, :3] = matrices(0.5 * np.array([[1, 0, 0], [0, -1, 0], [-0.6, 0.8, 0]]), 0)[
        :tilted, :3, :3
    ]
    absorbed = np.array([0, 0, 1]) - hand[0, :3, 2]
    direction = absorbed + rng.choice([0, 0.02, 1]) * rng.normal(size=3)
    return Recording(hand, error=spaced(rng, 0.003, 0.3) * direction / np.linalg.norm(direction))


def wrong_pair_with_leverage(rng):
    return _with_leverage(rng, 1)


def wrong_pair_among_few_tilts(rng):
    return _with_leverage(rng, rng.integers(2, 4))


def wrong_station_read_often(rng):
    recording = _with_leverage(rng, 1)
    hand, jitter = recording.hand[: MOST - 3], (rng.choice([0, 0.01]), rng.choice([0, 0.1]))
    visits = np.where(np.arange(MOST) < len(hand), np.arange(MOST), 0)
    return recording._replace(hand=hand, visits=visits, jitter=jitter)


def noisy_camera(rng):
    noise = spaced(rng, 0.005, 0.1), spaced(rng, 0.001, 0.01)
    return Recording(moving(rng, [0.2, 0.2, 0.8]), noise)


def relative_motions(rng):
    return rng.choice([good, near_planar, rests, wrong_pair_with_leverage])(rng)._replace(
        motions=True
    )


FAMILIES = {
    "good motions": good,
    "near-planar": near_planar,
    "SCARA": scara,
    "small rotations": small_rotations,
    "few poses": few_poses,
    "rests": rests,
    "repeated readings": repeats,
    "a wrong pair with leverage": wrong_pair_with_leverage,
    "a wrong pair among two or three tilts": wrong_pair_among_few_tilts,
    "a wrong station, read often": wrong_station_read_often,
    "noisy camera": noisy_camera,
    "relative motions": relative_motions,
}


def is_solvable(recording):
    R = recording.hand[recording.error is not None :, :3, :3]
    centres = np.eye(3) if recording.motions else (R.sum(0) - R)[:, None] / (len(R) - 1)
    turns = (R - centres) * (1 - np.eye(len(R)))[..., None, None]
    swings = np.einsum("snij,snik->sjk", turns, turns) / (len(R) - 1)
    needed = 2 * max(np.radians(2), 3 * recording.noise[0])
    return np.linalg.eigvalsh(swings).min() > needed**2


def readings(rng, recording):
    """A `Rig` of one set, padded to `MOST` pairs, and its mask."""
    hand, noise, visits, jitter, error, motions = recording
    X, Z, base = scatter(rng, (3,), 2, np.array([[0.05], [0.5], [0.3]]))
    Z, base = (X, np.eye(4)) if motions else (Z, base)
    camera = hand @ X @ scatter(rng, hand.shape[:1], *noise)
    if error is not None:
        camera[0, :3, 3] += error
    visits = np.arange(len(hand)) if visits is None else visits
    A, B = (
        base @ x[np.resize(visits, MOST)] @ scatter(rng, (MOST,), *(share * np.array(noise)))
        for x, share in zip((hand, camera), jitter, strict=True)
    )
    return Rig(A, inv(Z) @ B, X, Z), np.arange(MOST) < len(visits)


def calibrate(truth, mask, motions):
    """Direct calls, which work in float64, and then batches in float32."""
    results = []
    for part in [*range(min(DIRECT, len(mask))), *range(DIRECT, len(mask), BATCH)]:
        at = part if part < DIRECT else np.arange(part, part + BATCH) % len(mask)
        A, B = (poses(x[at], np.float64 if part < DIRECT else np.float32) for x in truth[:2])
        result = dq.calibrate_hand_eye(A, B, mask=mask[at], motions=motions)
        results.append(jax.tree.map(np.asarray, result))
    direct = jax.tree.map(lambda *x: np.stack(x), *results[:DIRECT])
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(mask)], direct, *results[DIRECT:])


def judge(result, truth, stations):
    """For converged results: whether each is wrong, and whether its 95% region holds X."""
    size = result.covariance.shape[-1]
    squares = [chi_squared(result, truth, slice(at, at + 6)) for at in range(0, size, 6)]
    limit = 6 * f.isf(UNLIKELY, 6, 3 * np.maximum(stations - size // 6, 1))
    return ~(np.max(squares, 0) <= limit), squares[0] < chi2.ppf(0.95, 6)


def cases(seed, family, count):
    rng = np.random.default_rng(seed)
    recordings = [family(rng) for _ in range(count)]
    sets = [readings(rng, recording) for recording in recordings]
    return recordings, *jax.tree.map(lambda *x: np.stack(x), *sets)


def tally(share: float = 1, report=print) -> dict[str, Counter]:
    """The counts of each family. ``report`` is told of each case that is wrong or refused."""
    counts = {}
    for seed, (name, family) in enumerate(FAMILIES.items()):
        recordings, truth, mask = cases(seed, family, max(1, round(share * SETS)))
        with jax.enable_x64(True):
            result = calibrate(truth, mask, recordings[0].motions)
        converged, solvable = result.converged, np.array(list(map(is_solvable, recordings)))
        wrong, covered = np.zeros((2, len(mask)), bool)
        if converged.any():
            stations = np.array([len(recording.hand) for recording in recordings])
            taken = jax.tree.map(lambda x, at=converged: x[at], (result, truth, stations))
            wrong[converged], covered[converged] = judge(*taken)
        refused = solvable & ~converged
        for k in np.flatnonzero(wrong | refused):
            status = dq.HandEyeStatus(result.status[k]).name
            report(f"hand-eye, {name}, case {k}: {'wrong' if wrong[k] else 'refused'}, {status}")
        flags = {"wrong": wrong, "solvable": solvable, "refused": refused, "covered": covered}
        counts[name] = Counter(
            cases=len(mask),
            failed=int((~converged).sum()),
            **{key: int(x.sum()) for key, x in flags.items()},
        )
    return counts
