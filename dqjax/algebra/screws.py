"""The dual quaternion exponential and logarithm, and screw interpolation.

Since ε² = 0, f(s + dε) = f(s) + Df(s)[d] ε: each map is a quaternion function and its JVP.
Near the identity those functions are power series in the squared length of the vector part,
so derivatives of every order are finite and accurate there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.norms import normalize
from dqjax.algebra.rigid import check_pose, leading_sign, pure, real_array
from dqjax.algebra.rings import safe_norm
from dqjax.algebra.storage import Plain
from dqjax.runtime.backend import xp
from dqjax.runtime.promotion import compiled

# Below this squared argument the series are exact in float64, and above it the closed forms
# lose under two digits in their second derivatives.
_SERIES_LIMIT = 0.04
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(8)]
_SIN_OVER_X = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_ATAN_OVER_X = [(-1) ** k / (2 * k + 1) for k in range(14)]


def _series(coefficients: Sequence[float], square: Array) -> Array:
    total = xp.zeros_like(square)
    for coefficient in reversed(coefficients):
        total = total * square + coefficient
    return total


def _quaternion_exp(q: Array) -> Array:
    w, v = q[..., :1], q[..., 1:]
    square = jnp.sum(v * v, -1, keepdims=True)
    near = square < _SERIES_LIMIT
    # Each branch gets a harmless argument where it is unused, or its NaN would reach gradients.
    small, angle = jnp.where(near, square, 0), jnp.sqrt(jnp.where(near, 1, square))
    cos = jnp.where(near, _series(_COS, small), jnp.cos(angle))
    sinc = jnp.where(near, _series(_SIN_OVER_X, small), jnp.sin(angle) / angle)
    return jnp.exp(w) * jnp.concatenate([cos, sinc * v], -1)


def quaternion_log(q: Array) -> Array:
    """The standard part of `log`."""
    size = safe_norm(q, -1)[..., None]
    q = q * leading_sign(q) / size
    w, v = q[..., :1], q[..., 1:]
    square = xp.sum(v * v, -1, keepdims=True)
    near = square < _SERIES_LIMIT * w * w
    cos, sin = xp.where(near, w, 1), xp.sqrt(xp.where(near, 1, square))
    series = _series(_ATAN_OVER_X, xp.where(near, square, 0) / (cos * cos)) / cos
    return xp.concatenate([xp.log(size), xp.where(near, series, xp.atan2(sin, w) / sin) * v], -1)


@compiled
def _exp(x: DualQuaternion) -> DualQuaternion:
    return DualQuaternion(*jax.jvp(_quaternion_exp, (x.standard,), (x.dual,)))


@compiled
def _log(x: DualQuaternion) -> DualQuaternion:
    return DualQuaternion(*jax.jvp(quaternion_log, (x.standard,), (x.dual,)))


def exp(x: DualQuaternion) -> DualQuaternion:
    """The exponential of dual quaternions, the sum of xᵏ / k!.

    The twist of angular velocity ω and linear velocity v is x = (ω + vε) / 2, with zero scalar
    components, and exp(x) is the pose that it reaches in unit time. `from_twist` takes 6-vectors.

    Args:
        x: A `DualQuaternion` of any shape.

    Returns:
        A `DualQuaternion` of the same shape.

    >>> import dqjax as dq
    >>> dq.rigid.exp(dq.DualQuaternion([0, 0, 0, 0], [0, 1, 2, 3]))
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    check_pose("x", x)
    return _exp(x)


def log(x: DualQuaternion) -> DualQuaternion:
    """The logarithm of whichever of ±x turns the short way, so that exp(log(x)) = ±x.

    x and -x have the same logarithm, and that of -1 is 0. A half turn is equally short both ways:
    the result jumps there, and takes the axis whose first nonzero component is positive.

    Args:
        x: A `DualQuaternion` of any shape.

    Returns:
        A `DualQuaternion` of the same shape. Its scalar components are log |x|, which is 0 for a
        pose.

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.log(x)
    DualQuaternion(0 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    check_pose("x", x)
    return _log(x)


def from_twist(xi: Plain) -> DualQuaternion:
    """The poses that twists reach in unit time, exp((ω + vε) / 2).

    Args:
        xi: Twists (..., 6) in the order ω, v: the rotation vector first, as in SciPy's exponential
            coordinates.

    Returns:
        A unit `DualQuaternion` (...).

    >>> import dqjax as dq
    >>> dq.rigid.from_twist([0, 0, 0, 2, 4, 6])
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    return _from_twist(real_array("xi", xi, (6,)))


@compiled
def _from_twist(xi: Array) -> DualQuaternion:
    return _exp(DualQuaternion(pure(xi[..., :3]), pure(xi[..., 3:])) * 0.5)


def to_twist(x: DualQuaternion) -> Array:
    """The twists that reach poses in unit time, by turns of at most π.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...).

    Returns:
        Twists (..., 6) in the order ω, v.

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.to_twist(x).tolist()
    [0.0, 0.0, 0.0, 2.0, 4.0, 6.0]
    """
    generator = log(x)
    return 2 * jnp.concatenate([generator.standard[..., 1:], generator.dual[..., 1:]], -1)


def sclerp(a: DualQuaternion, b: DualQuaternion, t: Plain) -> DualQuaternion:
    """The pose a fraction ``t`` along the shortest screw motion from a to b.

    Args:
        a, b: Poses, each a `DualQuaternion`.
        t: Real numbers. 0 gives a and 1 gives ±b, and others interpolate or extrapolate. The shapes
            of a, b and t broadcast.

    Returns:
        A unit `DualQuaternion` of the broadcast shape.

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.sclerp(dq.ones(()), x, 0.5)
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 0.5i + 1j + 1.5k)ε)
    """
    check_pose("a", a)
    check_pose("b", b)
    t = real_array("t", t)
    check_broadcast(a=a.shape, b=b.shape, t=t.shape)
    return _sclerp(a, b, t)


@compiled
def _sclerp(a: DualQuaternion, b: DualQuaternion, t: Array) -> DualQuaternion:
    a = normalize(a)
    return a * exp(log(a.conj() * normalize(b)) * t)
