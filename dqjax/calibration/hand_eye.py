"""Hand-eye calibration: its arguments, and the order of its stages."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import isfinite, stack, where
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.norms import normalize
from dqjax.algebra.promotion import lenient
from dqjax.algebra.rigid import check_pose, leading_sign, pure, translation
from dqjax.algebra.screws import to_twist
from dqjax.calibration import least_squares
from dqjax.calibration.kronecker import start
from dqjax.calibration.pairs import Pairs, einsum
from dqjax.calibration.result import HandEye, HandEyeStatus
from dqjax.calibration.verdict import verdict
from dqjax.runtime.backend import select
from dqjax.runtime.batches import over_batch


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
    matter. It works under jit, vmap and grad; derivatives hold the set of inliers fixed, and are
    NaN unless the result has converged.

    Args:
        A, B: unit poses of shape (..., n). Their batch axes broadcast.
        mask: booleans (..., n). A pair is left out where it is False, whatever it holds.
        motions: take A and B as relative motions, and solve A_i X = X B_i.
        robust: find the pairs that contradict the others, and leave them out.

    Returns:
        ``X`` and ``Z`` of shape (...); their ``covariance`` (..., 12, 12), or that of X alone
        (..., 6, 6) for motions; ``residuals`` (..., n, 6) and ``inliers`` (..., n); and ``status``,
        ``converged`` and ``message``, which name the cause if the pairs do not determine X.

    >>> import dqjax as dq, numpy as np
    >>> A = dq.rigid.from_twist(np.random.default_rng(0).normal(size=(20, 6)))
    >>> X = dq.rigid.from_rotation_translation([1, 0, 0, 1], [0.1, 0.2, 0.3])
    >>> result = calibrate_hand_eye(A, A * X)
    >>> print(result.converged, np.round(np.asarray(dq.rigid.translation(result.X)), 3))
    True [0.1 0.2 0.3]
    """
    check_pose("A", A)
    check_pose("B", B)
    if not A.shape or A.shape[-1:] != B.shape[-1:] or A.shape[-1] == 0:
        raise ValueError(
            f"A and B must both have shape (..., n), with the same n >= 1; got {A.shape} and "
            f"{B.shape}"
        )
    if mask is not None:
        mask = jnp.asarray(mask)
        if mask.dtype != bool:
            raise TypeError(f"mask must hold booleans, got {mask.dtype}")
        if mask.shape[-1:] != A.shape[-1:]:
            raise ValueError(f"mask must have shape (..., {A.shape[-1]}), got {mask.shape}")
    present = np.ones(A.shape[-1], bool) if mask is None else mask
    return _calibrate(A, B, present, bool(motions), bool(robust))


@partial(jax.jit, static_argnums=(3, 4))
@lenient
def _calibrate(
    A: DualQuaternion, B: DualQuaternion, present: Array, motions: bool, robust: bool
) -> HandEye:
    dtype = jnp.result_type(A.dtype, B.dtype, jnp.float32)
    A, B = jax.tree.map(lambda x: x.astype(dtype), (A, B))
    one_set = partial(_one_set, motions=motions, robust=robust)
    return over_batch(one_set, (A, B, present), [2, 2, 2, 2, 1])


def _one_set(
    A: DualQuaternion, B: DualQuaternion, present: Array, motions: bool, robust: bool
) -> HandEye:
    A, B = (normalize(where(present, x, 1)) for x in (A, B))
    finite = (isfinite(A) & isfinite(B)).all()
    pairs = Pairs(A, B, present, motions)
    fixed = lax.stop_gradient(pairs)
    both = jax.vmap(lambda B: start(replace(fixed, B=B), robust))(stack([fixed.B, fixed.B.conj()]))
    given, inverted = (jax.tree.map(itemgetter(k), both) for k in range(2))

    # With both origins moved into the middle of the poses, far ones cost the fit no precision.
    to_A, to_B = (_shift(fixed.centre(given.weights, translation(x))) for x in (fixed.A, fixed.B))
    near = Pairs(to_A.conj() * A, to_B.conj() * B, present, motions)
    poses = stack([given.X, to_A.conj() * given.Z * to_B][: pairs.unknowns])
    least = fixed.resolution(given.weights)
    fit = least_squares.refine(lax.stop_gradient(near), poses, given.weights, least, robust)
    _, variance = least_squares.uncertainty(lax.stop_gradient(near), fit.poses, fit.weights, least)
    status, direction = verdict(fixed, given, inverted, fit, variance)
    status = jnp.where(finite, status, HandEyeStatus.NOT_FINITE.value)

    poses = least_squares.differentiable(near, fit, least, status == HandEyeStatus.CONVERGED.value)
    covariance, _ = least_squares.uncertainty(near, poses, fit.weights, least)
    if not motions:
        carry = jnp.eye(12, dtype=least.dtype).at[6:, 6:].set(least_squares.adjoint(to_B))
        covariance = einsum("ij,jk,lk->il", carry, covariance, carry)
    errors = least_squares.mismatch(near, poses)
    residuals = jnp.concatenate([to_twist(errors)[:, :3], translation(errors)], -1)
    X, Z = (x * leading_sign(x.standard)[0] for x in (poses[0], to_A * poses[-1] * to_B.conj()))
    found = X, Z, (covariance + covariance.T) / 2, residuals
    solved = finite & (status != HandEyeStatus.TOO_FEW.value)
    X, Z, covariance, residuals = jax.tree.map(lambda x: x * jnp.where(solved, 1, jnp.nan), found)
    residuals = select(present, residuals, jnp.zeros_like(residuals))
    undefined = _without_derivative(X.standard[0])
    inliers = solved & (fit.weights > 0)
    return HandEye(
        X, Z, covariance, residuals, inliers, status, given.ratio + undefined, direction + undefined
    )


def _shift(t: Array) -> DualQuaternion:
    return DualQuaternion(jnp.eye(4, dtype=t.dtype)[0], pure(t) / 2)


# Zero, to add to the diagnostics: their derivative is not computed, and must not pass for 0.
_without_derivative = with_derivative(jnp.zeros_like, lambda x, y, dx: jnp.nan * dx)
