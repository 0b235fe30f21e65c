import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber
from tests import reference as ref
from tests.calls import work_space

N, LARGE = 4, 50  # the inner solve is an LU at the first order, and GMRES at the second
REST = [1j, -1, 0.5]


def scalar(tree):
    """A number that depends on every component of every leaf."""
    weights = (np.cos(np.arange(x.size) + 1).reshape(x.shape) for x in jax.tree.leaves(tree))
    return sum(
        jnp.sum(w * (x.real + 2 * x.imag))
        for w, x in zip(weights, jax.tree.leaves(tree), strict=True)
    )


def dot(gradient, direction):
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    return sum(np.sum(np.asarray(a) * np.asarray(b)).real for a, b in pairs)


def moved(A, E, t):
    return jax.tree.map(lambda a, e: a + t * np.broadcast_to(e, a.shape), A, E)


def difference(f, A, E, h=1e-5):
    return jax.tree.map(lambda a, b: (a - b) / (2 * h), f(moved(A, E, h)), f(moved(A, E, -h)))


def pair(A):
    sol = dq.power_method(A, tol=1e-13)
    return sol.value, sol.vector


gradient = jax.jit(jax.grad(lambda A: scalar(pair(A))))
tangent = jax.jit(lambda A, E: jax.jvp(pair, (A,), (E,))[1])


@pytest.mark.parametrize("n", [N, LARGE])
@pytest.mark.parametrize("top", [2, 2 + 1j, 2 + 1e-9j, -2j])
def test_both_modes_against_finite_differences(n, top):
    A, E = ref.hidden(0, [top, *ref.disc(0, n - 1)], 1 - 1j, tame=True), ref.gaussian(1, n, n)
    expected = difference(pair, A, E)
    chex.assert_trees_all_close(tangent(A, E), expected, atol=1e-6)
    assert_allclose(dot(gradient(A), E), scalar(expected), rtol=1e-6)


@pytest.mark.parametrize("kind", [DualNumber, DualComplex])
def test_the_other_types(kind):
    A = ref.hidden(0, [-2, 1, 0.5], [1, 2, 3], kind, tame=True)
    E = ref.gaussian(1, 3, 3, kind=kind)
    assert_allclose(dot(gradient(A), E), scalar(difference(pair, A, E)), rtol=1e-6)


def test_jacrev_and_hessian():
    A, E = ref.hidden(0, [2 + 1j, *REST], 1, tame=True), ref.gaussian(1, N, N)
    first = jax.jit(jax.jacrev(lambda t: pair(moved(A, E, t))))(0.0)
    chex.assert_trees_all_close(first, difference(pair, A, E), atol=1e-6)
    second = jax.jit(jax.hessian(lambda t: scalar(pair(moved(A, E, t)))))(0.0)
    assert_allclose(second, dot(difference(gradient, A, E), E), rtol=1e-6)


@pytest.mark.parametrize("storage", ["sparse", "operator"])
def test_gradients_reach_the_arc_weights(storage):
    graph, E = dq.random.wheel(jax.random.key(0), 600), ref.gaussian(0, 1198)

    def loss(weight):
        L = dq.laplacian(graph.with_weight(weight), sparse=True, directed=False)
        sol = dq.power_method(L if storage == "sparse" else ref.as_operator(L), tol=1e-11)
        return scalar((sol.value, sol.vector))

    both = jax.jit(jax.value_and_grad(loss))
    expected = difference(lambda weight: both(weight)[0], graph.weight, E)
    assert_allclose(dot(both(graph.weight)[1], E), expected, rtol=1e-6)


@pytest.mark.parametrize("n", [N, LARGE])
def test_members_without_a_derivative_are_nan_and_can_be_masked(n):
    rest = ref.disc(0, n - 2)
    good = ref.hidden(0, [2 + 1j, 1, *rest], 1, tame=True)
    divergent, repeated = ref.hidden(1, [2, -2, *rest], 1), ref.hidden(2, [2, 2, *rest], 1)
    batch = ref.stacked([good, divergent, repeated, good.at[0, 0].set(np.nan)])
    E = ref.gaussian(1, n, n)

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def slopes(batch, shared, masked):
        A = moved(batch, E, shared)
        sol = dq.power_method(A)
        keep = dq.has_derivative(A, sol)
        return jnp.sum(dq.where(keep | ~masked, sol.value, 0).dual ** 2), (sol.converged, keep)

    (each, _), (converged, keep) = slopes(batch, 0.0, np.False_)
    assert converged.tolist() == [True, False, True, False]
    assert keep.tolist() == [True, False, False, False]
    assert np.isfinite(each.standard[0]).all()
    assert np.isnan(each.standard[1:]).all()

    (each, shared), _ = slopes(batch, 0.0, np.True_)
    assert np.all(np.asarray(each.standard)[1:] == 0)
    assert_allclose(shared, difference(lambda A: np.sum(pair(A)[0].dual ** 2), good, E), rtol=1e-6)
    assert np.isnan(tangent(repeated, E)[0].standard).all()


def test_float32(float32):
    A, E = ref.hidden(0, [2 + 1j, *ref.disc(0, LARGE - 1)], 1), ref.gaussian(1, LARGE, LARGE)
    slope = jax.jit(jax.grad(lambda A: dq.power_method(A).value.standard[0]))(A)
    expected = ref.spectrum(dq.DualQuaternion(A.standard, E.standard))[0, 1].real
    assert_allclose(dot(slope.standard, E.standard), expected, rtol=1e-3)


def test_a_jordan_block_that_passes_in_float32_has_no_derivative(float32):
    A = DualNumber([[1, 1], [0, 1]])
    sol = dq.power_method(A)
    assert sol.converged
    assert not dq.has_derivative(A, sol)


def test_memory_does_not_grow_with_the_iterations():
    def size(steps):
        f = jax.grad(lambda A: dq.power_method(A, max_iter=steps).value.dual)
        return work_space(jax.jit(f).lower(DualNumber(np.eye(8))))

    assert size(100_000) == size(10)


@pytest.mark.parametrize(
    "solver",
    [dq.adjoint_power_method, dq.dominant_eig, functools.partial(dq.eigs, k=2), dq.eig, dq.eigh],
    ids=["adjoint", "dominant_eig", "eigs", "eig", "eigh"],
)
def test_every_solver_under_jit_vmap_and_grad(solver):
    A = ref.stacked([ref.hidden(i, [3, 1.5j, -1, 0.5], 1, tame=True) for i in range(2)])
    E = ref.gaussian(1, 2, N, N)

    def loss(A):
        if solver is dq.eigh:
            A = A + A.H
        # The adjoint method needs a real dominant eigenvalue, which a real diagonal keeps.
        if solver is dq.adjoint_power_method:
            A = (
                dq.diag(dq.diag(A).real)
                + dq.where(np.tri(N, k=-1) > 0, A, 0)
                + 9 * np.diag([1, 0, 0, 0])
            )
        sol = solver(A, tol=1e-12)
        return scalar((sol.value, sol.vector))

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    expected = difference(lambda A: both(A)[0], A, E)
    slopes = [dot(ref.member(both(A)[1], i), ref.member(E, i)) for i in range(2)]
    assert np.isfinite(expected).all()
    assert_allclose(slopes, expected, rtol=1e-6)


def test_a_simple_pair_beside_a_jordan_block():
    A, E = ref.hidden(0, np.diag([3.0, 1, 1, 0]) + np.diag([0, 1, 0], 1), 1), ref.gaussian(1, N, N)
    slopes = jax.jit(jax.jacrev(lambda t: dq.eig(moved(A, E, t)).value.standard[:, 0]))(0.0)
    assert_allclose(slopes[0], difference(pair, A, E, 1e-6)[0].standard[0], rtol=1e-6)
    assert np.isnan(slopes).tolist() == [False, True, True, False]


def test_interior_eigenvalues_of_a_sparse_matrix():
    n = 60
    A, E = ref.gaussian(0, n, n, kind=DualComplex), ref.gaussian(1, n, n, kind=DualComplex)

    def value(A):
        return dq.eigs(ref.as_sparse(A), 2, sigma=1j).value.standard.real.sum()

    both = ref.spectrum(DualComplex(A.standard, E.standard))
    expected = both[np.argsort(np.abs(both[:, 0] - 1j))[:2], 1].real.sum()
    assert_allclose(dot(jax.jit(jax.grad(value))(A).standard, E.standard), expected, rtol=1e-7)
