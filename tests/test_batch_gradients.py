"""Every differentiable public function has `grad` and `jvp` over a batch, and `grad` of `vmap`.

A rule for a derivative can be right for one element, and under `vmap(grad(f))`, and yet fail when
the batching comes first. Where compiling is cheap, the three are compared with differences. The
rest are traced, and have their values tested beside their own code.
"""

import operator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, linalg, random, rigid
from tests import reference as ref
from tests.calibration.rigs import poses, rig

SIZE, STEP = 5, 1e-6  # no other axis has this size


class Shared(NamedTuple):
    """An argument without the batch axis."""

    value: object


def gaussian(seed, *shape, **kind):
    return ref.gaussian(seed, SIZE, *shape, **kind)


def reals(seed, *shape):
    return np.random.default_rng(seed).uniform(0.2, 0.8, (SIZE, *shape))


def first(x):
    return Shared(ref.member(x, 0))


A, B, v = gaussian(0, 2, 2), gaussian(1, 2, 2), gaussian(2, 2)
C, R = gaussian(3, 2, 2, kind=DualComplex), DualNumber(reals(4, 2, 2) + np.eye(2), reals(5, 2, 2))
x = DualNumber(reals(6, 2), reals(7, 2))
RIG = rig(0, SIZE, 4)
hand, camera = poses(RIG.A), poses(RIG.B)
gains, weights = reals(8, 4), hand


def graph(weight, gain):
    return dq.Graph(3, [0, 1, 2, 0], [1, 2, 0, 2], weight, gain=gain)


def key():
    return jax.random.key(0)


def pair(solver, **options):
    return lambda A: tuple(solver(A, **options))


def sparse(data):
    return dq.SparseMatrix(2, [0, 0, 1, 1], [0, 1, 0, 1], data)


def calibration(A, B, **options):
    result = dq.calibrate_hand_eye(A, B, **options)
    return result.X, result.Z, result.covariance, result.residuals, result.unit_ratio


# The public name, perhaps with a remark; then a function that calls it, and its arguments.
COMPARED = {
    "DualNumber": (lambda a, b: DualNumber(a, b) ** 0.5, x.standard, first(x.dual)),
    "DualComplex": (lambda a: (a**-2, a.conj(), a.real, a.inverse()), C),
    "DualQuaternion, *": (lambda a, b: (a * b + a - b, a.H, a.at[..., 0, 0].set(1)), A, B),
    "DualQuaternion, @": (operator.matmul, A, first(B)),
    "abs": (dq.abs, v),
    "acos": (dq.acos, x),
    "broadcast_to": (lambda v: dq.broadcast_to(v[..., None], (*v.shape, 3)), v),
    "concatenate": (lambda a, b: dq.concatenate([a, b], -1), A, B),
    "cos": (dq.cos, C),
    "cumsum": (partial(dq.cumsum, axis=-1), v),
    "diagonal": (dq.diagonal, A),
    "exp": (dq.exp, C),
    "log": (dq.log, C),
    "mean": (partial(dq.mean, axis=-1), v),
    "reshape": (lambda A: dq.reshape(A, (*A.shape[:-2], 4)), A),
    "sin": (dq.sin, x),
    "sqrt": (dq.sqrt, x),
    "stack": (lambda a, b: dq.stack([a, b], -1), A, B),
    "standardize": (dq.standardize, v),
    "sum": (partial(dq.sum, axis=-1), v),
    "trace": (dq.trace, A),
    "where": (partial(dq.where, np.array([True, False])), v, first(v)),
    "take_along_axis": (lambda v: dq.take_along_axis(v, np.ones(v.shape, int)), v),
    "tril": (dq.tril, A),
    "triu": (dq.triu, A),
    "linalg.adjoint_vector": (linalg.adjoint_vector, v),
    "linalg.complex_adjoint": (linalg.complex_adjoint, A),
    "linalg.from_adjoint_vector": (linalg.from_adjoint_vector, gaussian(0, 2, kind=DualComplex)),
    "linalg.from_complex_adjoint": (linalg.from_complex_adjoint, C),
    "linalg.real_adjoint": (linalg.real_adjoint, A),
    "linalg.norm": (partial(linalg.norm, axis=-1), v),
    "linalg.matrix_power": (partial(linalg.matrix_power, n=2), R),
    "rigid.apply": (rigid.apply, ref.member(hand, np.s_[:, 0]), first(reals(0, 3))),
    "rigid.from_rotation_translation": (
        rigid.from_rotation_translation,
        reals(0, 4),
        first(reals(1, 3)),
    ),
    "rigid.to_matrix": (rigid.to_matrix, hand),
    "rigid.to_rotation_translation": (rigid.to_rotation_translation, hand),
    "rigid.translation": (rigid.translation, hand),
    "Graph": (lambda w, g: (graph(w, g).weight, graph(w, g).gain), weights, gains),
    "laplacian": (lambda w, g: dq.laplacian(graph(w, g)), first(weights), gains),
}
TRACED = {
    "DualQuaternion, /": (operator.truediv, v, first(v)),
    "cumprod": (partial(dq.cumprod, axis=-1), v),
    "normalize": (partial(dq.normalize, axis=-1), v),
    "linalg.inv": (linalg.inv, R),
    "linalg.solve": (linalg.solve, first(R), R),
    "linalg.solve_sylvester": (linalg.solve_sylvester, R, first(R), R),
    "linalg.det": (linalg.det, R),
    "linalg.cholesky": (lambda R: linalg.cholesky(R @ R.H), R),
    "rigid.to_twist": (rigid.to_twist, hand),
    "rigid.from_twist": (rigid.from_twist, reals(0, 6)),
    "rigid.from_matrix": (rigid.from_matrix, RIG.X),
    "SparseMatrix": (lambda data, B: sparse(data) @ B, weights, first(B)),
    "linalg.expm": (linalg.expm, R),
    "linalg.lstsq": (lambda A, b: linalg.lstsq(A, b)[:2], C, first(C)),
    "linalg.pinv": (linalg.pinv, C),
    "linalg.qr": (linalg.qr, C),
    "linalg.quaternion_norm": (partial(linalg.quaternion_norm, ord=2), A.standard),
    "linalg.svd": (linalg.svd, C),
    "rigid.exp": (rigid.exp, v),
    "rigid.log": (rigid.log, hand),
    "rigid.mean": (rigid.mean, first(hand), gains),
    "rigid.sclerp": (rigid.sclerp, hand, first(camera), gains),
    "random.similar": (lambda R: random.similar(key(), R, kind=DualNumber), R),
    "adjoint_power_method": (pair(dq.adjoint_power_method), A),
    "power_method": (pair(dq.power_method), A),
    "dominant_eig": (pair(dq.dominant_eig), A),
    "eig": (pair(dq.eig), A),
    "eigs": (pair(dq.eigs, k=1), A),
    "eigh": (lambda A: tuple(dq.eigh(A + A.H)), A),
    "eigvals": (dq.eigvals, A),
    "eigvalsh": (lambda A: dq.eigvalsh(A + A.H), A),
    "eigs, masked": (pair(dq.eigs, k=1, mask=np.array([True, False])), A),
    "inverse_iteration": (lambda A, v: tuple(dq.inverse_iteration(A, v)), A, first(v)),
    "left_eigenvectors": (lambda A: dq.left_eigenvectors(A, dq.eig(A)), A),
    "spectral_radius": (dq.spectral_radius, A),
    "align_signs": (lambda w, g: dq.align_signs(graph(w, g)).weight, weights, gains),
    "formation_rate": (lambda g: dq.formation_rate(graph(first(weights).value, g)).rate, gains),
    "simulate_formation": (
        lambda w, g, start: dq.simulate_formation(graph(w, g), start[..., :3], steps=2).poses,
        weights,
        gains,
        first(camera),
    ),
    "pose_cost": (
        lambda w, g, poses: dq.pose_cost(graph(w, g), poses[..., :3]),
        weights,
        first(gains),
        camera,
    ),
    "spectral_poses": (lambda w, g: dq.spectral_poses(graph(w, g)), weights, gains),
    "calibrate_hand_eye": (calibration, first(hand), camera),
}
# These take no batch axis, so only `vmap` makes a batch of them.
MAPPED = {
    "diag": (dq.diag, v),
    "kron": (dq.kron, A, first(B)),
    "outer": (dq.outer, v, first(v)),
    "vdot": (dq.vdot, v, first(v)),
    "Operator": (lambda A, v: dq.Operator(lambda u: A @ u, 2) @ v, A, first(v)),
    "stack_graphs": (lambda w, g: dq.stack_graphs([graph(w, g)] * 2).weight, weights, gains),
    "random.with_spectrum": (lambda x: random.with_spectrum(key(), x, kind=DualNumber), x),
    "random.with_jordan_blocks": (
        lambda x: random.with_jordan_blocks(key(), x, [1, 1], kind=DualNumber),
        x,
    ),
}
NO_DERIVATIVE = {
    "flags and counts": "allclose isclose isfinite has_derivative linalg.has_pinv "
    "linalg.is_hermitian linalg.is_similar linalg.matrix_rank",
    "constants": "eye ones ones_like zeros zeros_like random.cycle random.digraph "
    "random.hermitian random.normal random.unit random.wheel",
    "records": "HandEyeStatus Solution Status",
    "files and SciPy's types": "load save read_g2o write_g2o read_trajectory write_trajectory "
    "rigid.from_scipy rigid.to_scipy",
    "verdicts and searches": "check_balance diagnose jordan_form synchronize",
}


def test_no_public_function_is_left_out():
    public = {
        prefix + name
        for prefix, module in (
            ("", dq),
            ("linalg.", linalg),
            ("rigid.", rigid),
            ("random.", random),
        )
        for name in module.__all__
        if callable(getattr(module, name))
    }
    tested = {name.split(",")[0] for name in COMPARED | TRACED | MAPPED}
    excused = set(" ".join(NO_DERIVATIVE.values()).split())
    assert tested | excused == public and not tested & excused


def total(results):
    leaves = jax.tree.leaves(results)
    return sum(jnp.sum(x.real**2 + x.imag if jnp.iscomplexobj(x) else x**2) for x in leaves)


def routes(function, *arguments):
    """The arguments, and the function over their leading axis and under `vmap`."""
    axes = [None if isinstance(x, Shared) else 0 for x in arguments]
    values = tuple(x.value if isinstance(x, Shared) else x for x in arguments)
    return values, lambda x: function(*x), lambda x: jax.vmap(function, axes)(*x)


def gradient(function):
    return jax.grad(lambda x: total(function(x)))


def derivatives(leading, mapped, x, dx):
    return *jax.jvp(leading, (x,), (dx,)), gradient(leading)(x), gradient(mapped)(x)


def shapes(tree):
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def compare(x, leading, mapped):
    rng = np.random.default_rng(0)
    dx = jax.tree.map(lambda a: np.asarray(a) * rng.normal(size=a.shape), x)
    program = jax.jit(partial(derivatives, leading, mapped))
    _, tangent, *gradients = program(x, dx)
    after, before = (
        jax.tree.leaves(
            program(jax.tree.map(lambda a, b, h=h: np.add(a, h * np.asarray(b)), x, dx), dx)[0]
        )
        for h in (STEP, -STEP)
    )
    slope = 0
    for found, p, q in zip(jax.tree.leaves(tangent), after, before, strict=True):
        change, middle = np.subtract(p, q) / (2 * STEP), np.add(p, q) / 2
        assert len(found) == SIZE
        assert_allclose(found, change, rtol=1e-5, atol=1e-6, equal_nan=False)
        slope += np.sum(2 * middle.real * change.real + change.imag)
    for found in gradients:
        parts = zip(jax.tree.leaves(found), jax.tree.leaves(dx), strict=True)
        assert sum(np.multiply(a, b).real.sum() for a, b in parts) == pytest.approx(slope, 1e-5)


@pytest.mark.parametrize("name", COMPARED)
def test_derivatives_of_a_batch_match_differences(name):
    compare(*routes(*COMPARED[name]))


@pytest.mark.parametrize("name", TRACED | MAPPED)
def test_derivatives_of_a_batch_have_its_shapes(name):
    x, leading, mapped = routes(*(TRACED | MAPPED)[name])
    leading = mapped if name in MAPPED else leading
    value, tangent, *gradients = jax.eval_shape(partial(derivatives, leading, mapped), x, x)
    assert shapes(tangent) == shapes(value) and {shape[0] for shape, _ in shapes(value)} == {SIZE}
    assert shapes(gradients[0]) == shapes(gradients[1]) == shapes(x)
