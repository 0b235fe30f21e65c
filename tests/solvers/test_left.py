"""Left eigenvectors satisfy their two equations, in NumPy's arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref
from tests.stress.run import sparse


def check(A, sol, W, atol=1e-9):
    assert type(W) is type(sol.vector) and W.shape == sol.vector.shape
    value = dq.diag(sol.value.reshape(-1))
    adjoint, V = [x.conj().T for x in ref.parts(W)], ref.parts(sol.vector)
    left, right = ref.times(adjoint, ref.parts(A)), ref.times(ref.parts(value), adjoint)
    assert_allclose(left, right, atol=atol)
    identity = np.eye(len(adjoint[0]))
    assert_allclose(ref.times(adjoint, V), [identity, 0 * identity], atol=atol)


@pytest.mark.parametrize("kind", [dq.DualQuaternion, dq.DualNumber])
def test_simple_eigenvalues_and_their_condition_numbers(kind):
    A = ref.gaussian(0, 5, 5, kind=kind)
    sol = dq.eig(A)
    W = dq.left_eigenvectors(A, sol)
    check(A + 0 * W, sol, W)
    values, left, right = scipy.linalg.eig(ref.parts(A)[0], left=True)
    own = np.abs(values - ref.standard_form(sol.value)[:, :1]).argmin(1)
    conditions = 1 / np.abs(np.sum(left.conj() * right, 0))[own]
    assert_allclose(dq.linalg.norm(W, axis=0).standard, conditions)


@pytest.mark.parametrize("dual", [1, [1, 2j, 3, 1, 1]])
@pytest.mark.parametrize("value", [2, 1 + 2j])
def test_all_or_some_copies_of_a_repeated_eigenvalue(value, dual):
    A = ref.hidden(0, [value] * 3 + [1j, 0.5], dual, tame=True)
    for sol in dq.eig(A), dq.dominant_eig(A):
        assert sol.converged.all()
        check(A, sol, dq.left_eigenvectors(A, sol))


def test_a_pair_without_one_is_nan_and_spoils_no_other():
    jordan = np.diag([3.0, 3, 1, 1j, 0.5]) + np.diag([1, 0, 0, 0], 1)
    dual_jordan = np.diag([1.0, 0, 0, 0], 1)
    members = [ref.hidden(0, *x, tame=True) for x in ((jordan, 1), (np.diag(jordan), dual_jordan))]
    for A in members:
        sol = dq.eig(A)
        W = dq.left_eigenvectors(A, sol)
        assert np.isnan(W.standard[:, :2]).all() and np.isnan(W.dual[:, :2]).all()
        check(A, sol[2:], W[:, 2:])
    chain = ref.embedded(np.eye(5) - np.eye(5, k=1))
    sol = dq.dominant_eig(chain, allow_defective=True)
    assert sol.converged and np.isnan(dq.left_eigenvectors(chain, sol).standard).all()
    assert np.isnan(dq.left_eigenvectors(members[0], dq.eig(ref.gaussian(0, 5, 5))).dual).all()


def test_a_mask_and_real_pairs():
    A, mask = ref.gaussian(0, 5, 5), np.array([True, False, True, True, False])
    sol = dq.eig(A, mask=mask)
    W = dq.left_eigenvectors(A, sol, mask=mask)
    check(dq.where(mask[:, None] & mask, A, 0), sol[:3], W[:, :3])
    assert np.isnan(W.standard[:, 3:]).all() and not W.standard[~mask, :3].any()
    A = ref.gaussian(0, 5, 5, kind=dq.DualNumber)
    sol = dq.eigh(A + A.T)
    check(A + A.T, sol, dq.left_eigenvectors(A + A.T, sol))


def test_a_large_balanced_graph():
    L = dq.laplacian(dq.random.digraph(jax.random.key(1), 140, 700, balanced=True))
    sol = dq.eigs(sparse(L), 4, sigma=3 + 1j)
    assert sol.converged.all() and (ref.standard_form(sol.value)[:, 0].imag > 0.1).all()
    check(L, sol, dq.left_eigenvectors(sparse(L), sol), 1e-7)


def test_the_gradient_of_a_condition_number_in_a_float32_batch(float32):
    """The other eigenvalues repeat, and have no derivative."""
    A, E = ref.hidden(0, [2 + 1j, 1j, 1j], 1, tame=True), ref.gaussian(0, 3, 3)

    def condition(t):
        M = A + E * t
        return dq.linalg.norm(dq.left_eigenvectors(M, dq.dominant_eig(M, method="squaring")))

    def expected(t):
        values, left, right = scipy.linalg.eig(ref.parts(A)[0] + t * ref.parts(E)[0], left=True)
        return 1 / np.abs(np.sum(left.conj() * right, 0))[np.abs(values).argmax()]

    times = jnp.array([0, 0.1])
    found = jax.jit(jax.vmap(jax.grad(lambda t: condition(t).standard)))(times)
    slopes = [(expected(t + 1e-6) - expected(t - 1e-6)) / 2e-6 for t in (0, 0.1)]
    assert_allclose(found, slopes, rtol=1e-3, atol=1e-5)
