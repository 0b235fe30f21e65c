"""eigvals and eigvalsh, and their derivatives where eigenvalues repeat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref
from tests.stress.run import sparse

N = 5


def parts(values):
    return np.stack([values.standard, values.dual], -1)


def test_values_are_in_standard_form_and_order():
    A = ref.gaussian(0, N, N)
    assert_allclose(parts(dq.eigvals(A)), ref.spectrum(A), atol=1e-12)
    nearest = ref.spectrum(A)[np.argsort(np.abs(ref.spectrum(A)[:, 0] - 1j))[:2]]
    assert_allclose(parts(dq.eigvals(A, 2, sigma=1j)), nearest, atol=1e-12)
    expected = np.linalg.eigvalsh(ref.adjoint((A + A.H).standard))[::2]
    assert type(dq.eigvalsh(A + A.H)) is dq.DualNumber
    assert_allclose(dq.eigvalsh(A + A.H).standard, expected)
    assert_allclose(dq.eigvalsh(A + A.H, 2, which="LR").standard, expected[-2:])


def test_what_cannot_be_trusted_is_nan_with_a_warning():
    for A in ref.gaussian(0, N, N), sparse(ref.gaussian(0, 130, 130)):
        with pytest.warns(RuntimeWarning, match="NOT_HERMITIAN"):
            assert np.isnan(dq.eigvalsh(A, 1, which="LM").standard).all()
    with pytest.warns(RuntimeWarning, match="DEFECTIVE"):
        values = dq.eigvals(dq.DualNumber([[1, 1], [0, 1]], [[0, 0], [1, 0]]))
    assert_allclose(values.standard, 1)
    assert np.isnan(values.dual).all()


@jax.jit
def pulled(A, weights):
    """The gradient of a weighted sum of both parts of the eigenvalues."""

    def loss(A):
        values = dq.eigvals(A)
        return jnp.sum(
            jnp.where(weights != 0, jnp.stack([values.standard, values.dual], -1) * weights, 0).real
        )

    return jax.grad(loss)(A)


def dot(gradient, E):
    return np.sum(gradient.standard * E.standard) + np.sum(gradient.dual * E.dual)


def test_simple_eigenvalues_against_finite_differences():
    A, E = ref.gaussian(0, N, N), ref.gaussian(1, N, N)
    weights = np.random.default_rng(0).normal(size=(N, 4)).view(complex)
    expected = (ref.spectrum(A + 1e-6 * E) - ref.spectrum(A - 1e-6 * E)) / 2e-6
    assert_allclose(dot(pulled(A, weights), E), np.sum(expected * weights).real, rtol=1e-6)


def test_the_spectral_gap_of_a_balanced_ring_by_its_gains():
    ring = dq.random.cycle(jax.random.key(0), N)

    def laplacian(gain):
        return dq.laplacian(dq.Graph(N, ring.source, ring.target, ring.weight, gain=gain))

    weights = np.zeros((N, 2), complex)
    weights[-2, 0] = 1
    L, back = jax.vjp(laplacian, jnp.ones(N))
    assert_allclose(back(pulled(L, weights))[0], (1 - np.cos(2 * np.pi / N)) / N)


def test_a_symmetric_function_of_copies_has_its_true_derivative():
    A, E = ref.hidden(0, [3, 1 + 2j, 1 + 2j, 1, 1], [1, 2j, 2j, 0, 0]), ref.gaussian(1, N, N)
    # The real part of the trace of A² is the sum of λ², and its derivative is plain.
    values = parts(dq.eigvals(A))
    gradient = pulled(A, np.stack([2 * values[:, 0] + 2 * values[:, 1], 2 * values[:, 0]], -1))
    expected = sum(np.trace(x).real for x in ref.times(ref.parts(A), ref.parts(E)))
    assert_allclose(dot(gradient, E), expected, rtol=1e-8)


def test_only_a_defective_eigenvalue_that_is_used_gives_nan():
    A = ref.embedded(np.diag([3.0, 1, 1, 0.5, 0]) + np.eye(N, k=-1))
    slopes = [pulled(A, np.eye(N, dtype=complex)[i][:, None] * [1, 0]).standard for i in (0, 1)]
    assert_allclose(np.diagonal(slopes[0][..., 0]), np.eye(N)[0], atol=1e-12)
    assert np.isnan(slopes[1]).any()


def test_hermitian_copies_in_a_batch_in_float32(float32):
    A = dq.DualNumber(np.array([np.diag([4, 1, 1]), np.diag([3, 2, 1])], np.float32))
    gradient = jax.grad(lambda A: jnp.sum(dq.eigvalsh(A).standard ** 2))(A)
    assert_allclose(gradient.standard, 2 * A.standard, atol=1e-5)
    shares = jax.grad(lambda A: dq.eigvalsh(A).standard[:, 0].sum())(A).standard[0]
    assert_allclose(shares, np.diag([0, 0.5, 0.5]), atol=1e-6)


@pytest.mark.parametrize("directed", [False, True])
def test_a_large_sparse_ring_whose_k_cuts_through_a_cluster(directed):
    n = 140
    ring = dq.random.cycle(jax.random.key(0), n)

    def gap(gain):
        graph = dq.Graph(n, ring.source, ring.target, ring.weight, gain=gain)
        L = dq.laplacian(graph, sparse=True, directed=directed)
        return (dq.eigvals(L, 2, sigma=0).real if directed else dq.eigvalsh(L, 2)).standard[1]

    value, gradient = jax.jit(jax.value_and_grad(gap))(jnp.ones(n))
    assert_allclose(value, (2 - directed) * (1 - np.cos(2 * np.pi / n)), rtol=1e-8)
    assert_allclose(gradient, float(value) / n, rtol=1e-6)
