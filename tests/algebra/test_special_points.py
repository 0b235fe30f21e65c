"""Whole Jacobians at ties, zeros and half turns: each entry is the central difference, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, linalg, rigid
from tests import reference as ref
from tests.algebra import matrices


def reals(tree):
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.concatenate([jnp.stack([x.real, x.imag]).ravel() for x in leaves])


def finite_results(function, points, step=1e-5):
    """Check both modes for a function of real arrays that returns a dictionary.

    Gives, by the name of each point, the results whose derivatives are all finite in reverse mode.
    """
    flat = np.array([ravel_pytree(x)[0] for x in points.values()])
    unravel, size = ravel_pytree(next(iter(points.values())))[1], flat.shape[1]

    def jacobians(x):
        y, push = jax.linearize(lambda x: {k: reals(y) for k, y in function(unravel(x)).items()}, x)
        pull = jax.linear_transpose(push, x)
        values, split = ravel_pytree(y)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(size))
        reverse = jax.vmap(lambda row: pull(split(row))[0])(jnp.eye(len(values)))
        return y, forward, jax.vmap(split, 1, 1)(reverse)

    steps = step * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    program, found = jax.jit(jax.vmap(jacobians)), {}
    for name, x in zip(points, flat, strict=True):
        values, *derivatives = jax.tree.map(np.asarray, program(x + steps))
        for key, y in values.items():
            expected = (y[1 : size + 1] - y[size + 1 :]).T / (2 * step)
            for mode in range(2):
                got = derivatives[mode][key][0]
                finite = np.isfinite(got)
                assert_allclose(
                    got[finite], expected[finite], 1e-5, 2e-5, err_msg=(name, key, mode)
                )
        found[name] = {key for key in values if np.isfinite(derivatives[1][key][0]).all()}
    return found


def as_kind(kind, x):
    return kind(*(jax.lax.complex(*part) for part in x)) if kind is DualComplex else kind(*x)


def special_matrices(kind, m, n):
    generic = matrices.gaussian(kind, 0, m, n)
    dependent = generic.copy()
    dependent[0, :, 1::n] = dependent[0, :, 0::n] / 3
    found = {
        "generic": generic,
        "identity": matrices.real(kind, np.eye(m, n)),
        "tie": matrices.with_values(kind, (m, n), [3, 1, 1], [1, 2, 3]),
        "double tie": matrices.with_values(kind, (m, n), [3, 1, 1], [1, 2, 2]),
        "infinitesimal": matrices.with_values(kind, (m, n), [3, 1, 0], [1, 2, 3]),
        "rank 2": matrices.with_values(kind, (m, n), [3, 1, 0], [1, 2, 0]),
        "rank 1": matrices.with_values(kind, (m, n), [3, 0, 0], [1, 2, 0]),
        "dependent column": dependent,
        "padded": generic
        * matrices.real(kind, np.pad(np.ones((2, 2)), [(0, m - 2), (0, n - 2)]))[0],
        "zero": 0 * generic,
    }
    if kind is DualComplex:
        return {name: np.stack([a.real, a.imag], 1) for name, a in found.items()}
    return {name: np.array(matrices.built(kind, a).parts) for name, a in found.items()}


def test_svd(kind=DualComplex, m=4):
    def results(x):
        U, s, Vh = linalg.svd(as_kind(kind, x))
        return {
            "top": (U[:, 0], s[0], Vh[0]),
            "values": s,
            "sum": s.sum(),
            "null vector": Vh[2],
            "factors": (U[:, :3], Vh),
            "product": (U[:, :3] * s) @ Vh,
            "complement": U[:, 3:],
            "projector": U[:, 3:] @ U[:, 3:].H,
        }

    finite = finite_results(results, special_matrices(kind, m, 3))
    assert finite["generic"] >= {"values", "factors", "product", "projector"}
    assert finite["tie"] >= {"top", "sum", "projector"} and finite["double tie"] >= {"top", "sum"}
    assert "sum" in finite["identity"] and "top" in finite["rank 1"]
    assert all("null vector" in finite[name] for name in ("infinitesimal", "rank 2"))


@pytest.mark.parametrize(("kind", "m"), [(DualNumber, 5), (DualComplex, 3)])
def test_qr(kind, m, n=3):
    def results(x):
        Q, R = linalg.qr(as_kind(kind, x), "complete")
        return {
            "first": (Q[:, 0], R[0]),
            "second": (Q[:, 1], R[1]),
            "product": Q[:, :n] @ R[:n],
            "factors": (Q[:, :n], R),
            "complement": Q[:, n:],
            "projector": Q[:, n:] @ Q[:, n:].H,
        }

    finite = finite_results(results, special_matrices(kind, m, n))
    assert all(finite[name] >= {"factors", "projector"} for name in ("generic", "identity", "tie"))
    assert "first" in finite["dependent column"] & finite["rank 1"]
    assert "second" in finite["rank 2"]


def test_padding_keeps_the_gradient_of_the_entries_that_it_surrounds():
    def loss(a):
        U, s, _ = linalg.svd(DualNumber(jnp.pad(a, [(0, 3), (0, 1)])))
        return s.standard.sum() + U.standard[0, 0] ** 2

    def reference(a):
        u, s, _ = np.linalg.svd(a)
        return s.sum() + u[0, 0] ** 2

    a = np.random.default_rng(0).normal(size=(2, 2, 2))
    assert_allclose(
        np.vdot(jax.jit(jax.grad(loss))(a[0]), a[1]), matrices.slope(reference, a), 1e-7
    )


def test_a_tie_that_float32_cannot_resolve():
    def entry(a):
        U, s, Vh = linalg.svd(DualNumber(a))
        return ((U * s) @ Vh).standard[0, 1]

    a = np.float32([np.diag([1 + gap, 1]) for gap in (0, 1e-6, 1e-5, 1e-3)])
    gradients = jax.jit(jax.vmap(jax.grad(entry)))(a)
    assert np.isnan(gradients[:3]).all()
    assert_allclose(gradients[3], [[0, 1], [0, 0]], atol=1e-3)


def test_a_cut_off_makes_the_pseudoinverse_smooth():
    points = special_matrices(DualNumber, 4, 3)
    del points["zero"]  # which has no scale for the cut-off
    finite = finite_results(lambda x: {"X": linalg.pinv(DualNumber(*x), 1e-3)}, points)
    assert all(finite.values())


def test_the_pseudoinverse_jumps_where_the_rank_rises():
    B, C, dB, dA = (ref.gaussian(i, 3, n, kind=DualNumber) for i, n in enumerate([2, 2, 2, 3]))

    def inverse(t):
        return linalg.pinv((B + dB * t[0]) @ C.H + dA * t[1] + DualNumber(0, t[2]) * dA)

    both = jax.jit(lambda t: (reals(inverse(t)), jax.jacfwd(lambda t: reals(inverse(t)))(t)))
    step, jacobian = np.array([1e-6, 0, 0]), both(np.zeros(3))[1]
    assert_allclose(jacobian[:, 0], (both(step)[0] - both(-step)[0]) / 2e-6, 1e-6, 1e-7)
    assert np.isnan(jacobian[:9, 1:]).all()


def test_entrywise_functions():
    def results(x):
        q, a = DualQuaternion(*x), DualNumber(*x[:, 1])
        return {
            "abs": abs(q),
            "square": abs(q) * abs(q),
            "joint norm": linalg.norm(q, "2R"),
            "normalize": dq.normalize(q),
            "quotient": q / (q.conj() + DualNumber(0, 1)),
            "standard form": dq.standardize(q),
            "real part": dq.standardize(q).real,
            "powers": (a**2.0, a**3, q**2),
            "masked": dq.where(q.standard[0] != 0, dq.normalize(q), 0) * q.standard[0] ** 2,
        }

    points = {
        "generic": [[1, 0.5, 3, 4], [2, 7, 0, 5]],
        "real": [[2, 0, 0, 0], [3, 0, 0, 0]],
        "real standard part": [[2, 0, 0, 0], [3, 0, 4, 0]],
        "infinitesimal": [[0, 0, 0, 0], [1, 0, 4, 0]],
        "zero": np.zeros((2, 4)),
    }
    finite = finite_results(results, {name: np.array(x, float) for name, x in points.items()})
    assert len(finite["generic"]) == len(finite["real"]) == 9
    assert finite["real standard part"] == finite["generic"] - {"standard form"}
    assert finite["infinitesimal"] == {"joint norm", "real part", "powers", "masked"}
    assert finite["zero"] >= {"abs", "square", "standard form", "masked"}
    for function, s in (dq.sqrt, 0.0), (dq.acos, 1.0), (dq.log, 0.0):
        assert np.isnan(jax.grad(lambda d, f=function, s=s: f(DualNumber(s, d)).dual)(0.0))


def test_norms_and_the_determinant_of_quaternion_matrices():
    def results(x):
        norms = {str(order): linalg.quaternion_norm(x[0], order) for order in (1, np.inf, "fro")}
        return norms | {"det": linalg.det(DualQuaternion(*x))}

    generic = np.array(ref.gaussian(0, 2, 2).parts)
    singular = generic * np.array([[1, 0], [1, 1]])[:, :, None, None]
    points = {"generic": generic, "identity": np.array(dq.eye(2).parts), "singular": singular}
    finite = finite_results(results, points)
    assert len(finite["generic"]) == 4 and finite["identity"] == {"fro", "det"}
    assert finite["singular"] >= {"1", "fro"}


def test_the_mean_of_poses_has_no_derivative_at_a_tie():
    def mean(turn):
        half = jnp.array([1, 0, 0, 0.0]) * jnp.cos(turn / 2) + jnp.array([0, 1, 0, 0.0]) * jnp.sin(
            turn / 2
        )
        return rigid.mean(DualQuaternion(jnp.stack([jnp.eye(4)[0], half]))).standard.sum()

    slopes = jax.jit(jax.vmap(jax.grad(mean)))(np.array([0, 1, np.pi]))
    assert_allclose(
        slopes, [1 / 4, (np.cos(1 / 4) - np.sin(1 / 4)) / 4, np.nan]
    )  # the mean turns half as far
