"""Large sparse matrices. Above order 512 they have no dense fallback."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import bsr_array, csr_array

import dqjax as dq
from dqjax import DualComplex, DualQuaternion, Status
from tests import reference as ref
from tests.cases import CASES

BLOCK, BLOCKS = 8, 65
N = BLOCK * BLOCKS


def direct_sum(blocks, linked=True):
    """A sparse matrix with these dense blocks on its diagonal.

    If they are ``linked``, rotations between neighbours leave only the Krylov method to find them.
    """
    parts, tail = np.array([block.parts for block in blocks]), blocks[0].standard.shape[2:]
    parts = np.moveaxis(parts, 1, 3).reshape(BLOCKS, BLOCK, BLOCK, -1).transpose(3, 0, 1, 2)
    first = np.arange(N).reshape(BLOCKS, BLOCK)[:, : BLOCK // 2].ravel()
    second = (first - BLOCK // 2) % N
    turn = np.eye(N)
    if linked:
        turn[first, first] = turn[second, second] = 0.8
        turn[first, second], turn[second, first] = 0.6, -0.6
    turn = csr_array(turn)
    turned = [
        turn @ bsr_array((x, np.arange(BLOCKS), np.arange(BLOCKS + 1))).tocsr() @ turn.T
        for x in parts
    ]
    row, column = sum(map(abs, turned)).nonzero()
    data = np.stack([x[row, column] for x in turned], -1).reshape(len(row), 2, *tail)
    return dq.SparseMatrix(N, row, column, type(blocks[0])(*data.swapaxes(0, 1)))


def with_values(values, kind=DualQuaternion):
    """A sparse matrix with the eigenvalues in the rows of an (N, 2) array."""
    rows = np.random.default_rng(0).permutation(values).reshape(BLOCKS, BLOCK, 2)
    return direct_sum([ref.hidden(i, *row.T, kind, tame=True) for i, row in enumerate(rows)])


def padded(leading, rest):
    rest = np.stack([rest, np.cos(np.arange(N))], -1)
    return np.concatenate([np.array(leading, complex), rest[len(leading) :]])


def check(A, sol, expected):
    assert sol.converged.all(), sol
    assert_allclose(ref.standard_form(sol.value), expected, atol=1e-8)
    dense = A.todense()
    for i in range(len(expected)):
        assert ref.residual(dense, *ref.pair(sol, i)) < 1e-8
    assert np.linalg.svd(ref.parts(sol.vector)[0], compute_uv=False).min() > 1e-3


FILL = [ref.hidden(i, ref.disc(i, BLOCK, 1.2), 1, tame=True) for i in range(BLOCKS - 1)]


@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name):
    case = CASES[name]
    for seed, linked in (None, False), (0, False), (None, True), (0, True):
        sol = dq.dominant_eig(direct_sum([case.matrix(BLOCK, seed), *FILL], linked))
        assert sol.status == (Status.DEFECTIVE if case.dominant is None else Status.CONVERGED)
        if case.dominant is not None:
            assert_allclose(ref.standard_form(sol.value), case.dominant, atol=1e-8)


def test_more_copies_than_the_solver_holds():
    rest = ref.disc(0, N)
    sol = dq.dominant_eig(with_values(padded([(2j, 1)] * 30, rest)))
    assert sol.converged
    assert_allclose(ref.standard_form(sol.value), [2j, 1], atol=1e-8)
    split = [(2j, 1j * i) for i in range(30)]
    circle = [(2 * np.exp(0.1j * i), 0) for i in range(30)]
    for leading in split, circle[::2]:
        assert dq.dominant_eig(with_values(padded(leading, rest))).status == Status.UNRESOLVED
    assert not dq.dominant_eig(with_values(padded(circle, rest))).converged
    # Ten ties are at the edge of what the search holds. From some starts it tells that 2 comes
    # first, so UNRESOLVED is not the only right answer.
    sol = dq.dominant_eig(with_values(padded(circle[::3], rest)))
    if sol.status != Status.UNRESOLVED:
        assert sol.converged
        assert_allclose(ref.standard_form(sol.value), [2, 0], atol=1e-8)


@pytest.mark.parametrize("order", range(2, 9))
def test_a_dominant_jordan_block_of_any_order(order):
    links = np.diag(np.arange(BLOCK - 1) < order - 1, 1)
    for top in 2, 2j:
        block = np.diag(np.where(np.arange(BLOCK) < order, top, 0)) + links
        sol = dq.dominant_eig(direct_sum([ref.hidden(0, block, 1), *FILL]))
        assert sol.status == Status.DEFECTIVE
        assert_allclose(ref.standard_form(sol.value)[0], top, atol=1e-8)


@pytest.mark.parametrize(
    "leading",
    [
        [(1e3, 1), (2 + 1j, 2), (-2, 3), (1.5j, 4)],
        [(2, 3), (2, 2 + 1j), (2, 1), (1 + 1j, 1), (1 + 1j, 0)],
        [(2j, 1)] * 3 + [(1.5, 0)] * 3 + [(1.2, 1)] * 3,
        [(2, 0), (2j, 0), (-2, 0), (1, 0)],
    ],
)
def test_largest_magnitudes(leading):
    A = with_values(padded(leading, ref.disc(0, N)))
    check(A, dq.eigs(A, 4), leading[:4])


@pytest.mark.parametrize(("which", "sign"), [("LR", 1), ("SR", -1)])
def test_real_parts_matrix_free(which, sign):
    leading = [(sign + 1j, 2 * sign), (sign + 1j, sign), (0.9 * sign, 0), (-3 * sign, 0)]
    A = with_values(padded(leading, ref.disc(0, N)))
    check(A, dq.eigs(ref.as_operator(A), 3, which=which), leading[:3])


@pytest.mark.parametrize("sigma", [0.0, 0.3 + 0.2j, 0.3 - 0.2j])
def test_nearest_a_shift_that_is_an_eigenvalue(sigma):
    point = complex(sigma.real, abs(sigma.imag))
    leading = [(point, 0), (point + 0.001, -1), (point + 0.001, 1), (point + 0.002j, 0)]
    A = with_values(padded(leading, ref.disc(0, N)))
    check(A, dq.eigs(A, 4, sigma=sigma), leading)


def test_a_shift_without_a_factorisation():
    values = padded([(1.1, 1), (1.3, 2)], ref.disc(0, N))
    A = with_values(values, DualComplex)
    check(A, dq.eigs(ref.as_operator(A), 2, sigma=1.15), values[:2])


def test_a_batch_of_dense_real_matrices():
    members = [ref.gaussian(seed, 80, 80, kind=dq.DualNumber) for seed in range(3)]
    sol = jax.jit(dq.eigs, static_argnums=1)(ref.stacked(members), 3)
    assert sol.converged.all()
    assert_allclose(ref.standard_form(sol.value), [ref.spectrum(A)[:3] for A in members], atol=1e-8)


def test_a_balanced_graph_in_float32(float32):
    graph = dq.random.digraph(jax.random.key(0), N, 6 * N, balanced=True)
    plain = np.zeros((N, N))
    np.add.at(plain, (np.asarray(graph.source), np.asarray(graph.target)), -1)
    values = np.linalg.eigvals(plain - np.diag(plain.sum(1)))
    expected = values[np.argsort(-np.abs(values))[:4]]
    sol = dq.eigs(dq.laplacian(graph, sparse=True), 4)
    assert sol.converged.all(), sol
    assert_allclose(
        ref.standard_form(sol.value)[:, 0], expected.real + 1j * abs(expected.imag), atol=2e-3
    )


def test_running_out_and_nan():
    A = with_values(padded([(0.7, 1)], ref.disc(0, N)), DualComplex)
    assert dq.eigs(A, 1, max_iter=50).status == Status.MAX_ITER
    assert (
        dq.eigs(
            jax.tree.map(lambda x: x * np.nan if x.dtype == complex else x, A), 1, max_iter=50
        ).status
        == Status.NOT_FINITE
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"k": 0}, "k must"),
        ({"k": 4}, "at most"),
        ({"k": 1, "which": "SM"}, "sigma=0"),
        ({"k": 1, "which": "LR", "sigma": 1}, "cannot apply"),
        ({"k": 1, "sigma": np.nan}, "finite"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        dq.eigs(dq.eye(3), **arguments)


def test_a_search_without_progress_gives_up_early():
    n = 20_000
    weight = DualComplex(np.tile([0.5 + 0j, 2], n // 2), 0)  # the whole spectrum is one circle
    sol = dq.dominant_eig(dq.SparseMatrix(n, np.arange(n), np.roll(np.arange(n), 1), weight))
    assert sol.status == Status.MAX_ITER
    assert sol.iterations < 10_000  # of 20,000


@pytest.mark.parametrize(("n", "dtype", "atol"), [(521, np.float64, 1e-9), (520, np.float32, 1e-4)])
def test_a_long_ring_has_no_gap_and_is_solved_all_the_same(n, dtype, atol):
    L = dq.laplacian(dq.random.cycle(jax.random.key(0), n, dtype), sparse=True)
    sol = dq.dominant_eig(L)
    assert sol.converged
    assert_allclose(
        ref.standard_form(sol.value), [1 - np.exp(-2j * np.pi * (n // 2) / n), 0], atol=atol
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_matrix_with_no_dual_part(dtype):
    """The solves that find the condition of λ_d then have nothing to solve for."""
    M = np.random.default_rng(0).normal(size=(N, N)) / N**0.5
    M[[0, 1], [0, 1]] = 4, 3
    A, (row, column) = DualComplex(M.astype(np.result_type(dtype, 1j))), np.nonzero(M)
    S = dq.SparseMatrix(N, row, column, A[row, column])
    expected = sorted(np.linalg.eigvals(M), key=abs)[:-3:-1]
    for sol in dq.dominant_eig(A, method="krylov"), dq.eigs(S, 2), dq.eigs(S, 1, sigma=4):
        assert sol.converged.all() and not np.any(sol.value.dual)
        assert_allclose(np.ravel(sol.value.standard), expected[: sol.status.size], rtol=1e-5)
