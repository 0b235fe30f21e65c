"""Batches outside jit, which NumPy solves with no compiling, as it solves each member alone."""

import os
import signal
import threading
import time
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, batched
from tests.cases import CASES
from tests.stress.families import FAMILIES
from tests.stress.run import case_of, sparse

pytestmark = pytest.mark.usefixtures("on_cpu")

KINDS = dq.DualQuaternion, dq.DualComplex, dq.DualNumber


def assert_same(A, found, expected, tolerance):
    """Each part of each value, in units of that part of its matrix."""
    assert_array_equal(found.status, expected.status)
    values = jax.tree.map(lambda x: np.asarray(x, float), (found.value, expected.value))
    sizes = np.stack([np.abs(np.asarray(part)).max((1, 2, 3)) for part in A.parts], -1)
    sizes = np.where(sizes > 0, sizes, 1)
    x, y = ((ref.standard_form(value) / sizes)[expected.status == 0] for value in values)
    assert_allclose(x, y, tolerance, tolerance)


def radii(A):
    return np.array([np.abs(np.linalg.eigvals(ref.parts(x)[0])).max() for x in A])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_member_gets_what_it_gets_alone(dtype):
    members = [dq.DualQuaternion(*case_of(family, ORDER, 0).parts) for family in FAMILIES]
    members += [case.matrix(ORDER, 0, tame=True) for case in CASES.values()]
    members += [ref.embedded(np.full(ORDER, x)) for x in (0.0, np.nan)]
    members = [jax.tree.map(lambda x: np.asarray(x, dtype), A) for A in members]
    found, alone = dq.dominant_eig(ref.stacked(members)), ref.stacked(map(dq.dominant_eig, members))
    assert found.value.dtype == dtype and isinstance(found.status, jax.Array)
    assert {0, Status.DEFECTIVE, Status.NOT_FINITE} <= set(alone.status.tolist())
    assert_same(ref.stacked(members), found, alone, 1e-8 if dtype is np.float64 else 1e-4)


def test_a_batch_gets_the_pairs_that_jit_gets():
    members = [ref.gaussian(seed, ORDER, ORDER) for seed in range(12)]
    found, compiled = dq.dominant_eig(ref.stacked(members)), batched(dq.dominant_eig, members)
    assert_same(ref.stacked(members), found, compiled, 1e-9)
    assert_allclose(np.stack(found.vector.parts), np.stack(compiled.vector.parts), atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "n"), [((3, 20), 64), ((2,), 65), ((5,), 1)])
def test_several_chunks_and_axes_against_numpy(kind, shape, n, programs):
    A = ref.gaussian(n, *shape, n, n, kind=kind)
    sol = jax.tree.map(np.asarray, dq.dominant_eig(A))
    assert programs() == 0
    assert sol.vector.shape == (*shape, n) and not sol.status.any()
    members = [ref.member(A, i) for i in np.ndindex(shape)]
    assert_allclose(np.abs(ref.standard_form(sol.value)[..., 0]).ravel(), radii(members), 1e-9)
    for i, member in zip(np.ndindex(shape), members, strict=True):
        assert ref.residual(member, *ref.member((sol.vector, sol.value), i)) < 1e-7


def test_tolerances_and_keys_broadcast_against_the_matrices(programs):
    A, keys = ref.gaussian(0, 3, 5, 5), jax.random.split(jax.random.key(0), 3)
    before, tol = programs(), np.array([[1e-9], [1e-30]])
    sol = dq.dominant_eig(A, tol=tol, key=keys)
    assert programs() == before
    assert sol.status.tolist() == [[0] * 3, [Status.TOL_UNREACHABLE] * 3]
    expected = [ref.spectrum(ref.member(A, i))[0] for i in range(3)]
    assert_allclose(ref.standard_form(sol.value), [expected] * 2, atol=1e-9)
    with pytest.raises(ValueError, match="do not broadcast"):
        dq.dominant_eig(A, tol=np.ones(2))


@pytest.mark.parametrize("n", [7, 70])
@pytest.mark.parametrize("method", ["auto", "squaring", "krylov", "dense"])
def test_a_sparse_batch_by_each_method(n, method, programs):
    members = [ref.gaussian(seed, n, n) for seed in range(3)]
    sol = dq.dominant_eig(ref.stacked(map(sparse, members)), method=method)
    assert programs() == 0 and not np.asarray(sol.status).any()
    assert_allclose(ref.standard_form(sol.value), [ref.spectrum(A)[0] for A in members], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_krylov_method_may_be_asked_for_at_any_order(kind):
    for n in range(1, 20):
        A = ref.gaussian(n, n, n, kind=kind)
        sol = dq.dominant_eig(A, method="krylov")
        assert sol.status == Status.CONVERGED
        assert_allclose(ref.standard_form(sol.value), ref.spectrum(A)[0], atol=1e-8)


@pytest.mark.parametrize("dtype", [int, np.float16, float, complex])
def test_plain_arrays(dtype, programs):
    sol = dq.dominant_eig(np.array([[[2, 1], [1, 2]], [[1, 4], [1, 1]], [[0, 0], [5, 7]]], dtype))
    assert programs() == 0
    assert_allclose(sol.value.standard, [3, 3, 7], atol=1e-5)


def test_the_other_solvers_compile_only_beyond_256_matrices(programs):
    parts = np.random.default_rng(0).normal(size=(2, 257, 2, 2))
    parts += parts.swapaxes(-1, -2)
    A, expected = dq.DualNumber(*parts[:, :256]), np.linalg.eigvalsh(parts[0])
    few = dq.DualQuaternion(*parts[:, :3, ..., None] * np.eye(4)[0])
    found = [dq.eig(A).value, dq.eigs(few, 2).value, dq.eigh(few).value, dq.eigvals(few)]
    for value in *found, dq.eigvalsh(few), dq.eigvalsh(few, which="LM"):
        value = ref.standard_form(value)[..., 0].real
        assert_allclose(np.sort(value), expected[: len(value)], atol=1e-12)
    assert np.asarray(dq.diagnose(few).certain).all()
    assert programs() == 0
    assert_allclose(dq.eigh(dq.DualNumber(*parts)).value.standard, expected, atol=1e-12)
    assert programs() > 0


@pytest.mark.parametrize("solver", [dq.dominant_eig, dq.eig])
def test_an_empty_batch(solver, programs):
    sol = solver(dq.DualQuaternion(np.zeros((2, 0, 3, 3, 4))))
    assert sol.vector.shape[:3] == (2, 0, 3) and sol.iterations.shape == (2, 0)
    assert programs() == 0


def test_the_result_is_committed_if_the_input_is():
    A = ref.gaussian(0, 2, 3, 3)
    assert not dq.dominant_eig(A).status.committed
    assert dq.dominant_eig(jax.device_put(A, jax.devices("cpu")[0])).status.committed


def test_known_arguments_inside_jit_are_constants():
    A, key = ref.gaussian(0, 2, 3, 3), jax.random.key(1)
    value = jax.jit(lambda t: dq.dominant_eig(A, key=key).value * t)(2.0)
    assert_allclose(ref.standard_form(value)[0], 2 * ref.spectrum(ref.member(A, 0))[0], atol=1e-9)


@pytest.mark.parametrize("tied", [False, True], ids=["chunks", "one at a time"])
def test_an_interrupt_ends_the_call_and_its_threads(tied):
    A = ref.hidden(0, np.linspace(-1, 1 if tied else 2, 4))
    solve = partial(dq.dominant_eig, A, tol=np.full(20_000 if tied else 2_000_000, 1e-9))
    before, handler = (
        threading.enumerate(),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    timer, start = threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            solve()
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.enumerate() == before
    assert time.monotonic() - start < 15  # the whole call would take minutes


@pytest.mark.parametrize(("dtype", "tiny"), [(np.float64, 1e-310), (np.float32, 1e-40)])
def test_a_subnormal_part_is_finite(dtype, tiny):
    """NumPy and a GPU keep such numbers, where XLA's code for a CPU takes them as zero."""
    G = ref.gaussian(0, 4, 4)
    for solver, A in (dq.dominant_eig, G), (dq.eig, G), (dq.eigh, G + G.H):
        expected = solver(A).value
        for a, b in (1, tiny), (tiny, tiny), (tiny, 0), (tiny, 1):
            parts = (np.asarray(x) * factor for x, factor in ((A.standard, a), (A.dual, b)))
            sol = solver(dq.DualQuaternion.from_parts(*(x.astype(dtype) for x in parts)))
            if b == 1:  # the dual part of the vector overflows
                assert np.all(np.asarray(sol.status) == dq.Status.INACCURATE)
                continue
            assert sol.converged.all() and np.isfinite(sol.vector.dual).all()
            assert_allclose(np.asarray(sol.value.standard, float) / a, expected.standard, atol=1e-3)
            found = np.asarray(sol.value.dual, float) / (b or 1)
            assert_allclose(found, bool(b) * np.asarray(expected.dual), atol=1e-3)
