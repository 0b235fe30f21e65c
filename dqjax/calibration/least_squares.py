"""Gauss-Newton steps on rotation and translation together, and the covariance of their result.

A step is a twist for X and one for Z, each applied on the right. The residuals of a pair are the
rotation and the translation of (Z B)⁻¹ A X, and each kind is divided by its own variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.norms import normalize
from dqjax.algebra.rigid import to_rotation_translation
from dqjax.algebra.screws import from_twist
from dqjax.calibration.definite import inverse
from dqjax.calibration.pairs import Pairs, einsum, mean, split, squares
from dqjax.runtime.backend import matmul, select, while_loop

MAX_STEPS = 60
_ROBUST_STEPS = 4  # with smooth weights, before the pairs are divided into inliers and outliers
_SURE = 12.0  # χ² of 3 degrees of freedom, up to which a pair is an inlier from the beginning
_OUTLIER = 25.0  # and beyond which it remains an outlier: noise exceeds it once in 65,000 times
_TOLERANCE = 1e-4  # of the last step, in standard deviations
# Three or four pairs can meet their translations exactly. So translations never count as more
# precise than this share of what the noise in rotation does over the extent of the motion.
_LEVER = 0.05
_ISOTROPIC_PAIRS = 20  # the weight, in pairs, of the belief that noise is alike in all directions
_FEW = 7.0  # widens a covariance by 1 + _FEW / (degrees of freedom), much as the F distribution


class Fit(NamedTuple):
    """X and Z, and the pairs that they were fitted to."""

    poses: DualQuaternion  # (2,): X and Z, or for motions (1,)
    weights: Array  # (n,); in the end 1 for an inlier and 0 for the rest
    steps: Array
    finished: Array


def mismatch(pairs: Pairs, poses: DualQuaternion) -> DualQuaternion:
    """(Z B)⁻¹ A X, which is ±1 for a pair that fits."""
    return (poses[-1] * pairs.B).conj() * (pairs.A * poses[0])


def adjoint(x: DualQuaternion) -> Array:
    """The matrices (..., 6, 6) that take a twist ξ to x ξ x⁻¹."""
    R, t = split(x)
    lower = jnp.cross(t[..., None, :], R.mT).mT
    return jnp.block([[R, jnp.zeros_like(R)], [lower, R]])


def _residuals(pairs: Pairs, poses: DualQuaternion) -> Array:
    """Shape (n, 2, 3). A turn by θ has the length 2 sin(θ / 2)."""
    q, t = to_rotation_translation(mismatch(pairs, poses))
    return jnp.stack([jnp.where(q[:, :1] < 0, -2, 2) * q[:, 1:], t], 1)


def _jacobian(pairs: Pairs) -> Array:
    """Of the residuals where they vanish, (n, 2, 3, 12) or (n, 2, 3, 6). It depends only on B."""
    of_Z = -adjoint(pairs.B.conj())
    of_X = jnp.broadcast_to(jnp.eye(6, dtype=of_Z.dtype), of_Z.shape)
    both = of_X + of_Z if pairs.motions else jnp.concatenate([of_X, of_Z], -1)
    return both.reshape(len(both), 2, 3, -1)


def _precisions(pairs: Pairs, weights: Array, errors: Array, least: Array) -> Array:
    """The weights (2,) of rotation and translation, from the squared residuals (n, 2)."""
    turn, shift = mean(weights, errors) / 3 + least
    return 1 / jnp.stack([turn, shift + _LEVER**2 * turn * pairs.spread(weights, pairs.B)])


class _Linearised(NamedTuple):
    """The normal equations at one estimate."""

    weighted: Array  # the Jacobian times the weights of its rows
    gradient: Array
    inverse: Array  # of the normal matrix
    leverage: Array  # (n, 2): the variance of each fitted value, over that of the noise
    freedom: Array  # (2,): the equations that the fit leaves over
    variance: Array  # (2,): of the noise


def _linearise(pairs: Pairs, J: Array, r: Array, weights: Array, least: Array) -> _Linearised:
    precisions = _precisions(pairs, weights, squares(r), least)
    weighted = (weights[:, None] * precisions)[..., None, None] * J
    normal_inverse = inverse(einsum("nkip,nkiq->pq", weighted, J))
    leverage = (einsum("nkip,pq->nkiq", J, normal_inverse) * J).sum((2, 3)) * precisions / 3
    freedom = jnp.maximum(3 * matmul(weights, 1 - leverage), 0.5)
    variance = matmul(weights, squares(r)) / freedom + least
    gradient = einsum("nkip,nki->p", weighted, r)
    return _Linearised(weighted, gradient, normal_inverse, leverage, freedom, variance)


def _moved(poses: DualQuaternion, step: Array) -> DualQuaternion:
    return normalize(poses * from_twist(step.reshape(-1, 6)))


def refine(pairs: Pairs, poses: DualQuaternion, weights: Array, least: Array, robust: bool) -> Fit:
    """The least-squares fit to the inliers, given the `Pairs.resolution` as ``least``.

    After some steps with robust weights, the pairs that fit best become the inliers. Any other
    joins them once its residuals are no larger than their noise and the error of the fit explain.
    """
    J, smooth_steps = _jacobian(pairs), _ROBUST_STEPS if robust else -1

    def step(fit: Fit) -> Fit:
        r, weights = _residuals(pairs, fit.poses), fit.weights
        errors = squares(r)
        if robust:
            variance = pairs.median_variance(errors) + least
            sure = pairs.present & ~(errors > _SURE * variance).any(-1)
            weights = select(
                fit.steps < smooth_steps, pairs.robust_weights(errors, variance), weights
            )
            weights = select(fit.steps == smooth_steps, sure.astype(r.dtype), weights)
        at = _linearise(pairs, J, r, weights, least)
        move = -matmul(at.inverse, at.gradient)
        limit = at.freedom * jnp.expm1(_OUTLIER / at.freedom)  # close to the F distribution's
        explained = (errors <= limit * at.variance * (1 + at.leverage)).all(-1)
        joins = pairs.present & (weights == 0) & explained & (fit.steps > smooth_steps)
        rounding = (least / at.variance).sum() * weights.sum()
        short = -matmul(move, at.gradient) <= _TOLERANCE**2 + rounding
        finished = short & ~joins.any() & (fit.steps > smooth_steps)
        return Fit(_moved(fit.poses, move), jnp.where(joins, 1, weights), fit.steps + 1, finished)

    first = Fit(poses, weights, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    return while_loop(lambda fit: ~fit.finished & (fit.steps < MAX_STEPS), step, first)


def differentiable(pairs: Pairs, fit: Fit, least: Array, trusted: Array) -> DualQuaternion:
    """``fit.poses`` as a function of the pairs. The derivative is NaN unless ``trusted``."""
    factor = jnp.where(trusted, 1, jnp.nan).astype(least.dtype)
    problem = _Problem(pairs, fit.poses, fit.weights, least, factor)
    return fit.poses * from_twist(_root(problem).reshape(-1, 6))


class _Problem(NamedTuple):
    pairs: Pairs
    poses: DualQuaternion
    weights: Array
    least: Array
    factor: Array


def _gradient(problem: _Problem, step: Array) -> Array:
    """What `refine` brings to zero. The variances in it depend on the residuals too."""
    pairs, poses, weights, least, _ = problem
    r = _residuals(pairs, poses * from_twist(step.reshape(-1, 6)))
    precisions = _precisions(pairs, weights, squares(r), least)
    return einsum("nkip,nki->p", _jacobian(pairs), (weights[:, None] * precisions)[..., None] * r)


def _root_change(problem: _Problem, step: Array, change: _Problem) -> Array:
    """The implicit function theorem."""
    _, push = jax.jvp(lambda x: _gradient(problem._replace(pairs=x), step), (problem.pairs,), (change.pairs,))
    slope = jax.jacfwd(_gradient, 1)(problem, step)
    return -matmul(problem.factor * inverse(slope), push)


_root = with_derivative(lambda x: jnp.zeros(6 * len(x.poses), x.least.dtype), _root_change)


def uncertainty(
    pairs: Pairs, poses: DualQuaternion, weights: Array, least: Array
) -> tuple[Array, Array]:
    """The covariance of the twists, and the variances (2,) of the noise.

    A camera's noise is larger in depth, and its rotation and translation err together. So this is
    a sandwich estimate around the 6 × 6 covariance of the residuals, shrunk towards a diagonal.
    """
    r = _residuals(pairs, poses)
    at = _linearise(pairs, _jacobian(pairs), r, weights, least)
    count = weights.sum()
    scaled = (r * jnp.sqrt(3 / at.freedom)[:, None]).reshape(-1, 6)
    observed = einsum("n,ni,nj->ij", weights, scaled, scaled) + jnp.diag(least.repeat(3))
    share = count / (count + _ISOTROPIC_PAIRS)
    noise = share * observed + (1 - share) * jnp.diag(at.variance.repeat(3))
    gain = einsum("nip,pq->niq", at.weighted.reshape(len(r), 6, -1), at.inverse)
    covariance = einsum("nip,niq->pq", gain, einsum("ij,njq->niq", noise, gain))
    return covariance * (1 + _FEW / at.freedom.min()), at.variance
