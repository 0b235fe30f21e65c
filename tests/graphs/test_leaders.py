"""Agents that are held still, against the grounded Laplacian in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq

N = 7
RNG = np.random.default_rng(0)
SOURCE = np.tile(np.arange(N), 3)
TARGET = (SOURCE + np.append(np.ones(N, int), RNG.integers(1, N, 2 * N))) % N
GAIN = RNG.uniform(0.5, 2, 3 * N)
FLAGS = np.array([np.isin(np.arange(N), x) for x in ([0], [5, 2], [1, 3, 6])])


def formation():
    poses = dq.random.unit(jax.random.key(0), N)
    return poses, dq.Graph(N, SOURCE, TARGET, poses[SOURCE].conj() * poses[TARGET], gain=GAIN)


def grounded_rate(gain, flags):
    L = np.diag(np.bincount(SOURCE, gain))
    np.subtract.at(L, (SOURCE, TARGET), gain)
    return np.linalg.eigvals(L[~flags][:, ~flags]).real.min()


def test_the_rate_by_lists_and_by_a_batch_of_flags():
    graph = formation()[1]
    expected = [grounded_rate(GAIN, flags) for flags in FLAGS]
    for flags, rate in zip(FLAGS, expected, strict=True):
        found = dq.formation_rate(graph.pad(9, 25), fixed=list(np.flatnonzero(flags)))
        assert_allclose(found.rate, rate)
        assert found.has_spanning_tree and found.balanced
        assert_array_equal(found.leaders, np.pad(flags, (0, 2)))
    batch = dq.formation_rate(graph, fixed=FLAGS)
    assert_allclose(batch.rate, expected)
    assert_array_equal(batch.leaders, FLAGS)
    assert batch.balanced.tolist() == [True] * 3


def test_its_gradient_in_float32(float32):
    graph = formation()[1]
    slope = jax.grad(lambda gain, x: dq.formation_rate(replace(graph, gain=gain), fixed=x).rate)
    found = jax.jit(jax.vmap(slope, (None, 0)))(graph.gain, FLAGS)
    steps = 1e-6 * np.eye(3 * N)
    expected = [
        [(grounded_rate(GAIN + h, x) - grounded_rate(GAIN - h, x)) / 2e-6 for h in steps]
        for x in FLAGS
    ]
    assert_allclose(found, expected, atol=1e-4)


def test_none_all_and_leaders_that_nobody_reaches():
    graph = formation()[1]
    free = dq.formation_rate(graph).rate
    assert_allclose(dq.formation_rate(graph, fixed=[]).rate, free)
    assert dq.formation_rate(replace(graph, fixed=[0])).rate == free
    assert dq.formation_rate(graph, fixed=range(N)).rate == np.inf
    chain = dq.formation_rate(dq.Graph(3, [1, 2], [0, 1], dq.ones(2)), fixed=[1])
    assert (chain.rate, chain.has_spanning_tree) == (0, False)
    assert chain.leaders.tolist() == [True, True, False]
    for wrong in [N], [True], np.ones((2, 3), bool):
        with pytest.raises(ValueError, match="fixed"):
            dq.formation_rate(graph, fixed=wrong)


def test_the_others_settle_around_them_at_that_rate():
    """The two leaders' quaternions have opposite signs, which is the same pair of poses."""
    poses, graph = formation()
    start = dq.random.unit(jax.random.key(1), N).at[2].set(-poses[2]).at[5].set(poses[5])
    run = dq.simulate_formation(graph, start, steps=300, dt=0.1, fixed=[2, 5])
    held = run.poses[:, FLAGS[1]]
    assert (held == held[0]).all() and dq.allclose(held[0], start[FLAGS[1]])
    assert_allclose(dq.rigid.to_matrix(run.poses[-1]), dq.rigid.to_matrix(poses), atol=1e-5)
    observed = -np.polyfit(run.times[100:200], np.log(run.error[100:200]), 1)[0]
    assert_allclose(observed, grounded_rate(GAIN, FLAGS[1]), rtol=0.02)
