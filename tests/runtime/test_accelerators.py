"""What only an accelerator's program does, as far as a CPU can show it."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import dqjax as dq
from benchmarks import device, device_cases, launches
from dqjax.runtime.callbacks import called_back
from tests import reference as ref
from tests.calls import as_on
from tests.stress.run import sparse

pytestmark = pytest.mark.usefixtures("on_cpu")

# One call for each place that chooses by platform.
X = np.arange(3.0)
CHOICES = {
    "LAPACK": (jax.vmap(dq.linalg.inv), lambda: ref.gaussian(0, 3, 4, 4)),
    "blocks": (lambda A: A @ A, lambda: ref.gaussian(0, 4096, 4, 4)),
    "callback": (partial(called_back, np.sin, jax.ShapeDtypeStruct((3,), float)), lambda: X),
    "slots": (lambda S: S @ dq.ones(260), lambda: sparse(ref.gaussian(0, 260, 260))),
}


@pytest.mark.parametrize("name", CHOICES)
def test_as_on_takes_every_branch_of_an_accelerator_and_leaves_no_trace(name):
    function, x = jax.jit(CHOICES[name][0]), CHOICES[name][1]()
    before = function.trace(x)
    with as_on("gpu"):
        during = function.trace(x)
        lowered = during.lower()
    assert lowered.as_text() != before.lower().as_text() == function.lower(x).as_text()
    assert "platform_index" not in str(during.jaxpr)
    jax.tree.map(partial(assert_allclose, atol=1e-11), lowered.compile()(x), function(x))


def test_the_products_of_an_operator_ask_for_full_precision(float32):
    M = np.ones((8, 8), np.float32)
    A = dq.Operator(lambda v: v.map_parts(lambda x: jnp.einsum("ij,jk", M, M @ x)), 8)
    for product, expected in (lambda v: A @ v, "HIGHEST"), (lambda v: M @ v.dual, "DEFAULT"):
        text = jax.jit(product).lower(dq.ones(8)).as_text()
        assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) == {expected}


def test_launches_are_those_of_each_loop_times_its_turns():
    def function(x):
        x = lax.while_loop(lambda x: x[0] < 100, lambda x: jnp.sort(2 * x), x)
        return lax.cond(x[0] > 128, jnp.sort, lambda x: jnp.sort(jnp.sort(x)[::-1] ** 2), x)

    x = np.ones(5000)
    text, run = launches.tagged_text(jax.jit(function).lower(x)), launches.with_turns(function, x)
    seven, two, other = (launches.count(text, run(start * x)[1]) for start in (1, 32, 33))
    assert (seven.turns, seven.waits, two.turns, two.waits) == (7, 9, 2, 4)
    assert seven.launches - two.launches == 5 * 3  # a product, a sort and a test in each turn
    assert other.launches < two.launches


def test_the_check_of_a_device_can_fail():
    parts = device_cases.gaussian(3, 4)
    case = next(device_cases.cases(quick=True))._replace(inputs={"row": parts})
    right = dq.dominant_eig(device_cases.matrix(parts))
    wrong = dq.dominant_eig(dq.DualQuaternion.from_parts(parts[:, 0], 1.001 * parts[:, 1]))
    outcomes = {"right": lambda _: right, "WRONG": lambda _: wrong, "FAILED": lambda _: 1 / 0}
    for verdict, function in outcomes.items():
        (row,) = device.check(case._replace(function=function), np.float64, np.inf)
        assert row.verdict.startswith(verdict)
    assert device.check(case, np.float64, 0)[0].verdict.startswith("NOT RUN")


def test_the_check_of_a_device_needs_only_jax_numpy_and_scipy():
    program = """
import sys; sys.modules["threadpoolctl"] = None
from benchmarks import device, device_cases
cases = list(device_cases.cases(quick=True))
device.cases = lambda quick: cases[5:6]
sys.argv[1:] = ["--quick"]
sys.exit(device.main())
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2])
    assert done.returncode == 0
