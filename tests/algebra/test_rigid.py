"""Rigid motions against SciPy, pytransform3d, jaxlie and the matrix exponential."""

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytransform3d import transformations as pt
from scipy.linalg import expm
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq
from dqjax import rigid

# Both sides of each series' limit are here, with the places where closed forms break down.
ANGLES = [0, 1e-200, 1e-20, 1e-8, 1e-4, 0.01, 0.394, 0.396, 0.399, 0.401, 1, 2, 3, np.pi - 1e-5]
COUNT = len(ANGLES)


def twists(seed=0):
    rng = np.random.default_rng(seed)
    axes = Rotation.random(COUNT, rng).apply([1, 0, 0])
    return np.concatenate([axes * np.array(ANGLES)[:, None], rng.normal(size=(COUNT, 3))], -1)


@jax.jit
def generator(twist):
    return dq.DualQuaternion(*(jnp.insert(h, 0, 0, -1) / 2 for h in jnp.split(twist, 2, -1)))


def matrix_exponential(twist):
    hat = np.zeros((*twist.shape[:-1], 4, 4))
    hat[..., :3, :3], hat[..., :3, 3] = np.cross(np.eye(3), twist[..., None, :3]), twist[..., 3:]
    return expm(hat)


def random_transforms(seed):
    rng = np.random.default_rng(seed)
    return RigidTransform.from_components(rng.normal(size=(COUNT, 3)), Rotation.random(COUNT, rng))


def flat(x):
    return jnp.concatenate([x.standard, x.dual], -1)


def unflat(parts):
    return dq.DualQuaternion(parts[..., :4], parts[..., 4:])


def special_poses():
    """COUNT rows of components: ±1, w above 1, pure translations, half turns, tiny turns."""
    above, root = np.nextafter(1, 2), np.sqrt(0.5)
    q = np.array(
        [[1, 0, 0, 0], [-1, 0, 0, 0], [above, 0, 0, 0], [-above, 0, 0, 0], [1, 0, 0, 0]]
        + [[-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, -1, 0], [0, 0, root, -root], [1e-17, 0, 0, 1]]
        + [[1, 1e-9, 0, 0], [-1, 0, 1e-30, 0], [1 + 2e-7, 0, 0, 0], [0.5, -0.5, 0.5, 0.5]]
    )
    t = np.outer(np.arange(COUNT) >= 4, [1.0, -2, 3])
    dual = np.c_[-np.sum(t * q[:, 1:], -1), q[:, :1] * t + np.cross(t, q[:, 1:])] / 2
    transforms = RigidTransform.from_components(t, Rotation.from_quat(q, scalar_first=True))
    return np.c_[q, dual], transforms.as_matrix()


@pytest.fixture(params=["float64", "float32"])
def atol(request):
    with jax.enable_x64(request.param == "float64"):
        yield 40 * np.finfo(request.param).eps


@given(st.integers(0, 2**32))
def test_conversions_products_and_action_match_scipy(seed):
    a, b = random_transforms(seed), random_transforms(seed + 1)
    x, y = rigid.from_scipy(a), rigid.from_rotation_translation(b.rotation, b.translation)
    expected = a.as_dual_quat(scalar_first=True)
    assert_allclose(flat(x), expected * np.sign(expected[:, :1]), atol=1e-14)
    assert_allclose(rigid.to_matrix(x * y.conj()), (a * b.inv()).as_matrix(), atol=1e-14)
    assert_allclose(rigid.to_scipy(-y).as_matrix(), b.as_matrix(), atol=1e-14)
    assert_allclose(rigid.apply(x, b.translation), a.apply(b.translation), atol=1e-14)
    assert_allclose(rigid.translation(-x), a.translation, atol=1e-14)
    z = rigid.from_rotation_translation(a.rotation.as_matrix(), a.translation)
    assert_allclose(flat(z), flat(x), atol=1e-14)


def test_quaternions_are_normalised_and_keep_their_sign():
    x = rigid.from_rotation_translation([-3, 0, 4, 0], [1, 2, 3])
    for scaled in x, x * 1e200:
        q, t = rigid.to_rotation_translation(scaled)
        assert_allclose(np.r_[q, t], [-0.6, 0, 0.8, 0, 1, 2, 3], atol=1e-15)


def test_poses_pass_to_jaxlie_and_back():
    x = rigid.from_scipy(random_transforms(0))
    q, t = rigid.to_rotation_translation(x)
    theirs = jaxlie.SE3.from_rotation_and_translation(jaxlie.SO3(q), t)
    assert_allclose(jax.jit(jaxlie.SE3.as_matrix)(theirs), rigid.to_matrix(x), atol=1e-14)


def test_scalar_last_order_and_three_row_matrices():
    a = random_transforms(0)
    expected = a.as_matrix()
    for rotation in a.rotation.as_quat(), a.rotation, expected[:, :3, :3]:
        x = rigid.from_rotation_translation(rotation, a.translation, scalar_first=False)
        assert_allclose(rigid.to_matrix(x), expected, atol=1e-14)
    q, _ = rigid.to_rotation_translation(x, scalar_first=False)
    assert_allclose(q, a.rotation.as_quat(canonical=True), atol=1e-14)
    assert_allclose(flat(rigid.from_matrix(expected[:, :3])), flat(x), atol=1e-14)


def test_twists_are_scipys_exponential_coordinates(atol):
    twist = twists()
    x = rigid.from_twist(twist)
    assert_allclose(rigid.to_matrix(x), matrix_exponential(twist), atol=atol)
    assert_allclose(rigid.to_twist(-x), twist, atol=2 * atol)
    assert_allclose(rigid.to_scipy(x).as_exp_coords(), twist, atol=max(2 * atol, 1e-9))


def test_the_mean_matches_scipy_whatever_the_signs(atol):
    a, weights = random_transforms(0), np.arange(COUNT)
    signs = np.stack([np.ones(COUNT), (-1.0) ** weights])
    for shares in None, weights:
        means = rigid.to_matrix(rigid.mean(rigid.from_scipy(a) * signs, shares))
        assert_allclose(means[:, :3, :3], [a.rotation.mean(shares).as_matrix()] * 2, atol=4 * atol)
        assert_allclose(means[:, :3, 3], [np.average(a.translation, 0, shares)] * 2, atol=atol)


def test_the_gradient_of_the_mean():
    direction, weights = twists(1), np.linspace(1, 2, COUNT)

    def reference(twist, t):
        a = RigidTransform.from_exp_coords(twist + t * direction)
        return a.rotation.mean(weights).as_rotvec()

    @jax.jit
    @jax.jacrev
    def slope(t, twist):
        return rigid.to_twist(rigid.mean(rigid.from_twist(twist + t * direction), weights))[:3]

    for twist in twists() / 4, 0 * direction:
        expected = (reference(twist, 1e-6) - reference(twist, -1e-6)) / 2e-6
        assert_allclose(slope(0.0, twist), expected, atol=1e-8)


def test_a_rounded_matrix_gives_the_nearest_rotation():
    T = random_transforms(1).as_matrix().round(2)
    u, _, vt = np.linalg.svd(T[:, :3, :3])
    assert_allclose(rigid.to_matrix(rigid.from_matrix(T))[:, :3, :3], u @ vt, atol=1e-9)


def test_exp_and_log_match_the_matrix_exponential(atol):
    twist = twists()
    expected, x = matrix_exponential(twist), generator(jnp.asarray(twist))
    assert_allclose(rigid.to_matrix(rigid.exp(x)), expected, atol=atol)
    pose = rigid.from_matrix(expected)
    for signed in pose, -pose:
        assert_allclose(flat(rigid.log(signed)), flat(x), atol=atol)
    assert rigid.log(pose).dtype == rigid.exp(x).dtype == jnp.zeros(()).dtype


def test_exp_is_the_power_series_of_any_dual_quaternion():
    parts = np.random.default_rng(0).normal(size=(COUNT, 8)) * [1, 0.3, 0.3, 0.3, 1, 1, 1, 1]
    x = unflat(parts)
    series = jax.lax.fori_loop(0, 40, lambda k, y: 1 + x * y / (40.0 - k), x)
    assert_allclose(flat(rigid.exp(x)), flat(series), atol=1e-13)
    assert_allclose(flat(rigid.log(series)), parts, atol=1e-13)


def test_values_at_the_special_poses(atol):
    parts, matrices = special_poses()
    x = unflat(parts)
    for same in x, rigid.from_matrix(matrices), rigid.exp(rigid.log(x)):
        assert_allclose(rigid.to_matrix(same), matrices, atol=atol)
    assert_allclose(flat(rigid.log(-x)), flat(rigid.log(x)), atol=atol)
    assert_allclose(flat(rigid.log(x))[:4], 0, atol=atol)
    t = np.linspace(-1, 2, COUNT)
    for end in x, -x:
        assert_allclose(rigid.to_matrix(rigid.sclerp(x, end, t)), matrices, atol=4 * atol)
    half = rigid.to_matrix(rigid.sclerp(dq.ones(COUNT), x, np.full(COUNT, 0.5)))
    assert_allclose(np.asarray(half) @ half, matrices, atol=atol)


def test_sclerp_follows_the_screw(atol):
    start, twist, t = random_transforms(2).as_matrix(), twists(3), np.linspace(-0.5, 1.5, COUNT)
    a, b = rigid.from_matrix(start), rigid.from_matrix(start @ matrix_exponential(twist))
    expected = start @ matrix_exponential(twist * t[:, None])
    for end in b, -b:
        assert_allclose(rigid.to_matrix(rigid.sclerp(a, end, t)), expected, atol=2 * atol)


def test_sclerp_and_log_match_pytransform3d():
    a, b = rigid.from_scipy(random_transforms(4)), rigid.from_scipy(random_transforms(5))
    t = np.linspace(0, 1, COUNT)
    ours, logs = np.asarray(rigid.to_matrix(rigid.sclerp(a, b, t))), np.asarray(flat(rigid.log(a)))
    for k, (x, y) in enumerate(zip(np.array(flat(a)), np.array(flat(b)), strict=True)):
        between = pt.dual_quaternion_sclerp(x, y * np.sign(x[:4] @ y[:4]), t[k])
        assert_allclose(ours[k], pt.transform_from_dual_quaternion(between), atol=1e-10)
        twist = pt.exponential_coordinates_from_transform(pt.transform_from_dual_quaternion(x))
        assert_allclose(2 * logs[k, [1, 2, 3, 5, 6, 7]], twist, atol=1e-10)


def test_gradients_match_the_derivative_of_the_matrix_exponential(atol):
    twist, weights = twists(), np.random.default_rng(1).normal(size=(4, 4))

    def through_every_map(twist):
        pose = rigid.from_matrix(rigid.to_matrix(rigid.exp(generator(twist))))
        return jnp.sum(weights * rigid.to_matrix(rigid.exp(rigid.log(-pose))))

    def reference(twist):
        return np.sum(weights * matrix_exponential(twist), (-2, -1))

    def slope(h):
        return (
            reference(twist[:, None] + h * np.eye(6)) - reference(twist[:, None] - h * np.eye(6))
        ) / (2 * h)

    gradient = jax.jit(jax.vmap(jax.grad(through_every_map)))(twist)
    assert_allclose(gradient, (4 * slope(1e-3) - slope(2e-3)) / 3, atol=max(10 * atol, 1e-10))


def test_gradients_are_finite_at_the_special_poses(float32):
    parts, matrices = special_poses()

    def total(first, second, matrices):
        a, b = unflat(first), unflat(second)
        poses = rigid.sclerp(a, b, 0.3), rigid.from_matrix(matrices)
        return sum(jnp.sum(flat(x)) for x in poses) + jnp.sum(rigid.apply(a, jnp.ones(3)))

    gradient = jax.jit(jax.grad(total, (0, 1, 2)))
    for second in parts, -parts, parts + 1e-7, parts[::-1], parts[[0] * COUNT]:
        assert all(np.abs(g).max() < 100 for g in gradient(parts, second, matrices))


def test_normalize_makes_the_dual_part_orthogonal(atol):
    parts = np.random.default_rng(0).normal(size=(COUNT, 8))
    x = jax.jit(dq.normalize)(unflat(parts))
    assert_allclose(np.sum(np.asarray(x.standard) * x.dual, -1), 0, atol=atol)
    q, d = np.split(parts / np.linalg.norm(parts[:, :4], axis=-1, keepdims=True), 2, -1)
    assert_allclose(flat(x), np.c_[q, d - q * np.sum(q * d, -1, keepdims=True)], atol=atol)


def test_leading_axes_broadcast_and_float32_stays():
    transforms, points = random_transforms(0), np.arange(6, dtype=np.float32).reshape(2, 1, 3)
    x = rigid.from_matrix(transforms.as_matrix().astype(np.float32))
    moved, path = rigid.apply(x, points), rigid.sclerp(x[0], x, 0.5)
    assert_allclose(moved[1], transforms.apply(points[1, 0]), atol=1e-5)
    assert path.shape == (COUNT,)
    assert moved.dtype == path.dtype == np.float32
    assert rigid.from_rotation_translation(x.standard, points).shape == (2, COUNT)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rigid.from_matrix(np.eye(3)), ValueError, r"\(\.\.\., 4, 4\), got \(3, 3\)"),
        (lambda: rigid.from_matrix(np.diag([1.0, 1, -1, 1])), ValueError, "determinant 1"),
        (lambda: rigid.from_matrix(np.diag([2.0, 2, 2, 1])), ValueError, "not rigid"),
        (lambda: rigid.from_matrix(np.eye(4) + np.eye(4, k=-3)), ValueError, "transposed"),
        (lambda: rigid.from_rotation_translation([0] * 4, [1] * 3), ValueError, "zero quaternion"),
        (lambda: rigid.from_scipy(np.eye(4)), TypeError, "RigidTransform"),
        (lambda: rigid.from_matrix(np.eye(3)), ValueError, "from_rotation_translation"),
        (lambda: rigid.exp(jnp.zeros(6)), TypeError, r"shape \(6,\); rigid.from_twist"),
        (lambda: jax.jit(rigid.to_matrix)(np.eye(4)), TypeError, "rigid.from_matrix"),
        (lambda: rigid.to_twist(random_transforms(0)), TypeError, "rigid.from_scipy"),
        (lambda: rigid.mean([dq.ones(())]), TypeError, "stack"),
        (lambda: rigid.mean(dq.ones(COUNT), -np.ones(COUNT)), ValueError, "negative"),
        (lambda: rigid.log(np.ones(8)), TypeError, "must be a DualQuaternion"),
        (lambda: rigid.apply(dq.ones(COUNT), np.ones((2, 3))), ValueError, "must broadcast"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_traced_reflection_gives_nan():
    assert np.isnan(jax.jit(rigid.from_matrix)(np.diag([1.0, 1, -1, 1])).standard).all()
