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
