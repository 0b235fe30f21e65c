"""The paper's experiments, as the example script sets them up."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

paper = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples/05_paper.py")))


@pytest.fixture(scope="module")
def experiments():
    return paper.experiments()


@pytest.mark.parametrize(
    ("name", "value", "steps", "rate", "both"),
    [
        ("4-cycle", [2, 0], 72, 2**-0.5, True),
        (
            "4-cycle, digits as printed",
            [1.99932549 + 0.00353824j, 0.00272381 - 0.00107178j],
            72,
            2**-0.5,
            False,
        ),
        ("4-wheel", [3, 0], 46, 3**-0.5, True),
        ("5-wheel", [4, 0], 36, 0.5, True),
        ("spectrum 2+i+ε, 1+i+ε", [2 + 1j, 1], 60, abs(1 + 1j) / abs(2 + 1j), False),
        ("Jordan block of order 1", [1.1 + 1.1j, 1], 300, 1 / 1.1, False),
        ("Jordan block of order 3", [1.1 + 1.1j, 1], 410, 1 / 1.1, False),
    ],
)
def test_values_and_rates(experiments, name, value, steps, rate, both):
    A, start, _ = experiments[name]
    for (method, sol), converges in zip(
        paper.run(experiments[name]).items(), (True, both), strict=True
    ):
        assert bool(sol.converged) == converges
        if not converges:
            assert sol.status == dq.Status.MAX_ITER
            assert sol.residual > 1e-3
            continue
        assert_allclose(ref.standard_form(sol.value), value, atol=1e-8)
        assert ref.residual(A, sol.vector, sol.value) <= 1e-10
        count = int(sol.iterations)
        assert count == pytest.approx(steps, rel=0.1)
        # The steps are the paper's, and then those that the pair needs to pass in the gauge too.
        expected = ref.power_method(A, start, 1e-10, method != "PM")[:-1]
        assert len(expected) < count
        expected = expected[expected > 1e-6]  # below this, rounding tells the two runs apart
        assert_allclose(sol.history[: len(expected)], expected, rtol=1e-4)
        late = np.log(np.asarray(sol.history)[count // 2 : count])
        # The dual part and a Jordan block multiply the geometric fall by a power of the step.
        assert np.exp(np.polyfit(np.arange(len(late)), late, 1)[0]) == pytest.approx(rate, rel=0.05)


def test_algorithm_2_stalls_on_the_printed_digits(experiments):
    sol = paper.run(experiments["4-cycle, digits as printed"])["DCAM-PM"]
    assert 1e-3 < np.median(np.asarray(sol.history)[500:]) < 1e-2


@pytest.mark.parametrize(("order", "floor"), [(6, 1e-8), (9, 1e-6)])
def test_long_jordan_blocks_rise_and_then_level_off(experiments, order, floor):
    sol = paper.run(experiments[f"Jordan block of order {order}"])["PM"]
    history = np.asarray(sol.history)
    assert not sol.converged
    assert history.max() > 10 * history[20]
    assert floor / 100 < np.median(history[800:]) < floor * 100


@pytest.mark.parametrize(
    "name", ["3-cycle", "5-cycle", *(f"failure in case ({case})" for case in ("iii", "iv", "v"))]
)
def test_failures(experiments, name):
    for sol in paper.run(experiments[name]).values():
        assert sol.status == dq.Status.MAX_ITER
        assert np.asarray(sol.history).min() > 1e-2


def test_the_iterates_of_the_failing_examples(experiments):
    def after(k, case):
        A, start, _ = experiments[f"failure in case ({case})"]
        return dq.power_method(A, start, tol=1e-10, max_iter=k + 1, history=True)

    k, (one, i, j, unit_k) = 999, np.eye(4)
    sol = after(k, "iv")
    assert_allclose(sol.vector.dual[:, 0] * 3**0.5, [k / 3, k / 3, -2 * k / 3])
    assert_allclose(ref.standard_form(sol.value), [1, 5 / 3])
    sol = after(k, "v")
    assert_allclose(sol.vector.standard * 2**0.5, [one, j], atol=1e-12)
    assert_allclose(sol.vector.dual * 2**0.5, [k * i, k * unit_k], atol=1e-9)
    assert_allclose(ref.standard_form(sol.value), [1, 0], atol=1e-9)
    sol = after(k, "iii")  # a period of four, and 999 is one short of it
    assert_allclose(sol.vector.standard * 2**0.5, [-i, -unit_k], atol=1e-12)


def test_the_script_draws_and_prints_table_1(tmp_path, capsys):
    paper.main(["--plot", str(tmp_path / "paper.png"), "--sizes", "10", "50"])
    assert (tmp_path / "paper.png").read_bytes().startswith(b"\x89PNG")
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split("|") for line in lines if line.startswith(("| 10", "| 50"))]
    assert len(rows) == 4
    for row in rows:
        assert 5e-11 < float(row[3].split()[0]) <= 1e-10
        assert 60 <= float(row[4].split()[0]) <= 70
