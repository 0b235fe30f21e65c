import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_many_graphs(programs):
    script = run("01_many_graphs.py")
    assert programs() == 0
    solution = script["solution"]
    assert solution.converged.mean() > 0.99
    for i in np.flatnonzero(solution.converged)[::100]:
        L, sol = ref.member((script["L"], solution), i)
        radius = np.abs(np.linalg.eigvals(ref.parts(L)[0])).max()
        assert_allclose(np.linalg.norm(sol.value.standard), radius, rtol=1e-7)
        assert ref.residual(L, sol.vector, sol.value) < 1e-8


def test_gradient_descent_reaches_its_target():
    value = run("02_gradient_descent.py")["solution"].value
    assert_allclose(ref.standard_form(value), [10.5, 0.1], atol=1e-5)


def test_sharded_batch():
    script, cpu = EXAMPLES / "03_sharded_batch.py", os.environ | {"JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, script], env=cpu, text=True)
    assert "CONVERGED (256 of 256)" in output
    assert output.count("64 eigenvalues, mean 7.0000") == 4


def test_optax_and_jaxlie(capsys):
    # jaxlie needs the usual promotion.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        check_optax_and_jaxlie(run("04_optax_and_jaxlie.py"), capsys)


def check_optax_and_jaxlie(script, capsys):
    before, after = map(float, re.findall(r"by (\S+)", capsys.readouterr().out))
    assert after < 1e-3 < 0.1 < before
    poses = script["from_jaxlie"](script["measured"])
    assert_allclose(dq.rigid.to_matrix(poses), script["measured"].as_matrix(), atol=1e-12)
    assert_allclose(script["to_jaxlie"](poses).wxyz_xyz, script["measured"].wxyz_xyz, atol=1e-12)


def test_formation():
    script = run("06_formation.py")
    assert_allclose(script["observed"], 1 - np.cos(np.pi / 3), rtol=0.05)


def test_the_formation_page_and_its_script_are_one_program():
    """tests/test_docs.py runs the page, which checks the tuned rate in a simulation."""
    page = (EXAMPLES.parent / "docs/formation.md").read_text(encoding="utf-8")
    code = "".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M))
    script = (EXAMPLES / "08_better_gains.py").read_text(encoding="utf-8")
    script = script[script.index("from dataclasses") : script.index("if __name__")]
    assert script.split() == code[: code.index("figure.savefig")].split()


def test_spectral_network(float32):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        script = run("09_spectral_network.py")
    assert np.isfinite(script["losses"]).all() and script["after"] < 0.95 * script["before"]
    assert script["step"]._cache_size() == 1


def test_tracking(float32):
    script = run("10_tracking.py")
    slowest, followers = script["slowest"], script["followers"]
    assert slowest.converged.all() and np.median(slowest.iterations) <= 3
    assert np.abs(np.diff(slowest.vector.standard, axis=0)).max() < 0.01
    for i in range(0, 301, 20):
        gain = 1 + 0.4 * np.sin(float(script["times"][i]) + script["phases"])
        L = np.diag(np.bincount(script["source"], gain))
        np.subtract.at(L, (script["source"], script["target"]), gain)
        values = np.linalg.eigvals(L[np.ix_(followers, followers)])
        assert_allclose(script["rate"][i], values.real.min(), rtol=1e-4)
        assert_allclose(script["longest_step"][i], 2.6 / np.abs(values).max(), rtol=1e-4)
