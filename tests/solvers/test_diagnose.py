import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber
from tests import reference as ref
from tests.cases import CASES, jordan_experiment

N = 6


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name, x64):
    case = CASES[name]
    with jax.enable_x64(x64):
        for seed in None, 0, 1, 2:
            found = dq.diagnose(
                case.matrix(N, seed) if seed is None else case.matrix(N, seed, tame=not x64)
            )
            assert found.case == case.case
            counts = found.algebraic_multiplicity, found.geometric_multiplicity, found.multiplicity
            assert tuple(map(int, counts)) == case.multiplicities
            assert found.certain
            assert ("ssumption 2" if case.case is None else f"case ({case.case})") in str(found)


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([2, -2, 2j, 1.2 + 1.6j, 1, 1j]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0, 1, 1j]), min_size=3, max_size=3),
    st.booleans(),
    st.sampled_from([dq.DualQuaternion, DualComplex]),
    st.integers(0, 99),
)
def test_predictions_hold_in_real_runs(standard, dual, defective, kind, seed):
    B = np.diag([*standard, 0.5, 0.3j, 0]).astype(complex)
    B[0, 1] = defective
    A = ref.hidden(seed, B, [*dual, 0, 0, 0], kind)
    found = dq.diagnose(A)
    assert found.certain
    run, adjoint = (
        method(A, tol=1e-10, history=True) for method in (dq.power_method, dq.adjoint_power_method)
    )
    assert run.converged == found.power_method_converges
    assert adjoint.converged == found.adjoint_power_method_converges
    if run.converged:
        history = np.asarray(run.history)[5 : int(run.iterations)]
        measured = np.exp(np.polyfit(np.arange(len(history)), np.log(history), 1)[0])
        assert_allclose(measured, found.rate, rtol=0.2)


def test_which_assumption():
    def assumption(standard, dual, kind=dq.DualQuaternion):
        return dq.diagnose(
            ref.hidden(0, [*standard, 1, 1, 0.5, 0], [*dual, 0, 0, 0, 0], kind)
        ).assumption

    assert assumption([2, 2], [1, 1]) == "2(i)"
    assert assumption([2j, 1], [1, 1]) == "2(ii)"
    assert assumption([2j, 2j], [1, 1]) == "1"
    assert assumption([2j, 2j], [1, 1], DualComplex) == "3"
    assert assumption([2, -2], [1, 1]) is None
    assert dq.diagnose(DualNumber([[0, -1], [1, 0]])).case == "i"


@pytest.mark.parametrize(
    ("standard", "dual"),
    [
        ([2, -2 + 1e-9], [0, 0]),
        ([2 + 1e-9j, 1], [0, 0]),
        ([2, 2], [1, 1 + 1e-9]),
        ([2, 1], [1 + 1e-9j, 0]),
    ],
)
def test_it_says_when_a_boundary_is_near(standard, dual):
    A = ref.hidden(0, [*standard, 1, 1, 0.5, 0], [*dual, 1, 1, 1, 1], tame=True)
    found = dq.diagnose(A)
    assert not found.certain
    assert "too near to tell" in str(found)
    assert "1.5e-08" in str(found)
    assert dq.diagnose(A, tol=1e-11).certain


def test_the_rate_beside_a_jordan_block_and_a_batch():
    members = [jordan_experiment(0, order) for order in (1, 3, 6, 9)]
    found = jax.jit(dq.diagnose)(ref.stacked([*members, members[0] * np.nan]))
    assert found.assumption.tolist() == ["2(ii)"] * 4 + [None]
    assert_allclose(found.rate[:4], 1 / 1.1, rtol=1e-6)
    assert "NaN" in str(ref.member(found, 4))


def test_the_derivative_of_the_rate_is_nan_and_not_zero():
    def rates(shifts):
        return dq.diagnose(
            dq.DualNumber(np.diag([2.0, 1])[None] + shifts[:, None, None] * np.eye(2)[None])
        ).rate

    value, slope = jax.jvp(rates, (np.zeros(2),), (np.array([1.0, 0]),))
    assert_allclose(value, 0.5)
    assert np.isnan(slope[0]) and slope[1] == 0
