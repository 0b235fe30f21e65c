import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, Status
from tests import reference as ref

KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", [DualNumber, DualComplex, DualQuaternion])
def test_sparse_sums_duplicates_and_allows_empty_rows(kind):
    row, column, data = [0, 3, 0, 3, 1], [1, 3, 1, 0, 1], ref.gaussian(0, 5, kind=kind)
    dense = jax.tree.map(lambda part: np.zeros((4, 4, *part.shape[1:]), part.dtype), data)
    np.add.at(dense.standard, (row, column), np.asarray(data.standard))
    np.add.at(dense.dual, (row, column), np.asarray(data.dual))
    A, X = dq.SparseMatrix(4, row, column, data), ref.gaussian(1, 4, 2, kind=kind)
    assert_allclose(ref.parts(A.todense()), ref.parts(dense))
    assert_allclose(ref.parts(A @ X), ref.times(ref.parts(dense), ref.parts(X)), atol=1e-14)


def test_the_layout_for_large_matrices_against_scipy():
    n, rng = 9000, np.random.default_rng(0)
    row = np.concatenate([rng.integers(10, n, 60_000), np.full(n, 20)])  # a hub, and empty rows
    column = rng.integers(0, n, len(row))
    data, v = ref.gaussian(0, len(row), kind=DualComplex), ref.gaussian(1, n, kind=DualComplex)
    parts = [
        sparse.csr_array((np.asarray(x), (row, column)), (n, n)) for x in (data.standard, data.dual)
    ]
    A = dq.SparseMatrix(n, row, column, data)
    assert sum(x.nbytes for x in jax.tree.leaves(A)) < 1.5 * 40 * len(row)
    for B in A, dq.SparseMatrix(n, *A.triples()):
        assert_allclose(ref.parts(B @ v), ref.times(parts, ref.parts(v)), atol=1e-11)


def test_derivatives_of_a_product_in_the_layout_for_large_matrices():
    n, rng = 7001, np.random.default_rng(0)
    row, column = rng.integers(0, n, (2, 60_000))
    arguments = ref.gaussian(0, len(row)), ref.gaussian(1, n)

    def gradient(arguments, column):
        def loss(data, v):
            return dq.linalg.norm(dq.SparseMatrix(n, row, column, data) @ v, "2R")

        return jax.value_and_grad(loss, (0, 1))(*arguments)

    # Traced indices keep a matrix in the plain list, which JAX differentiates by itself.
    slots, plain = (
        jax.jit(lambda x: gradient(x, column))(arguments),
        jax.jit(gradient)(arguments, column),
    )
    chex.assert_trees_all_close(slots, plain, atol=1e-12)


def test_a_large_wheel_with_its_gradient_in_float32(float32):
    graph = dq.random.wheel(KEY, 30_000)

    def value(gain):
        scaled = dq.Graph(
            30_000, graph.source, graph.target, graph.weight, gain=jnp.full(59_998, gain)
        )
        sol = dq.power_method(dq.laplacian(scaled, sparse=True))
        return sol.value.standard[0], sol.converged

    (result, converged), slope = jax.jit(jax.value_and_grad(value, has_aux=True))(1.0)
    assert converged
    assert_allclose([result, slope], 29_999, rtol=1e-5)


@pytest.mark.parametrize("wrap", [ref.as_sparse, ref.as_operator])
def test_every_storage_gives_the_same_pair(wrap):
    A = ref.hidden(0, [2, 1 + 0.5j, 1j, -1, 0.5, 0], 1)
    dense = dq.power_method(A)
    for method in dq.power_method, dq.adjoint_power_method:
        sol = method(wrap(A))
        assert sol.converged
        assert_allclose(ref.parts(sol.vector), ref.parts(dense.vector), atol=1e-9)


def test_an_operator_built_inside_vmap():
    def solve(diagonal):
        return dq.power_method(dq.Operator(lambda v: diagonal * v, 3, kind=DualNumber)).value

    value = jax.vmap(solve)(DualNumber([[1, 3, 2], [-5, 1, 2]], [[0, 7, 0], [4, 0, 0]]))
    assert_allclose(ref.standard_form(value), [[3, 7], [-5, 4]], atol=1e-9)


def test_a_traced_index_out_of_range_gives_a_status():
    def solve(column):
        return dq.power_method(dq.SparseMatrix(2, [0, 1], column, DualNumber([2.0, 1.0]))).status

    statuses = jax.vmap(solve)(np.array([[0, 1], [0, 2], [-1, 1]]))
    assert statuses.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: dq.SparseMatrix(2, [0], [2], dq.ones(1)), ValueError, "column must lie.*got 2"),
        (lambda: dq.SparseMatrix(2, [0.5], [1], dq.ones(1)), TypeError, "row.*integers"),
        (lambda: dq.SparseMatrix(2, [0], [1], dq.ones(2)), ValueError, "same length"),
        (lambda: dq.SparseMatrix(2, [0], [1], dq.ones(1)) @ dq.ones(3), ValueError, r"\(3,\)"),
        (lambda: dq.SparseMatrix(10**6, [0], [1], dq.ones(1)).todense(), MemoryError, "GiB"),
        (lambda: dq.eig(dq.Operator(lambda v: v, 10**6)), MemoryError, "GiB"),
        (lambda: dq.Operator(lambda v: v[1:], 3), TypeError, r"matvec.*\(2,\)"),
        (lambda: dq.Operator(lambda v: v.standard, 3), TypeError, "matvec"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_sparse_matrices_from_scipy():
    parts = [
        sparse.random_array((5, 5), density=0.4, rng=np.random.default_rng(i)) for i in range(8)
    ]
    dense = np.stack([part.toarray() for part in parts], -1)
    A = dq.SparseMatrix.from_scipy(parts[:4], parts[4:]).todense()
    assert_allclose([A.standard, A.dual], np.split(dense, 2, -1))
    B = dq.SparseMatrix.from_scipy(parts[0].tocsr(), 1j * parts[1]).todense()
    assert_allclose([B.standard, B.dual], [dense[..., 0], 1j * dense[..., 1]])
    assert dq.SparseMatrix.from_scipy(sparse.eye_array(3, dtype=int)).kind is dq.DualNumber
    with pytest.raises(TypeError, match="ndarray"):
        dq.SparseMatrix.from_scipy(np.eye(3))
    with pytest.raises(ValueError, match="square"):
        dq.SparseMatrix.from_scipy(sparse.eye_array(3, 4))
