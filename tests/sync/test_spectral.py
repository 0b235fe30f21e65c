"""The spectral method, against NumPy's eigenvectors and finite differences."""

import runpy
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref
from tests.sync.surveys import cost_of, matrices, survey

N, M = 8, 14  # of every graph here, so that one compilation serves


def small(seed, noise, n=N, m=M):
    """A survey with random signs and gains, and its true poses as node 0 sees them."""
    (graph, truth), rng = survey(seed, noise, noise, n=n, m=m), np.random.default_rng(seed)
    weight = graph.weight * rng.choice([-1.0, 1.0], m)
    graph = replace(graph, weight=weight, gain=rng.uniform(0.5, 2, m), information=None)
    return graph.pad(N, M), np.linalg.inv(truth[0]) @ truth


def by_eigh(graph):
    """The poses from first-order perturbation of the complex adjoint's lowest eigenvector."""
    graph = replace(
        graph, gain=np.where(graph.source != graph.target, graph.gain, 0)
    )  # loops tell nothing
    standard, dual = ref.parts(dq.laplacian(dq.align_signs(graph), directed=False))
    values, vectors = np.linalg.eigh(standard)
    low, rest = vectors[:, 0], vectors[:, 2:]
    change = rest @ (rest.conj().T @ dual @ low / (values[0] - values[2:]))
    a, b = np.moveaxis(np.stack([low, change]).reshape(2, 2, N), 1, 0)
    T = matrices(dq.DualQuaternion(*np.stack([a.real, -a.imag, b.real, -b.imag], -1)))
    return np.linalg.inv(T[0]) @ T


@pytest.mark.parametrize(("n", "m"), [(N, M), (N, N - 1), (5, 9), (2, 1)])
def test_balanced_graphs_are_exact_with_any_signs_and_padding(n, m):
    graph, truth = small(0, 0, n, m)
    with jax.debug_nans():
        found = matrices(dq.spectral_poses(graph))
    assert_allclose(found[:n], truth, atol=1e-12)
    assert_allclose(found[n:] - np.eye(4), 0, atol=1e-15)


@pytest.mark.parametrize("noise", [0.02, 0.4])
def test_noisy_graphs_give_the_rounded_eigenvector(noise):
    for seed in range(5):
        graph = small(seed, noise)[0]
        poses = dq.spectral_poses(graph)
        assert_allclose(matrices(poses), by_eigh(graph), atol=1e-10)
        assert_allclose(np.linalg.norm(poses.standard, axis=-1), 1)
        assert_allclose(np.sum(poses.standard * poses.dual, -1), 0, atol=1e-14)


def test_each_component_is_placed_on_its_own():
    (first, _), (second, _) = small(0, 0.1, 4, 7), small(1, 0.3, 4, 7)
    both = replace(
        first,
        source=np.r_[first.source[:7], second.source[:7] + 4],
        target=np.r_[first.target[:7], second.target[:7] + 4],
        weight=dq.concatenate([first.weight[:7], second.weight[:7]]),
        gain=np.r_[first.gain[:7], 1e6 * second.gain[:7]],
    )
    expected = np.concatenate([matrices(dq.spectral_poses(graph))[:4] for graph in (first, second)])
    assert_allclose(matrices(dq.spectral_poses(both)), expected, atol=1e-12)


def test_a_large_float32_batch_with_uneven_information_and_bad_members(float32):
    graph, truth = survey(0, 0, 0, n=N, m=M)
    rng, count = np.random.default_rng(0), 6000  # enough to be cut into blocks
    gain = 10 ** rng.uniform(-2, 2, (count, M))
    gain[1, 3], gain[2, 3] = -1, np.nan
    batch = replace(graph, gain=gain)
    poses = jax.vmap(lambda gain: dq.spectral_poses(replace(graph, gain=gain)))(batch.gain)
    assert poses.dtype == np.float32 and np.isnan(poses.standard[1:3]).all()
    found, truth = matrices(poses[3:]), np.linalg.inv(truth[0]) @ truth
    assert_allclose(found, np.broadcast_to(truth, found.shape), atol=2e-5)


def test_information_weighs_the_arcs_and_the_cost_is_near_the_least():
    graph = survey(3, 0.01, 0.1, n=N, m=M)[0]
    factors = np.where(np.arange(M) % 2, 1.0, 30.0)
    graph = replace(graph, information=graph.information * factors[:, None, None])
    cost = cost_of(graph, matrices(dq.spectral_poses(graph)))
    assert 1 <= cost / dq.synchronize(graph).cost < 1.1


@pytest.mark.parametrize(("noise", "n", "m"), [(0, N, M), (0, 5, 9), (0.2, N, M), (0.2, 5, 9)])
def test_gradients_match_differences(noise, n, m):
    graph, rng = small(1, noise, n, m)[0], np.random.default_rng(0)
    change = rng.normal(size=(2, M, 4)), rng.normal(size=M) * (np.arange(M) < m)

    def score_at(step):
        parts = np.stack([graph.weight.standard, graph.weight.dual]) + step * change[0]
        moved = replace(graph, weight=dq.DualQuaternion(*parts), gain=graph.gain + step * change[1])
        return score(moved.weight, moved.gain, moved)

    slopes = gradient(graph.weight, graph.gain, graph)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))
    by_weight = np.vdot([slopes[0].standard, slopes[0].dual], change[0])
    expected = (score_at(1e-5) - score_at(-1e-5)) / 2e-5
    assert_allclose(by_weight + np.vdot(slopes[1], change[1]), expected, rtol=1e-6)


def test_the_derivative_is_right_at_the_identity_and_nan_where_the_poses_jump():
    def ring(weight, gain):
        return dq.Graph(4, [0, 1, 2, 3], [1, 2, 3, 0], weight, gain=gain).pad(N, M)

    graph, change = ring(dq.ones(4), np.ones(4)), ref.gaussian(0, M)
    ahead, behind = (score(graph.weight + h * change, graph.gain, graph) for h in (1e-6, -1e-6))
    slope = gradient(graph.weight, graph.gain, graph)[0]
    assert_allclose(np.vdot(slope.parts, change.parts), (ahead - behind) / 2e-6, rtol=1e-7)
    apart = ring(dq.ones(4), [1, 0, 1, 0])
    assert np.flatnonzero(np.isnan(gradient(apart.weight, apart.gain, apart)[1])).tolist() == [1, 3]
    twisted = ring(dq.ones(4).at[0].set(dq.DualQuaternion([0, 1.0, 0, 0])), np.ones(4))
    assert np.isnan(gradient(twisted.weight, twisted.gain, twisted)[0].standard).any()


def score(weight, gain, graph):
    poses = dq.spectral_poses(replace(graph, weight=weight, gain=gain))
    return jnp.sum(jnp.sin(1.0 + poses.standard + 2 * poses.dual))


gradient = jax.jit(jax.grad(score, (0, 1)))


def test_it_needs_no_host_and_lowers_for_cuda():
    exported = jax.export.export(jax.jit(dq.spectral_poses), platforms=["cuda"])(small(0, 0)[0])
    assert "custom_call" not in exported.mlir_module()


def test_the_example_learns_to_distrust_the_noisy_arcs():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/07_learn_gains.py"))
    gains, noisy = np.asarray(script["gains"]), script["noisy"]
    assert gains[noisy].max() < 0.2 * gains[~noisy].min()
    assert script["after"] < 0.2 * script["before"]
