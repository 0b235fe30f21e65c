"""A solve beside other code: it leaves nothing behind, and its program can be kept."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import dqjax as dq
from dqjax.runtime.callbacks import called_back
from tests import reference as ref
from tests.stress.run import sparse

pytestmark = pytest.mark.usefixtures("on_cpu")


def python(program, **settings):
    command, environment = [sys.executable, "-c", textwrap.dedent(program)], os.environ | settings
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_members_keep_their_own_keys_tolerances_and_entries():
    members = [sparse(ref.gaussian(seed, 5, 5)) for seed in (0, 1, 0, 2, 2)]
    keys, tol = jax.random.split(jax.random.key(0), 5), np.array([1e-9, 1e-30, 1e-9, 1e-9, 1e-9])
    solve = jax.jit(dq.dominant_eig, static_argnames="method")
    sol = solve(ref.stacked(members), key=keys, tol=tol, method="dense")
    assert sol.converged.tolist() == [True, False, True, True, True]
    expected = [ref.spectrum(A.todense())[0] for A in members]
    assert_allclose(ref.standard_form(sol.value), expected, atol=1e-9)


def test_an_error_on_the_host_reaches_the_caller():
    x = np.zeros((2, 2))
    program = jax.jit(
        lambda x: called_back(np.linalg.inv, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
    )
    assert_allclose(program(2 * np.eye(2)), np.eye(2) / 2)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Singular matrix"):
        program(x).block_until_ready()


def test_a_solve_starts_no_thread_and_only_the_main_one_limits_blas(monkeypatch):
    from scipy.sparse import linalg

    def counts():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    def state():
        return threading.current_thread() is threading.main_thread(), counts()

    seen, splu = [], linalg.splu
    monkeypatch.setattr(linalg, "splu", lambda *a, **k: seen.append(state()) or splu(*a, **k))
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    L = dq.laplacian(dq.random.cycle(jax.random.key(0), 200), sparse=True)
    with threadpool_limits(2):
        for solve in dq.eigs, jax.jit(dq.eigs, static_argnums=1):
            assert solve(L, 1, sigma=2.1).converged.all()
            assert seen.pop() in [(True, {1}), (False, {2})] and counts() == {2}
        monkeypatch.setattr(threading.Thread, "start", start)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(dq.eigs, L, 1, sigma=2.1).result()
        assert seen.pop() == (False, {2})


def test_a_second_process_finds_its_program_in_the_cache_and_can_be_interrupted(tmp_path):
    program = """
        import os, signal, threading, time
        import jax, numpy as np
        import dqjax as dq

        hits = []
        jax.monitoring.register_event_listener(lambda name, **_: hits.append("cache_hits" in name))
        A = dq.DualNumber(np.diag([1.0, -1, 0.5]), 1)  # the tie needs the last stage
        solve = jax.jit(dq.dominant_eig).lower(A).compile()
        print(any(hits), round(float(np.asarray(solve(A).value.standard).real), 4))
        for trial in range(5):
            try:
                threading.Timer(0.01 + trial / 700, os.kill, (os.getpid(), signal.SIGINT)).start()
                end = time.time() + 20
                while time.time() < end:
                    solve(A).block_until_ready()
            except KeyboardInterrupt:
                print("interrupted")

        def work():
            threading.main_thread().join()
            print(int(solve(A).status), int(dq.eig(A).status[0]))

        threading.Thread(target=work).start()
    """
    program = "import signal; signal.signal(2, signal.default_int_handler)" + textwrap.dedent(
        program
    )
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for cached in "False", "True":
        assert python(program, **settings) == [cached, "1.0", *["interrupted"] * 5, "0", "0"]
