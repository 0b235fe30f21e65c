"""The certificate, against minima that are known and against the dense certificate matrix."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import dqjax as dq
from dqjax.sync import synchronization
from dqjax.sync.descent import descend
from tests.sync.surveys import as_poses, matrices, survey, terms


def dense_bound(graph, T):
    """cost + 3 n λ_min(S), from the dense matrices of the paper."""
    n, (source, target, arcs, weights) = graph.num_nodes, terms(graph)
    M = np.zeros((n, 4, n, 4))
    for i, j, Z, w in zip(source, target, arcs, weights, strict=True):
        B = np.zeros((n, 4, 4))
        B[j] += np.eye(4)
        B[i] -= Z
        M += np.einsum("iac,jbc->iajb", B * w, B)
    rotations, mixed = M[:, :3, :, :3].reshape(3 * n, -1), M[:, :3, :, 3].reshape(3 * n, n)
    Q = rotations - mixed[:, 1:] @ np.linalg.solve(M[1:, 3, 1:, 3], mixed[:, 1:].T)
    Y = T[:, :3, :3].mT
    multipliers = (Q @ Y.reshape(-1, 3)).reshape(n, 3, 3) @ Y.mT
    S = Q - block_diag(*(multipliers + multipliers.mT) / 2)
    return np.linalg.trace(multipliers).sum() + 3 * n * np.linalg.eigvalsh(S)[0]


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("noise", [0, 1e-3, 0.05])
def test_ordinary_graphs_are_certified(noise, planar):
    graph = survey(0, noise, noise, planar=planar)[0]
    for given in graph, replace(graph, information=None):
        result = dq.synchronize(given, certify=True)
        assert result.certified and "certified to be" in result.message
        assert result.cost * (1 - 2e-5) - 1e-6 <= result.lower_bound <= result.cost
        assert result.cost == dq.synchronize(given).cost


def test_what_rounding_hides_is_not_certified():
    result = dq.synchronize(survey(0, 1e-7, 1e-7)[0], certify=True)
    assert result.converged and not result.certified and result.lower_bound < result.cost
    assert "because rounding" in result.message


def test_an_unfinished_descent_gets_the_bound_of_the_dense_matrix():
    graph = survey(0)[0]
    result = dq.synchronize(graph, certify=True, max_iter=1)
    expected = dense_bound(graph, matrices(result.poses))
    assert not result.certified and 0 < result.lower_bound <= expected < dq.synchronize(graph).cost
    assert "Raise max_iter" in result.message and "Only a minimum can be" in result.message
    assert result.cost - result.lower_bound < 1.05 * (result.cost - expected)


@pytest.mark.parametrize("escapes", [False, True])
def test_a_local_minimum_is_never_certified(monkeypatch, escapes):
    """A planar ring whose arcs each turn by 0.1 has a minimum for each number of whole turns."""
    n = 12
    arcs = np.tile(np.eye(4), (n, 1, 1))
    arcs[:, :3, :3] = Rotation.from_rotvec([0, 0, 0.1]).as_matrix()
    information = np.tile(np.eye(3), (n, 1, 1))
    graph = dq.Graph(n, range(n), np.roll(range(n), -1), as_poses(arcs), information=information)
    twisted = Rotation.from_rotvec(np.outer(np.arange(n), [0, 0, 2 * np.pi / n]))
    least, local = (8 * n * np.sin(misfit / 2) ** 2 for misfit in (0.1, 2 * np.pi / n - 0.1))

    def stuck(problem, *_):
        return descend(
            problem, problem.fit(twisted.as_quat(scalar_first=True), np.zeros((n, 3))), 9
        )

    monkeypatch.setattr(synchronization, "chordal_minimum", stuck)
    if not escapes:
        monkeypatch.setattr("dqjax.sync.certificate.from_relaxation", stuck)
    result = dq.synchronize(graph, certify=True)
    assert result.converged and result.certified == escapes
    assert_allclose(result.cost, least if escapes else local, rtol=1e-5)
    assert 0.99 * least < result.lower_bound <= least


@pytest.mark.filterwarnings("ignore:the residuals")
def test_heavy_noise_leaves_a_gap_and_says_so():
    graph = survey(0, 1.5, 0.5, n=20, m=60)[0]
    result = dq.synchronize(graph, certify=True)
    assert result.converged and not result.certified and "could not be certified" in result.message
    assert dense_bound(graph, matrices(result.poses)) < result.lower_bound < 0.999 * result.cost
    assert result.lower_bound > 0.8 * result.cost and "is not tight" in result.message


def test_each_element_of_a_batch_has_its_own_cause():
    graphs = [survey(0, *noise, n=20, m=60) for noise in [(0.05, 0.05), (1e-7, 1e-7), (1.5, 0.5)]]
    graphs = [replace(graph, poses=as_poses(T), fixed=[0]) for graph, T in graphs]
    batch = dq.stack_graphs([*graphs, replace(graphs[2], fixed=[0, 9])])
    result = jax.jit(lambda graph: dq.synchronize(graph, certify=True, keep_frame=True))(batch)
    causes = ["certified to be", "is not tight", "because rounding", "several nodes held"]
    for line, cause in zip(result.message.splitlines(), causes, strict=True):
        assert line.startswith("1 of 4: ") and cause in line


def test_a_proof_that_fails_for_want_of_accuracy_says_so(monkeypatch):
    def rough(problem, fit, steps):
        descent = descend(problem, fit, steps)
        return descent._replace(fit=problem.move(fit, 0.01 * np.sin(np.arange(120).reshape(40, 3))))

    monkeypatch.setattr("dqjax.sync.certificate.descend", rough)
    assert "needs the minimum more exactly" in dq.synchronize(survey(0)[0], certify=True).message


@pytest.mark.parametrize("name", ["smallGrid3D", "intel", "parking-garage", "sphere2500"])
def test_public_graphs_are_certified_from_float32(pose_graphs, name, float32):
    result = dq.synchronize(dq.read_g2o(pose_graphs / f"{name}.g2o"), certify=True)
    assert result.certified
    assert_allclose(result.lower_bound, result.cost, rtol=2e-5)
