import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref


def run_together(*argument_lists):
    command = [sys.executable, "-W", "error::DeprecationWarning", "-m", "tests.on_devices"]
    root = Path(__file__).parents[2]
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


def squared_loss(A):
    sol = dq.dominant_eig(A, method="squaring")
    return sum(leaf.sum() for leaf in jax.tree.leaves((sol.value, sol.vector)))


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.float64), ("tpu", np.float32)])
def test_squaring_and_its_gradient_export_with_no_host_call(platform, dtype):
    with jax.enable_x64(dtype is np.float64):
        function = jax.jit(jax.vmap(jax.value_and_grad(squared_loss)))
        text = jax.export.export(function, platforms=[platform])(
            ref.gaussian(0, 64, 24, 24)
        ).mlir_module()
    assert assert_stays_on_a_gpu(text) > 0
    assert "geev" not in text


def test_no_batched_update_of_a_basis_is_a_scatter():
    def loss(A):
        return dq.power_method(A).value.real.standard + dq.dominant_eig(A, method="krylov").residual

    lowered = jax.jit(jax.vmap(jax.grad(loss))).trace(ref.gaussian(0, 2, 130, 130))
    text = lowered.lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'"stablehlo.scatter".*?\}\) : \((tensor<.*?>+),', text, re.S)
    assert "33x260xcomplex" in text  # the basis of GMRES and of Arnoldi's method
    assert scatters and not [shape for shape in scatters if "complex" in shape]


def test_a_tpu_gets_a_clear_error(float32):
    with pytest.raises(NotImplementedError, match='method="squaring"'):
        jax.export.export(jax.jit(jax.vmap(dq.dominant_eig)), platforms=["tpu"])(
            ref.gaussian(0, 2, 3, 3)
        )


def test_an_exported_sparse_solve_needs_no_host_and_round_trips():
    L = dq.laplacian(dq.random.wheel(jax.random.key(0), 520), sparse=True)
    exported = jax.export.export(jax.jit(dq.dominant_eig))(L)
    assert "callback" not in exported.mlir_module()
    value, _ = jax.export.deserialize(exported.serialize()).call(L)
    assert_allclose(ref.standard_form(value), [519, 0], atol=1e-8)


@pytest.mark.parametrize(("solver", "n"), [(dq.eig, 50), (dq.eigh, 100)])
def test_numpy_inside_a_program_agrees_with_the_exported_program(float32, solver, n):
    A = ref.gaussian(0, 2, n, n)
    A = A + A.H if solver is dq.eigh else A
    program = jax.jit(jax.vmap(solver))
    exported = jax.export.export(program)(A)
    assert "callback" in program.lower(A).as_text()
    assert "callback" not in exported.mlir_module()
    hosted, portable = program(A), exported.call(A)
    assert hosted.converged.all() and portable.converged.mean() > 0.9
    assert hosted.value.dtype == np.float32
    assert_allclose(*(dq.standardize(x.value).standard for x in (hosted, portable)), atol=1e-3)
