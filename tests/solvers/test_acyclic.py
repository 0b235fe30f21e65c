"""Graphs without cycles, which the squaring stage solves with no squaring."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, both_ways
from tests.solvers.test_squaring import squaring


def triangular(seed, diagonal, duals):
    """With Gaussian entries below the diagonal, in a random node order."""
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(2, ORDER, ORDER, 4)) * np.tri(ORDER, k=-1)[..., None]
    parts[:, range(ORDER), range(ORDER), 0] = diagonal, duals
    order = rng.permutation(ORDER)
    return dq.DualQuaternion(*parts[:, order][:, :, order])


def padded(standard):
    return ref.embedded(np.zeros(ORDER), np.zeros(ORDER)).at[:3, :3].set(dq.DualNumber(standard))


def test_the_value_is_a_diagonal_entry_exactly():
    diagonals, duals = np.random.default_rng(0).normal(size=(2, 12, ORDER))
    members = [triangular(i, *pair) for i, pair in enumerate(zip(diagonals, duals, strict=True))]
    top = np.arange(12), np.abs(diagonals).argmax(1)
    for sol in both_ways(squaring, members):
        assert sol.converged.all() and not sol.iterations.any()
        assert_array_equal(ref.standard_form(sol.value).T, [diagonals[top], duals[top]])
        for i, A in enumerate(members):
            pair = ref.member(sol, i)
            assert ref.residual(A, pair.vector, pair.value) < 1e-10


def test_tied_nodes_that_act_on_each_other_are_defective_with_a_true_pair():
    A = triangular(0, [0, 2, 2, *np.linspace(-1, 1, ORDER - 4), 2], np.full(ORDER, 0.5))
    for sol in both_ways(squaring, [A]):
        pair = ref.member(sol, 0)
        assert (pair.status, pair.iterations) == (Status.DEFECTIVE, 0)
        assert_array_equal(ref.standard_form(pair.value), [2, 0.5])
        assert ref.residual(A, pair.vector, pair.value) < 1e-12


@pytest.mark.parametrize(
    "standard",
    [
        [[2.0, 0, 0], [1, 1, 0], [-1, 1, 2]],  # the two paths between the tied nodes cancel
        [[-2.0, 0, 0], [1, 2, 0], [0, 1, 1]],  # the tie is only in magnitude
        [[0.0, 0, 0], [1, 2, 0], [1, 0, 2]],  # neither reaches the other
    ],
)
def test_other_ties_are_not_defective(standard):
    for sol in both_ways(dq.dominant_eig, [padded(standard)]):
        assert sol.converged.all()
        assert_allclose(ref.standard_form(sol.value), [[2, 0]], atol=1e-10)


def test_a_cycle_through_the_dual_part_counts():
    A = dq.DualNumber([[2.0, 0], [1, 1]], [[0.0, 1], [0, 0]])
    assert_allclose(squaring(A).value.dual, 1)  # λ = 2 + a_01 a_10 / (2 - 1)
