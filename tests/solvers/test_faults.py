"""Inputs that invite a wrong answer or a needless refusal, each with its right value."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, batched, both_ways
from tests.cases import CASES
from tests.stress import families
from tests.stress.run import case_of, sparse


def translated(gains, seed, dtype):
    """The Laplacian of a formation of pure translations, which is similar to the plain one."""
    t, parts = (
        3 * np.random.default_rng(seed).normal(size=(len(gains), 3)),
        np.zeros((2, *gains.shape, 4)),
    )
    parts[0, ..., 0] = np.diag(gains.sum(1)) - gains
    parts[1, ..., 1:] = -gains[..., None] * (t - t[:, None]) / 2
    return dq.DualQuaternion.from_parts(*parts.astype(dtype))


def multipartite(*sizes):
    part = np.repeat(np.arange(len(sizes)), sizes)
    return 1.0 * (part[:, None] != part)


def least_singular_value(solution):
    return np.linalg.svd(ref.adjoint(solution.vector.standard), compute_uv=False).min()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_accelerator_solves_the_papers_cases(dtype):
    members = [
        x.matrix(ORDER, seed, True).astype(dtype) for x in CASES.values() for seed in (None, 0)
    ]
    sol = batched(dq.dominant_eig, members, "gpu")
    expected = [case.dominant for case in CASES.values() for _ in range(2)]
    assert sol.status.tolist() == [Status.DEFECTIVE if x is None else 0 for x in expected]
    values, atol = (
        ref.standard_form(sol.value)[sol.status == 0],
        1e-8 if dtype is np.float64 else 1e-3,
    )
    assert_allclose(values, list(filter(None, expected)), atol=atol)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-2)])
def test_multiplicities_beyond_the_krylov_space(dtype, atol):
    """Above order 512 an operator has no dense fallback, so the Krylov method must solve these."""
    n = 516

    @jax.jit
    def solve(A, summed_in_float64):
        def wide(v):
            return (A.astype(np.float64) @ v.astype(np.float64)).astype(dtype)

        def matvec(v):
            return jax.lax.cond(summed_in_float64, wide, A.__matmul__, v)

        return dq.eigs(dq.Operator(matvec, n, dtype=dtype), 3)

    graphs = [multipartite(a, n - a) for a in (1, 7, 40)] + [multipartite(20, 30, n - 50)]
    graphs += [1 - np.eye(n), np.kron(np.eye(n // 4), 1 - np.eye(4))]
    for seed, gains in enumerate(graphs):
        A = translated(gains, seed, dtype)
        expected = np.linalg.eigvalsh(np.diag(gains.sum(1)) - gains)[:-4:-1, None] * [1, 0]
        sol = solve(A, True)
        assert sol.converged.all() and least_singular_value(sol) > 0.99, (seed, sol)
        assert_allclose(ref.standard_form(sol.value), expected, atol=atol)
        if dtype is np.float32:
            # Summed in float32, 516 equal terms are off by about 1.3e-5 of the largest eigenvalue,
            # whose vector lies on the small side of the graph. That alone exceeds the tolerance,
            # so no solver could certify that pair by this product.
            sol = solve(A, False)
            good, spoiled = np.asarray(sol.converged), (expected[:, 0] > n - 0.5) & (seed < 4)
            assert (good | spoiled).all() and least_singular_value(sol) > 0.99, (seed, sol)
            assert_allclose(ref.standard_form(sol.value)[good], expected[good], atol=atol)
        if seed in (0, 5):
            sol = dq.eigs(sparse(A), 3)
            assert sol.converged.all() and least_singular_value(sol) > 0.99
            assert_allclose(ref.standard_form(sol.value), expected, atol=atol)


def test_the_copies_in_a_hermitian_matrix_are_orthonormal():
    graphs = [1 - np.eye(ORDER), multipartite(1, ORDER - 1), multipartite(4, 4, ORDER - 8)]
    for dtype in np.float64, np.float32:
        for sol in both_ways(dq.eig, [translated(x, 0, dtype) for x in graphs]):
            assert sol.converged.all()
            assert min(least_singular_value(ref.member(sol, i)) for i in range(3)) > 0.999


def test_lanczos_finds_the_second_of_two_equal_eigenvalues_in_float32():
    """Two rings of 30 nodes, joined by an arc of gain 6e-8."""
    A = dq.DualQuaternion.from_parts(*case_of("barbell", 60, 0).parts.astype("f4"))
    sol = dq.eigs(sparse(A), 2, which="LR")
    assert sol.converged.all()
    assert_allclose(sol.value.standard[:, 0], 4, rtol=1e-6)


def test_the_zero_of_a_platoon_with_unequal_gains_converges_in_float32(float32):
    members = [
        dq.DualQuaternion.from_parts(*family(np.random.default_rng(seed), 48).parts.astype("f4"))
        for family in (families.platoon, families.ladder)
        for seed in range(6)
    ]
    sol = batched(dq.eig, members, size=1)
    assert not sol.status[:, -1].any()
    assert np.abs(ref.standard_form(sol.value)[:, -1, 0]).max() < 1e-2


def test_a_complete_bipartite_graph_with_unequal_gains_in_float32(float32):
    n, solve = 300, jax.jit(dq.dominant_eig)
    for a in 5, 21, 33:
        gains = multipartite(a, n - a) * np.where(np.arange(n) < a, 1, 0.5)[:, None]
        sol = solve(translated(gains, a, np.float32))
        assert sol.converged
        assert_allclose(ref.standard_form(sol.value), [n - a / 2, 0], atol=1e-2)


def test_plus_one_comes_before_minus_one_in_a_walk_on_a_path():
    def walk(n, order):
        steps = np.eye(n, k=1) + np.eye(n, k=-1)
        return ref.embedded(np.pad(steps / steps.sum(1, keepdims=True), (0, order - n)))

    for n in range(3, 41):
        assert_allclose(dq.eig(walk(n, n)).value.standard[:2, 0], [1, -1])
    for dtype in np.float64, np.float32:
        members = [walk(n, ORDER).astype(dtype) for n in range(3, ORDER + 1)]
        for platform in None, "gpu":
            values = batched(dq.eig, members, platform).value.standard[:, :2, 0]
            assert_allclose(values, [[1, -1]] * len(members), atol=1e-4)


def test_ill_conditioned_values_that_converge_are_in_order():
    n, rng = 132, np.random.default_rng([132, 32, 0])
    rng.random(), rng.choice(14), rng.integers(1, 4)
    entries = rng.normal(size=(2, 2 * n, 4)) * (0.7 ** abs(np.arange(2 * n) - n))[:, None]
    parts = entries[:, families.offsets(n) + n].astype("f4")
    A = dq.DualQuaternion.from_parts(*parts)
    expected = np.sort(np.abs(np.linalg.eigvals(ref.adjoint(parts[0]))))[:6:2]
    # With conditions of 1e3 to 5e3 in float32, a method may refuse them, but not misplace them.
    # The dual parts are 25 times as sensitive, beyond their bound, so some solves go without A_d.
    plain = dq.DualQuaternion(parts[0])
    sol = ref.stacked([dq.eigs(x, 3, sigma=0.0) for x in (A, plain, sparse(plain))])
    sizes, good = np.abs(ref.standard_form(sol.value)[..., 0]), sol.status == 0
    assert good.any()
    assert_allclose(sizes[good], np.stack([expected] * 3)[good], rtol=1e-3)


@pytest.mark.parametrize("gain", [1, 1e-8, 1e-15, 1e-30])
def test_a_copy_that_reaches_another_is_defective_however_weakly(gain):
    standard = np.diag([2.0, 1, 2, 3])
    standard[3, 1] = 1
    assert dq.eig(ref.embedded(standard)).converged.all()
    standard[0, 1], standard[1, 2] = 1, gain
    assert dq.eig(ref.embedded(standard)).status.tolist() == [0, *[Status.DEFECTIVE] * 2, 0]


def test_a_tiny_block_keeps_its_eigenvalues_apart():
    standard = np.kron(np.diag([1, 1e-17]), [[3, 1], [2, 2]])
    values = ref.standard_form(dq.eig(ref.embedded(standard)).value)[:, 0]
    assert_allclose(values, [4, 1, 4e-17, 1e-17], rtol=1e-12)


def test_the_gradient_where_only_the_dual_part_is_not_real():
    def laplacian(angle):
        half = jax.numpy.array([angle / 2, 0])
        q = jax.numpy.stack([jax.numpy.cos(half), jax.numpy.sin(half), 0 * half, 0 * half], 1)
        weight = dq.rigid.from_rotation_translation(q, np.array([[2.0, 0, 0], [-1.0, 0, 0]]))
        return dq.laplacian(dq.Graph(2, [0, 1], [1, 0], weight))

    assert_allclose(jax.grad(lambda x: abs(dq.eigvals(laplacian(x))[0]).dual)(0.0), -0.03125)


def test_an_operator_sees_what_its_function_closes_over_now(caplog):
    class Model:
        def matvec(self, v):
            return self.diagonal * v * self.gain

    def top():
        return dq.power_method(dq.Operator(model.matvec, 3, kind=dq.DualNumber)).value.standard

    model = Model()
    for largest, model.gain in (3.0, 1.0), (30.0, 1.0), (30.0, 2.0):
        model.diagonal = dq.DualNumber([1.0, largest, 2.0])
        assert_allclose(top(), largest * model.gain)
    model.diagonal = dq.DualNumber([1.0, 5.0, 2.0])
    with jax.log_compiles():
        assert_allclose(top(), 10)
    assert "Compiling" not in caplog.text  # new arrays alone need no new program


def test_an_operator_sees_the_constants_of_an_inner_program():
    def matvec(v):
        return jax.jit(partial(lambda x, v: v * x, np.array(entries)))(v)

    for entries in [1.0, 3.0, 2.0], [1.0, 4.0, 2.0]:
        A = dq.Operator(matvec, 3, kind=dq.DualNumber)
        assert_allclose((A @ dq.ones(3, kind=dq.DualNumber)).standard, entries)


def test_the_krylov_method_alone_keeps_a_large_matrix_sparse():
    n = 200_000  # its dense form would take 640 GB a part
    nodes = np.arange(n)
    entries = dq.DualComplex(np.where(nodes == 7, 3, nodes / n) + 0j, 1)
    sol = dq.dominant_eig(dq.SparseMatrix(n, nodes, nodes, entries), method="krylov")
    assert sol.converged
    assert_allclose(ref.standard_form(sol.value), [3, 1], atol=1e-8)
