"""Poses as unit dual quaternions q + (t q / 2)ε, and their other representations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.derivatives import movement, resolution, undefined, with_derivative
from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.quaternion import TABLE, conjugate, multiply
from dqjax.algebra.rings import safe_norm
from dqjax.algebra.storage import Plain, plain_array
from dqjax.runtime.backend import einsum, fori_loop, xp
from dqjax.runtime.batches.blocks import over_leading_axes
from dqjax.runtime.batches.meshes import with_automatic_axes
from dqjax.runtime.direct import direct
from dqjax.runtime.lapack import LU, one_by_one
from dqjax.runtime.namespace import HIGHEST
from dqjax.runtime.promotion import compiled, lenient
from dqjax.runtime.records import is_concrete

if TYPE_CHECKING:
    from scipy.spatial.transform import RigidTransform, Rotation

# The matrix of v -> q v conj(q): R[i, j] = sum over p, r of q[p] q[r] ROTATION[p, r, i, j].
ROTATION = np.einsum("pjc,cri,r->prij", TABLE[:, 1:], TABLE[..., 1:], [1, -1, -1, -1])

# Wide enough for a matrix printed to two decimals, too narrow for a scaling or a shear.
_RIGID_SLACK = 0.03
_AFFINE_SLACK = 1e-3  # the last row of a computed inverse or product is 0 0 0 1 only to rounding
_POWER_STEPS = 4  # each gains about two digits on a matrix within the slack

# The function that takes plain arrays with these last axes.
_CONVERSIONS = {
    (4, 4): "rigid.from_matrix(T)",
    (3, 4): "rigid.from_matrix(T)",
    (3, 3): "rigid.from_rotation_translation(R, t)",
    (4,): "rigid.from_rotation_translation(q, t)",
    (6,): "rigid.from_twist(xi)",
    (7,): "rigid.from_rotation_translation(q, t), with its two pieces",
    (8,): "DualQuaternion(x[..., :4], x[..., 4:])",
}


def _mend(shape: tuple[int, ...]) -> str:
    call = _CONVERSIONS.get(shape[-2:]) or _CONVERSIONS.get(shape[-1:])
    return f"; {call} makes a pose from that shape" if call else ""


def check_pose(name: str, x: object) -> None:
    """Raise unless ``x`` is a `DualQuaternion`, and name the conversion that it may need."""
    if isinstance(x, DualQuaternion):
        return
    got = type(x).__name__
    if hasattr(x, "as_components"):
        got += "; rigid.from_scipy converts it"
    elif isinstance(x, (list, tuple)) and any(isinstance(item, Dual) for item in x):
        got = "a list of values; dqjax.stack joins them"
    elif isinstance(x, (Array, np.ndarray, list, tuple)):
        shape = plain_array(x).shape
        got = f"a plain array of shape {shape}{_mend(shape)}"
    raise TypeError(f"{name} must be a DualQuaternion, got {got}")


def real_array(name: str, values: object, *endings: tuple[int, ...]) -> Array:
    """A plain real array, whose shape ends in one of the given ways, if any are given."""
    if isinstance(values, Dual):
        raise TypeError(f"{name} must be a plain array, got a {type(values).__name__}")
    array = plain_array(values)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}")
    if endings and not any(array.shape[-len(ending) :] == ending for ending in endings):
        shapes = " or ".join(f"(..., {', '.join(map(str, ending))})" for ending in endings)
        mend = "" if (3,) in endings else _mend(array.shape)
        raise ValueError(f"{name} must have shape {shapes}, got {array.shape}{mend}")
    return array


def refuse(wrong: Array, name: str, cause: str) -> None:
    """Raise for known values. Traced ones cannot raise, and have become NaN."""
    if is_concrete(wrong) and np.any(np.asarray(wrong)):
        index = ", ".join(map(str, np.argwhere(np.asarray(wrong))[0]))
        raise ValueError(f"{name}{f'[{index}]' if index else ''} {cause}")


@lenient
def leading_sign(q: Array) -> Array:
    """The sign (..., 1) of the first nonzero component, which tells q from -q."""
    # Each weight outvotes all the later ones.
    vote = xp.sum(xp.sign(q) * np.array([8, 4, 2, 1], q.dtype), -1, keepdims=True)
    return xp.sign(vote)


def pure(vector: Array) -> Array:
    """Vectors (..., 3) as quaternions without a scalar component."""
    return xp.concatenate([xp.zeros_like(vector[..., :1]), vector], -1)


@compiled
def _join(q: Array, t: Array) -> tuple[DualQuaternion, Array]:
    dtype = jnp.result_type(q, t, float)
    size = safe_norm(q.astype(dtype), -1)
    q = q.astype(dtype) / size[..., None]
    return DualQuaternion(q, multiply(pure(t.astype(dtype)), q) / 2), size == 0


@compiled
def _split(x: DualQuaternion) -> tuple[Array, Array]:
    size = safe_norm(x.standard, -1)[..., None]
    q = x.standard / size
    return q, 2 * multiply(x.dual / size, conjugate(q))[..., 1:]


@compiled
def _rotation_matrix(q: Array) -> Array:
    return einsum("...p,...r,prij->...ij", q, q, ROTATION.astype(q.dtype))


def nearest_quaternions(matrices: Array, squarings: int = 0) -> Array:
    """Multiples of the quaternions of the rotations nearest to matrices (..., 3, 3).

    Each is the leading eigenvector of a 4 × 4 form, which for a rotation is 4 q qᵀ. Its column with
    the largest diagonal entry is never small, even at half turns, and power steps start from that.
    A matrix that is far from any multiple of a rotation needs some ``squarings`` of the form first.
    """
    size = xp.abs(matrices).max((-2, -1), keepdims=True)
    matrices = matrices / xp.where(size > 0, size, 1)
    size = xp.sqrt(xp.sum(matrices**2, (-2, -1), keepdims=True) / 3)
    table = ((ROTATION + ROTATION.swapaxes(0, 1)) / 2).astype(size.dtype)
    # With the batch last and the sums written out, each step is one vectorised kernel.
    form = einsum("...ij,prij->pr...", matrices / xp.where(size > 0, size, 1), table)
    identity = xp.eye(4, dtype=size.dtype).reshape(4, 4, *(1,) * (form.ndim - 2))
    form = form + (3 if squarings else 1) * identity  # 3 leaves no eigenvalue negative

    def square(_: Array, form: Array) -> Array:
        squared = xp.asarray(sum(row[:, None] * row for row in form))
        return squared * (1 / sum(squared[p, p] for p in range(4)))

    form = fori_loop(0, squarings, square, form) if squarings else form
    first = xp.argmax((form * identity).sum(1), 0)
    q = xp.moveaxis(first[..., None] == np.arange(4), -1, 0).astype(size.dtype)
    for _ in range(_POWER_STEPS):
        q = xp.sum(form * q, 1)
    return xp.moveaxis(q, 0, -1)


@compiled
def _nearest_quaternion(R: Array) -> tuple[Array, Array]:
    """The rotation nearest to R, and where R is too far from any; the result is NaN there."""
    R = R.astype(jnp.result_type(R, float))
    q = nearest_quaternions(R)
    q = q * leading_sign(q) / safe_norm(q, -1)[..., None]
    close = xp.all(xp.abs(_rotation_matrix(q) - R) <= _RIGID_SLACK, (-2, -1))
    return xp.where(close[..., None], q, xp.nan), ~close


@lenient
def from_rotation_translation(
    rotation: Plain | Rotation, translation: Plain, *, scalar_first: bool = True
) -> DualQuaternion:
    """The poses that rotate and then translate.

    Args:
        rotation: Quaternions (..., 4), which are normalised and keep their signs, or matrices
            (..., 3, 3), or a SciPy ``Rotation``.
        translation: Vectors (..., 3). The leading axes of both broadcast.
        scalar_first: True for quaternions in the order w x y z, and false for SciPy's and ROS's
            order x y z w.

    Returns:
        The unit `DualQuaternion` q + (t q / 2)ε, of shape (...).

    Raises:
        ValueError: For a zero quaternion, or a matrix that is no rotation. Under `jax.jit` or
            `jax.vmap` that pose is NaN instead.

    >>> import dqjax as dq
    >>> dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    if hasattr(rotation, "as_quat"):
        rotation = rotation.as_quat(scalar_first=scalar_first)
    q, t = (
        real_array("rotation", rotation, (4,), (3, 3)),
        real_array("translation", translation, (3,)),
    )
    matrices = q.shape[-1] == 3
    check_broadcast(rotation=q.shape[: -1 - matrices], translation=t.shape[:-1])
    pose, wrong = _from_pieces(q, t, bool(scalar_first))
    causes = "is a zero quaternion", "is not an orthogonal matrix of determinant 1"
    refuse(wrong, "rotation", causes[matrices])
    return pose


@direct(2)
def _from_pieces(rotation: Array, t: Array, scalar_first: bool) -> tuple[DualQuaternion, Array]:
    if rotation.shape[-1] == 4:
        return _join(rotation if scalar_first else xp.roll(rotation, 1, -1), t)
    q, wrong = _nearest_quaternion(rotation.astype(jnp.result_type(rotation, t, float)))
    return _join(q, t)[0], wrong


def to_rotation_translation(x: DualQuaternion, *, scalar_first: bool = True) -> tuple[Array, Array]:
    """The rotations and translations of poses.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...). Each stands for its normalised value,
            and a zero standard part gives NaN.
        scalar_first: True for quaternions in the order w x y z, and false for SciPy's and ROS's
            order x y z w.

    Returns:
        Unit quaternions (..., 4) and translations (..., 3).

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> [part.tolist() for part in dq.rigid.to_rotation_translation(x)]
    [[1.0, 0.0, 0.0, 0.0], [2.0, 4.0, 6.0]]
    """
    check_pose("x", x)
    q, t = _split(x)
    return q if scalar_first else jnp.roll(q, -1, -1), t


def translation(x: DualQuaternion) -> Array:
    """The positions of poses: where each sends the origin.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...). Each stands for its normalised value,
            and a zero standard part gives NaN.

    Returns:
        Vectors (..., 3).

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.translation(x).tolist()
    [2.0, 4.0, 6.0]
    """
    return to_rotation_translation(x)[1]


@direct()
def unchecked_from_matrix(T: Array) -> tuple[DualQuaternion, Array, Array]:
    """The poses, and flags for a wrong block and a wrong last row, where they are NaN."""
    q, skewed = _nearest_quaternion(T[..., :3, :3])
    last_row = T[..., 3:, :]  # empty for a 3 × 4 matrix
    affine = xp.all(xp.abs(last_row - np.array([0, 0, 0, 1], q.dtype)) <= _AFFINE_SLACK, (-2, -1))
    return _join(xp.where(affine[..., None], q, xp.nan), T[..., :3, 3])[0], skewed, ~affine


def from_matrix(T: Plain) -> DualQuaternion:
    """The poses of homogeneous matrices.

    Args:
        T: Matrices (..., 4, 4), or their top rows (..., 3, 4). A rotation block with entries up to
            0.03 off gives the nearest rotation.

    Returns:
        A unit `DualQuaternion` (...) with w >= 0.

    Raises:
        ValueError: For a matrix that is no rigid motion. Under `jax.jit` or `jax.vmap` that pose is
            NaN instead.

    >>> import dqjax as dq
    >>> dq.rigid.from_matrix([[1, 0, 0, 2], [0, 1, 0, 4], [0, 0, 1, 6]])
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    pose, skewed, projective = unchecked_from_matrix(real_array("T", T, (3, 4), (4, 4)))
    refuse(projective, "T", "must have the last row 0 0 0 1; is it transposed?")
    refuse(skewed, "T", "is not rigid: its 3×3 block must be orthogonal with determinant 1")
    return pose


def to_matrix(x: DualQuaternion) -> Array:
    """The homogeneous matrices of poses, which multiply as the poses do.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...). Each stands for its normalised value,
            and a zero standard part gives NaN.

    Returns:
        Matrices [[R, t], [0, 1]], of shape (..., 4, 4).

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.to_matrix(x).tolist()[0]
    [1.0, 0.0, 0.0, 2.0]
    """
    check_pose("x", x)
    return _to_matrix(x)


@compiled
def _to_matrix(x: DualQuaternion) -> Array:
    q, t = _split(x)
    top = xp.concatenate([_rotation_matrix(q), t[..., None]], -1)
    bottom = xp.broadcast_to(np.array([0, 0, 0, 1], x.dtype), (*x.shape, 1, 4))
    return xp.concatenate([top, bottom], -2)


def from_scipy(transform: RigidTransform) -> DualQuaternion:
    """The poses of a SciPy transform. It does not work under `jax.jit`.

    Args:
        transform: A ``scipy.spatial.transform.RigidTransform``, single or of shape (...).

    Returns:
        A unit `DualQuaternion` of the same shape, with w >= 0.

    >>> import dqjax as dq
    >>> from scipy.spatial.transform import RigidTransform
    >>> dq.rigid.from_scipy(RigidTransform.from_translation([2, 4, 6]))
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    if not hasattr(transform, "as_components"):
        raise TypeError(f"transform must be a SciPy RigidTransform, got {type(transform).__name__}")
    return from_matrix(transform.as_matrix())


def to_scipy(x: DualQuaternion) -> RigidTransform:
    """Poses as a SciPy transform. It does not work under `jax.jit`.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...). Each stands for its normalised value,
            and a zero standard part gives NaN.

    Returns:
        A ``scipy.spatial.transform.RigidTransform`` of the same shape, in float64.

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.to_scipy(x).translation.tolist()
    [2.0, 4.0, 6.0]
    """
    from scipy.spatial.transform import RigidTransform, Rotation

    q, t = (np.array(part, np.float64) for part in to_rotation_translation(x))
    return RigidTransform.from_components(t, Rotation.from_quat(q, scalar_first=True))


def apply(x: DualQuaternion, points: Plain) -> Array:
    """Points moved by poses.

    Args:
        x: Poses, as a `DualQuaternion` of any shape (...). Each stands for its normalised value,
            and a zero standard part gives NaN.
        points: Vectors (..., 3), whose leading axes broadcast against the poses.

    Returns:
        The points R p + t, of shape (..., 3).

    >>> import dqjax as dq
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], [2, 4, 6])
    >>> dq.rigid.apply(x, [1, 1, 1]).tolist()
    [3.0, 5.0, 7.0]
    """
    check_pose("x", x)
    points = real_array("points", points, (3,))
    check_broadcast(x=x.shape, points=points.shape[:-1])
    return _apply(x, points)


@compiled
def _apply(x: DualQuaternion, points: Array) -> Array:
    q, t = _split(x)
    return jnp.sum(_rotation_matrix(q) * points[..., None, :], -1) + t


@lenient
def mean(x: DualQuaternion, weights: Plain | None = None) -> DualQuaternion:
    """The mean of poses along their last axis, whatever their signs.

    Its matrix is the nearest to theirs in the weighted sum of squares. So its translation is the
    mean of theirs, and its rotation their chordal mean. Where several rotations are equally near,
    it is one of them and its derivative is NaN.

    Args:
        x: Poses, as a `DualQuaternion` (..., n).
        weights: Numbers that broadcast against the poses. By default all are equal.

    Returns:
        A unit `DualQuaternion` (...) with w >= 0.

    Raises:
        ValueError: For a negative weight or a zero sum. Under `jax.jit` or `jax.vmap` that pose is
            NaN instead.

    >>> import dqjax as dq
    >>> dq.rigid.mean(dq.DualQuaternion([1, 0, 0, 0], [[0, 0, 0, 0], [0, 2, 4, 6]]))
    DualQuaternion(1 + 0i + 0j + 0k + (0 + 1i + 2j + 3k)ε)
    """
    check_pose("x", x)
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"x must have shape (..., n) with n >= 1, got {x.shape}")
    weights = real_array("weights", 1 if weights is None else weights)
    check_broadcast(x=x.shape, weights=weights.shape)
    pose, wrong = _mean(x, weights)
    refuse(wrong, "weights", "must not be negative, and must have a positive sum")
    return pose


@compiled
def _mean(x: DualQuaternion, weights: Array) -> tuple[DualQuaternion, Array]:
    return with_automatic_axes(_weighted_mean, (x, weights), [2, 2, min(1, weights.ndim)])


def _weighted_mean(x: DualQuaternion, weights: Array) -> tuple[DualQuaternion, Array]:
    weights = weights * jnp.ones(x.shape, jnp.promote_types(x.dtype, jnp.float32))
    total = weights.sum(-1, keepdims=True)
    wrong = jnp.any((weights < 0) | (total == 0), -1)
    shares = jnp.where(wrong[..., None], jnp.nan, weights / total)[..., None]
    q, t = _split(x)
    axis, _ = _principal_axis(jnp.matmul((shares * q).mT, q, precision=HIGHEST))
    return _join(axis, jnp.sum(shares * t, -2))[0], wrong


def _leading_eigenvector(M: Array) -> tuple[Array, Array]:
    """The unit eigenvector of the largest eigenvalue, and its gap from the next."""
    values, vectors = over_leading_axes(one_by_one(jnp.linalg.eigh), M.shape[:-2], M)
    return vectors[..., -1] * leading_sign(vectors[..., -1]), values[..., -1] - values[..., -2]


def _eigenvector_change(M: Array, found: tuple[Array, Array], dM: Array) -> tuple[Array, Array]:
    """JAX's own rule divides by every gap, and the other eigenvalues tie when the poses agree."""
    (q, gap), identity = found, jnp.eye(4, dtype=M.dtype)
    tied = (gap <= resolution(M.dtype))[..., None]
    projector = q[..., :, None] * q[..., None, :]
    value = jnp.sum(M * projector, (-2, -1), keepdims=True)
    push = jnp.sum(dM * q[..., None, :], -1)
    push = push - q * jnp.sum(q * push, -1, keepdims=True)
    system = jnp.where(tied[..., None], identity, value * identity - M + projector)
    dq = LU(system).solve(push[..., None])[..., 0]
    return dq + undefined(tied, movement(dM, (-2, -1))[..., None], dq), jnp.zeros_like(gap)


_principal_axis = with_derivative(_leading_eigenvector, _eigenvector_change)
