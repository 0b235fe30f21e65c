"""The control law against the matrix exponential, and its predicted rate against simulation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq

# Six nodes and seven arcs each, so that one compilation serves all.
SHAPES = {
    "cycle": ([0, 1, 2, 3, 4, 5, 0], [1, 2, 3, 4, 5, 0, 3], [1, 1, 1, 1, 1, 1, 0]),
    "chord": ([0, 1, 2, 3, 4, 5, 0], [1, 2, 3, 4, 5, 0, 3], [1, 2, 1, 0.5, 1, 1, 1]),
    "leader": ([1, 2, 3, 4, 5, 3, 5], [0, 1, 2, 3, 4, 5, 2], [1, 2, 1, 1, 1, 2, 0.5]),
    "two leaders": ([1, 2, 3, 4, 2, 3, 1], [0, 1, 4, 5, 3, 2, 2], [1] * 7),
}


def random_poses(seed, n=6):
    rng = np.random.default_rng(seed)
    return RigidTransform.from_components(rng.normal(size=(n, 3)), Rotation.random(n, rng))


def as_poses(transforms):
    return dq.DualQuaternion(*np.split(transforms.as_dual_quat(scalar_first=True), 2, -1))


def formation(name):
    """A balanced graph whose weights have whatever signs SciPy gives them."""
    source, target, gain = SHAPES[name]
    truth = random_poses(0)
    return dq.Graph(6, source, target, as_poses(truth[source].inv() * truth[target]), gain=gain)


def unweighted(n, source, target, **options):
    weight = dq.DualQuaternion(
        np.tile([1.0, 0, 0, 0], (len(source), 1)), np.zeros((len(source), 4))
    )
    return dq.Graph(n, source, target, weight, **options)


def left_matrix(q):
    w, x, y, z = q
    return np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])


def real_laplacian(graph):
    """The 8n × 8n real matrix of z -> Lz."""
    L = np.zeros((6, 8, 6, 8))
    arcs = graph.source, graph.target, graph.gain, graph.weight.standard, graph.weight.dual
    for i, j, gain, standard, dual in zip(*map(np.asarray, arcs), strict=True):
        L[i, :, i] += gain * np.eye(8)
        L[i, :, j] -= gain * np.kron(np.eye(2), left_matrix(standard))
        L[i, 4:, j, :4] -= gain * left_matrix(dual)
    return L.reshape(48, 48)


def test_the_plain_law_is_the_matrix_exponential():
    graph, start = formation("chord"), as_poses(random_poses(1))
    run = dq.simulate_formation(graph, start, steps=200, dt=0.01, project=False, align=False)
    conjugate = np.tile([1, -1, -1, -1], 2)
    z = expm(-2 * real_laplacian(graph)) @ (np.c_[start.standard, start.dual] * conjugate).ravel()
    end = np.c_[np.asarray(run.poses.standard)[-1], np.asarray(run.poses.dual)[-1]]
    assert_allclose(end * conjugate, z.reshape(6, 8), atol=1e-8)
    assert_allclose(run.times, np.linspace(0, 2, 201))


@pytest.mark.parametrize("name", ["cycle", "chord", "leader"])
def test_agents_reach_the_formation_at_the_predicted_rate(name):
    graph, start = formation(name), as_poses(random_poses(1))
    prediction, run = dq.formation_rate(graph), dq.simulate_formation(graph, start)
    assert prediction.has_spanning_tree and prediction.balanced
    times, error = np.asarray(run.times), np.asarray(run.error)
    late = (error < 1e-4) & (error > 1e-12)
    assert_allclose(-np.polyfit(times[late], np.log(error[late]), 1)[0], prediction.rate, rtol=0.01)
    # Each eigenvalue appears four times in the real form of the standard part.
    standard = real_laplacian(dq.align_signs(graph)).reshape(6, 8, 6, 8)[:, :4, :, :4]
    assert_allclose(np.sort(np.linalg.eigvals(standard.reshape(24, 24)).real)[4], prediction.rate)

    q, d = np.asarray(run.poses.standard), np.asarray(run.poses.dual)
    assert_allclose([np.sum(q * q, -1) - 1, np.sum(q * d, -1)], 0, atol=1e-14)
    assert_allclose(q[0], start.standard, atol=1e-15)
    end, truth = (
        RigidTransform.from_dual_quat(np.c_[q[-1], d[-1]], scalar_first=True),
        random_poses(0),
    )
    assert_allclose(
        (end[0].inv() * end).as_matrix(), (truth[0].inv() * truth).as_matrix(), atol=1e-12
    )
    if name == "leader":
        assert prediction.leaders.tolist() == [True] + [False] * 5
        assert_allclose(end[0].as_matrix(), random_poses(1)[0].as_matrix(), atol=1e-12)


def test_signs_of_weights_and_starts_do_not_change_the_motion():
    graph, start = formation("chord"), as_poses(random_poses(2))
    signs = np.array([1.0, -1, -1, 1, -1, 1, -1])[:, None]
    flipped = graph.with_weight(jax.tree.map(lambda part: part * signs, graph.weight))
    other = dq.simulate_formation(flipped, jax.tree.map(lambda part: part * signs[1:], start))
    assert_allclose(
        other.poses.dual, dq.simulate_formation(graph, start).poses.dual * signs[None, 1:]
    )


def test_without_a_spanning_tree_the_prediction_says_so_and_the_error_stays():
    graph = formation("two leaders")
    prediction = dq.formation_rate(graph)
    assert prediction.rate == 0 and not prediction.has_spanning_tree
    assert np.flatnonzero(prediction.leaders).tolist() == [0, 5]
    assert "no directed spanning tree" in repr(prediction)
    assert dq.simulate_formation(graph, as_poses(random_poses(1))).error[-1] > 0.1


def test_an_unbalanced_graph_is_reported():
    graph = formation("cycle").with_weight(as_poses(random_poses(3, 7)))
    assert "not balanced" in repr(dq.formation_rate(graph))


def test_a_batch_converges_in_float32_under_jit_and_vmap(float32):
    graphs = [formation(name) for name in ("cycle", "leader")]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *graphs)
    starts = as_poses(random_poses(4, 12)).reshape(2, 6)
    run = jax.jit(jax.vmap(dq.simulate_formation))(batch, starts)
    assert run.poses.shape == (2, 1001, 6) and run.poses.dtype == np.float32
    assert np.all(np.asarray(run.error)[:, 0] > 1) and np.all(np.asarray(run.error)[:, -1] < 2e-5)


@jax.jit
@jax.value_and_grad
def outcome(arguments, graph):
    """A score of where the agents are after three steps of the default length."""
    gain, weight, start = arguments
    run = dq.simulate_formation(replace(graph, gain=gain, weight=weight), start, steps=3)
    return jax.numpy.sin(run.poses.standard[-1] + 2 * run.poses.dual[-1]).sum() + run.error[-1]


@pytest.mark.parametrize("case", ["ordinary", "padded", "identity"])
def test_the_gradient_of_a_simulation_matches_differences(case):
    graph, start = formation("chord"), as_poses(random_poses(1))
    if case == "identity":  # the error is 0, where its norm has no slope on average
        graph, start = graph.with_weight(dq.ones(7)), dq.ones(6)
    elif case == "padded":
        graph = replace(graph, source=[0, 1, 2, 3, 4, 0, 0], target=[1, 2, 3, 4, 0, 0, 0])
        graph = replace(graph, gain=[1, 2, 1, 1, 1, 0, 0])
    point, rng = (graph.gain, graph.weight, start), np.random.default_rng(0)
    change = jax.tree.map(lambda x: rng.normal(size=x.shape), point)
    change = (np.where(graph.gain != 0, change[0], 0), *change[1:])
    ahead, behind = (
        outcome(jax.tree.map(lambda x, d, h=h: x + h * d, point, change), graph)[0]
        for h in (1e-7, -1e-7)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, outcome(point, graph)[1], change)))
    assert_allclose(slope, (ahead - behind) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_an_absent_arc_pulls_the_right_way_once_it_has_a_gain(sign):
    graph, start = formation("cycle"), as_poses(random_poses(1))
    graph = graph.with_weight(graph.weight * np.r_[np.ones(6), sign])

    def end(gain):
        return dq.simulate_formation(replace(graph, gain=gain), start, dt=0.003).poses.dual[-1]

    step = 1e-6 * np.eye(7)[6]
    slope = jax.jvp(end, (graph.gain,), (step,))[1]
    assert_allclose(slope, (end(graph.gain + step) - end(graph.gain - step)) / 2, atol=1e-12)


def test_padding_does_not_mislead_the_rate():
    graphs = [unweighted(n, np.arange(n), np.roll(np.arange(n), -1)) for n in (3, 6)]
    prediction = jax.jit(jax.vmap(dq.formation_rate))(dq.stack_graphs(graphs))
    assert_allclose(prediction.rate, [1.5, 0.5])
    assert prediction.leaders.sum(-1).tolist() == [3, 6]
    for gain in None, [1, 0]:
        stray = unweighted(3, [0, 1], [1, 2 if gain else 0], gain=gain)
        assert not dq.formation_rate(stray).has_spanning_tree


def test_a_batch_of_starts_in_jax_moves_as_each_does_with_signs_from_scipy():
    graph = formation("chord").with_weight(as_poses(random_poses(3, 7)))
    starts = as_poses(random_poses(4, 48)).reshape(8, 6)
    for start, end in zip(starts, dq.simulate_formation(graph, starts).poses[:, 9], strict=True):
        assert dq.allclose(dq.simulate_formation(graph, start).poses[9], end)


def test_all_four_functions_export_for_cuda_at_256_nodes(float32):
    def everything(graph, start):
        slope = jax.grad(lambda gain: dq.formation_rate(replace(graph, gain=gain)).rate.sum())
        run = dq.simulate_formation(graph, start, steps=2)
        return slope(graph.gain), dq.check_balance(graph), dq.align_signs(graph), run

    graphs = jax.eval_shape(lambda: dq.stack_graphs([unweighted(256, [0], [1])] * 2))
    export = jax.export.export(jax.jit(everything), platforms=["cuda"])
    assert "callback" not in export(graphs, dq.ones(256)).mlir_module()


def test_rates_of_large_graphs():
    n = 1100
    nodes = np.arange(n)
    assert dq.formation_rate(unweighted(n, nodes[1:], nodes[:-1])).rate == 1
    cycle = dq.formation_rate(unweighted(n, nodes, np.roll(nodes, -1)))
    assert_allclose(cycle.rate, 1 - np.cos(2 * np.pi / n), rtol=1e-8)
    jumps = np.array([1, 37, 211, 480])
    circulant = unweighted(n, np.repeat(nodes, 4), (nodes[:, None] + jumps).ravel() % n)
    spectrum = np.sum(1 - np.cos(2 * np.pi * np.outer(nodes[1:], jumps) / n), -1)
    assert_allclose(dq.formation_rate(circulant).rate, spectrum.min(), rtol=1e-8)
    assert dq.formation_rate(unweighted(1, [], [])).rate == np.inf


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (5, {}, r"poses must have shape \(\.\.\., 6\)"),
        (6, {"steps": -1}, "steps must be"),
        (6, {"dt": 0}, "dt must be positive"),
        (6, {"dt": 1}, "too long for stable steps.*up to 0.695"),
    ],
)
def test_bad_input_is_named(count, options, message):
    with pytest.raises(ValueError, match=message):
        dq.simulate_formation(formation("chord"), as_poses(random_poses(0, count)), **options)
