"""Hermitian matrices, whose close eigenvalues are no reason to fail."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax.algebra.rings import QUATERNION
from dqjax.runtime import memory
from dqjax.runtime.namespace import on_host
from dqjax.solvers.krylov.projection import asymmetry
from dqjax.solvers.rules.matrix import sparse_adjoint
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.stopping import Rule
from tests import reference as ref
from tests.calls import ORDER, both_ways
from tests.stress import families
from tests.stress.run import case_of, sparse


def graph(seed, n, arcs, noise, dtype=np.float64):
    rng, gain = np.random.default_rng(seed), np.ones(len(arcs[0]))
    return dq.DualQuaternion(
        *families.graph(rng, n, *arcs, gain, noise, True, reach=1).parts.astype(dtype)
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nearly_balanced_complete_graphs_at_every_gap(dtype):
    noises = np.geomspace(1e-15 if dtype is np.float64 else 1e-8, 0.01, 36)
    members = [
        graph(i, ORDER, np.triu_indices(5 if i % 2 else ORDER, 1), noise, dtype)
        for i, noise in enumerate(noises)
    ]
    for solver in dq.dominant_eig, dq.eig, dq.eigh:
        for sol in both_ways(solver, members):
            assert sol.converged.all()
    for sol in both_ways(dq.eigh, members):
        for i, A in enumerate(members):
            V, rounding = ref.parts(ref.member(sol.vector, i)), 100 * np.finfo(dtype).eps
            gram = ref.times([x.conj().T for x in V], V)
            assert_allclose(
                gram, [np.eye(2 * ORDER), 0 * V[0]], atol=rounding * max(1, np.abs(V[1]).max())
            )
            expected = np.linalg.eigvalsh(ref.adjoint(A.standard))[::2]
            assert_allclose(sol.value.standard[i, :, 0], expected, atol=ORDER * rounding)


@pytest.mark.parametrize("gap", np.geomspace(1e-15, 1e-6, 10))
def test_a_dual_part_that_couples_close_eigenvalues(gap):
    G = ref.gaussian(0, 4, 4)
    value, vector = sol = dq.eigh(
        dq.DualQuaternion(ref.embedded([1, 1 + gap, 2, 3]).standard, (G + G.H).dual)
    )
    # Rounding moves λ_d by about eps over the gap, unless the two count as one.
    assert sol.converged.all() or 1e-15 < gap < 1e-6
    assert sol.converged[2:].all() and set(sol.status.tolist()) <= {0, dq.Status.INACCURATE}
    if gap > 1e-14:
        exact, good = np.diag((G + G.H).dual[..., 0]), np.asarray(sol.converged)
        assert_allclose(value.dual[good, 0], exact[good], atol=1e-7)
    if not sol.converged.all():
        return
    V = ref.parts(vector)
    assert np.abs(ref.times([x.conj().T for x in V], V)[1]).max() <= 1e-14 * np.abs(V[1]).max()
    assert_allclose(value.dual[:2, 0].sum(), (G + G.H).dual[[0, 1], [0, 1], 0].sum())


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-6, 0.1])
@pytest.mark.parametrize(
    "options", [{}, {"which": "SR"}, {"which": "LR"}, {"sigma": 0}, {"sigma": 2.3}]
)
def test_a_sparse_grid_with_its_double_eigenvalues(noise, options):
    L = graph(0, 144, families.lattice_arcs(144), noise)
    values = np.linalg.eigvalsh(ref.adjoint(L.standard))[::2]
    merit = (
        np.abs(values - options["sigma"])
        if "sigma" in options
        else values
        if options.get("which") == "SR"
        else -values
    )
    sol = dq.eigs(sparse(L), 4, **options)
    assert sol.converged.all()
    assert_allclose(ref.standard_form(sol.value)[:, 0], values[np.argsort(merit)[:4]], atol=1e-9)
    assert max(ref.residual(L, *ref.pair(sol, i)) for i in range(4)) < 1e-8


def test_sparse_copies_are_told_apart_by_their_dual_parts():
    L = graph(0, 100, families.ring_arcs(100), 0)
    A = dq.DualQuaternion(L.standard, L.dual + ref.embedded(np.cos(np.arange(100))).standard)
    for k in 2, 3:
        expected = ref.standard_form(dq.eigh(A).value)[:k]
        assert_allclose(
            ref.standard_form(dq.eigs(sparse(A), k, which="SR").value), expected, atol=1e-9
        )


def test_the_derivative_of_sparse_pairs_near_a_shift():
    L = sparse(graph(0, 144, families.lattice_arcs(144), 0.1))
    row, column, data = L.triples()

    def total(scale):
        return dq.eigs(
            dq.SparseMatrix(144, row, column, data * scale), 3, sigma=0
        ).value.real.standard.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert_allclose(slope, value, rtol=1e-9)  # the eigenvalues are linear in the scale


@pytest.mark.parametrize(
    ("name", "expected"),
    [("smallGrid3D", (10.15229422, 0.00750472)), ("parking-garage", (29.26507302, -0.00001035))],
)
def test_public_pose_graphs(pose_graphs, name, expected):
    L = dq.laplacian(dq.read_g2o(pose_graphs / f"{name}.g2o"), sparse=True, directed=False)
    assert_allclose(ref.standard_form(dq.dominant_eig(L).value), expected, atol=1e-8)


@pytest.mark.parametrize(("family", "seed"), [("undirected", 3), ("sensors", 7)])
def test_a_zero_eigenvalue_that_was_found_does_not_come_back(family, seed):
    A = dq.DualQuaternion(*case_of(family, 150, seed).parts)
    sol = dq.eigs(sparse(A), 3, which="SR")
    assert sol.converged.all()
    assert sol.iterations < 300  # by Lanczos's method alone
    assert_allclose(
        sol.value.standard[:, 0], np.linalg.eigvalsh(ref.adjoint(A.standard))[:6:2], atol=1e-12
    )


def test_a_run_too_long_to_store_is_made_twice(monkeypatch):
    L = sparse(graph(0, 144, families.lattice_arcs(144), 0.1))
    stored = dq.eigs(L, 2)
    monkeypatch.setattr(memory, "capacity", lambda *_: 300_000)
    assert_allclose(dq.eigs(L, 2).vector.dual, stored.vector.dual, atol=1e-12)


@pytest.mark.parametrize("arcs", [families.lattice_arcs(144), families.ring_arcs(144)])
def test_the_zero_of_a_balanced_graph_takes_few_solves(arcs):
    for seed in range(6):
        A = graph(seed, 144, arcs, 0)
        sol = dq.eigs(sparse(A), 3, which="SR")
        assert sol.converged.all() and sol.iterations < 150
        expected = np.linalg.eigvalsh(ref.adjoint(A.standard))[:6:2]
        assert_allclose(sol.value.standard[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("sigma", [0, 0.3 + 0.5j])
def test_a_complex_shift_and_one_midway_between_eigenvalues(sigma):
    n, ones = 600, dq.DualNumber(np.ones(2 * 599), 0)  # a path, too long for the dense stage
    nodes = np.arange(n - 1)
    A = dq.SparseMatrix(n, np.r_[nodes, nodes + 1], np.r_[nodes + 1, nodes], ones)
    values = 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    expected = values[np.argsort(abs(values - sigma).round(12), stable=True)[:3]]
    sol = dq.eigs(A, 3, sigma=sigma)
    assert sol.converged.all()
    assert_allclose(sol.value.standard, expected, atol=1e-10)


def test_rounding_does_not_hide_that_a_large_matrix_is_hermitian():
    n = 200_000
    nodes, part = np.arange(n), np.random.default_rng(0).normal(size=(n, 4))
    data = np.concatenate([part, part * [1, -1, -1, -1], np.tile([9.0, 0, 0, 0], (n, 1))])
    row, column = np.r_[nodes, np.roll(nodes, 1), nodes], np.r_[np.roll(nodes, 1), nodes, nodes]
    order = np.argsort(row, stable=True)
    entries = row[order], column[order], dq.DualQuaternion.from_parts(data[order], data[order])
    with on_host():
        rule, matrix = Rule.of(
            sparse_adjoint(n, entries), float, None, probe_row(QUATERNION, n, float)
        )
        assert asymmetry(matrix, rule) < 8 * np.finfo(float).eps
