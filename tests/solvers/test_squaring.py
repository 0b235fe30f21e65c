"""The stage that solves batches of ordinary graphs, by itself."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, batched
from tests.cases import CASES
from tests.stress import families
from tests.stress.run import sparse

pytestmark = pytest.mark.usefixtures("on_cpu")

squaring = partial(dq.dominant_eig, method="squaring")


def ordinary(rng, i):
    if i % 4 == 3:
        return rng.normal(size=(2, ORDER, ORDER, 4))
    arcs, noise = families.random_arcs(rng, ORDER, 4 * ORDER), 0 if i % 4 == 1 else 100
    return families.graph(rng, ORDER, *arcs, np.ones(4 * ORDER), noise, i % 4 == 2, reach=1).parts


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_it_solves_ordinary_graphs_and_their_repeated_eigenvalues(dtype, rtol):
    rng = np.random.default_rng(0)
    parts = [ordinary(rng, i) for i in range(600)]
    sol = batched(squaring, [dq.DualQuaternion.from_parts(*x.astype(dtype)) for x in parts])
    solved = sol.status == 0
    assert solved.mean() >= 0.99
    expected = np.array([np.abs(np.linalg.eigvals(ref.adjoint(x[0]))).max() for x in parts])
    assert_allclose(np.abs(ref.standard_form(sol.value)[solved, 0]), expected[solved], rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_passes_no_tie_and_no_jordan_block(dtype):
    for name, case in CASES.items():
        sol = batched(
            squaring,
            [case.matrix(ORDER, seed, tame=True).astype(dtype) for seed in (None, *range(11))],
        )
        solved = sol.status == 0
        if case.case in (None, "iii") and name != "iii, split":
            assert solved.all(), name
            assert_allclose(ref.standard_form(sol.value), [case.dominant] * 12, atol=1e-4)
        else:
            assert not solved.any(), name


def test_copies_near_the_real_axis_in_float32():
    values = [[1 + 0.04j, 1 + 0.04j, *ref.disc(seed, ORDER - 2, 0.9)] for seed in range(240)]
    members = [ref.hidden(i, x, 1, tame=True).astype(np.float32) for i, x in enumerate(values)]
    sol = batched(squaring, members)
    assert np.mean(sol.status == 0) >= 0.97
    assert np.abs(ref.standard_form(sol.value)[sol.status == 0] - [1 + 0.04j, 1]).max() < 1e-3


def test_small_sparse_members_take_it_too():
    A = ref.gaussian(0, ORDER, ORDER)
    assert dq.dominant_eig(sparse(A)).iterations == squaring(A).iterations > 0
    assert dq.dominant_eig(A, method="dense").iterations == 0
    with pytest.raises(ValueError, match="'squaring'"):
        dq.dominant_eig(A, method="lapack")


def test_a_direct_call_on_a_new_size_compiles_nothing(caplog):
    graphs = [families.FAMILIES["undirected"](np.random.default_rng(n), n).parts for n in (23, 211)]
    matrices = [
        form(dq.DualQuaternion(*parts)) for parts in graphs for form in (sparse, lambda A: A)
    ]
    with jax.log_compiles():
        for A in matrices:
            for sol in dq.dominant_eig(A), dq.eigs(A, 3, sigma=0):
                assert np.all(np.asarray(sol.status) == Status.CONVERGED)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text


def test_a_solve_that_succeeds_makes_no_nan():
    nilpotent = ref.embedded(np.zeros(ORDER), np.arange(ORDER))
    members = ref.stacked([ref.gaussian(0, ORDER, ORDER), nilpotent] * 6)
    with jax.debug_nans(True):
        assert jax.jit(dq.dominant_eig)(members).converged.all()
        assert dq.dominant_eig(members).converged.all()
        assert dq.dominant_eig(nilpotent).converged
