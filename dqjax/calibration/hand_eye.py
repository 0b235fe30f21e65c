"""Hand-eye calibration: its arguments, and the order of its stages."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.arrays import stack, where
from dqjax.algebra.derivatives import no_derivative
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.rigid import check_pose, to_matrix, unchecked_from_matrix
from dqjax.algebra.screws import quaternion_log
from dqjax.algebra.storage import plain_array
from dqjax.calibration import least_squares
from dqjax.calibration.covariance import covariance, with_unknowns
from dqjax.calibration.kronecker import start
from dqjax.calibration.pairs import PosePairs, homogeneous, inverted
from dqjax.calibration.result import Details, HandEye, HandEyeStatus
from dqjax.calibration.stations import stations
from dqjax.calibration.verdict import Verdict, verdict
from dqjax.runtime.backend import for_each, matmul, stop_gradient, xp
from dqjax.runtime.batches.axes import over_batch
from dqjax.runtime.batches.members import Cost, bounded
from dqjax.runtime.direct import as_numpy, is_direct, placed_like
from dqjax.runtime.namespace import on_host
from dqjax.runtime.promotion import lenient

_PAIRS_IN_CACHE = 200  # a CPU takes as many sets at once as have this many pairs in all
_NUMBERS_A_PAIR = 1000  # of work space


@lenient
def calibrate_hand_eye(
    A: DualQuaternion,
    B: DualQuaternion,
    *,
    mask: ArrayLike | None = None,
    motions: bool = False,
    robust: bool = True,
) -> HandEye:
    """The poses X and Z with A_i X = Z B_i, their covariance, and whether to trust them.

    With A the hand in the base and B the camera in the target, X is the camera in the hand and Z
    the target in the base. No starting guess is needed, and the signs of the quaternions do not
    matter. Readings with the hand in one pose count as one pair. It works under jit, vmap and grad;
    derivatives hold the set of inliers fixed, and are NaN if they use a result that has not
    converged.

    Args:
        A, B: unit poses of shape (..., n). Their batch axes broadcast.
        mask: booleans (..., n). A pair is left out where it is False, whatever it holds.
        motions: take A and B as relative motions, and solve A_i X = X B_i.
        robust: find the pairs that contradict the others, and leave them out.

    Returns:
        ``X`` and ``Z`` of shape (...); their ``covariance`` (..., 12, 12), or that of X alone
        (..., 6, 6) for motions; ``residuals`` (..., n, 6) and ``inliers`` (..., n); and ``status``,
        ``converged`` and ``message``, which name the cause if the pairs do not determine X.

    Print the result to read X and Z with their standard deviations. ``covariance`` is that of the
    twists ξ and ζ in ``X * from_twist(ξ)`` and ``Z * from_twist(ζ)``, each radians and then a
    translation. So its axes are the camera's and the target's, and not those of X's translation.
    It takes the errors of the pairs to be independent. For the frames of a video it is too small,
    and the printed deviations are widened by the correlation of neighbouring residuals. A
    coordinate that the motions leave unknown has an infinite variance.

    >>> import dqjax as dq, numpy as np
    >>> A = dq.rigid.from_twist(np.random.default_rng(0).normal(size=(20, 6)))
    >>> X = dq.rigid.from_rotation_translation([1, 0, 0, 1], [0.1, 0.2, 0.3])
    >>> result = calibrate_hand_eye(A, A * X)
    >>> print(result.converged, np.round(np.asarray(dq.rigid.translation(result.X)), 3))
    True [0.1 0.2 0.3]

    A_i and B_i must be from the same moment. The command ``dqjax handeye`` pairs two logs, and
    finds the offset between their clocks. On one clock, this moves A to the camera's times:

    >>> hand_times, times = np.arange(20.0), np.array([0.5, 7.25, 12.0])
    >>> place = np.interp(times, hand_times, np.arange(len(A)))
    >>> before = np.minimum(place.astype(int), len(A) - 2)
    >>> dq.rigid.sclerp(A[before], A[before + 1], place - before).shape
    (3,)
    """
    check_pose("A", A)
    check_pose("B", B)
    if not A.shape or A.shape[-1:] != B.shape[-1:] or A.shape[-1] == 0:
        raise ValueError(
            f"A and B must both have shape (..., n), with the same n >= 1; got {A.shape} and "
            f"{B.shape}. To pair two logs by time, see help(calibrate_hand_eye)"
        )
    if mask is not None:
        mask = plain_array(mask)
        if mask.dtype != bool:
            raise TypeError(f"mask must hold booleans, got {mask.dtype}")
        if mask.shape[-1:] != A.shape[-1:]:
            raise ValueError(f"mask must have shape (..., {A.shape[-1]}), got {mask.shape}")
    present = np.ones(A.shape[-1], bool) if mask is None else mask
    arguments, dtype = (A, B, present), jnp.result_type(A.dtype, B.dtype, jnp.float32)
    one_set = is_direct(arguments) and A.ndim == B.ndim == present.ndim == 1
    return (_directly if one_set else _compiled)(arguments, dtype, bool(motions), bool(robust))


_Arguments = tuple[DualQuaternion, DualQuaternion, Any]


def _directly(arguments: _Arguments, dtype: np.dtype, motions: bool, robust: bool) -> HandEye:
    """By NumPy, in float64 whatever the precision of the result."""
    with on_host(), jax.enable_x64(True):
        A, B, present = as_numpy(arguments)
        found = _one_set(A.astype(float), B.astype(float), present, dtype, motions, robust)
        found = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, found)
    return placed_like(found, arguments)


@partial(jax.jit, static_argnums=(1, 2, 3))
@lenient
def _compiled(arguments: _Arguments, dtype: np.dtype, motions: bool, robust: bool) -> HandEye:
    A, B, present = arguments
    one_set = partial(_one_set, dtype=dtype, motions=motions, robust=robust)
    return over_batch(one_set, (A.astype(dtype), B.astype(dtype), present), [2, 2, 2, 2, 1])


class _Found(NamedTuple):
    """The part of the work that has no derivative."""

    fit: least_squares.Fit
    origins: Array  # (2, 4, 4): the shifts from A's and B's own origins to those of the fit
    least: Array
    station: Array
    share: Array
    ratio: Array
    verdict: Verdict


def _one_set(
    A: DualQuaternion,
    B: DualQuaternion,
    present: Array,
    dtype: np.dtype,
    motions: bool,
    robust: bool,
) -> HandEye:
    given, n = where(present, stack([A, B]), 1), len(present)
    both, alone = to_matrix(stop_gradient(given)), xp.arange(n, dtype=np.int32)
    eps = float(jnp.finfo(dtype).eps)
    pairs = PosePairs(
        both[0], both[1], present, alone, present.astype(both.dtype), motions, robust, eps
    )
    space = _NUMBERS_A_PAIR * n * both.dtype.itemsize
    cost = Cost(space, rare=False, on_cpu=max(1, _PAIRS_IN_CACHE // n))
    fit, origins, least, station, share, ratio, judged = bounded(_search, cost, pairs)
    status, unknown = judged.status, judged.unknown
    converged = status == HandEyeStatus.CONVERGED.value

    # What has not converged may be NaN, which must not flow back where no loss uses it.
    both = to_matrix(where(converged, given, stop_gradient(given)))
    pairs = _recentred(replace(pairs, A=both[0], B=both[1], station=station, share=share), origins)
    poses = least_squares.differentiable(pairs, fit, least)
    solved = (status != HandEyeStatus.NOT_FINITE.value) & (status != HandEyeStatus.TOO_FEW.value)
    poses *= xp.where(solved, 1, xp.nan)
    finite = covariance(pairs, poses, fit, least)
    if not motions:
        same = xp.eye(6, dtype=least.dtype)
        carry = xp.block([[same, 0 * same], [0 * same, least_squares.adjoint(origins[1])]])
        finite = matmul(matmul(carry, finite), carry.T)
    finite = (finite + finite.T) / 2
    Z = matmul(matmul(origins[0], poses[-1]), inverted(origins[1]))
    errors = least_squares.mismatch(pairs, poses)
    converted = unchecked_from_matrix(xp.concatenate([xp.stack([poses[0], Z]), errors]))[0]
    residuals = xp.concatenate(
        [2 * quaternion_log(converted.standard[2:])[:, 1:], errors[:, :3, 3]], -1
    )
    inputs = xp.stack([given.standard, given.dual])

    def marked(x: Array, flag: Array) -> Array:
        """x, whose derivative is NaN where the flag is set, if a loss uses it."""
        return no_derivative(xp.where(flag, stop_gradient(x), x), flag, inputs, (0, 1, 2, 3))

    outputs = converted[:2], with_unknowns(finite, unknown.axes[0, : len(finite)]), residuals
    X_and_Z, spread, residuals = jax.tree.map(partial(marked, flag=~converged), outputs)
    always = xp.ones((), bool)  # the diagnostics' derivative is not computed, and must not be 0
    return HandEye(
        X=X_and_Z[0],
        Z=X_and_Z[1],
        covariance=spread,
        residuals=xp.where(present[:, None], residuals, 0),
        inliers=solved & (fit.inliers > 0),
        status=status,
        unit_ratio=marked(ratio, always),
        weak_direction=marked(unknown.direction, always),
        _details=Details(
            covariance=stop_gradient(finite),
            unknown=unknown.axes[1, : len(finite)],
            swing=judged.swing,
            noise=judged.noise,
            unchecked=judged.unchecked,
            distinct=present & (station == alone),
        ),
    )


def _search(pairs: PosePairs) -> _Found:
    station, share = stations(pairs)
    pairs = replace(pairs, station=station, share=share)
    both = for_each(lambda B: start(replace(pairs, B=B)), xp.stack([pairs.B, inverted(pairs.B)]))
    given, other = (jax.tree.map(itemgetter(k), both) for k in range(2))
    # With each origin moved into the middle of its poses, a far one costs the fit no precision.
    centres = xp.stack([pairs.centre(given.weights, x) for x in (pairs.A, pairs.B)])
    translation = (np.arange(4)[:, None] < 3) & (np.arange(4) == 3)
    origins = xp.where(translation, centres, xp.eye(4, dtype=centres.dtype))
    X, Z = given.poses
    poses = xp.stack([X, matmul(matmul(inverted(origins[0]), Z), origins[1])][: pairs.unknowns])
    fit = least_squares.refine(_recentred(pairs, origins), poses, given.weights, given.least)
    judged = verdict(pairs, given, other, fit)
    # Where the pairs say nothing, the translation of X is zero, and that of Z goes with it.
    R, t = fit.poses[:, :3, :3], fit.poses[:, :3, 3]
    slide = matmul(judged.unknown.free, t[0])
    slides = xp.stack([slide, matmul(pairs.centre(fit.inliers, pairs.A)[:3, :3], slide)])
    fit = fit._replace(poses=homogeneous(R, t - slides[: pairs.unknowns]))
    return _Found(fit, origins, given.least, station, share, given.ratio, judged)


def _recentred(pairs: PosePairs, origins: Array) -> PosePairs:
    shift_A, shift_B = origins - xp.eye(4, dtype=origins.dtype)
    return replace(pairs, A=pairs.A - shift_A, B=pairs.B - shift_B)
