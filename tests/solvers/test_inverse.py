"""Inverse iteration finds the pair near its start, and follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.stress.run import sparse


def distance(a, b):
    return max(np.abs(np.asarray(x) - y).max() for x, y in zip(a.parts, b.parts, strict=True))


@pytest.mark.parametrize("kind", [dq.DualQuaternion, dq.DualComplex, dq.DualNumber])
def test_every_pair_is_found_again_after_a_change(kind):
    A = ref.gaussian(0, 8, 8, kind=kind)
    moved, before = A + 0.003 * ref.gaussian(1, 8, 8, kind=kind), dq.eig(A)
    sol = dq.inverse_iteration(moved, before.vector.T)
    assert sol.converged.all() and np.median(sol.iterations) <= 3
    expected, old = ref.spectrum(moved), ref.standard_form(before.value)[:, :1]
    nearest = np.abs(expected[:, 0] - old).argmin(1)
    assert_allclose(ref.standard_form(sol.value), expected[nearest], atol=1e-9)
    overlap = (before.vector.T.conj() * sol.vector).sum(1)
    assert distance(overlap, overlap.real + 0 * overlap) < 1e-12
    assert (overlap.real.standard > 0.99).all()


def test_a_fixed_shift_finds_the_nearest_from_any_start():
    A, other = ref.gaussian(0, 8, 8), ref.gaussian(1, 8)
    whole, expected = dq.eig(A), ref.spectrum(A)
    for start, sigma in (other, expected[:, 0].conj() + 0.1), (whole.vector[:, 0], whole.value):
        sol = dq.inverse_iteration(A, start, sigma=sigma)
        assert sol.converged.all()
        assert_allclose(ref.standard_form(sol.value), expected, atol=1e-9)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_it_follows_the_repeated_eigenvalues_of_a_balanced_graph(dtype, atol):
    n, times = 7, np.linspace(0, 0.3, 31, dtype=dtype)
    ring, slopes = dq.random.cycle(jax.random.key(0), n, dtype), np.linspace(-1, 1, n, dtype=dtype)

    def laplacian(t):
        return dq.laplacian(dq.Graph(n, ring.source, ring.target, ring.weight, gain=1 + t * slopes))

    def step(vectors, t):
        sol = dq.inverse_iteration(laplacian(t), vectors)
        return sol.vector, sol

    start = dq.eig(laplacian(times[0])).vector.T
    sol = jax.jit(lambda start: jax.lax.scan(step, start, times)[1])(start)
    assert sol.converged.all() and np.median(sol.iterations) <= 3
    assert distance(sol.vector[1:], sol.vector[:-1]) < 0.03
    assert distance(dq.inverse_iteration(laplacian(times[1]), start).vector, start) < 0.03
    for t, found in zip(times, ref.standard_form(sol.value), strict=True):
        values = np.linalg.eigvals(
            (1 + t * slopes)[:, None] * (np.eye(n) - np.roll(np.eye(n), 1, 1))
        )
        values = np.sort_complex(values.real.round(5) + 1j * np.abs(values.imag))
        assert_allclose(np.sort(found[:, 0].imag), np.sort(values.imag), atol=max(atol, 1e-6))
        assert_allclose(found[:, 1].real, 0, atol=atol)


def test_the_derivative_is_that_of_the_returned_pair():
    A, E = ref.gaussian(0, 4, 4), ref.gaussian(1, 4, 4)
    start = dq.eig(A).vector[:, 2] * dq.random.unit(jax.random.key(0)) + 0.02 * ref.gaussian(2, 4)

    def loss(t):
        value, vector = dq.inverse_iteration(A + E * t, start)
        return sum(jnp.sum(jnp.sin(x)) for x in (*value.parts, *vector.parts))

    assert_allclose(jax.jit(jax.grad(loss))(0.0), (loss(1e-6) - loss(-1e-6)) / 2e-6, rtol=1e-6)


def test_a_large_sparse_matrix_directly_and_under_jit():
    n = 150
    A = ref.gaussian(0, n, n) * (np.random.default_rng(0).random((n, n)) < 0.1)
    expected, start = ref.spectrum(A)[40], ref.gaussian(1, n)
    for solve in dq.inverse_iteration, jax.jit(dq.inverse_iteration):
        sol = solve(sparse(A), start, sigma=expected[0] + 0.01)
        assert sol.converged
        assert_allclose(ref.standard_form(sol.value), expected, atol=1e-9)


def test_what_it_cannot_solve_has_a_status_and_spoils_nothing_else():
    good, start = ref.hidden(0, [3, 2j, 1], 1, tame=True), ref.gaussian(0, 3)
    jordan = ref.hidden(0, np.diag([3.0, 3, 1]) + np.diag([1, 0], 1), np.ones((3, 3)), tame=True)
    A, v0 = ref.stacked([good, good * np.nan, good, good, jordan]), [start] * 5
    v0[2:4] = 0 * start, start * np.inf
    sol = dq.inverse_iteration(A, ref.stacked(v0), sigma=3)
    assert_array_equal(sol.status[:4], [0, Status.NOT_FINITE, Status.ZERO_START, Status.NOT_FINITE])
    assert not sol.converged[4]
    assert dq.inverse_iteration(good, start, sigma=2.2, max_iter=2).status == Status.MAX_ITER
    assert dq.inverse_iteration(good, start, sigma=3, tol=1e-30).status == Status.TOL_UNREACHABLE
    with pytest.raises(ValueError, match="v0 must have shape"):
        dq.inverse_iteration(good, ref.gaussian(0, 4))
    with pytest.raises(TypeError, match="v0"):
        dq.inverse_iteration(good, None)
