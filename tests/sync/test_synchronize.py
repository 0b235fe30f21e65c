"""Synchronisation against certified optima, and against descent from the true poses."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial.transform import RigidTransform

import dqjax as dq
from tests.sync.surveys import M, N, matrices, matrix_cost, survey, terms


@jax.jit
@jax.value_and_grad
def moved_cost(steps, T, *terms):
    """The cost after each pose moves by a Cayley rotation and a shift."""
    steps = steps.reshape(-1, 6)
    skew = jnp.cross(jnp.eye(3)[None], steps[:, None, :3])
    turn = (
        jnp.eye(3)[None]
        + 2 * (skew + skew @ skew) / (1 + jnp.sum(steps[:, :3] ** 2, -1))[:, None, None]
    )
    T = T.at[:, :3, :3].set(turn @ T[:, :3, :3]).at[:, :3, 3].add(steps[:, 3:])
    return matrix_cost(T, *terms)


def minimum_near(T, graph):
    arguments = jax.device_put((T, *terms(graph)))
    options = {"maxiter": 3000, "ftol": 1e-10}
    return minimize(moved_cost, np.zeros(6 * N), arguments, "L-BFGS-B", True, options=options).fun


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("turn", "shift"), [(0.05, 0.05), (0.01, 1), (0.3, 0.1), (0.6, 0.3)])
def test_the_cost_is_that_of_descent_from_the_truth(turn, shift, planar):
    for seed in range(1 if turn < 0.1 else 2):
        graph, truth = survey(seed, turn, shift, planar=planar)
        result = dq.synchronize(graph)
        assert result.converged
        assert_allclose(result.cost, matrix_cost(matrices(result.poses), *terms(graph)))
        assert result.cost <= (1.0001 if turn < 0.1 else 1.2) * minimum_near(truth, graph)
        if planar:
            assert not np.any(np.asarray(result.poses.standard)[:, 1:3])
            assert not np.any(np.asarray(result.poses.dual)[:, [0, 3]])


def test_a_local_minimum_is_left_behind():
    graph, truth = survey(1, 0.5, 0.1)
    assert dq.synchronize(graph).cost <= 1.001 * minimum_near(truth, graph)


@pytest.mark.parametrize(
    ("name", "optimum", "spectral"),
    [("parking-garage", 1.263, 1.415), ("sphere2500", 1687, 1972), ("intel", 52.35, None)],
)
def test_public_graphs_reach_their_optima(pose_graphs, name, optimum, spectral):
    graph = dq.read_g2o(pose_graphs / f"{name}.g2o")
    single = jax.tree.map(lambda x: np.asarray(x, "f4" if x.dtype.kind == "f" else None), graph)
    for given in graph, single:
        result = dq.synchronize(given)
        assert result.converged
        assert_allclose(matrix_cost(matrices(result.poses), *terms(graph)), optimum, rtol=5e-4)
    if spectral:
        assert_allclose(dq.synchronize(graph, max_iter=0).cost, spectral, rtol=1e-3)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (2, 3), (N, N - 1), (N, M), (1500, 6000)])
def test_exact_arcs_give_the_true_poses(n, m):
    graph, truth = survey(0, 0, 0, n=n, m=m)
    result = dq.synchronize(graph)
    assert result.converged
    assert_allclose(matrices(result.poses), np.linalg.inv(truth[0]) @ truth, atol=1e-8)


def test_a_single_node_is_at_the_identity():
    result = dq.synchronize(dq.Graph(1, [], [], dq.zeros(0)))
    assert result.converged and result.cost == 0
    assert_array_equal(matrices(result.poses), [np.eye(4)])
    loop = dq.Graph(1, [0], [0], dq.DualQuaternion([[0, 1.0, 0, 0]], [[0, 0, 1, 0]]))
    assert_allclose(dq.synchronize(loop).cost, 8 / 2 + 4)


def test_a_graph_too_tangled_to_factorise_fits_better_than_the_truth():
    graph, truth = survey(0, n=1500, m=6000)
    result = dq.synchronize(graph)
    # Fitting n poses to m arcs takes away about n / m of the squared error.
    assert result.converged
    assert_allclose(result.cost / matrix_cost(truth, *terms(graph)), 0.75, atol=0.02)


def test_signs_and_off_diagonal_blocks_change_nothing():
    graph, _ = survey(0, 0.4, 0.2)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (M, 1))
    indefinite = np.asarray(graph.information) + 1e6 * np.kron([[0, 1], [1, 0]], np.ones((3, 3)))
    other = replace(
        graph, weight=jax.tree.map(lambda part: part * signs, graph.weight), information=indefinite
    )
    jax.tree.map(assert_array_equal, dq.synchronize(other), dq.synchronize(graph))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_answer_does_not_depend_on_the_unit_of_length(unit):
    graph, _ = survey(0)
    factors = np.repeat([1 / unit, 1], 3)
    weight = dq.DualQuaternion(graph.weight.standard, graph.weight.dual * unit)
    scaled = replace(
        graph, weight=weight, information=graph.information * np.outer(factors, factors)[None]
    )
    assert_allclose(
        dq.synchronize(scaled).poses.dual / unit, dq.synchronize(graph).poses.dual, atol=1e-8
    )


@pytest.mark.parametrize("planar", [False, True])
def test_pose_cost_matches_the_matrix_formula(planar):
    graph, truth = survey(0, planar=planar)
    parts = RigidTransform.from_matrix(truth).as_dual_quat(scalar_first=True)
    poses, gain = dq.DualQuaternion(*np.split(parts, 2, -1)), np.arange(M) % 3
    *arcs, weights = terms(graph)
    spoiled = jax.tree.map(lambda x: np.asarray(x) * np.nan ** (gain == 0)[:, None], graph.weight)
    information = np.asarray(graph.information) * (gain != 0)[:, None, None]
    cost = dq.pose_cost(replace(graph, weight=spoiled, gain=gain, information=information), poses)
    assert_allclose(cost, matrix_cost(truth, *arcs, weights * gain[:, None, None]))


def test_the_gradient_of_pose_cost_vanishes_at_the_result():
    graph = replace(survey(0)[0], information=None)
    both = jax.jit(jax.value_and_grad(dq.pose_cost, 1))
    (cost, end), (_, start) = (
        both(graph, dq.synchronize(graph, max_iter=k).poses) for k in (99, 0)
    )
    identity = replace(graph, information=np.tile(np.eye(6), (M, 1, 1)))
    assert_allclose(cost, dq.synchronize(identity).cost)
    assert np.abs(end.standard).max() < 0.01 * np.abs(start.standard).max()


def test_batches_in_float32_keep_padding_and_bad_members_apart(float32):
    small, good = survey(0, n=10, m=14)[0], survey(1)[0]
    cut = replace(good, gain=(np.asarray(good.source) != 5) & (np.asarray(good.target) != 5))
    batch = dq.stack_graphs([small, good, cut, replace(good, information=-good.information)])
    for result in dq.synchronize(batch), jax.jit(jax.vmap(dq.synchronize))(batch):
        assert result.poses.dtype == np.float32
        assert result.converged.tolist() == [True, True, False, False]
        assert_allclose(result.cost[:2], [dq.synchronize(g).cost for g in (small, good)], 1e-5)
        assert "1 of 4: The graph is disconnected" in repr(result)
        assert "1 of 4: An arc has an invalid" in result.message
    assert_allclose(dq.pose_cost(batch, result.poses), result.cost, rtol=1e-4)


def test_running_out_of_iterations_is_reported():
    result = dq.synchronize(survey(0)[0], max_iter=1)
    assert not result.converged and result.iterations == 1
    assert "Raise max_iter" in result.message


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": [1, 0]}, r"disconnected, with 2 components: \{10, 20\}, \{30\}"),
        ({"gain": [1, -1]}, "arc 1, from node 20 to node 30, has a negative gain"),
        ({"information": [np.eye(6), np.diag([1, -1, -1, 1, 1, 1])]}, "arc 1.*positive definite"),
        ({"weight": [1, np.nan]}, "arc 1.*not finite"),
        ({"weight": [0, 1]}, "arc 0.*zero quaternion"),
    ],
)
def test_bad_graphs_are_named(fields, message):
    graph = dq.Graph(3, [0, 1], [1, 2], **({"weight": [1, 1]} | fields), node_ids=[10, 20, 30])
    with pytest.raises(ValueError, match=message):
        dq.synchronize(graph)


def test_a_result_pickled_before_the_new_fields_still_works():
    result = dq.synchronize(survey(0)[0])
    for name in "inliers", "certified", "lower_bound", "_obstacle":
        del vars(result)[name]
    result = jax.jit(lambda x: x)(pickle.loads(pickle.dumps(result))).block_until_ready()
    assert "stopped falling" in repr(result) and result.certified is None


def test_arguments_that_cannot_be_met_are_named():
    graph = survey(0)[0]
    with pytest.raises(ValueError, match="cost must be 'chordal', 'g2o' or 'gtsam', got 'chi2'"):
        dq.synchronize(graph, cost="chi2")
    with pytest.raises(ValueError, match="only the chordal cost has a certificate"):
        dq.synchronize(graph, cost="g2o", certify=True)
