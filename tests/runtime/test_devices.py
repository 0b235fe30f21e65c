import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("on_cpu")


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


def test_every_solver_and_gradient_lowers_on_a_mesh_with_a_spare_axis():
    command = [sys.executable, "-m", "tests.runtime.on_meshes"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], timeout=600).returncode == 0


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


def everything(A):
    """Every solver that factorises, and the gradients of those that have one."""

    def loss(A):
        pairs = dq.dominant_eig(A), dq.eig(A)
        leaves = jax.tree.leaves(([(x.value, x.vector) for x in pairs], dq.eigvals(A).real))
        return sum(leaf.sum() for leaf in leaves)

    return jax.grad(loss)(A), dq.eigh(A), dq.diagnose(A), dq.jordan_form(A)


def test_the_solvers_export_for_cuda_and_tpu_with_no_host_call(float32):
    A = ref.gaussian(0, 3, 3)
    text = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(A).mlir_module()
    assert assert_stays_on_a_gpu(text) > 0
    assert "geev" not in text


@pytest.mark.parametrize("platform", ["cuda", "cpu"])
def test_a_large_batch_exports_too(platform):
    A = dq.DualQuaternion.from_parts(*[jax.ShapeDtypeStruct((2, 140, 140, 4), float)] * 2)
    program = jax.jit(lambda A: dq.eigs(A, 2))
    text = program.lower(A).as_text() if platform == "cpu" else None
    if platform == "cuda":
        text = jax.export.export(program, platforms=["cuda"])(A).mlir_module()
        assert assert_stays_on_a_gpu(text) > 0 and "geev" not in text
    assert "callback" not in text


def test_no_batched_update_of_a_basis_is_a_scatter():
    def loss(A):
        return dq.power_method(A).value.real.standard + dq.dominant_eig(A, method="krylov").residual

    lowered = jax.jit(jax.vmap(jax.grad(loss))).trace(ref.gaussian(0, 2, 130, 130))
    text = lowered.lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'"stablehlo.scatter".*?\}\) : \((tensor<.*?>+),', text, re.S)
    assert "33x260xcomplex" in text  # the basis of GMRES and of Arnoldi's method
    assert scatters and not [shape for shape in scatters if "complex" in shape]


def test_an_exported_sparse_solve_needs_no_host_and_round_trips():
    L = dq.laplacian(dq.random.wheel(jax.random.key(0), 520), sparse=True)
    exported = jax.export.export(jax.jit(dq.dominant_eig))(L)
    assert "callback" not in exported.mlir_module()
    value, _ = jax.export.deserialize(exported.serialize()).call(L)
    assert_allclose(ref.standard_form(value), [519, 0], atol=1e-8)
