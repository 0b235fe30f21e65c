"""Finding wrong arcs."""

from contextlib import nullcontext
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from tests.sync.surveys import spoiled, survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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
        assert np.isin(bad, found).all() and len(found) <= len(bad) + 5


@pytest.mark.parametrize("name", ["smallGrid3D", "intel"])
def test_clean_public_graphs_lose_nothing_and_give_no_warning(pose_graphs, name):
    assert not len(dropped(dq.read_g2o(pose_graphs / f"{name}.g2o")))
