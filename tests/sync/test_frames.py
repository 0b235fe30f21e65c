"""With keep_frame, the map stays where it was."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests.sync.surveys import as_poses, cost_of, least_cost_near, matrices, survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def placed(planar=False, **fields):
    graph, truth = survey(0, n=6, m=11, planar=planar)
    return replace(graph, poses=as_poses(truth), **fields), truth


@pytest.mark.parametrize(("fixed", "anchor"), [(None, 0), ([], 0), ([4], 4)])
def test_one_node_moves_the_map_rigidly(fixed, anchor):
    graph, truth = placed(fixed=fixed)
    free = matrices(dq.synchronize(graph).poses)
    assert_allclose(free[0], np.eye(4), atol=1e-15)
    kept = matrices(dq.synchronize(graph, keep_frame=True).poses)
    assert_allclose(kept, truth[anchor] @ np.linalg.inv(free[anchor]) @ free, atol=1e-12)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("cost", ["chordal", "g2o"])
def test_several_nodes_constrain_the_minimum(cost, planar):
    graph, truth = placed(planar, fixed=[1, 3, 5])
    result = dq.synchronize(graph, keep_frame=True, cost=cost, certify=cost == "chordal")
    least = least_cost_near(graph, truth, cost, held=[1, 3, 5])
    assert result.converged and result.cost > 1.05 * dq.synchronize(graph, cost=cost).cost
    assert_allclose(matrices(result.poses)[1::2], truth[1::2], atol=1e-12)
    assert_allclose([result.cost, cost_of(graph, matrices(result.poses), cost)], least, rtol=1e-5)
    if cost == "chordal":
        assert result.certified and least * (1 - 1e-4) < result.lower_bound <= least


def test_map_coordinates_cost_no_digits():
    graph, truth = placed(fixed=[1, 3])
    truth = truth.copy()
    truth[:, :3, 3] += [5e5, 5e6, 0]
    far = dq.synchronize(replace(graph, poses=as_poses(truth)), keep_frame=True)
    assert far.converged
    assert_allclose(far.cost, dq.synchronize(graph, keep_frame=True).cost, rtol=1e-6)


def test_components_need_a_fixed_node_each_and_strays_stay_put():
    T = survey(0, n=6, m=11)[1]
    steps = as_poses(np.linalg.inv(T[[1, 3]]) @ T[[2, 4]])
    graph = dq.Graph(6, [1, 3], [2, 4], steps, poses=as_poses(T), fixed=[2, 3])
    with pytest.warns(UserWarning, match=r"2 vertices \(0, 5\) have no arcs") as seen:
        result = dq.synchronize(graph, keep_frame=True)
    assert result.converged and seen[0].filename == __file__
    assert_allclose(matrices(result.poses), T, atol=1e-12)
    for fields, cause in [
        ({"fixed": [2]}, "disconnected.*fix a node in each"),
        ({"fixed": [1, 2, 3], "poses": None}, "no poses to hold them at"),
        ({"poses": graph.poses.at[3].set(0)}, "node 3 is held, but its pose is zero"),
    ]:
        with pytest.raises(ValueError, match=cause):
            dq.synchronize(replace(graph, **fields), keep_frame=True)


def test_a_padded_batch_keeps_each_frame():
    small, (large, truth) = placed(fixed=[1, 3])[0], survey(1, n=8, m=12)
    graphs = [small, replace(large, poses=as_poses(truth))]
    batch = jax.jit(jax.vmap(lambda g: dq.synchronize(g, keep_frame=True)))(dq.stack_graphs(graphs))
    assert batch.converged.all()
    for member, graph in zip(batch.poses, graphs, strict=True):
        alone = dq.synchronize(graph, keep_frame=True).poses
        assert_allclose(matrices(member)[: len(alone)], matrices(alone), atol=1e-10)
    with pytest.raises(ValueError, match="keep_frame needs the poses"):
        dq.synchronize(graphs[1].pad(9, 12), keep_frame=True)
