"""Gauss-Newton steps on rotation and translation together, and the covariance of their result.

A step is a twist for X and one for Z, each applied on the right. The residuals of a pair are the
rotation and the translation of (Z B)⁻¹ A X, and each kind is divided by its own variance.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from dqjax.algebra.derivatives import with_derivative
from dqjax.calibration.definite import inverse
from dqjax.calibration.pairs import Pairs, homogeneous, inverted, product, squares
from dqjax.runtime.backend import einsum, matmul, while_loop, xp
from dqjax.runtime.blocks import replaced
from dqjax.runtime.namespace import is_hosted

_MAX_STEPS = 100
_ROBUST_STEPS = 2  # with weights from the median, before the pairs are divided into two classes
_SURE = 12.0  # χ² of 3 degrees of freedom, up to which a pair is an inlier from the beginning
_OUTLIER = 25.0  # and beyond which it remains an outlier: noise exceeds it once in 65,000 times
_TAILS = 8.0  # the χ² of both residuals at which an inlier has half the weight, as in Student's t
_TOLERANCE = 1e-4  # of the last step, in standard deviations
_ISOTROPIC_PAIRS = 20  # the weight, in pairs, of the belief that noise is alike in all directions
_FEW = 7.0  # widens a covariance by 1 + _FEW / (degrees of freedom), much as the F distribution
_EFFICIENCY = 0.95  # of those weights on Gaussian noise

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).mT.reshape(3, 9)  # of each v -> e_k × v


class Fit(NamedTuple):
    """X and Z, and the pairs that they were fitted to."""

    poses: Array  # (2, 4, 4), or for motions (1, 4, 4)
    inliers: Array  # (n,), 1 or 0; during the first steps, the weights
    variance: Array  # (2,), of the noise
    steps: Array
    finished: Array


def _cross(v: Array) -> Array:
    return product(v[..., None, :], xp.asarray(_CROSS, v.dtype)).reshape(*v.shape, 3)


def adjoint(x: Array) -> Array:
    """The matrices (..., 6, 6) that take a twist ξ to x ξ x⁻¹."""
    R = x[..., :3, :3]
    return xp.block([[R, xp.zeros_like(R)], [product(_cross(x[..., :3, 3]), R), R]])


def _moved(poses: Array, step: Array) -> Array:
    """The poses after the twists, by Cayley's map, which agrees with exp to first order."""
    turn, shift = step.reshape(-1, 2, 3).swapaxes(0, 1)
    W = _cross(turn)
    R = (W + matmul(W, W) / 2) / (1 + squares(turn) / 4)[:, None, None]
    return matmul(poses, homogeneous(xp.eye(3, dtype=step.dtype) + R, shift))


def mismatch(pairs: Pairs, poses: Array) -> Array:
    """(Z B)⁻¹ A X, which is the identity for a pair that fits."""
    moved = einsum("ij,njk->nik", inverted(poses[-1]), matmul(pairs.A, poses[0]))
    return product(inverted(pairs.B), moved)


def _residuals(pairs: Pairs, poses: Array) -> tuple[Array, Array]:
    """Vectors (2, 3, n), and squares (2, n).

    A turn by θ has the square (2 sin(θ / 2))², and the vector is the slope of half of that, sin θ.
    """
    E = mismatch(pairs, poses) - xp.eye(4, dtype=poses.dtype)
    turn = xp.stack([E[:, j, i] - E[:, i, j] for i, j in ((1, 2), (2, 0), (0, 1))]) / 2
    chord, shift = sum(squares(E[:, k]) for k in range(3)) / 2, E[:, :3, 3]
    return xp.stack([turn, shift.T]), xp.stack([chord, squares(shift)])


def _jacobian(pairs: Pairs) -> Array:
    """Of the residuals where they vanish, (2, 3, n, 12) or (2, 3, n, 6). It depends only on B."""
    of_Z = -adjoint(inverted(pairs.B))
    of_X = xp.broadcast_to(xp.eye(6, dtype=of_Z.dtype), of_Z.shape)
    both = of_X + of_Z if pairs.motions else xp.concatenate([of_X, of_Z], -1)
    return both.swapaxes(0, 1).reshape(2, 3, len(both), -1)


def _weights(
    pairs: Pairs, inliers: Array, errors: Array, least: Array, tails: Array | bool
) -> Array:
    """The weights (2, n) of the residuals: one over their variance, and less in the tails."""
    count = inliers.sum()
    turn, shift = matmul(errors, inliers) / (3 * count) + least
    # Three or four pairs can meet their translations exactly. So with few pairs, translations count
    # as no more precise than what the noise in rotation does over the extent of the motion.
    shift += turn * pairs.spread(inliers, pairs.B) / xp.maximum(count - pairs.unknowns, 1) ** 4
    damping = 1 + tails * (errors[0] / turn + errors[1] / shift) / _TAILS
    return inliers / damping / xp.stack([turn, shift])[:, None]


def _gradient(J: Array, weights: Array, r: Array) -> Array:
    return matmul((weights[:, None] * r).ravel(), J.reshape(r.size, -1))


def refine(pairs: Pairs, poses: Array, weights: Array, least: Array) -> Fit:
    """The fit from these poses and weights, with the `Pairs.resolution` as ``least``.

    After some steps with robust weights, the pairs that fit best become the inliers. Any other
    joins them once its residuals are no larger than their noise and the error of the fit explain.
    """
    J, robust_steps = _jacobian(pairs), _ROBUST_STEPS if pairs.robust else -1
    rows = J.reshape(-1, J.shape[-1])

    def step(fit: Fit) -> Fit:
        (r, errors), inliers = _residuals(pairs, fit.poses), fit.inliers
        divided = fit.steps > robust_steps

        def by_median() -> Array:
            variance = pairs.median_variance(errors, least)
            sure = pairs.present & ~(errors > _SURE * variance[:, None]).any(0)
            return xp.where(fit.steps < robust_steps, pairs.robust_weights(errors, variance), sure)

        if pairs.robust:
            inliers = replaced(~divided, by_median, inliers)
        weights = _weights(pairs, inliers, errors, least, pairs.robust & divided)
        gradient = _gradient(J, weights, r)
        gain = inverse(matmul(rows.T, (weights[:, None, :, None] * J).reshape(rows.shape)))
        move = -matmul(gain, gradient)
        freedom = 3 * xp.maximum(inliers.sum() - pairs.unknowns, 0.5)
        variance = matmul(errors, inliers) / freedom + least
        outside = divided & pairs.present & (inliers == 0)

        def explained() -> Array:
            fitted = (matmul(rows, gain).reshape(J.shape) * J).sum(-1).mean(1)
            limit = freedom * xp.expm1(_OUTLIER / freedom)  # near the F distribution's
            return outside & (errors <= limit * (variance[:, None] + fitted)).all(0)

        joins = replaced(outside.any(), explained, outside) if pairs.robust else outside
        rounding = (least / variance).sum() * inliers.sum()
        short = ~(-matmul(move, gradient) > _TOLERANCE**2 + rounding)  # or NaN
        finished = divided & short & ~joins.any()
        return Fit(_moved(fit.poses, move), inliers + joins, variance, fit.steps + 1, finished)

    first = Fit(poses, weights, least, xp.zeros((), xp.int32), xp.zeros((), bool))
    return while_loop(lambda fit: ~fit.finished & (fit.steps < _MAX_STEPS), step, first)


class _Solved(NamedTuple):
    pairs: Pairs
    fit: Fit
    least: Array
    trusted: Array


def differentiable(pairs: Pairs, fit: Fit, least: Array, trusted: Array) -> Array:
    """``fit.poses`` as a function of the pairs. The derivative is NaN unless ``trusted``."""
    return fit.poses if is_hosted() else _poses(_Solved(pairs, fit, least, trusted))


def _poses_change(solved: _Solved, poses: Array, change: _Solved) -> Array:
    """The implicit function theorem on the gradient, whose weights depend on the residuals too."""

    def gradient(A: Array, B: Array, step: Array) -> Array:
        pairs = replace(solved.pairs, A=A, B=B)
        r, errors = _residuals(pairs, _moved(poses, step))
        weights = _weights(pairs, solved.fit.inliers, errors, solved.least, pairs.robust)
        return _gradient(_jacobian(pairs), weights, r)

    given, zero = (solved.pairs.A, solved.pairs.B), xp.zeros(6 * len(poses), poses.dtype)
    _, push = jax.jvp(partial(gradient, step=zero), given, (change.pairs.A, change.pairs.B))
    gain = inverse(jax.jacfwd(gradient, 2)(*given, zero)) * xp.where(solved.trusted, -1, xp.nan)
    return jax.jvp(partial(_moved, poses), (zero,), (matmul(gain, push),))[1]


_poses = with_derivative(lambda solved: solved.fit.poses, _poses_change)


def covariance(pairs: Pairs, poses: Array, inliers: Array, least: Array) -> Array:
    """The covariance of the twists from these poses to the true ones.

    A camera's noise is larger in depth, and its rotation and translation err together. So this is
    a sandwich estimate around the 6 × 6 covariance of the residuals, shrunk towards a diagonal.
    """
    r, errors = _residuals(pairs, poses)
    precision = _weights(pairs, inliers, errors, least, False).max(-1)
    J = _jacobian(pairs) * inliers[:, None]
    rows = J.reshape(2, -1, J.shape[-1])
    normals = matmul(rows.mT, rows) * precision[:, None, None]
    gain, count = inverse(normals[0] + normals[1]), inliers.sum()
    freedom = xp.maximum(3 * count - matmul(normals.reshape(2, -1), gain.ravel()), 0.5)
    variance = matmul(errors, inliers) / freedom + least

    scaled = (r * inliers * xp.sqrt(3 / freedom)[:, None, None]).reshape(6, -1)
    observed = matmul(scaled, scaled.T) + xp.diag(least.repeat(3))
    share = count / (count + _ISOTROPIC_PAIRS)
    noise = share * observed + (1 - share) * xp.diag(variance.repeat(3))
    noise = precision.repeat(3)[:, None] * noise * precision.repeat(3)
    rows = J.reshape(-1, len(gain))
    filling = matmul(rows.T, matmul(noise, J.reshape(6, -1)).reshape(rows.shape))
    widening = (1 + _FEW / freedom.min()) / (_EFFICIENCY if pairs.robust else 1)
    return matmul(matmul(gain, filling), gain) * widening
