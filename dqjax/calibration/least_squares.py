"""Gauss-Newton steps on rotation and translation together, and the derivative of their result.

A step is a twist for X and one for Z, each applied on the right. The residuals of a pair are the
rotation and the translation of (Z B)⁻¹ A X, and each kind is divided by its own variance.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from dqjax.algebra.derivatives import with_derivative
from dqjax.calibration.definite import inverse, is_definite
from dqjax.calibration.observability import noise_floor, under, weakest_direction
from dqjax.calibration.pairs import CROSS, PosePairs, homogeneous, inverted, product, squares
from dqjax.runtime.backend import einsum, matmul, while_loop, xp
from dqjax.runtime.batches.blocks import replaced
from dqjax.runtime.namespace import is_hosted

_MAX_STEPS = 100
_ROBUST_STEPS = 2  # with weights from the median, before the pairs are divided into two classes
_SURE = 12.0  # χ² of 3 degrees of freedom, up to which a pair is an inlier from the beginning
_OUTLIER = 25.0  # and beyond which it remains an outlier: noise exceeds it once in 65,000 times
_TAILS = 8.0  # the χ² of both residuals at which an inlier has half the weight, as in Student's t
TOLERANCE = 1e-4  # of the last step, in standard deviations
_SETTLED = 0.3  # and of one after which the residuals are good enough to choose inliers
_HEAVY = 1.0  # a pair outweighs the others where the error of their fit exceeds its own noise


class Fit(NamedTuple):
    """X and Z, and the pairs that they were fitted to."""

    poses: Array  # (2, 4, 4), or for motions (1, 4, 4)
    inliers: Array  # (n,), a pair's share or 0; during the first steps, the weights
    held: Array  # (3, 3), the projector on the shifts of X that only noise would determine
    variance: Array  # (2,), of the noise
    steps: Array
    tried: Array  # (n,), flags on the pairs that have been left out on trial
    reviewed: Array  # whether the inliers are final
    finished: Array


def _cross(v: Array) -> Array:
    return product(v[..., None, :], xp.asarray(CROSS, v.dtype)).reshape(*v.shape, 3)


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


def mismatch(pairs: PosePairs, poses: Array) -> Array:
    """(Z B)⁻¹ A X, which is the identity for a pair that fits."""
    moved = einsum("ij,njk->nik", inverted(poses[-1]), matmul(pairs.A, poses[0]))
    return product(inverted(pairs.B), moved)


def residuals(pairs: PosePairs, poses: Array) -> tuple[Array, Array]:
    """Vectors (2, 3, n), and squares (2, n).

    A turn by θ has the square (2 sin(θ / 2))², and the vector is the slope of half of that, sin θ.
    """
    E = mismatch(pairs, poses) - xp.eye(4, dtype=poses.dtype)
    turn = xp.stack([E[:, j, i] - E[:, i, j] for i, j in ((1, 2), (2, 0), (0, 1))]) / 2
    chord, shift = sum(squares(E[:, k]) for k in range(3)) / 2, E[:, :3, 3]
    return xp.stack([turn, shift.T]), xp.stack([chord, squares(shift)])


def jacobian(pairs: PosePairs) -> Array:
    """Of the residuals where they vanish, (2, 3, n, 12) or (2, 3, n, 6). It depends only on B."""
    of_Z = -adjoint(inverted(pairs.B))
    of_X = xp.broadcast_to(xp.eye(6, dtype=of_Z.dtype), of_Z.shape)
    both = of_X + of_Z if pairs.motions else xp.concatenate([of_X, of_Z], -1)
    return both.swapaxes(0, 1).reshape(2, 3, len(both), -1)


def precisions(pairs: PosePairs, inliers: Array, errors: Array, least: Array) -> Array:
    """One over the variances (2,) of the residuals."""
    count = inliers.sum()
    turn, shift = matmul(errors, inliers) / (3 * count) + least
    # Three or four pairs can meet their translations exactly. So with few pairs, translations count
    # as no more precise than what the noise in rotation does over the extent of the motion.
    shift += turn * pairs.spread(inliers, pairs.B) / xp.maximum(count - pairs.unknowns, 1) ** 4
    return 1 / xp.stack([turn, shift])


def _weights(inliers: Array, errors: Array, precision: Array, tails: Array | bool) -> Array:
    """The weights (2, n) of the residuals: their precision, and less in the tails."""
    damping = 1 + tails * (errors[0] * precision[0] + errors[1] * precision[1]) / _TAILS
    return inliers / damping * precision[:, None]


def _held(normal: Array, total: Array, variance: Array) -> Array:
    """`Fit.held`, from the normal matrix and the total weight of the translations."""
    same, swings = xp.eye(3, dtype=normal.dtype), normal[3:6, 3:6] / total
    if len(normal) > 6:
        swings -= matmul(normal[3:6, 9:], normal[9:, 3:6]) / total**2
    floor = noise_floor(variance, 1)
    weak = ~is_definite(swings - floor * same)
    return replaced(weak, lambda: under(floor, swings, weakest_direction(swings)), 0 * same)


def held_inverse(normal: Array, held: Array) -> Array:
    """The inverse of a normal matrix, among the steps that leave the held shifts alone."""
    fixed, scale = xp.pad(held, (3, len(normal) - 6)), xp.diagonal(normal)[-3:].sum()
    free = xp.eye(len(normal), dtype=normal.dtype) - fixed
    regular = replaced(
        xp.trace(held) > 0, lambda: matmul(matmul(free, normal), free) + fixed * scale, normal
    )
    return inverse(regular) - fixed / scale


def predicted(J: Array, gain: Array) -> Array:
    """The covariances (2, n, 3, 3) that the error of the fit adds to each pair's residuals."""
    rows = matmul(J.reshape(-1, len(gain)), gain).reshape(J.shape)
    return (rows[:, :, None] * J[:, None]).sum(-1).transpose(0, 3, 1, 2)


def _gradient(J: Array, weights: Array, r: Array) -> Array:
    return matmul((weights[:, None] * r).ravel(), J.reshape(r.size, -1))


def refine(pairs: PosePairs, poses: Array, weights: Array, least: Array) -> Fit:
    """The fit from these poses and weights, with the `PosePairs.resolution` as ``least``.

    After some steps with robust weights, the pairs that fit best become the inliers. Each time the
    fit has settled they are reviewed, until that changes nothing.
    """
    J, robust_steps = jacobian(pairs), _ROBUST_STEPS if pairs.robust else -1
    rows = J.reshape(-1, J.shape[-1])

    def step(fit: Fit) -> Fit:
        (r, errors), inliers = residuals(pairs, fit.poses), fit.inliers
        divided = fit.steps > robust_steps

        def by_median() -> Array:
            variance = pairs.median_variance(errors, least)
            sure = pairs.share * ~(errors > _SURE * variance[:, None]).any(0)
            return xp.where(fit.steps < robust_steps, pairs.robust_weights(errors, variance), sure)

        if pairs.robust:
            inliers = replaced(~divided, by_median, inliers)
        precision = precisions(pairs, inliers, errors, least)
        weights = _weights(inliers, errors, precision, pairs.robust & divided)
        gradient = _gradient(J, weights, r)
        normal = matmul(rows.T, (weights[:, None, :, None] * J).reshape(rows.shape))
        held = _held(normal, weights[1].sum(), 1 / precision[0])
        gain = held_inverse(normal, held)
        move = -matmul(gain, gradient)
        freedom = 3 * xp.maximum(inliers.sum() - pairs.unknowns, 0.5)
        variance = matmul(errors, inliers) / freedom + least
        rounding = (least / variance).sum() * inliers.sum()
        length = -matmul(move, gradient) - rounding  # squared, in standard deviations
        choice = inliers, fit.tried, fit.reviewed

        def review() -> tuple[Array, Array, Array]:
            fitted = predicted(J, gain) * precision[:, None, None, None]
            now = fit._replace(inliers=inliers, variance=variance)
            return _review(pairs, now, weights[0] / precision[0], fitted, r, errors)

        if pairs.robust:
            choice = replaced(divided & ~fit.reviewed & ~(length > _SETTLED**2), review, choice)
        inliers, tried, reviewed = choice
        finished = reviewed & ~(length > TOLERANCE**2)  # or NaN
        poses = _moved(fit.poses, move)
        return Fit(poses, inliers, held, variance, fit.steps + 1, tried, reviewed, finished)

    first = Fit(
        poses=poses,
        inliers=weights,
        held=xp.zeros((3, 3), least.dtype),
        variance=least,
        steps=xp.zeros((), xp.int32),
        tried=xp.zeros(len(weights), bool),
        reviewed=xp.asarray(not pairs.robust),
        finished=xp.zeros((), bool),
    )
    return while_loop(lambda fit: ~fit.finished & (fit.steps < _MAX_STEPS), step, first)


def _review(
    pairs: PosePairs, fit: Fit, weights: Array, fitted: Array, r: Array, errors: Array
) -> tuple[Array, Array, Array]:
    """`Fit.inliers`, `Fit.tried` and `Fit.reviewed`. ``fitted`` is `predicted`, over the noise.

    A pair belongs if the noise and the error of the fit to the others explain its residuals. A
    heavy inlier pulls the fit towards itself and so inflates the noise. One that would seem wrong
    without that is left out on trial, once, and may then join again like any other.
    """
    inliers, inside, r = fit.inliers, fit.inliers > 0, r.transpose(2, 0, 1)
    shared, own = pairs.by_station(weights, r)
    vectors = xp.where(inside[:, None, None], shared, r).swapaxes(0, 1)
    rest = xp.eye(3, dtype=r.dtype) - (inside * own)[:, None, None] * fitted  # 1 - the leverage
    precision = inverse(product(rest, rest + fitted))
    scaled = (precision * vectors[..., None] * vectors[..., None, :]).sum((-2, -1))
    # The vector of a half turn is zero, but its square is not.
    scaled += xp.where(inside, 0, errors - squares(vectors))
    chi_squared = (scaled / fit.variance[:, None]).max(0)
    heavy = (xp.trace(fitted, axis1=2, axis2=3) > _HEAVY).any(0)

    def one_station(flags: Array, score: Array) -> Array:
        return flags & (pairs.station == pairs.station[xp.argmax(xp.where(flags, score, -xp.inf))])

    # Both limits are near the F distribution's, with the noise of the other pairs alone.
    freedom = 3 * xp.maximum(inliers.sum() - pairs.unknowns, 0.5)
    fits = pairs.present & ~inside & (chi_squared <= freedom * xp.expm1(_OUTLIER / freedom))
    doubted = chi_squared > -freedom * xp.expm1(-_SURE / xp.maximum(freedom - 3, 1))
    # Heavy pairs may contradict each other, so they join one station at a time.
    joins = (fits & ~heavy) | one_station(fits & heavy, -chi_squared)
    leaves = one_station(inside & heavy & doubted & ~fit.tried, chi_squared)
    leaves &= ~joins.any() & (inliers.sum() > pairs.unknowns + 1.5)
    inliers = xp.where(joins, pairs.share, xp.where(leaves, 0, inliers))
    return inliers, fit.tried | leaves, ~(joins | leaves).any()


class _Solved(NamedTuple):
    pairs: PosePairs
    fit: Fit
    least: Array


def differentiable(pairs: PosePairs, fit: Fit, least: Array) -> Array:
    """``fit.poses`` as a function of the pairs, if the fit has converged."""
    return fit.poses if is_hosted() else _poses(_Solved(pairs, fit, least))


def _poses_change(solved: _Solved, poses: Array, change: _Solved) -> Array:
    """The implicit function theorem on the gradient, whose weights depend on the residuals too."""

    def gradient(A: Array, B: Array, step: Array) -> Array:
        pairs = replace(solved.pairs, A=A, B=B)
        r, errors = residuals(pairs, _moved(poses, step))
        precision = precisions(pairs, solved.fit.inliers, errors, solved.least)
        weights = _weights(solved.fit.inliers, errors, precision, pairs.robust)
        return _gradient(jacobian(pairs), weights, r)

    given, zero = (solved.pairs.A, solved.pairs.B), xp.zeros(6 * len(poses), poses.dtype)
    _, push = jax.jvp(partial(gradient, step=zero), given, (change.pairs.A, change.pairs.B))
    gain = -inverse(jax.jacfwd(gradient, 2)(*given, zero))
    return jax.jvp(partial(_moved, poses), (zero,), (matmul(gain, push),))[1]


_poses = with_derivative(lambda solved: solved.fit.poses, _poses_change)
