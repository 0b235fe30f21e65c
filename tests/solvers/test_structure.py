"""Reducible, graded and non-normal matrices, on which a small residual proves nothing."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref
from tests.calls import ORDER, both_ways
from tests.stress import families
from tests.stress.run import sparse


def laplacian(n, source, target, gain=None, seed=0, dtype=np.float64, **options):
    """Of a balanced graph in a random node order."""
    gain = np.ones(len(source)) if gain is None else np.asarray(gain, float)
    options = {"noise": 0, "reach": 1} | options
    case = families.graph(np.random.default_rng(seed), n, source, target, gain, **options)
    return dq.DualQuaternion(*case.parts.astype(dtype))


def chain(n, gain=None, order=None, **options):
    return laplacian(order or n, np.arange(1, n), np.arange(n - 1), gain, **options)


def standard(solution):
    return ref.standard_form(solution.value)[..., 0]


@pytest.mark.parametrize("storage", [lambda A: A, sparse], ids=["dense", "sparse"])
@pytest.mark.parametrize("n", [ORDER, 64, 300])
def test_a_chain_with_equal_gains_is_defective_but_exact(n, storage):
    L = chain(n)
    for allowed, status in (False, Status.DEFECTIVE), (True, Status.CONVERGED):
        sol = dq.dominant_eig(storage(L), allow_defective=allowed)
        assert (sol.status, standard(sol)) == (status, 1)
        assert ref.residual(L, sol.vector, sol.value) < 1e-12
    assert "standard value is exact" in dq.dominant_eig(L).message
    sol = dq.eigs(storage(L), 4, sigma=0)
    assert standard(sol).tolist() == [0, 1, 1, 1]
    assert sol.status.tolist() == [Status.CONVERGED] + [Status.DEFECTIVE] * 3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_followers_in_a_batch(dtype):
    rng = np.random.default_rng(0)
    gains = [rng.uniform(0.5, 2, ORDER - 1).astype(dtype) for _ in range(40)]
    members = [chain(ORDER, gain, seed=i, dtype=dtype) for i, gain in enumerate(gains)]
    members += [chain(ORDER, dtype=dtype), chain(5, [1, 1.02, 1.04, 1.06], ORDER, dtype=dtype)]
    for sol in both_ways(dq.dominant_eig, members):
        assert sol.status.tolist() == [0] * 40 + [Status.DEFECTIVE, 0]
        expected = [*np.max(gains, 1), 1, 1.06]
        assert_allclose(standard(sol), expected, rtol=2e-5 if dtype is np.float32 else 1e-10)
        assert np.abs(sol.vector.standard[-1]).max(-1).round(3).tolist().count(0) == ORDER - 1
    for sol in both_ways(dq.eig, members[:8]):
        assert sol.converged.all()
        assert_array_equal(standard(sol), np.pad(-np.sort(-np.array(gains[:8])), ((0, 0), (0, 1))))


@pytest.mark.parametrize(("n", "dtype"), [(120, np.float32), (3000, np.float64)])
def test_a_vector_that_spans_more_than_the_range_of_a_float(n, dtype):
    nodes, gain = np.arange(n), np.linspace(2, 1, n - 1)
    graph = dq.Graph(n, nodes[1:], nodes[:-1], dq.ones(n - 1, dtype), gain=gain)
    # Each follower's entry is the one before it, times g / (g - 2).
    logs = np.append([-np.inf, 0], np.cumsum(np.log(gain[1:] / (2 - gain[1:]))))
    assert logs.max() > np.log(np.finfo(dtype).max)
    sol = dq.dominant_eig(
        dq.laplacian(graph, sparse=n > 1000), method="dense" if n < 1000 else "auto"
    )
    assert (sol.status, standard(sol)) == (Status.CONVERGED, 2)
    size = np.abs(np.asarray(sol.vector.standard)[:, 0])
    assert_allclose(size / size.max(), np.exp(logs - logs.max()), atol=1e-4)


def test_groups_that_follow_groups_have_the_eigenvalues_of_each():
    nodes = np.arange(ORDER)
    source, target = np.append(nodes, [4, 8]), np.append(nodes // 4 * 4 + (nodes + 1) % 4, [0, 4])
    gain = np.append(np.repeat([1e-9, 1, 1e3], 4), [1e-3, 1])
    plain = np.zeros((ORDER, ORDER))
    np.add.at(plain, (source, target), -gain)
    plain -= np.diag(plain.sum(1))
    expected = np.concatenate([np.linalg.eigvals(plain[i : i + 4, i : i + 4]) for i in (0, 4, 8)])
    for sol in both_ways(dq.eig, [laplacian(ORDER, source, target, gain)]):
        assert sol.converged.all()
        assert_allclose(np.abs(standard(sol))[0], np.sort(np.abs(expected))[::-1], 1e-8, 1e-23)


def test_tied_blocks_that_do_not_reach_each_other_are_not_defective():
    star = laplacian(ORDER, np.arange(1, ORDER), np.zeros(ORDER - 1))
    for sol in both_ways(dq.eig, [star]):
        assert sol.converged.all()
        assert np.linalg.cond(ref.adjoint(sol.vector.standard[0])) < 100
    counts = [dq.diagnose(L) for L in (star, chain(ORDER))]
    assert [(x.case, x.algebraic_multiplicity, x.geometric_multiplicity) for x in counts] == [
        (None, ORDER - 1, ORDER - 1),
        ("ii", ORDER - 1, 1),
    ]


def test_a_defective_matrix_without_a_pair_is_never_allowed():
    A = dq.DualNumber([[1, 1], [0, 1]], [[0, 0], [1, 0]])
    assert dq.dominant_eig(A, allow_defective=True).status == Status.DEFECTIVE


def test_gains_that_span_twelve_decades():
    ring = families.ring_arcs(4)
    gains = [1.6198e-3, 40.296, 6916.6, 485.94], [1e-6, 1e6, 1e-3, 1e5]
    members = [laplacian(ORDER, *ring, gain, dtype=np.float32, adjacency=True) for gain in gains]
    for sol in both_ways(dq.dominant_eig, members):
        assert sol.converged.all()
        assert_allclose(standard(sol), np.prod(gains, 1) ** 0.25, rtol=1e-5)
    gains = 10 ** np.random.default_rng(0).uniform(-6, 6, (8, ORDER))
    for sol in both_ways(
        dq.eig, [laplacian(ORDER, *families.ring_arcs(ORDER), gain) for gain in gains]
    ):
        assert sol.converged.all()
        assert np.all(np.abs(standard(sol)[:, -1]) < 1e-14 * gains.max(1))


def test_the_rate_of_a_graded_ring_and_of_a_chain_with_a_weak_arc():
    gain = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 8))
    rate = np.sort(gain)[:2].sum()
    for _ in range(20):  # Newton's method on the characteristic equation
        rate -= (1 - 1 / np.prod(1 - rate / gain)) / np.sum(1 / (rate - gain))
    ring = dq.Graph(8, *families.ring_arcs(8), dq.ones(8), gain=gain)
    assert_allclose(dq.formation_rate(ring).rate, rate, rtol=1e-10)
    # Node 1 follows the leader, and very weakly the end of the chain.
    source, target = [*range(1, 41), 1], [*range(40), 40]
    weak = dq.Graph(41, source, target, dq.ones(41), gain=[1] * 40 + [1e-20])
    assert_allclose(dq.formation_rate(weak).rate, 1 - 1e-20 ** (1 / 40), rtol=1e-8)


def test_near_a_double_root_no_eigenvalue_is_lost():
    weight = dq.ones(7).at[6].set(dq.DualQuaternion([1, 1e-9 / 3, 2e-9 / 3, 2e-9 / 3]))
    L = dq.laplacian(dq.Graph(ORDER, [0, 1, 1, 2, 2, 3, 3], [2, 2, 3, 0, 1, 1, 2], weight))
    expected = [3.00001291 + 1.291e-5j, 2.99998709 + 1.291e-5j]
    for solver, k in (dq.eig, 2), (dq.dominant_eig, 1):
        for sol in both_ways(solver, [L]):
            assert sol.converged.all()
            assert_allclose(standard(sol).ravel()[:k], expected[:k], atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "squaring", "krylov", "dense"])
def test_no_stage_passes_a_point_that_is_no_eigenvalue(method):
    n = 64
    hidden = ref.hidden(0, np.eye(n) - np.eye(n, k=-1), tame=True)
    refusals = [Status.DEFECTIVE, Status.INACCURATE, Status.MAX_ITER]
    # Rounding spreads the eigenvalue into a ring of 64, which may fill the Krylov space.
    refusals += [Status.UNRESOLVED] * (method == "krylov")
    for A in chain(n), hidden:
        assert dq.dominant_eig(A, method=method).status in refusals
    weak = np.eye(n) + np.eye(n, k=-1) + 1e-20 * np.eye(n, k=n - 1)
    sol = dq.dominant_eig(ref.embedded(weak), method=method)
    assert sol.converged == (method in ("auto", "dense"))
    assert not sol.converged or abs(standard(sol) - 1 - 1e-20 ** (1 / n)) < 1e-9


def test_a_large_sparse_graph_under_jit_and_vmap_agrees_with_the_direct_call():
    n = 200
    solver = partial(dq.eigs, k=3, sigma=0)
    gains = np.ones(n - 1), np.linspace(1, 2, n - 1)
    members = [sparse(chain(n, gain, seed=i)) for i, gain in enumerate(gains)]
    batch = jax.jit(jax.vmap(solver))(ref.stacked(members))
    assert_allclose(standard(batch), [[0, 1, 1], [0, *gains[1][:2]]], rtol=1e-15)
    assert_array_equal(batch.status, [solver(A).status for A in members])


@pytest.mark.parametrize(
    ("name", "value", "status"), [("sphere2500", 2, Status.DEFECTIVE), ("parking-garage", 22, 0)]
)
def test_public_pose_graphs_have_no_cycles(pose_graphs, name, value, status):
    sol = dq.dominant_eig(dq.laplacian(dq.read_g2o(pose_graphs / f"{name}.g2o"), sparse=True))
    assert (sol.status, standard(sol)) == (status, value)
    assert sol.residual < 1e-10


@pytest.mark.parametrize("storage", [lambda A: A, ref.as_sparse])
def test_allow_defective_takes_no_graded_ring_for_a_jordan_block(storage):
    """Unbalanced, the ring looks nilpotent, and the spare node has an eigenvector for 0."""
    gains = 10.0 ** np.array([5, -5, 4, -6, 3, -5, -6, 2, -4, 1, 0])
    A = ref.embedded(np.pad(np.roll(np.diag(gains), 1, 1), (0, 1)))
    sol = dq.dominant_eig(storage(A), allow_defective=True)
    assert sol.converged
    assert_allclose(ref.standard_form(sol.value), [0.1, 0], atol=1e-10)
