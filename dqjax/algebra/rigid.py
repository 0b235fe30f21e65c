"""Poses as unit dual quaternions q + (t q / 2)ε, and their other representations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.algebra.quaternion import HIGHEST, TABLE, conjugate, multiply
from dqjax.algebra.records import is_concrete
from dqjax.algebra.rings import safe_norm

if TYPE_CHECKING:
    from scipy.spatial.transform import RigidTransform

# The matrix of v -> q v conj(q): R[i, j] = sum over p, r of q[p] q[r] ROTATION[p, r, i, j].
ROTATION = np.einsum("pjc,cri,r->prij", TABLE[:, 1:], TABLE[..., 1:], [1, -1, -1, -1])

# Wide enough for a matrix printed to two decimals, too narrow for a scaling or a shear.
_RIGID_SLACK = 0.03


def check_pose(name: str, x: Any) -> None:
    """Raise unless ``x`` is a `DualQuaternion`."""
    if not isinstance(x, DualQuaternion):
        raise TypeError(f"{name} must be a DualQuaternion, got {type(x).__name__}")


def _real(name: str, values: Any, *endings: tuple[int, ...]) -> Array:
    if isinstance(values, Dual):
        raise TypeError(f"{name} must be a plain array, got a {type(values).__name__}")
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    if not any(array.shape[-len(ending) :] == ending for ending in endings):
        shapes = " or ".join(f"(..., {', '.join(map(str, ending))})" for ending in endings)
        raise ValueError(f"{name} must have shape {shapes}, got {array.shape}")
    return array


def check_broadcast(**shapes: tuple[int, ...]) -> None:
    """Raise unless the named leading shapes broadcast."""
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast, got {listed}") from None


def _refuse(wrong: Array, name: str, cause: str) -> None:
    """Raise for known values. Traced ones cannot raise, and have become NaN."""
    if is_concrete(wrong) and np.any(np.asarray(wrong)):
        index = ", ".join(map(str, np.argwhere(np.asarray(wrong))[0]))
        raise ValueError(f"{name}{f'[{index}]' if index else ''} {cause}")


def leading_sign(q: Array) -> Array:
    """The sign (..., 1) of the first nonzero component, which tells q from -q."""
    # Each weight outvotes all the later ones.
    vote = jnp.sum(jnp.sign(q) * np.array([8, 4, 2, 1], q.dtype), -1, keepdims=True)
    return jnp.sign(vote)


def _pure(vector: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(vector[..., :1]), vector], -1)


@jax.jit
def _join(q: Array, t: Array) -> tuple[DualQuaternion, Array]:
    dtype = jnp.result_type(q, t, float)
    size = safe_norm(q.astype(dtype), -1)
    q = q.astype(dtype) / size[..., None]
    return DualQuaternion(q, multiply(_pure(t.astype(dtype)), q) / 2), size == 0


@jax.jit
def _split(x: DualQuaternion) -> tuple[Array, Array]:
    size = safe_norm(x.standard, -1)[..., None]
    q = x.standard / size
    return q, 2 * multiply(x.dual / size, conjugate(q))[..., 1:]


@jax.jit
def _rotation_matrix(q: Array) -> Array:
    return jnp.einsum("...p,...r,prij->...ij", q, q, ROTATION.astype(q.dtype), precision=HIGHEST)


@jax.jit
def _nearest_quaternion(R: Array) -> tuple[Array, Array]:
    """The rotation nearest to R, and where R is too far from any; the result is NaN there."""
    R = R.astype(jnp.result_type(R, float))
    # K = 4 q qᵀ for an exact rotation. Its column with the largest diagonal entry is never
    # small, even at half turns, and power steps carry that column to the nearest rotation.
    K = jnp.einsum("...ij,prij->...pr", R, ROTATION.astype(R.dtype), precision=HIGHEST)
    K = (K + K.mT) / 2 + jnp.eye(4, dtype=R.dtype)
    q = jax.nn.one_hot(jnp.argmax(jnp.diagonal(K, 0, -2, -1), -1), 4, dtype=R.dtype)
    for _ in range(4):
        q = jnp.sum(K * q[..., None, :], -1)
    q = q * leading_sign(q) / safe_norm(q, -1)[..., None]
    close = jnp.all(jnp.abs(_rotation_matrix(q) - R) <= _RIGID_SLACK, (-2, -1))
    return jnp.where(close[..., None], q, jnp.nan), ~close


def from_rotation_translation(rotation: Any, translation: ArrayLike) -> DualQuaternion:
    """The poses that rotate and then translate by vectors (..., 3).

    ``rotation`` holds quaternions (..., 4) in the order w x y z, which are normalised and keep
    their signs, or matrices (..., 3, 3), or is a SciPy ``Rotation``. A zero quaternion or a
    matrix that is no rotation raises ValueError, or gives NaN when traced.

    >>> from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    if hasattr(rotation, "as_quat"):
        rotation = rotation.as_quat(scalar_first=True)
    q, t = _real("rotation", rotation, (4,), (3, 3)), _real("translation", translation, (3,))
    if q.shape[-1] == 3:
        q, wrong = _nearest_quaternion(q.astype(jnp.result_type(q, t, float)))
        _refuse(wrong, "rotation", "is not an orthogonal matrix of determinant 1")
    check_broadcast(rotation=q.shape[:-1], translation=t.shape[:-1])
    pose, zero = _join(q, t)
    _refuse(zero, "rotation", "is a zero quaternion")
    return pose


def to_rotation_translation(x: DualQuaternion) -> tuple[Array, Array]:
    """Unit quaternions (..., 4) in the order w x y z, and translations (..., 3).

    Here and in the other conversions ``x`` stands for its normalised value, and a zero
    standard part gives NaN.
    """
    check_pose("x", x)
    return _split(x)


def translation(x: DualQuaternion) -> Array:
    """The positions (..., 3) of the poses: where each sends the origin."""
    return to_rotation_translation(x)[1]


@jax.jit
def _from_matrix(T: Array) -> tuple[DualQuaternion, Array, Array]:
    q, skewed = _nearest_quaternion(T[..., :3, :3])
    affine = jnp.all(jnp.abs(T[..., 3, :] - np.array([0, 0, 0, 1], q.dtype)) <= 1e-3, -1)
    return _join(jnp.where(affine[..., None], q, jnp.nan), T[..., :3, 3])[0], skewed, ~affine


def from_matrix(T: ArrayLike) -> DualQuaternion:
    """The poses of homogeneous matrices (..., 4, 4), with w >= 0.

    A rotation block that is slightly off gives the nearest rotation. A matrix that is no
    rigid motion raises ValueError, or gives NaN when traced.
    """
    pose, skewed, projective = _from_matrix(_real("T", T, (4, 4)))
    _refuse(projective, "T", "must have the last row 0 0 0 1; is it transposed?")
    _refuse(skewed, "T", "is not rigid: its 3×3 block must be orthogonal with determinant 1")
    return pose


@jax.jit
def to_matrix(x: DualQuaternion) -> Array:
    """Homogeneous matrices (..., 4, 4), which multiply as the poses do."""
    q, t = to_rotation_translation(x)
    top = jnp.concatenate([_rotation_matrix(q), t[..., None]], -1)
    bottom = jnp.broadcast_to(np.array([0, 0, 0, 1], x.dtype), (*x.shape, 1, 4))
    return jnp.concatenate([top, bottom], -2)


def from_scipy(transform: RigidTransform) -> DualQuaternion:
    """The poses of a ``scipy.spatial.transform.RigidTransform``. Not under jit."""
    if not hasattr(transform, "as_components"):
        raise TypeError(f"transform must be a SciPy RigidTransform, got {type(transform).__name__}")
    return from_matrix(transform.as_matrix())


def to_scipy(x: DualQuaternion) -> RigidTransform:
    """The poses as a ``RigidTransform``, which needs SciPy 1.16 or later. Not under jit."""
    from scipy.spatial.transform import RigidTransform, Rotation

    q, t = (np.array(part, np.float64) for part in to_rotation_translation(x))
    return RigidTransform.from_components(t, Rotation.from_quat(q, scalar_first=True))


def apply(x: DualQuaternion, points: ArrayLike) -> Array:
    """The points (..., 3) moved by the poses, R p + t, with leading axes broadcast.

    >>> apply(from_rotation_translation([0, 0, 0, 1], [0, 0, 5]), [1, 2, 3]).tolist()
    [-1.0, -2.0, 8.0]
    """
    check_pose("x", x)
    points = _real("points", points, (3,))
    check_broadcast(x=x.shape, points=points.shape[:-1])
    return _apply(x, points)


@jax.jit
def _apply(x: DualQuaternion, points: Array) -> Array:
    q, t = _split(x)
    return jnp.sum(_rotation_matrix(q) * points[..., None, :], -1) + t
