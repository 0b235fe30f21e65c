"""Finding wrong arcs."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dqjax as dq
from dqjax.graphs import numpy_arcs
from dqjax.sync.outlier_limits import Limits
from dqjax.sync.weights import arc_weights
from tests.sync.surveys import as_poses, matrices, spoiled, survey, view_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAULTS = Path(__file__).parents[1] / "data/faults"


def closures(graph):
    return np.flatnonzero(np.abs(np.subtract(graph.source, graph.target)) != 1)


def dropped(graph, **options):
    result = dq.synchronize(graph, robust=True, **options)
    assert result.converged
    return np.flatnonzero(~np.asarray(result.inliers))


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("cost", ["chordal", "gtsam"])
def test_half_the_closures_are_dropped_and_the_rest_fitted(planar, cost):
    clean = survey(0, 0.02, m=80, planar=planar)[0]
    wrong = closures(clean)[::2]
    result = dq.synchronize(spoiled(clean, wrong), robust=True, cost=cost)
    assert_array_equal(np.flatnonzero(~np.asarray(result.inliers)), wrong)
    assert_allclose(
        result.cost, dq.synchronize(replace(clean, gain=result.inliers), cost=cost).cost
    )
    assert f"{len(wrong)} arcs dropped" in repr(result) and not len(dropped(clean, cost=cost))


@pytest.mark.parametrize("factor", [None, 1e-3, 100])
def test_the_noise_may_be_stated_wrongly_or_not_at_all(factor):
    clean = survey(1, 0.02, 0.02, m=80)[0]
    clean = replace(clean, information=factor and clean.information * factor)
    wrong = closures(clean)[::3]
    with pytest.warns(UserWarning, match="claim too much") if factor == 100 else nullcontext():
        assert not len(dropped(clean))
        assert_array_equal(dropped(spoiled(clean, wrong)), wrong)


@pytest.mark.parametrize("shuffled", [False, True])
def test_any_arc_of_a_dense_graph_may_be_wrong(shuffled):
    graph, wrong = survey(2, n=12, m=50)[0], [3, 8, 20]
    order = np.random.default_rng(0).permutation(12) if shuffled else np.arange(12)
    graph = replace(graph, source=order[graph.source], target=order[graph.target])
    assert_array_equal(dropped(spoiled(graph, wrong)), wrong)


def scaled(graph, factor):
    return replace(graph, information=graph.information * factor)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("turn", [0.1, 0.3])
def test_noisy_turns_on_long_precise_arcs_lose_nothing(turn, planar):
    for seed in range(4):
        rng, later = np.random.default_rng(seed), np.arange(2, 20)
        earlier = np.concatenate([[0], *(rng.choice(k, 2, replace=False) for k in later)])
        graph = view_graph(seed, np.r_[1, later.repeat(2)], earlier, turn, 0.01, planar=planar)
        assert not len(dropped(graph, cost="g2o"))


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("others", [5, 19])
def test_the_limit_is_that_of_an_f_test(planar, others):
    arcs = numpy_arcs.arcs_of(survey(0, n=10, m=10 + others, planar=planar)[0])
    limits, b = Limits(arcs, arc_weights(arcs, "g2o")[0], others + 1), 3 if planar else 6
    limit = limits.final(7.0 * b * others, np.ones(others), np.ones(1))
    assert_allclose(stats.f.sf(limit / 7 / b, b, b * others), 1e-5)


@pytest.mark.parametrize("factor", [1, 0.03, 1e-3])
def test_cautious_information_hides_no_wrong_arc(factor):
    graph = scaled(dq.read_g2o(FAULTS / "robust_cautious.g2o"), factor)
    result = dq.synchronize(graph, robust=True)
    assert np.flatnonzero(~np.asarray(result.inliers)).tolist() == [119]
    assert_allclose(result.cost / factor, 3.24, rtol=2e-3)


@pytest.mark.parametrize("planar", [False, True])
def test_close_cases_are_decided_alike_at_any_scale(planar):
    graph = survey(3, 0.02, n=20, m=50, planar=planar)[0]
    arcs, wrong = matrices(graph.weight).copy(), closures(graph)[:6]
    arcs[wrong, 0, 3] += 0.05 * 2.0 ** np.arange(6)
    graph = replace(graph, weight=as_poses(arcs))
    found = dropped(graph)
    assert wrong[-1] in found and wrong[0] not in found
    for factor in 0.2, 1e-3:
        assert_array_equal(dropped(scaled(graph, factor)), found)


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_three_arcs_that_agree_beat_four_that_do_not(factor):
    graph = scaled(dq.read_g2o(FAULTS / "robust_outvoted.g2o"), factor)
    result = dq.synchronize(graph, robust=True)
    ends = np.c_[graph.source, graph.target][~np.asarray(result.inliers)]
    assert ends.tolist() == [[0, 5], [1, 5], [4, 5], [5, 6]] and result.cost < 1e-15
    assert_allclose(matrices(result.poses)[5, :2], [[1, 0, 0, -1], [0, 1, 0, 7]], atol=1e-9)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_two_arcs_that_agree_win_at_a_node(seed, planar):
    source, target = np.triu_indices(8, 1)
    at_node = np.flatnonzero((source == seed + 2) | (target == seed + 2))
    wrong = np.sort(np.random.default_rng(seed).permutation(at_node)[2:])
    graph = view_graph(seed, source, target, 0.01, 0.01, planar=planar)
    assert_array_equal(dropped(spoiled(graph, wrong, seed)), wrong)


@pytest.mark.parametrize("seed", range(3))
def test_two_arcs_that_agree_win_between_two_maps(seed):
    inside, order = np.triu_indices(4, 1), np.random.default_rng(seed).permutation(8)
    between = [[0, 1, 2, 3, 0, 1, 2], [4, 5, 6, 7, 5, 6, 7]]
    ends = order[np.c_[between, inside, np.add(inside, 4)]]
    graph = view_graph(seed, *ends, 0.01, 0.01, planar=True)
    assert dropped(spoiled(graph, [0, 1, 4, 5, 6], seed)).tolist() == [0, 1, 4, 5, 6]


@pytest.mark.parametrize(("ends", "expected"), [([10, 10, 10], [9]), ([10, 11, 12], [19, 20, 21])])
def test_closures_beat_odometry_if_they_agree_at_one_node(ends, expected):
    extra = [[0, 1, 2, 0, 1, 2, 13, 14, 15], [*ends, 4, 5, 6, 17, 18, 19]]
    graph = view_graph(0, *np.c_[[np.arange(19), np.arange(1, 20)], extra], 0.002, 0.01)
    assert dropped(spoiled(graph, [9])).tolist() == expected


def test_small_and_exact_graphs():
    assert not len(dropped(spoiled(survey(0, n=5, m=4)[0], [2])))  # a tree contradicts nothing
    assert not len(dropped(survey(0, 0, 0, n=8, m=16)[0]))
    information = np.tile(100 * np.eye(6), (3, 1, 1))
    triangle = dq.Graph(3, [0, 1, 0], [1, 2, 2], dq.ones(3), information=information)
    assert_array_equal(dropped(spoiled(triangle, [2])), [2])


def test_under_jit_with_padding_and_a_certificate():
    graph = survey(2, n=12, m=50)[0]
    solve = jax.jit(lambda graph: dq.synchronize(graph, robust=True, certify=True))
    result = solve(spoiled(graph, [20]).pad(14, 53))
    assert result.certified and np.flatnonzero(~np.asarray(result.inliers)).tolist() == [20]


def test_the_public_grid(pose_graphs):
    graph = dq.read_g2o(pose_graphs / "grid1000-outliers.g2o")
    wrong = np.loadtxt(pose_graphs / "grid1000-outliers.txt", int)
    with pytest.warns(UserWarning, match="far beyond what the information.*robust=True"):
        dq.synchronize(graph)
    more = np.random.default_rng(0).permutation(np.setdiff1d(closures(graph), wrong))[:200]
    for given, bad in (graph, wrong), (spoiled(graph, more), np.r_[wrong, more]):
        found = dropped(given)
        assert np.isin(bad, found).all() and len(found) <= len(bad) + 5 * (given is not graph)


def test_the_public_grid_needs_no_odometry_and_no_scale(pose_graphs):
    graph = scaled(dq.read_g2o(pose_graphs / "grid1000-outliers.g2o"), 1e-3)
    order = np.random.default_rng(0).permutation(graph.num_nodes)
    graph = replace(graph, source=order[graph.source], target=order[graph.target])
    wrong = np.loadtxt(pose_graphs / "grid1000-outliers.txt", int)
    assert_array_equal(dropped(graph), np.sort(wrong))


@pytest.mark.parametrize("name", ["smallGrid3D", "intel"])
def test_clean_public_graphs_lose_nothing_and_give_no_warning(pose_graphs, name):
    assert not len(dropped(dq.read_g2o(pose_graphs / f"{name}.g2o")))
