"""The costs under whole information matrices, against SciPy and GTSAM."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests.sync.surveys import as_poses, cost_of, least_cost_near, matrices, survey

costs = pytest.mark.parametrize("cost", ["g2o", "gtsam"])
spaces = pytest.mark.parametrize("planar", [False, True])


def lopsided(seed, planar, spread, singular=False):
    """A small survey whose information matrices span this factor, in random directions."""
    graph, truth = survey(seed, 0.1, 0.1, n=6, m=11, planar=planar)
    rng, shape = np.random.default_rng(seed), graph.information.shape
    axes, values = np.linalg.qr(rng.normal(size=shape))[0], spread ** -rng.random(shape[:2])
    values[::2, 0] *= not singular
    return replace(graph, information=100 * axes * values[:, None] @ axes.mT), truth


@costs
@spaces
def test_pose_cost_and_its_gradient(planar, cost):
    graph, truth = lopsided(0, planar, 100, singular=True)
    flipped = graph.with_weight(graph.weight * (-1.0) ** np.arange(11))
    both = jax.jit(jax.value_and_grad(lambda x, graph: dq.pose_cost(graph, x, cost=cost)))
    far = survey(1, n=6, m=11, planar=planar)[1]
    assert_allclose(both(as_poses(far), flipped)[0], cost_of(graph, far, cost))

    nearby = [truth @ np.linalg.matrix_power(tiny_motion(), k) for k in (1, -1)]
    slope = both(as_poses(truth), flipped)[1]
    change = as_poses(nearby[0]) - as_poses(nearby[1])
    predicted = np.vdot(slope.standard, change.standard) + np.vdot(slope.dual, change.dual)
    assert_allclose(predicted, np.subtract(*(cost_of(graph, T, cost) for T in nearby)), rtol=1e-6)

    exact = graph.with_weight(dq.ones(11))
    value, slope = both(as_poses(np.tile(np.eye(4), (6, 1, 1))), exact)
    assert value == 0 and not np.any(jax.tree.leaves(slope))


def special_point(name, planar):
    """A triangle, padded to 4 nodes and 5 arcs, and poses for it."""
    half_turn, T = np.diag([-1.0, -1, 1, 1]), survey(0, n=4, m=3, planar=planar)[1].copy()
    if name == "identity":
        T[:] = np.eye(4)
    elif name == "poses at half turns":
        T[:, :3, :3] = [np.eye(3), half_turn[:3, :3]] * 2
    source, target = [0, 1, 2], [1, 2, 0]
    arcs = np.linalg.inv(T[source]) @ T[target]
    if name.endswith("off by a half turn"):
        arcs[1] = arcs[1] @ half_turn
        arcs[1, :2, 3] += 0.3
    information = lopsided(0, planar, 10)[0].information[:3]
    gain = [1.0, 0 if name.startswith("absent") else 2, 1]
    graph = dq.Graph(3, source, target, as_poses(arcs), gain=gain, information=information)
    return graph.pad(4, 5), as_poses(T)


@pytest.mark.parametrize("cost", ["chordal", "g2o", "gtsam"])
@spaces
def test_derivatives_at_special_points_are_right_or_nan(planar, cost):
    @jax.jit
    @jax.value_and_grad
    def both(numbers, graph):
        x, weight, gain, information = numbers
        graph = replace(graph, weight=weight, gain=gain, information=information)
        return dq.pose_cost(graph, x, cost=cost)

    rng, h = np.random.default_rng(0), 1e-6
    smooth = ["identity", "no residual", "poses at half turns", "absent, off by a half turn"]
    for name in [*smooth, "off by a half turn"]:
        graph, x = special_point(name, planar)
        leaves, tree = jax.tree.flatten((x, graph.weight, graph.gain, graph.information))
        for k, slope in enumerate(jax.tree.leaves(both(tree.unflatten(leaves), graph)[1])):
            if name not in smooth and cost != "chordal" and k in (0, 2):  # by the rotations
                assert np.isnan(slope[1]).all() and np.isfinite(slope[0]).all()
                continue
            step = rng.normal(size=slope.shape)
            moved = ([*leaves[:k], leaves[k] + s * step, *leaves[k + 1 :]] for s in (h, -h))
            change = np.subtract(*(both(tree.unflatten(x), graph)[0] for x in moved))
            assert_allclose(np.vdot(slope, step), change / (2 * h), 1e-6, 1e-5, err_msg=name)

    if cost == "chordal":  # an indefinite matrix has no cost, and so no gradient
        value, slope = both((x, graph.weight, graph.gain, -graph.information), graph)
        assert np.isnan(value) and np.isnan(slope[0].dual[:3]).all()


def tiny_motion(size=1e-5):
    c, s = np.cos(size), np.sin(size)
    return np.array([[c, -s, 0, size], [s, c, 0, -2 * size], [0, 0, 1, 0], [0, 0, 0, 1]])


@costs
@spaces
@pytest.mark.parametrize(("spread", "singular"), [(3, False), (1e4, False), (10, True)])
def test_the_minimum_is_scipys(planar, cost, spread, singular):
    graph, truth = lopsided(0, planar, spread, singular)
    result = dq.synchronize(graph, cost=cost)
    assert result.converged
    assert_allclose(result.cost, cost_of(graph, matrices(result.poses), cost), rtol=1e-9)
    assert_allclose(result.cost, least_cost_near(graph, truth, cost), rtol=1e-5)


@pytest.mark.parametrize("name", ["smallGrid3D", "intel", "parking-garage"])
def test_public_graphs_reach_gtsams_minimum(pose_graphs, name):
    gtsam = pytest.importorskip("gtsam")
    path = pose_graphs / f"{name}.g2o"
    graph = dq.read_g2o(path)
    factors, start = gtsam.readG2o(str(path), not graph.planar)
    least = 2 * factors.error(gtsam.LevenbergMarquardtOptimizer(factors, start).optimize())
    assert_allclose(cost_of(graph, matrices(graph.poses), "gtsam"), 2 * factors.error(start), 1e-4)
    result = dq.synchronize(graph, cost="gtsam")
    assert result.converged
    assert_allclose([result.cost, cost_of(graph, matrices(result.poses), "gtsam")], least, 1e-5)


def test_intel_reaches_its_least_chi_squared_in_float32(pose_graphs, float32):
    graph = dq.read_g2o(pose_graphs / "intel.g2o")
    result = dq.synchronize(graph, cost="g2o")
    assert_allclose(cost_of(graph, matrices(result.poses), "g2o"), 45.0047, rtol=1e-5)


def test_gains_scale_the_matrices_and_absent_arcs_may_hold_anything():
    graph, gain = lopsided(0, False, 10)[0], np.r_[np.arange(1.0, 11), 0]
    scaled = replace(graph, information=graph.information * gain[:, None, None])
    spoiled = replace(graph, gain=gain, information=graph.information.at[10].set(np.nan))
    result = dq.synchronize(spoiled, cost="g2o")
    assert_allclose(result.cost, dq.synchronize(scaled, cost="g2o").cost, rtol=1e-6)
    assert_allclose(result.cost, dq.pose_cost(spoiled, result.poses, cost="g2o"))


def test_an_unfinished_descent_and_an_indefinite_matrix_are_not_converged():
    graph = lopsided(0, False, 1e4)[0]
    assert not dq.synchronize(graph, cost="g2o", max_iter=1).converged
    indefinite = replace(graph, information=graph.information.at[3, 0, 5].set(1e3))
    with pytest.raises(ValueError, match="arc 3, .* not positive semidefinite"):
        dq.synchronize(indefinite, cost="g2o")
    assert not jax.jit(lambda graph: dq.synchronize(graph, cost="g2o"))(indefinite).converged
