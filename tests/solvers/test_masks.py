"""mask= gives the pairs of the submatrix, whatever the other rows and columns hold."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.stress.run import sparse

N = 7
MASKS = np.array([[1, 0, 1, 1, 0, 1, 1], [0, 0, 1, 0, 0, 0, 1], [0] * N, [1] * N], bool)
SOLVERS = {
    "dominant_eig": (dq.dominant_eig, np.abs),
    "SR": (partial(dq.eigs, k=3, which="SR"), lambda x: -x.real),
    "near": (partial(dq.eigs, k=3, sigma=0), lambda x: -np.abs(x)),
    "eig": (dq.eig, np.abs),
}


def spoiled(A, mask):
    return dq.where(mask[..., None] & mask[..., None, :], A, np.nan)


def check(A, mask, sol, merit, atol=1e-9):
    """One matrix's pairs, against NumPy's of the submatrix."""
    sol, count = jax.tree.map(np.asarray, sol), mask.sum()
    if sol.status.ndim == 0:
        value, vector = ref.member(sol.value, None), ref.member(sol.vector, np.s_[:, None])
        sol = dq.Solution(value, vector, sol.residual[None], sol.iterations, sol.status[None])
    k = min(count, len(sol.status))
    assert_array_equal(sol.status, [0] * k + [Status.ABSENT] * (len(sol.status) - k))
    for part in *sol.value.parts, *ref.member(sol.vector.T, np.s_[:]).parts:
        assert not np.any(part[k:])
    assert not np.any(np.asarray(sol.vector.parts)[:, ~mask])
    if k:
        own = ref.member(A, np.ix_(mask, mask))
        expected = ref.spectrum(own)
        expected = expected[np.argsort(-merit(expected[:, 0]))[:k]]
        assert_allclose(ref.standard_form(sol.value)[:k], expected, atol=atol)
        for i in range(k):
            vector, value = ref.pair(sol, i)
            assert ref.residual(own, ref.member(vector, mask), value) < atol


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("storage", [lambda A: A, ref.as_sparse])
def test_a_direct_batch_of_masks(name, storage, programs):
    A, (solver, merit) = ref.gaussian(0, N, N), SOLVERS[name]
    matrix, before = storage(A), programs()
    sol = solver(matrix, mask=MASKS)
    assert programs() == before or jax.default_backend() != "cpu"
    for i, mask in enumerate(MASKS):
        check(A, mask, ref.member(sol, i), merit)


@pytest.mark.parametrize("name", ["dominant_eig", "SR"])
def test_under_jit_in_float32_with_nan_outside(name, float32):
    A, (solver, merit) = ref.gaussian(0, N, N), SOLVERS[name]
    sol = jax.jit(jax.vmap(lambda A, mask: solver(A, mask=mask)))(spoiled(A, MASKS), MASKS)
    for i, mask in enumerate(MASKS):
        check(A, mask, ref.member(sol, i), merit, 2e-4)


def test_hermitian_pairs_and_values():
    A = ref.gaussian(1, N, N)
    H = A + A.H
    sol, values = dq.eigh(spoiled(H, MASKS), mask=MASKS), dq.eigvalsh(H, 4, which="LR", mask=MASKS)
    for i, mask in enumerate(MASKS):
        count = mask.sum()
        assert_array_equal(sol.status[i], [0] * count + [Status.ABSENT] * (N - count))
        own = ref.parts(ref.member(H, np.ix_(mask, mask)))[0] if count else np.zeros((0, 0))
        expected = np.linalg.eigvalsh(own)[::2]
        assert_allclose(sol.value.real.standard[i], np.pad(expected, (0, N - count)), atol=1e-12)
        assert_allclose(values.standard[i], np.append(expected[-4:], [np.nan] * 4)[:4])


def test_the_zeros_of_padding_are_not_those_of_the_graph():
    """A chain of Jordan type at 0 must not borrow a padded node's vector either."""
    rings = [dq.random.cycle(jax.random.key(n), n) for n in (3, 5)]
    graphs = dq.stack_graphs(rings, num_nodes=N)
    sol = dq.eigs(dq.laplacian(graphs, directed=False), 4, which="SR", mask=graphs.node_mask)
    expected = [[0, 3, 3, 0], np.sort(2 - 2 * np.cos(2 * np.pi * np.arange(5) / 5))[:4]]
    assert_allclose(sol.value.real.standard, expected, atol=1e-12)
    assert_array_equal(sol.status, [[0, 0, 0, Status.ABSENT], [0] * 4])
    assert "ABSENT (1 of 8)" in sol.message

    nilpotent, mask = dq.DualNumber(np.diag([0, 1.0], 1)), np.array([False, True, True])
    for sol in dq.dominant_eig(nilpotent, mask=mask), dq.eig(nilpotent, mask=mask)[0]:
        assert sol.status == Status.DEFECTIVE
        assert_allclose(np.abs(sol.vector.standard), [0, 1, 0])


@pytest.mark.parametrize("count", [2, 9, 150])
def test_the_krylov_and_sparse_methods(count):
    n, rng = 200, np.random.default_rng(count)
    A, mask = (
        ref.gaussian(2, n, n) * (rng.random((n, n)) < 0.2 + 1 / count),
        rng.permutation(n) < count,
    )
    A, solver = A + ref.embedded(1j * np.ones(n)), partial(dq.eigs, k=3, which="SR", mask=mask)
    for sol in solver(A), solver(sparse(A)):
        assert (sol.iterations > 0) | (count < 150)
        check(A, mask, sol, lambda x: -x.real)
    check(A, mask, dq.dominant_eig(A, method="krylov", mask=mask), np.abs)


def test_an_operator_and_a_sparse_matrix_under_jit():
    A, mask = ref.gaussian(0, N, N), MASKS[0]
    solve = jax.jit(lambda A, mask: dq.dominant_eig(A, method="squaring", mask=mask))
    check(A, mask, solve(ref.as_operator(A), mask), np.abs)
    n = 230  # enough entries for slots
    A, mask = ref.gaussian(0, n, n), np.arange(n) % 5 == 1
    sol = jax.jit(lambda S, mask: dq.eigs(S, 2, mask=mask))(ref.as_sparse(A), mask)
    check(A, mask, sol, np.abs)


@pytest.mark.parametrize("name", ["eigs", "eigh", "eigvals", "eigvalsh"])
def test_gradients_are_those_of_the_submatrix_and_hold_no_nan(name):
    """The least eigenvalue is exactly 0, as the padding's are."""
    A, E = (x + x.H for x in (ref.gaussian(0, N, N), ref.gaussian(1, N, N)))
    masks, weights = MASKS[:3], np.arange(1.0, 4)

    def expected(mask, t):
        S, D, E_s, E_d = (x for M in (A, E) for x in ref.parts(ref.member(M, np.ix_(mask, mask))))
        least = np.linalg.eigvalsh(S)[0]
        values, V = np.linalg.eigh(S + t * E_s)
        both = values - least + np.diag(V.conj().T @ (D + t * E_d) @ V).real
        return least, (both[::2][:3] ** 2) @ weights[: mask.sum()]

    def loss(t, mask, least):
        M = A - least * dq.eye(N) + E * t
        if name.startswith("eigvals"):
            value = getattr(dq, name)(M, 3, which="SR", mask=mask).real
        else:
            solver = dq.eigh if name == "eigh" else partial(dq.eigs, k=3, which="SR")
            value = solver(M, mask=mask).value[:3].real
        return jnp.nansum(weights * (value.standard + value.dual) ** 2)

    least = np.array([expected(mask, 0)[0] for mask in masks[:2]] + [0])
    slopes = [(expected(mask, 1e-6)[1] - expected(mask, -1e-6)[1]) / 2e-6 for mask in masks[:2]]
    found = jax.jit(jax.vmap(jax.grad(loss)))(np.zeros(3), masks, least)
    assert_allclose(found, [*slopes, 0], rtol=1e-6)


def test_has_derivative_takes_the_mask():
    A, mask = dq.diag(dq.DualNumber([2.0, 0, 2, 0])), np.array([True, True, False, False])
    for sol in dq.eig(A, mask=mask), dq.eigs(A, 3, mask=mask):
        assert dq.has_derivative(A, sol, mask=mask).tolist()[:3] == [True, True, False]


@pytest.mark.parametrize(
    ("mask", "error", "words"),
    [
        ([0, 1, 2], TypeError, "boolean"),
        ([True] * 4, ValueError, r"shape \(\.\.\., 3\)"),
        (np.ones((5, 3), bool), ValueError, "mask"),
    ],
)
def test_a_wrong_mask(mask, error, words):
    with pytest.raises(error, match=words):
        dq.eig(ref.gaussian(0, 2, 3, 3), mask=mask)
