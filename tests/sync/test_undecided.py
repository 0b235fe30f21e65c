"""Wrong arcs where few arcs speak: odometry against closures, and ties."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import dqjax as dq
from tests.sync.surveys import as_poses, matrices, random_motions, spoiled, view_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def verdict(graph):
    """The dropped arcs, and the undecided ones."""
    result = dq.synchronize(graph, robust=True)
    assert result.converged
    assert ("cannot decide" in result.message) == bool(np.any(result.undecided))
    return tuple(
        np.flatnonzero(x).tolist() for x in (~np.asarray(result.inliers), result.undecided)
    )


def rooms(seed, n, noise, *, count=2, false=0, true=0):
    """Rooms of n poses, each walked round twice and joined to the next by one arc of odometry.

    The last arcs are true closures between the first two rooms, and then false ones.
    """
    rng, lap = np.random.default_rng(seed), n // 2
    angles = np.arange(count * n) * 2 * np.pi / lap
    places = lap / 6 * np.exp(1j * angles) + np.arange(count * n) // n
    ends = [(i, i + 1) for i in range(count * n - 1)]
    ends += [(i, i + lap) for start in range(0, count * n, n) for i in range(start, start + lap)]
    ends += [(i, i + n) for i in range(2, n, n // true)[:true]] if true else []
    i, j = np.transpose(ends)
    shifts = (places[j] - places[i]) * np.exp(-1j * (angles[i] + np.pi / 2))
    arcs = np.c_[shifts.real, shifts.imag, angles[j] - angles[i]]
    arcs += noise * rng.normal(size=arcs.shape)
    for _ in range(false):
        ends.append((rng.integers(n), n + rng.integers(n)))
        arcs = np.vstack([arcs, 0.3 * rng.normal(size=3)])
    x, y, turn = arcs.T
    T = np.tile(np.eye(4), (len(arcs), 1, 1))
    T[:, :2] = np.transpose(
        [[np.cos(turn), -np.sin(turn), 0 * x, x], [np.sin(turn), np.cos(turn), 0 * x, y]], (2, 0, 1)
    )
    information = np.tile(np.eye(3) / noise**2, (len(arcs), 1, 1))
    return dq.Graph(count * n, *np.transpose(ends), as_poses(T), information=information)


@pytest.mark.parametrize(
    ("seed", "n", "noise"), [(0, 300, 0.022), (1, 60, 0.04)], ids=["alone", "a pair by chance"]
)
def test_false_closures_do_not_break_the_odometry_between_rooms(seed, n, noise):
    false = list(range(3 * n - 1, 3 * n + 7))
    assert verdict(rooms(seed, n, noise, false=8)) == (false, false)


def test_odometry_is_kept_at_one_door_although_it_is_wrong_elsewhere():
    graph = spoiled(rooms(3, 40, 0.01, count=3, false=3), [90])
    false = [179, 180, 181]
    assert verdict(graph) == ([90, *false], false)


@pytest.mark.parametrize(("true", "false", "undecided"), [(2, 0, []), (4, 5, []), (2, 4, [39])])
def test_closures_that_agree_beyond_chance_beat_wrong_odometry(true, false, undecided):
    graph = spoiled(rooms(0, 40, 0.01, true=true, false=false), [39])
    assert verdict(graph) == ([39, *range(119 + true, graph.num_arcs)], undecided)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("right", "wrong"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3)])
def test_equal_groups_between_two_maps_are_undecided(right, wrong, planar):
    inside, k = np.triu_indices(5, 1), np.arange(right + wrong)
    order = np.random.default_rng(right).permutation(10)
    ends = order[np.c_[[k % 5, 5 + (k + k // 5) % 5], inside, np.add(inside, 5)]]
    graph = view_graph(0, *ends, 0.01, 0.01, planar=planar)
    T, arcs = matrices(dq.synchronize(graph).poses)[ends[0, :wrong]], matrices(graph.weight).copy()
    motion = random_motions(np.random.default_rng(1), 1, planar)
    arcs[:wrong] = np.linalg.inv(T) @ motion @ T @ arcs[:wrong]  # all move the second map alike
    dropped, undecided = verdict(replace(graph, weight=as_poses(arcs)))
    if right > wrong:
        assert (dropped, undecided) == (k[:wrong].tolist(), [])
    else:
        assert dropped == undecided and dropped in (k[:wrong].tolist(), k[wrong:].tolist())


@pytest.mark.parametrize("planar", [False, True])
def test_two_closures_that_a_long_loop_cannot_choose_between(planar):
    short = [[0, 1, 2, 3, 56, 57], [2, 3, 4, 5, 58, 59]]  # they stiffen both ends
    ends = np.c_[[np.arange(59), np.arange(1, 60)], short, [[0, 1], [59, 58]]]
    graph = view_graph(0, *ends, 0.01, 0.01, planar=planar)
    arcs = matrices(graph.weight).copy()
    arcs[-1, 0, 3] += 1
    dropped, undecided = verdict(replace(graph, weight=as_poses(arcs)))
    assert dropped == undecided and dropped in ([65], [66])


def test_the_result_of_a_batch_and_of_an_old_pickle():
    information = np.tile(100 * np.eye(6), (3, 1, 1))
    clean = dq.Graph(3, [0, 1, 0], [1, 2, 2], dq.ones(3), information=information)
    graphs = dq.stack_graphs([x.pad(3, 4) for x in (clean, spoiled(clean, [2]))])
    result = jax.jit(lambda graphs: dq.synchronize(graphs, robust=True))(graphs)
    assert np.argwhere(result.undecided).tolist() == [[1, 2]]
    assert "1 of 2: The data cannot decide" in result.message and "1 undecided" in repr(result)
    assert dq.synchronize(clean).undecided is None

    del result.__dict__["undecided"]
    old = jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(result)))
    assert old.undecided is None and "decide" not in repr(old)
