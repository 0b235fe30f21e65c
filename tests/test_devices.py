import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import dqjax as dq
from tests import reference as ref


def run_together(*argument_lists):
    command = [sys.executable, "-W", "error::DeprecationWarning", "-m", "tests.on_devices"]
    root = Path(__file__).parents[1]
    processes = [subprocess.Popen([*command, *arguments], cwd=root) for arguments in argument_lists]
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    assert run_together([]) == [0]


def test_two_processes_on_loopback():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    assert run_together([port, "0"], [port, "1"]) == [0, 0]


def assert_stays_on_a_gpu(text):
    assert "callback" not in text
    assert "lapack" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return len(products)


@pytest.mark.parametrize(
    ("method", "shape", "storage"),
    [
        (dq.power_method, (3, 6, 6), None),
        (dq.adjoint_power_method, (60, 60), None),
        (dq.power_method, (60, 60), ref.as_sparse),
    ],
)
def test_power_methods_and_gradients_export_for_cuda(float32, method, shape, storage):
    def loss(A):
        sol = method(storage(A) if storage else A)
        return sum(leaf.sum() for leaf in jax.tree.leaves((sol.value, sol.vector)))

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
    assert assert_stays_on_a_gpu(exported(ref.gaussian(0, *shape)).mlir_module()) > 0


@pytest.mark.parametrize("solver", [dq.dominant_eig, dq.eig, dq.eigh, dq.diagnose])
def test_the_other_solvers_lower_for_cuda(float32, solver):
    lowered = jax.jit(solver).trace(ref.gaussian(0, 60, 60)).lower(lowering_platforms=("cuda",))
    assert assert_stays_on_a_gpu(lowered.as_text()) > 0
