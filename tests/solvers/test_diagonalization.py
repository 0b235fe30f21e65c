"""The first stage of `eig`, by itself: what it must solve, and what it must leave."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax.operators.dense import Dense
from dqjax.runtime.host import with_numpy
from dqjax.solvers.dense import eigenvectors
from dqjax.solvers.dense.diagonalization import diagonalized
from dqjax.solvers.rules import rows
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from tests import reference as ref
from tests.cases import CASES
from tests.solvers.test_dominant import balanced


def alone(A, k=None):
    return with_numpy(partial(diagonalized, Request(k or len(A))), Problem(Dense(A)))


@pytest.mark.parametrize("kind", [dq.DualQuaternion, dq.DualComplex])
@pytest.mark.parametrize("k", [2, 9])
def test_it_solves_simple_spectra(kind, k):
    for seed in range(5):
        A = ref.gaussian(seed, 9, 9, kind=kind)
        sol = alone(A, k)
        assert not sol.status.any()
        assert_allclose(ref.standard_form(sol.value), ref.spectrum(A)[:k], atol=1e-10)


def test_it_solves_the_copies_of_most_balanced_graphs():
    rng, solved = np.random.default_rng(0), 0
    for seed in range(40):
        arcs = rng.uniform(0.5, 2, (10, 10)) * (rng.uniform(size=(10, 10)) < 0.4)
        plain = np.diag(arcs.sum(1)) - arcs
        if (sol := alone(balanced(seed, plain))).status.any():
            continue
        solved, values = solved + 1, np.linalg.eigvals(plain)
        values = (values.real + 1j * np.abs(values.imag))[np.argsort(-np.abs(values))]
        assert_allclose(ref.standard_form(sol.value), values[:, None] * [1, 0], atol=1e-9)
        assert np.linalg.svd(ref.parts(sol.vector)[0], compute_uv=False).min() > 1e-4
    assert solved >= 36


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(rows, "_EIGHTFOLD_FROM", 2)


@pytest.fixture
def only_single(monkeypatch):
    """Every matrix counts as large, and none may need LAPACK in double precision."""
    monkeypatch.setattr(rows, "_EIGHTFOLD_FROM", 2)
    monkeypatch.setattr(eigenvectors, "eig", lambda _: pytest.fail("Newton's method gave up"))


def test_single_precision_is_refined_to_rounding_error(only_single):
    for seed in range(5):
        A = ref.gaussian(seed, 30, 30)
        sol = alone(A)
        assert not sol.status.any() and sol.residual.max() < 1e-11
        assert_allclose(ref.standard_form(sol.value), ref.spectrum(A), atol=1e-11)


def test_refinement_keeps_copies_and_real_values_and_the_zeros_of_leaders(only_single):
    rng = np.random.default_rng(0)
    for seed in range(5):
        arcs = rng.uniform(0.5, 2, (30, 30)) * (rng.uniform(size=(30, 30)) < 0.3)
        arcs[:3] = 0
        plain = np.diag(arcs.sum(1)) - arcs
        sol, values = alone(balanced(seed, plain)), np.linalg.eigvals(plain)
        values = (values.real + 1j * np.abs(values.imag))[np.argsort(-np.abs(values))]
        assert not sol.status.any()
        assert_allclose(ref.standard_form(sol.value), values[:, None] * [1, 0], atol=1e-9)


def test_what_single_precision_cannot_part_is_solved_in_double(monkeypatch):
    monkeypatch.setattr(rows, "_EIGHTFOLD_FROM", 2)
    values = np.array([5, 4, 3 + 3e-9, 3 + 2e-9, 3 + 1e-9, 3, 2, 1])
    mixing = np.eye(8) + 0.1 * np.random.default_rng(0).normal(size=(8, 8))
    sol = alone(ref.embedded(mixing * values @ np.linalg.inv(mixing)))
    assert not sol.status.any()
    assert_allclose(ref.standard_form(sol.value)[:, 0], values, rtol=1e-13)


def test_copies_may_be_ill_conditioned_if_they_are_independent(either_size):
    plain = np.array([[1.0, 2, 300, 0], [-2, 1, 0, 300], [0, 0, 4, 0], [0, 0, 0, 5]])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    sol = alone(balanced(0, turn @ plain @ turn.T))
    assert not sol.status.any()
    assert_allclose(ref.standard_form(sol.value)[:, 0], [5, 4, 1 + 2j, 1 + 2j], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].dominant is None])
def test_it_passes_no_jordan_block(name, dtype, either_size):
    for seed in None, *range(10):
        assert alone(CASES[name].matrix(6, seed, tame=True).astype(dtype)).status.all()


@pytest.mark.parametrize("gain", [1, 1e-8, 1e-15, 1e-30])
def test_a_copy_that_reaches_another_is_defective_however_weakly(gain):
    standard = np.diag([2.0, 1, 2, 3])
    standard[3, 1] = 1
    assert not alone(ref.embedded(standard)).status.any()
    standard[0, 1], standard[1, 2] = 1, gain
    assert alone(ref.embedded(standard)).status.all()
    assert dq.eig(ref.embedded(standard)).status.tolist() == [0, *[dq.Status.DEFECTIVE] * 2, 0]


def test_a_tiny_block_keeps_its_eigenvalues_apart():
    standard = np.zeros((4, 4))
    standard[:2, :2], standard[2:, 2:] = [[3, 1], [2, 2]], np.array([[3, 1], [2, 2]]) * 1e-17
    values = ref.standard_form(dq.eig(ref.embedded(standard)).value)[:, 0]
    assert_allclose(values, [4, 1, 4e-17, 1e-17], rtol=1e-12)


@pytest.mark.parametrize("solver", [dq.eig, dq.eigh])
def test_the_products_of_large_matrices(solver, monkeypatch):
    sizes, sums = [], rows.weighted_sums
    monkeypatch.setattr(rows, "_EIGHTFOLD_FROM", 5)
    monkeypatch.setattr(eigenvectors, "_refined", lambda *_: None)  # its steps vary in number
    monkeypatch.setattr(rows, "weighted_sums", lambda *x: sizes.append(len(x[0])) or sums(*x))
    A = ref.gaussian(0, 9, 9)
    A = (
        dq.DualQuaternion(
            *(x + x.swapaxes(0, 1) * [1, -1, -1, -1] for x in map(np.asarray, A.parts))
        )
        if solver is dq.eigh
        else A
    )
    sol = solver(A)
    assert sol.converged.all() and sizes == [9] * 6
    assert max(ref.residual(A, *ref.pair(sol, i)) for i in range(9)) < 1e-10
