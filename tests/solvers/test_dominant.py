import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, Status
from tests import reference as ref
from tests.calls import ORDER, batched
from tests.cases import CASES, jordan_experiment

SMALL, LARGE = 10, 64  # the first is factorised, and the second goes to the Krylov method


def check(A, sol, expected, atol=1e-8):
    assert sol.converged, sol
    assert ref.residual(A, sol.vector, sol.value) <= atol
    assert_allclose(ref.standard_form(sol.value), expected, atol=atol)


def balanced(seed, plain):
    """A real Laplacian with random poses on its nodes, which keep its eigenvalues."""
    order = len(plain)
    q, t = np.random.default_rng(seed).normal(size=(2, order, 4))
    q, t = q / np.linalg.norm(q, axis=1, keepdims=True), t * [0, 1, 1, 1]
    X, T = (ref.adjoint(np.eye(order)[..., None] * x) for x in (q, t))
    X = [X, T @ X]
    L = ref.times([x.conj().T for x in X], ref.times(ref.parts(ref.embedded(plain)), X))
    return DualQuaternion(*map(ref.from_adjoint, L))


def cycle(n, order):
    """The Laplacian of a balanced n-cycle, padded with zeros, and its dominant eigenvalue."""
    plain = np.zeros((order, order))
    plain[:n, :n] = np.eye(n) - np.roll(np.eye(n), 1, 1)
    return balanced(n, plain), [1 + np.exp(1j * np.pi * (n % 2) / n), 0]


@pytest.mark.parametrize("n", [SMALL, LARGE])
@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name, n):
    case = CASES[name]
    for seed in None, 0, 1, 2:
        A = case.matrix(n, seed)
        sol = dq.dominant_eig(A)
        if case.dominant is None:
            assert sol.status == Status.DEFECTIVE
            assert_allclose(np.abs(ref.standard_form(sol.value)[0]), 2, atol=1e-6)
        else:
            check(A, sol, case.dominant)


@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases_in_float32(float32, name):
    case = CASES[name]
    for seed in range(10):
        A = case.matrix(SMALL, seed, tame=seed % 2)
        sol = dq.dominant_eig(A)
        if case.dominant is None:
            assert sol.status == Status.DEFECTIVE
        else:
            check(A, sol, case.dominant, 5e-3)


def test_balanced_cycles():
    for n, order in [(n, SMALL if n <= SMALL else LARGE) for n in range(3, 65)] + [
        (200, 201),
        (201, 201),
    ]:
        L, expected = cycle(n, order)
        check(L, dq.dominant_eig(L), expected, 1e-9)


@pytest.mark.parametrize("n", [SMALL, LARGE, 201, 500])
def test_gaussian_matrices(n):
    for seed in range(8 if n < 500 else 1):
        A = ref.gaussian(seed, n, n)
        sol = dq.dominant_eig(A)
        check(A, sol, ref.spectrum(A)[0])


@pytest.mark.parametrize("coupling", [0, 1, 30])
def test_the_krylov_method_needs_no_fallback_where_an_eighth_power_misleads(coupling):
    # The first three have nearly one eighth power, and a large coupling cancels in squaring.
    values = [1j, 0.999, -0.998, *ref.disc(0, LARGE - 3, 0.9)]
    standard = np.diag(values) + coupling * np.diag(np.arange(LARGE - 1) == 1, 1)
    A = ref.hidden(0, standard, 1, tame=True)
    check(A, dq.dominant_eig(A, method="krylov"), [1j, 1])


def test_ties_on_a_diagonal_from_any_start():
    for name in "i, by the real part", "i, by the dual part", "iii, split":
        A = CASES[name].matrix(LARGE)
        for seed in range(20):
            check(
                A,
                dq.dominant_eig(A, key=jax.random.key(seed), method="krylov"),
                CASES[name].dominant,
            )


def test_a_gaussian_matrix_and_a_cycle_in_float32(float32):
    A = ref.gaussian(0, LARGE, LARGE)
    check(A, dq.dominant_eig(A), ref.spectrum(A)[0], 2e-3)
    L, expected = cycle(63, LARGE)
    check(L, dq.dominant_eig(L), expected, 2e-3)


@pytest.mark.parametrize("order", range(1, 10))
def test_the_jordan_experiment(order):
    for seed in range(130):  # a few scatter the block into an unusually tight ring
        A = jordan_experiment(seed, order)
        sol = dq.dominant_eig(A)
        assert sol.converged
        assert ref.residual(A, sol.vector, sol.value) < 1e-9
        assert_allclose(ref.standard_form(sol.value), [1.1 + 1.1j, 1], atol=1e-7)


def test_jordan_blocks_at_two_eigenvalues_do_not_swallow_the_dominant_one():
    plain = np.zeros((SMALL, SMALL))
    for i, j in zip("0000133344557778999", "1223224525031895244", strict=True):
        plain[int(i), int(j)] -= 1
    plain -= np.diag(plain.sum(1))
    expected = max(np.linalg.eigvals(plain), key=lambda x: (x.real, x.imag))
    for seed in range(300):
        L = balanced(seed, plain)
        check(L, dq.dominant_eig(L), [expected, 0])


@pytest.mark.parametrize("kind", [DualComplex, DualNumber])
def test_dual_complex_and_dual_real_input(kind):
    for seed in range(8):
        A = ref.gaussian(seed, SMALL, SMALL, kind=kind)
        sol = dq.dominant_eig(A)
        assert type(sol.value) is DualComplex
        check(A, sol, ref.spectrum(A)[0])


def test_units_do_not_matter():
    for A in CASES["iii, split"].matrix(SMALL, 0), ref.gaussian(0, LARGE, LARGE):
        expected = ref.standard_form(dq.dominant_eig(A).value)
        for s, d in (1e12, 1e12), (1e-12, 1e-12), (1, 1e6), (1, 0):
            sol = dq.dominant_eig(DualQuaternion(A.standard * s, A.dual * d))
            assert sol.converged
            assert_allclose(ref.standard_form(sol.value), expected * [s, d], rtol=1e-9)


def test_a_loose_tolerance_does_not_pass_off_a_smaller_eigenvalue():
    A = ref.hidden(0, [1.001] + [1] * (SMALL - 1), tame=True)
    check(A, dq.dominant_eig(A, tol=1e-2), [1.001, 0])
    assert (
        dq.dominant_eig(CASES["ii, no eigenvalue"].matrix(SMALL, 0), tol=1e-2).status
        == Status.DEFECTIVE
    )
    assert dq.dominant_eig(A, tol=1e-20).status == Status.TOL_UNREACHABLE


def test_a_batch_gives_each_member_what_it_gets_alone():
    members = [case.matrix(ORDER, 0) for case in CASES.values()]
    members += [members[0].at[0, 0].set(np.nan), dq.zeros((ORDER, ORDER))]
    batch, alone = (
        batched(dq.dominant_eig, members),
        ref.stacked(map(dq.dominant_eig, members)),
    )
    assert_array_equal(batch.status, alone.status)
    assert list(alone.status[-2:]) == [Status.NOT_FINITE, Status.CONVERGED]
    good = alone.status == 0
    assert_array_equal(np.asarray(batch.iterations)[good], alone.iterations[good])
    assert_allclose(
        ref.standard_form(batch.value)[good], ref.standard_form(alone.value)[good], atol=1e-9
    )


def test_order_one():
    A = DualQuaternion([[[1, 0, 3, 4]]], [[[2, 0, 0, 0]]])
    check(A, dq.dominant_eig(A), [1 + 5j, 2])
