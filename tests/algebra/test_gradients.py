"""Gradients of the factorisations, against finite differences of their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, linalg
from tests import reference as ref


def weighted(results):
    rng = np.random.default_rng(0)
    parts = [part for leaf in jax.tree.leaves(results) for part in (leaf.real, leaf.imag)]
    return sum(jnp.sum((part + rng.normal(size=part.shape)) ** 2) for part in parts)


def check(function, points, direction, step=1e-5):
    both = jax.jit(jax.value_and_grad(lambda t, A: weighted(function(A + direction * t))))
    for A in points:
        expected = (both(step, A)[0] - both(-step, A)[0]) / (2 * step)
        assert_allclose(both(0.0, A)[1], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("function", "kind", "shape"),
    [
        (lambda A: linalg.svd(A, compute_uv=False).sum(), DualComplex, (3, 2)),
        (linalg.qr, DualComplex, (3, 2)),
        (linalg.qr, DualNumber, (2, 3)),
        (linalg.pinv, DualComplex, (2, 3)),
        (linalg.cholesky, DualQuaternion, (2, 2)),
        (linalg.inv, DualQuaternion, (2, 2)),
        (linalg.expm, DualNumber, (2, 2)),
        (lambda A: linalg.lstsq(A, np.arange(3))[:2], DualNumber, (3, 2)),
    ],
)
def test_at_the_identity_and_away_from_it(function, kind, shape):
    identity = dq.eye(*shape, kind=kind)
    points = identity, 5 * identity + ref.gaussian(0, *shape, kind=kind)
    with jax.debug_nans(True):
        check(function, points, ref.gaussian(1, *shape, kind=kind))


def test_every_factor_of_a_quaternion_svd():
    check(linalg.svd, [ref.gaussian(0, 2, 2)], ref.gaussian(1, 2, 2))


def test_det_also_where_it_vanishes():
    dual = ref.gaussian(0, 3, 3, kind=DualComplex).dual
    diagonals = [1, 1, 1], [0, 1, 2], [2, 0, 0], [0, 0, 0]
    points = [DualComplex(np.diag(d), dual) for d in diagonals]
    check(linalg.det, points, ref.gaussian(1, 3, 3, kind=DualComplex), step=1e-4)


def test_a_second_derivative():
    a, b = np.random.default_rng(0).normal(size=(2, 2, 2))
    bend = jax.jit(jax.hessian(lambda t: linalg.det(DualNumber(a + t * b)).standard))(0.0)
    assert_allclose(bend, 2 * np.linalg.det(b))
