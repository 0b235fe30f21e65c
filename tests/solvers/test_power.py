import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, Status
from tests import reference as ref
from tests.calls import work_space

N = 6
REAL = [2, 1 + 0.5j, 1j, -1, 0.5, 0]
NON_REAL = [2 + 1j, *REAL[1:]]
METHODS = dq.power_method, dq.adjoint_power_method


@pytest.mark.parametrize("adjoint", [False, True])
def test_the_iterates_are_the_papers(adjoint):
    for seed in range(8):
        A, v0 = ref.hidden(seed, REAL, 1), ref.gaussian(seed + 50, N)
        expected = ref.power_method(A, v0, 1e-10, adjoint)
        sol = METHODS[adjoint](A, v0, tol=1e-10, history=True)
        history, steps = np.asarray(sol.history), int(sol.iterations)
        assert sol.converged
        assert steps - len(expected) in (0, 1)  # fixing the gauge may take one more
        assert_allclose(history[: len(expected) - 1], expected[:-1], rtol=1e-6, atol=1e-12)
        assert history[steps - 1] == sol.residual
        assert np.isnan(history[steps:]).all()
        assert ref.residual(A, sol.vector, sol.value) <= 1e-10
        assert_allclose(ref.standard_form(sol.value), [2, 1], atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "top"), [(DualComplex, 2 - 1j), (DualNumber, -2)])
def test_dual_complex_and_dual_real_input(method, kind, top):
    A = ref.hidden(0, [top, 1, 0.5], [3, 0, 1], kind)
    sol = method(A)
    assert type(sol.value) is type(sol.vector) is kind
    assert sol.converged
    assert_allclose(ref.standard_form(sol.value), [top, 3], atol=1e-8)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("start", [False, True])
def test_answers_do_not_depend_on_units(x64, start):
    with jax.enable_x64(x64):
        A, v0 = ref.hidden(1, NON_REAL, 1 - 2j), ref.gaussian(2, N) if start else None
        for s, d in (1, 1), (1e12, 1e12), (1e-12, 1e-12), (1, 1e6), (1, 1e-6), (1e12, 1e18), (1, 0):
            sol = dq.power_method(DualQuaternion(A.standard * s, A.dual * d), v0)
            assert sol.converged
            assert sol.value.dtype == A.dtype
            value = ref.standard_form(jax.tree.map(lambda x: np.asarray(x, float), sol.value))
            assert_allclose(value, [(2 + 1j) * s, (1 - 2j) * d], rtol=1e-9 if x64 else 3e-4)


def test_the_pair_is_a_function_of_the_matrix_alone():
    ties = dq.laplacian(dq.random.cycle(jax.random.key(0), N))
    for A in ref.hidden(0, NON_REAL, 1j), ties:
        first, second = (
            dq.power_method(A, key=key) for key in (jax.random.key(1), jax.random.PRNGKey(2))
        )
        assert_allclose(ref.parts(first.vector), ref.parts(second.vector), atol=1e-8)
        assert_allclose(ref.parts(first.value), ref.parts(second.value), atol=1e-8)
        sizes = np.linalg.norm(first.vector.standard, axis=-1)
        entry = ref.member(first.vector, np.argmax(sizes >= sizes.max() / 2))
        assert entry.standard[0] > 0
        assert_allclose([entry.standard[1:], entry.dual[1:]], 0, atol=1e-14)
        assert_allclose(np.linalg.norm(sizes), 1)


def test_a_real_eigenvalue_keeps_its_non_real_dual_part():
    for seed in range(5):
        sol = dq.power_method(ref.hidden(seed, REAL, 1 + 2j))
        assert_allclose(ref.standard_form(dq.standardize(sol.value)), [2, 1 + 2j], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_failures_name_their_cause(method):
    good, v0, noise = ref.hidden(0, REAL, 1), ref.gaussian(1, N), ref.gaussian(2, N, N)
    nilpotent = ref.embedded(np.eye(N, k=1)).standard
    for A, start, status in [
        (good.at[1, 2].set(np.nan), v0, Status.NOT_FINITE),
        (good.at[1, 2].set(DualNumber(0, np.inf)), v0, Status.NOT_FINITE),
        (good, v0.at[0].set(np.nan), Status.NOT_FINITE),
        (good, DualQuaternion(0 * v0.standard, v0.dual), Status.ZERO_START),
        (DualQuaternion(0 * nilpotent, noise.dual), v0, Status.BREAKDOWN),
        (DualQuaternion(nilpotent, noise.dual), v0, Status.BREAKDOWN),
        (ref.hidden(0, [2, -2, 1, 1, 1, 1]), v0, Status.MAX_ITER),
    ]:
        sol = method(A, start, tol=1e-10, history=True)
        assert sol.status == status
        assert not sol.converged
        assert status.name in str(sol)
        assert status.message in str(sol)
    assert sol.iterations == 1000
    assert_allclose(sol.residual, ref.residual(A, sol.vector, sol.value))


def test_a_pair_that_only_just_passes_is_not_left_stuck():
    for seed in range(1000):  # about one in 200 passes in the loop and then fails in the gauge
        sol = dq.power_method(ref.hidden(seed, REAL, 1))
        assert sol.converged
        assert sol.iterations < 70


def test_the_zero_matrix_has_a_true_pair():
    sol = dq.power_method(dq.zeros((N, N)))
    assert sol.converged
    assert sol.value == 0


def test_an_unreachable_tolerance_names_float64(float32):
    sol = dq.power_method(ref.hidden(1, NON_REAL, 1), tol=1e-10)
    assert sol.status == Status.TOL_UNREACHABLE
    assert "jax_enable_x64" in str(sol)


def test_order_one_and_integers():
    sol = dq.power_method(DualQuaternion([[[1, 2, 3, 4]]], [[[5, 6, 7, 8]]]))
    assert sol.iterations == 1
    assert_allclose([sol.value.standard, sol.value.dual], [[1, 2, 3, 4], [5, 6, 7, 8]])
    sol = dq.power_method(DualNumber([[2, 1], [1, 2]], [[1, 0], [0, 1]]), np.array([1, 0]))
    assert_allclose([sol.value.standard, sol.value.dual], [3, 1])


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": dq.ones((2, 3))}, ValueError, r"square.*\(2, 3\)"),
        ({"A": dq.ones(3)}, ValueError, "square"),
        ({"A": dq.ones((0, 0))}, ValueError, "at least one row"),
        ({"A": "matrix"}, TypeError, "SparseMatrix or Operator"),
        ({"v0": dq.ones(3)}, ValueError, r"v0.*2.*\(3,\)"),
        ({"A": dq.ones((3, 2, 2)), "v0": dq.ones((4, 2))}, ValueError, "batch shapes"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"key": 3}, TypeError, "key"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        dq.power_method(**{"A": dq.ones((2, 2)), **arguments})


def test_one_compilation_serves_every_matrix_and_tolerance(caplog):
    first, second = ref.hidden(0, REAL, 1), ref.hidden(1, REAL, 1)
    dq.power_method(first, tol=1e-8)
    with jax.log_compiles():
        dq.power_method(second, tol=1e-6)
        assert "Compiling" not in caplog.text
        dq.power_method(second, tol=1e-6, max_iter=999)
        assert "Compiling" in caplog.text


def test_the_matrix_is_not_copied():
    part = jax.ShapeDtypeStruct((1000, 1000, 4), jnp.float64)
    A = jax.tree.map(lambda _: part, dq.ones(()))
    assert work_space(jax.jit(dq.power_method).lower(A)) < 0.1 * part.size * 8
