"""NumPy inside a program: many members at once, and a program that can still be saved."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import dqjax as dq
from dqjax.runtime import foreign
from dqjax.runtime.backend import branch, put, while_loop, xp
from dqjax.runtime.factorizations import eig
from dqjax.runtime.host import called_back, numpy_on_cpu, with_numpy
from dqjax.runtime.stacks import stacked
from tests import reference as ref
from tests.cases import CASES
from tests.stress.families import FAMILIES
from tests.stress.run import case_of, sparse

dense = partial(dq.dominant_eig, method="dense")
saveable = pytest.mark.skipif(not foreign.AVAILABLE, reason="this JAX is newer than those checked")


def halvings(member):
    """Loops of unequal length, with a branch inside that reads an array from outside."""
    x, table = member

    def step(state):
        x, count, seen = state
        x = branch(x % 2 == 1, lambda x: x + table[x % 3], x)
        return x // 2, count + 1, put(seen, 0, seen[0] + x)

    return while_loop(lambda state: state[0] > 3, step, (x, 0, xp.zeros(2, int)))


def test_a_stack_gives_each_member_its_own_branches_and_loops():
    x, table = np.arange(40) ** 2, np.random.default_rng(0).integers(0, 3, (40, 3))
    expected = ref.stacked([with_numpy(halvings, member) for member in zip(x, table, strict=True)])
    assert len(set(expected[1])) > 5
    jax.tree.map(assert_array_equal, with_numpy(partial(stacked, halvings), (x, table)), expected)


@pytest.mark.parametrize("misuse", [bool, np.asarray, np.cumsum, lambda x: x[np.arange(2), 0]])
def test_a_stack_refuses_what_it_cannot_do(misuse):
    with pytest.raises(TypeError):
        stacked(misuse, np.ones((3, 2, 2)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_dense_stage_gives_a_batch_what_it_gives_each_member(dtype):
    members = [
        dq.DualQuaternion(*case_of(name, 8, seed).parts) for name in FAMILIES for seed in (0, 1)
    ]
    members += [case.matrix(8, seed) for case in CASES.values() for seed in (None, 0)]
    members = [jax.tree.map(lambda x: np.asarray(x, dtype), A) for A in members]
    batch, alone = dense(ref.stacked(members)), ref.stacked(map(dense, members))
    assert_array_equal(batch.status, alone.status)
    assert 0 < np.sum(alone.status != 0) < len(members) / 2
    ours, theirs = (ref.standard_form(x.value)[alone.status == 0] for x in (batch, alone))
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_members_keep_their_own_keys_tolerances_and_entries():
    members = [sparse(ref.gaussian(seed, 5, 5)) for seed in (0, 1, 0, 2, 2)]
    keys, tol = jax.random.split(jax.random.key(0), 5), np.array([1e-9, 1e-30, 1e-9, 1e-9, 1e-9])
    sol = dense(ref.stacked(members), key=keys, tol=tol)
    assert sol.converged.tolist() == [True, False, True, True, True]
    expected = [ref.spectrum(A.todense())[0] for A in members]
    assert_allclose(ref.standard_form(sol.value), expected, atol=1e-9)


def test_copies_that_fill_a_chunk_are_solved_once():
    seen = []

    def doubled(x):
        seen.append(len(x.array))
        return 2 * x

    x = np.array([5.0, 1, 5, 2, 5, 5, 5, 5])
    assert_array_equal(jax.jit(jax.vmap(lambda x: numpy_on_cpu(doubled, x, x)))(x), 2 * x)
    assert seen == [5]


def test_an_error_on_the_host_reaches_the_caller():
    x = np.zeros((2, 2))
    program = jax.jit(
        lambda x: called_back(np.linalg.inv, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
    )
    assert_allclose(program(2 * np.eye(2)), np.eye(2) / 2)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Singular matrix"):
        program(x).block_until_ready()


@saveable
def test_a_compiled_program_runs_in_another_process_which_may_leave_it_running(tmp_path):
    A = ref.stacked([ref.hidden(seed, [2, -2, *ref.disc(seed, 58)], 1) for seed in range(4)])
    saved = serialize_executable.serialize(jax.jit(dense).lower(A).compile())
    (tmp_path / "saved").write_bytes(pickle.dumps((saved, A)))
    program = """
import pickle, sys, numpy as np
from jax.experimental.serialize_executable import deserialize_and_load
saved, A = pickle.load(open(sys.argv[1], "rb"))
solve = deserialize_and_load(*saved)
print(*np.asarray(solve(A).value.standard)[:, 0].round(9))
solve(A)
"""
    command = [sys.executable, "-c", program, str(tmp_path / "saved")]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (run.returncode, run.stdout.split()) == (0, ["2.0"] * 4), run.stderr


@saveable
def test_no_solver_ties_a_program_to_its_process():
    def loss(L):
        sol = dq.eigs(L, 2, sigma=0)
        return (sol.value.real.standard * dq.has_derivative(L, sol).astype(float)).sum()

    L = dq.laplacian(dq.random.wheel(jax.random.key(0), 200), sparse=True)
    for function, A in (jax.grad(loss, allow_int=True), L), (dq.eig, ref.gaussian(0, 60, 60)):
        text = jax.jit(function).lower(A).as_text()
        assert foreign.TARGET in text and "cpu_callback" not in text


def test_any_thread_can_limit_blas_and_leaves_it_to_the_caller_again():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    with ThreadPoolExecutor(1) as other:
        assert other.submit(with_numpy, counts).result() == {1}
        with threadpool_limits(2):  # while that thread lives on
            assert (counts(), with_numpy(counts), counts()) == ({2}, {1}, {2})


def test_a_member_that_fails_lapack_leaves_the_others_their_eigenvalues():
    batch = np.stack([np.diag([1, x + 0j]) for x in (2, 3, np.nan, 5, 6)])
    values = np.sort(jax.jit(jax.vmap(eig))(batch)[0])
    assert_array_equal(values[:, 1].real, [2, 3, np.nan, 5, 6])
