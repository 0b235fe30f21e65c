"""What a user of jax.numpy and SciPy would reach for, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from tests import reference as ref

KINDS = [dq.DualNumber, dq.DualComplex, dq.DualQuaternion]


def same(a, b, atol=1e-12):
    assert type(a) is type(b) and a.shape == b.shape
    assert_allclose(a.parts, b.parts, atol=atol)


@pytest.mark.parametrize("name", ["outer", "vdot", "kron"])
def test_products_of_complex_arrays(name):
    a, b = (ref.gaussian(*x, kind=dq.DualComplex) for x in ((0, 2, 3), (1, 6)))
    f, (s, d), (t, e) = getattr(np, name), a.parts, b.parts
    same(getattr(dq, name)(a, b), dq.DualComplex(f(s, t), f(s, e) + f(d, t)))


def test_quaternions_keep_their_order():
    a, b = ref.gaussian(0, 3), ref.gaussian(1, 3)
    row, adjoint = ref.parts(ref.member(b, None)), [x.conj().T for x in ref.parts(a)]
    assert_allclose(ref.parts(dq.outer(a, b)), ref.times(ref.parts(a), row), atol=1e-12)
    assert_allclose(ref.parts(dq.vdot(a, b)), ref.times(adjoint, ref.parts(b)), atol=1e-12)
    same(dq.kron(a, b), dq.outer(a, b).ravel())
    with pytest.raises(ValueError, match="one size"):
        dq.vdot(a, b[:2])


def test_triangles_entries_and_imaginary_parts():
    x, index = ref.gaussian(0, 2, 3, 5), np.array([[[4], [0], [2]]])
    by_entries = np.moveaxis(np.asarray(x.parts), -1, 1)
    for found, expected in (
        (dq.triu(x, 1), np.triu(by_entries, 1)),
        (dq.tril(x), np.tril(by_entries)),
        (dq.take_along_axis(x, index, -1), np.take_along_axis(by_entries, index[None, None], -1)),
        (dq.take_along_axis(x, [7], None), by_entries.reshape(2, 4, -1)[..., [7]]),
    ):
        assert_array_equal(found.parts, np.moveaxis(expected, 1, -1))
    same(dq.DualComplex(1 + 2j, 3 - 4j).imag, dq.DualNumber(2, -4))
    with pytest.raises(ValueError, match="triu needs"):
        dq.triu(x[0, 0])
    with pytest.raises(ValueError, match="as many axes"):
        dq.take_along_axis(x, [0])


def test_linalg_points_to_the_eigensolvers():
    with pytest.raises(AttributeError, match="use dq.eig,"):
        dq.linalg.eig  # noqa: B018
    assert not hasattr(dq.linalg, "nothing")


def test_a_solution_is_indexed_as_its_status():
    sol = dq.eig(ref.gaussian(0, 2, 3, 4, 4))
    flags = np.array([[True, False, True]] * 2)
    for index in np.s_[
        1, -1:, [1, 0], flags, None, (1, 2), (..., 0), (0, 1, [3, 1]), (flags, 2), 1:2:1
    ]:
        part = sol[index]
        same(part.value, sol.value[index])
        assert part.status.shape == part.residual.shape == part.value.shape
        assert part.vector.shape[part.iterations.ndim] == 4
    same(sol[:, 1, :2].vector, sol.vector[:, 1, :, :2])
    same(sol[1][2][3].vector, sol.vector[1, 2, :, 3])
    same(jax.jit(lambda sol, i: sol[i, ..., i])(sol, 1).vector, sol.vector[1, :, :, 1])
    value, vector = sol[0]
    assert (value.shape, vector.shape) == ((3, 4), (3, 4, 4))
    for wrong in 2, (0, 0, 0, 0), np.asarray(sol.converged):
        with pytest.raises(IndexError):
            sol[wrong]


def test_a_dual_value_as_a_shift():
    A = ref.gaussian(0, 5, 5)
    value = dq.eig(A).value[3]
    for sigma in value, dq.standardize(value):
        same(dq.eigs(A, 1, sigma=sigma).value[0], value)
    with pytest.raises(ValueError, match="finite"):
        dq.eigs(A, 1, sigma=value * np.nan)


@pytest.mark.parametrize("n", [3, 230])  # the larger has slots
def test_the_arithmetic_of_sparse_matrices(n):
    A, B, q = ref.gaussian(0, n, n), ref.gaussian(1, n, n, kind=dq.DualComplex), ref.gaussian(2)
    S, T, v = ref.as_sparse(A), ref.as_sparse(B), ref.gaussian(3, n)
    combined = jax.jit(lambda S, T: (q * S.H - 2 * T / 4 + -S * q) @ v)
    same(combined(S, T), (q * A.H - B / 2 - A * q) @ v, 1e-10)
    with pytest.raises(ValueError, match="scalar"):
        S * v
    with pytest.raises(ValueError, match="orders"):
        S + ref.as_sparse(A[:2, :2])
    with pytest.raises(TypeError):
        S + A


def band(kind, n, *batch):
    row = np.tile(np.arange(n), 3)
    column, data = (row + np.repeat([0, 1, 7], n)) % n, ref.gaussian(0, *batch, 3 * n, kind=kind)
    return dq.SparseMatrix(n, row, column, data + 6.0 * (row == column))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [9, 130])
def test_a_sparse_solve(kind, n):
    S, b = band(kind, n, 2), ref.gaussian(1, n, kind=kind)
    x, dense = dq.linalg.solve(S, b), S.todense()
    for i in range(2):
        product = ref.times(*(ref.parts(ref.member(y, i)) for y in (dense, x)))
        assert_allclose(product, ref.parts(b), atol=1e-12)
    assert not dq.isfinite(dq.linalg.solve(S * 0, b)).any()


def test_the_gradient_of_a_sparse_solve():
    S, b = band(dq.DualQuaternion, 130), ref.gaussian(1, 130, 2)

    def loss(t):
        x = dq.linalg.solve(S + t * S.H, b * (1 + t))
        return jnp.sum(jnp.sin(x.standard) + jnp.sin(2 * x.dual))

    slope = (loss(1e-6) - loss(-1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(np.zeros(2)), slope, rtol=1e-6)
    assert "callback" not in jax.export.export(jax.jit(loss))(0.0).mlir_module()


def sylvester(A, B, C):
    (a, a_d), (b, b_d), (c, c_d) = map(ref.parts, (A, B, C))
    x = scipy.linalg.solve_sylvester(a, b, c)
    return [x, scipy.linalg.solve_sylvester(a, b, c_d - a_d @ x - x @ b_d)]


@pytest.mark.parametrize("kind", KINDS)
def test_sylvester_and_its_gradient(kind):
    given = [ref.gaussian(i, *x, kind=kind) for i, x in enumerate([(3, 3), (2, 2), (3, 2)])]
    changes = [ref.gaussian(i + 5, *x.shape, kind=kind) for i, x in enumerate(given)]

    def moved(t):
        return [x + change * t for x, change in zip(given, changes, strict=True)]

    def loss(t):
        X = dq.linalg.solve_sylvester(*moved(t))
        return X[0, 1].real.standard + X[0, 1].real.dual, X

    slope, X = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert type(X) is kind
    assert_allclose(ref.parts(X), sylvester(*given), atol=1e-9)
    after, before = (sum(sylvester(*moved(t)))[0, 1].real for t in (1e-6, -1e-6))
    assert_allclose(slope, (after - before) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sylvester_is_not_finite_where_the_spectra_meet(dtype):
    B, C = ref.hidden(1, [-1 - 1j, 5], tame=True), ref.gaussian(0, 3, 2)
    jordan = np.diag([1 + 1j] * 3) + np.eye(3, k=1)
    members = [ref.hidden(0, x, tame=True) for x in ([1 + 1j, 2, 3], jordan, [1.01 + 1j, 2, 3])]
    members += [members[2] * np.nan]
    X = dq.linalg.solve_sylvester(*(x.astype(dtype) for x in (ref.stacked(members), B, C)))
    assert X.dtype == dtype
    assert dq.isfinite(X).mean((1, 2), dtype=float).tolist() == [0, 0, 1, 0]
    assert_allclose(ref.parts(X[2])[0], sylvester(members[2], B, C)[0], atol=0.02)
    with pytest.raises(ValueError, match=r"C must have shape \(..., 3, 2\)"):
        dq.linalg.solve_sylvester(members[0], B, C.T)
