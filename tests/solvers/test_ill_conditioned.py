"""Nearly defective, graded and companion matrices, whose eigenvalues are right or flagged."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, batched, both_ways
from tests.stress import precise
from tests.stress.gradients import scaled_eigvals


def companion(roots, dtype=np.float64):
    return scipy.linalg.companion(np.poly(roots)).astype(dtype)


@pytest.mark.parametrize(
    ("solver", "n"),
    [(dq.dominant_eig, 2), (dq.dominant_eig, 70), (precise.krylov, 40), (precise.sparse, 56)],
)
def test_the_dual_part_near_a_jordan_block(solver, n):
    """A_d keeps the first eigenvector, so only the left vector shows how sensitive λ_d = 1 is."""
    for gap in 1e-2, 1e-5, 3e-6, 1e-6, 1e-7:
        for top in 1, 0.6 + 0.8j:
            core = dq.DualComplex(np.array([[top, 1], [0, top * (1 - gap)]]), np.diag([1.0, 0]))
            sol = solver(precise.enlarged(core, n, np.float64))
            assert sol.converged or gap < 1e-2
            assert not sol.converged or abs(sol.value.dual - 1) < 2e-7, gap


def test_a_normal_eigenvalue_beside_a_jordan_block():
    """Its condition is 1 and v_d is zero, but w_d grows as the square of one over the gap."""
    members, gaps = [], np.geomspace(1e-1, 1e-6, 12)
    for gap in gaps:
        standard = np.array([[1, 0, 0], [0, 1 - gap, 1], [0, 0, 1 - gap]])
        core = ref.embedded(standard, np.outer([1.0, 0, 0], [1, 1, 1]))
        members.append(precise.enlarged(core, ORDER, np.float64))
    for sol in both_ways(dq.dominant_eig, members):
        assert not sol.status[gaps > 1e-3].any() and sol.status[-1]
        assert_allclose(ref.standard_form(sol.value)[sol.status == 0], 1, atol=2e-7)


def test_the_points_of_a_scattered_jordan_block_are_not_simple_eigenvalues():
    """In float32 the ring has a radius of about 3e-3, and the true values lie within 2e-4 of 1."""
    members = []
    for coupling in np.geomspace(0.05, 1, 24):
        standard = np.diag([1, 0.9999, 0.9998]) + coupling * np.eye(3, k=1)
        members.append(precise.enlarged(ref.embedded(standard), ORDER, np.float32))
    for platform in None, "gpu":
        sol = batched(dq.eig, members, platform)
        assert not sol.status[:, 3:].any()
        claimed = np.isin(sol.status[:, :3], [Status.CONVERGED, Status.DEFECTIVE])
        assert_allclose(ref.standard_form(sol.value)[:, :3, 0][claimed], 1, atol=1e-3)


def test_a_real_value_with_a_long_dual_vector_converges():
    sol = dq.eig(precise.case_of("nearly defective", dq.DualComplex, 8, 3, np.float64))
    assert sol.converged.all()


@pytest.mark.filterwarnings("ignore:some eigenvalues are NaN")
@pytest.mark.parametrize(("n", "dtype", "rtol"), [(10, np.float64, 1e-8), (6, np.float32, 1e-3)])
def test_the_standard_parts_of_a_companion_matrix_do_not_depend_on_the_dual(n, dtype, rtol):
    S = companion(np.arange(1.0, n + 1), dtype)
    for dual in 0, 1:
        values = dq.eigvals(dq.DualNumber(S, dual + 0 * S))
        assert_allclose(values.standard, np.arange(n, 0, -1), rtol)


def test_the_mean_of_ill_conditioned_values_is_no_eigenvalue():
    A = dq.DualNumber(companion(np.arange(1.0, 21)))
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        values = np.asarray(dq.eigvals(A).standard)
    found = np.isfinite(values)
    assert found[-3:].all() and Status.DEFECTIVE not in dq.eig(A).status
    assert_allclose(values[found], np.arange(20, 0, -1)[found], atol=1e-5)


@pytest.mark.parametrize(("dtype", "span"), [(np.float32, 1e22), (np.float64, 1e170)])
def test_entries_that_would_underflow_beside_the_largest(dtype, span):
    G, d = ref.gaussian(0, ORDER, ORDER), span ** np.linspace(0, 1, ORDER)
    A = G.map_parts(lambda x: (np.asarray(x) * (d[:, None] / d)[..., None]).astype(dtype))
    for sol in *both_ways(dq.eig, [A]), batched(dq.eig, [A], "gpu"):
        assert sol.converged.all()
        values = ref.standard_form(sol.value.map_parts(np.float64))[0]
        assert_allclose(values, ref.spectrum(G), atol=1e4 * np.finfo(dtype).eps)
    assert_allclose(dq.diagnose(A).rate, dq.diagnose(G).rate, 1e-4)


def test_such_entries_in_a_sparse_matrix():
    G, d = ref.gaussian(0, 50, 50), 1e170 ** np.linspace(0, 1, 50)
    sol = precise.sparse(G.map_parts(lambda x: np.asarray(x) * (d[:, None] / d)[..., None]))
    assert sol.converged
    assert_allclose(ref.standard_form(sol.value), ref.spectrum(G)[0], atol=1e-9)


def test_eigenvalues_that_underflow_beside_an_arc_are_not_given_as_zero():
    for solver in dq.dominant_eig, dq.eig:
        sol = solver(dq.DualNumber(np.array([[1e-200, 1e200], [0, 2e-200]])))
        assert (sol.status == Status.INACCURATE).all()
        sol = solver(dq.DualNumber(np.array([[0, 1e250], [4e-250, 1]])))
        assert sol.converged.all()
        assert_allclose(sol.value.standard.ravel()[0], (1 + 17**0.5) / 2)


def test_distinct_values_have_their_own_derivatives(float32):
    members = [companion(np.arange(10.0, 61, 10)), np.diag([1, 2, 3, 4, 1e6, 1e-6])]
    members += [scipy.linalg.block_diag([[1, 1e13], [1e-13, 3]], np.diag([5, 6, 7, 8]))]
    value, slope = batched(scaled_eigvals, [dq.DualNumber(x.astype("f4")) for x in members], size=3)
    assert np.isfinite(value.standard).all()
    assert_allclose(slope.standard, value.standard, 1e-3)


def test_the_fiedler_value_of_a_long_path(float32):
    n = 700
    L = np.diag(np.r_[1, [2] * (n - 2), 1]) - np.eye(n, k=1) - np.eye(n, k=-1)
    slope = jax.jit(jax.grad(lambda t, L: dq.eigvalsh(dq.DualNumber(t * L)).standard[1]))(1.0, L)
    assert_allclose(slope, 2 - 2 * np.cos(np.pi / n), 2e-2)


def test_close_values_have_pairs_with_derivatives_and_copies_have_none():
    A = ref.hidden(0, [3, 1 + 1e-10, 1, 0.5j, 0.5j], kind=dq.DualComplex, tame=True)
    A = dq.DualComplex(A.standard)
    assert dq.has_derivative(A, dq.eig(A)).tolist() == [True] * 3 + [False] * 2


def test_a_known_jordan_basis_parts_close_values():
    A = dq.DualNumber(np.diag([1, 1 + 1e-9, 1e3, 1e3]) + np.diag([0, 0, 1], 1), np.eye(4))
    assert dq.jordan_form(A, np.eye(4)).labels.tolist() == [0, 1, 2, 2]


def test_undoing_the_balance_does_not_spoil_the_vectors(float32):
    """The vector of the root 1 is all ones, and its balanced form spans five powers of ten."""
    rng, ratios = np.random.default_rng(0), np.linspace(3.8, 4, 24)
    roots = ratios[:, None] ** np.arange(4, -1, -1)
    S = np.array([companion(x, np.float32) for x in roots])
    slopes = rng.normal(size=len(S)) * (np.arange(len(S)) % 2)
    members = [dq.DualNumber(x, np.float32(t) * x) for x, t in zip(S, slopes, strict=True)]
    for platform in None, "gpu":
        sol = batched(dq.eig, members, platform)
        assert sol.converged.all()
        assert_allclose(sol.value.standard, roots, 1e-3)
        assert_allclose(sol.value.dual, slopes[:, None] * roots, 1e-2)
        vectors = np.abs(sol.vector.standard[..., -1])
        assert_allclose(vectors, np.full_like(vectors, 5**-0.5), 1e-3)
