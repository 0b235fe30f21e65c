"""A quick slice of the stress test, and a check that its judge can fail."""

from collections import Counter
from dataclasses import replace

import jax
import numpy as np
import pytest

import dqjax as dq
from tests import reference as ref
from tests.calls import ORDER
from tests.stress import derived, precise
from tests.stress.run import case_of, tally
from tests.stress.truth import judge, truth_of

PLAN = [
    (ORDER, 6, [("dominant_eig", "cpu"), ("eig", "cpu"), ("dominant_eig", "gpu"), ("eig", "gpu")]),
    (ORDER, 3, [("dominant_eig", "direct batch")]),
    (4, 1, [("dominant_eig", "direct"), ("eig", "direct")]),
    (56, 1, [("dominant_eig, sparse", "direct")]),
]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_case_is_wrong_and_few_are_refused(dtype):
    faults = []
    counts = tally(PLAN, dtype, report=faults.append).values()
    assert sum(count["wrong"] for count in counts) == 0, faults
    cases, refused = (sum(count[name] for count in counts) for name in ("cases", "refused"))
    assert refused < cases * (0.001 if dtype is np.float64 else 0.01), faults


def test_the_judge_sees_each_kind_of_fault():
    case = case_of("Gaussian", 4, 0)
    truth = truth_of(case, np.float64)
    good = jax.tree.map(np.asarray, dq.eig(dq.DualQuaternion(*case.parts)))

    def verdict(**fields):
        return judge(truth, replace(good, **fields), np.abs, np.float64)

    assert verdict() == ("", False, False, True)
    assert verdict(value=good.value[np.array([0, 0, 2, 3])]).wrong == "standard part"
    assert verdict(value=good.value[::-1], vector=good.vector[:, ::-1]).wrong == "out of place"
    assert verdict(value=good.value + dq.DualNumber(0, 1e-4)).wrong == "dual part"
    assert verdict(vector=good.vector[::-1]).wrong == "residual"
    assert verdict(status=np.array([0, 7, 0, 0])).refused


def test_the_judge_in_high_precision_sees_faults_and_finds_none():
    A = precise.case_of("graded widely", dq.DualComplex, 4, 0, np.float64)
    truth, good = precise.truth_of(A, np.float64), ref.standard_form(dq.eigvals(A))

    def verdict(values):
        return precise.judge(truth, values, np.float64, True)

    assert verdict(good) == ("", False, False, True)
    assert verdict(0 * good + good.mean(0)).wrong == "standard part"
    assert verdict(good + [0, 1e-5 * truth.scale_d]).wrong == "dual part"
    assert verdict(good * [1, np.nan]).refused
    for family in precise.FAMILIES:
        found = precise.verdicts(family, dq.DualComplex, 4, range(6), np.float32, precise.CALLS[:3])
        assert not [x for x in found if x[-1].wrong or x[-1].refused]


def test_what_is_built_on_the_solvers():
    families = "nearly balanced", "groups", "complete", "graded"
    counts = derived.tally(
        3, np.float64, families, calls=["inverse_iteration", "left_eigenvectors"]
    )
    total = sum(counts.values(), Counter())
    assert total["solvable"] > 15 and not total["wrong"] and not total["refused"]
