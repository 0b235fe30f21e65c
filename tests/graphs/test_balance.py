"""The balance check and sign alignment, against products of 4×4 matrices."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq
from dqjax.graphs.connectivity import components, describe_components


def random_poses(rng, n, scale=1.0):
    return RigidTransform.from_components(scale * rng.normal(size=(n, 3)), Rotation.random(n, rng))


def as_weights(transforms, signs=1, dtype=float):
    parts = (transforms.as_dual_quat(scalar_first=True) * np.reshape(signs, (-1, 1))).astype(dtype)
    return dq.DualQuaternion(parts[:, :4], parts[:, 4:])


def as_transforms(x):
    return RigidTransform.from_dual_quat(np.c_[x.standard, x.dual].astype(float), scalar_first=True)


def relative(poses, source, target):
    return poses[source].inv() * poses[target]


def disturbed(transforms, arc, shift=0.0, turn=0.0):
    mask = (np.arange(len(transforms)) == arc)[:, None] * np.array([1.0, 0, 0])
    return transforms * RigidTransform.from_components(
        shift * mask, Rotation.from_rotvec(turn * mask)
    )


def ring(n):
    return np.arange(n), np.roll(np.arange(n), -1)


@given(st.integers(0, 2**32), st.integers(2, 30))
def test_any_graph_taken_from_a_formation_is_balanced(seed, n):
    """Few nodes give self loops and repeated arcs, and many give several components."""
    rng = np.random.default_rng(seed)
    source, target = rng.integers(0, n, (2, 24))
    arcs = relative(random_poses(rng, n), source, target)
    result = dq.check_balance(
        dq.Graph(n, source, target, as_weights(arcs, rng.choice([-1, 1], 24)))
    )
    assert result.balanced
    assert result.cycle.shape == (0,)
    assert_allclose(result.defect, 0, atol=1e-13)
    met = relative(as_transforms(result.formation), source, target)
    assert_allclose(met.as_matrix(), arcs.as_matrix(), atol=1e-13)


@given(st.integers(0, 2**32))
def test_the_cycle_is_one_of_the_graph_and_does_not_close(seed):
    rng = np.random.default_rng(seed)
    pairs = np.transpose(np.triu_indices(12, 1))
    source, target = rng.permuted(rng.permutation(pairs)[:24], axis=1).T
    arcs = relative(random_poses(rng, 12), source, target)
    wrong = rng.integers(24)
    arcs = disturbed(arcs, wrong, *rng.permutation([1e-6, 0]))
    graph = dq.Graph(12, source, target, as_weights(arcs))
    result = dq.check_balance(graph)
    without = components(dq.Graph(12, source, target, graph.weight, gain=np.arange(24) != wrong))
    is_bridge = without[source[wrong]] != without[target[wrong]]
    assert result.balanced == is_bridge
    steps = dict(zip(zip(source, target, strict=True), arcs.as_matrix(), strict=True))
    cycle, product = result.cycle.tolist(), np.eye(4)
    for i, j in zip(cycle, np.roll(cycle, -1), strict=True):
        product = product @ (steps[i, j] if (i, j) in steps else np.linalg.inv(steps[j, i]))
    assert len(set(cycle)) == len(cycle)
    assert (np.abs(product - np.eye(4)).max() < 1e-7) == is_bridge
    seen = relative(as_transforms(result.formation), source, target).as_dual_quat()
    distances = [np.linalg.norm(seen + sign * arcs.as_dual_quat(), axis=-1) for sign in (1, -1)]
    assert_allclose(result.defect, np.min(distances, 0), atol=1e-13)


@pytest.mark.parametrize(
    ("source", "target", "cycle"), [(1, 1, [1]), (1, 0, [1, 0]), (0, 1, [0, 1])]
)
def test_self_loops_and_repeated_arcs_offend_unless_their_gain_is_zero(source, target, cycle):
    weight = as_weights(RigidTransform.from_translation([[1, 0, 0], [0, 3, 0]]))
    result = dq.check_balance(dq.Graph(2, [0, source], [1, target], weight))
    assert result.cycle.tolist() == cycle
    assert f"the {len(cycle)}-cycle {cycle[0]} → " in repr(result)
    absent = dq.check_balance(dq.Graph(2, [0, source], [1, target], weight, gain=[2, 0]))
    assert absent.defect.tolist() == [0, 0]
    assert repr(absent).startswith("Balance(balanced")


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize("scale", [0, 1e-9, 1, 1e9])
def test_the_default_tolerance_follows_dtype_and_scale(dtype, error, scale):
    arcs = relative(random_poses(np.random.default_rng(0), 300, scale), *ring(300))

    def balanced(arcs):
        return dq.check_balance(dq.Graph(300, *ring(300), as_weights(arcs, dtype=dtype))).balanced

    assert balanced(arcs)
    assert not balanced(disturbed(arcs, 7, turn=error))
    assert not balanced(disturbed(arcs, 7, shift=error * (scale or 1)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_polygon_whose_arcs_all_round_alike_is_balanced(dtype):
    n = 30_000
    turns = Rotation.from_rotvec(np.tile([1, 2, 2], (n, 1)) * (2 * np.pi * 7001 / n / 3))
    arcs = RigidTransform.from_components(np.tile([2, -1, 0], (n, 1)), turns)
    assert dq.check_balance(dq.Graph(n, *ring(n), as_weights(arcs, dtype=dtype))).balanced


def test_a_short_cycle_far_from_the_root_keeps_a_tight_tolerance():
    n = 30_000
    source, target = np.r_[np.arange(n - 1), n - 1], np.r_[np.arange(1, n), n - 5]
    arcs = relative(random_poses(np.random.default_rng(0), n), source, target)
    for turn, cycle in (0, set()), (1e-4, set(range(n - 5, n))):
        weight = as_weights(disturbed(arcs, n - 1, turn=turn), dtype=np.float32)
        assert set(dq.check_balance(dq.Graph(n, source, target, weight)).cycle.tolist()) == cycle


def test_balance_under_jit_and_vmap_with_an_explicit_tolerance(float32):
    arcs = relative(random_poses(np.random.default_rng(0), 5), *ring(5))
    graphs = [dq.Graph(5, *ring(5), as_weights(disturbed(arcs, 1, turn=x))) for x in (0, 0.01)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *graphs)
    for result in dq.check_balance(batch), jax.jit(jax.vmap(dq.check_balance))(batch):
        assert result.balanced.tolist() == [True, False]
        assert np.sort(result.cycle).tolist() == [[-1] * 5, [0, 1, 2, 3, 4]]
        assert result.formation.dtype == np.float32
    by_tol = jax.vmap(lambda tol: dq.check_balance(graphs[1], tol=tol).balanced)
    assert by_tol(np.array([1e-3, 0.1])).tolist() == [False, True]


def mixed_batch(count=60, n=12, m=26):
    """Balanced, noisy and random graphs, some disconnected, with loops and two invalid arcs."""
    rng = np.random.default_rng(0)
    source, target = rng.integers(0, n, (2, count * m))
    offset, noise = np.repeat(np.arange(count) * n, m), np.resize([0, 0.02, 0.3, 3], count)
    errors = np.repeat(noise, m)[:, None] * rng.normal(size=(2, count * m, 3))
    arcs = relative(random_poses(rng, count * n), source + offset, target + offset)
    arcs *= RigidTransform.from_components(errors[0], Rotation.from_rotvec(errors[1]))
    factors = rng.choice([-2.0, 1.0], count * m)
    gain = rng.uniform(0.3, 2, (count, m)) * (
        rng.random((count, m)) < rng.uniform(0.4, 2, (count, 1))
    )
    factors[0], gain[0, 0], gain[4, 1] = 0, 1, np.nan
    return dq.Graph(
        n,
        source.reshape(count, m),
        target.reshape(count, m),
        as_weights(arcs, factors).reshape(count, m),
        gain=gain,
        information=np.eye(6) * rng.uniform(0.1, 10, (count, m, 1, 1)),
    )


def test_a_batch_in_jax_agrees_with_each_graph_by_scipy(float32):
    graphs = mixed_batch()
    together, aligned = jax.tree.map(np.asarray, (dq.check_balance(graphs), dq.align_signs(graphs)))
    assert np.flatnonzero(np.isnan(together.defect).any(1)).tolist() == [0, 4]
    assert together.balanced[::4].tolist() == [False] * 2 + [True] * 13
    for i, graph in enumerate(graphs):
        alone = jax.tree.leaves(dq.check_balance(graph))
        for found, expected in zip(jax.tree.leaves(together), alone, strict=True):
            assert_allclose(found[i], expected, atol=1e-5)
        assert_array_equal(aligned.weight.standard[i], dq.align_signs(graph).weight.standard)


def test_a_deep_float32_graph_keeps_a_tight_tolerance_in_jax(float32):
    n = 256
    source, target = np.r_[np.arange(n - 1), n - 1], np.r_[np.arange(1, n), n - 5]
    arcs, check = (
        relative(random_poses(np.random.default_rng(0), n), source, target),
        jax.jit(dq.check_balance),
    )
    for turn, cycle in (0, set()), (1e-4, set(range(n - 5, n))):
        graph = dq.Graph(n, source, target, as_weights(disturbed(arcs, n - 1, turn=turn)))
        assert set(check(graph).cycle.tolist()) == cycle
    arcs = relative(random_poses(np.random.default_rng(0), n, 1e3), *ring(n))
    assert check(dq.Graph(n, *ring(n), as_weights(arcs))).balanced


def test_bad_input_is_named():
    graph = dq.Graph(2, [0, 1], [1, 0], dq.DualQuaternion([[1.0, 0, 0, 0], [0, 0, 0, 0]]))
    assert not dq.check_balance(graph).balanced
    assert "arc 1 holds no valid pose" in repr(dq.check_balance(graph))
    with pytest.raises(ValueError, match="tol must be"):
        dq.check_balance(graph, tol=-1)
    with pytest.raises(TypeError, match="must be a Graph"):
        dq.check_balance(graph.weight)
    with pytest.raises(TypeError, match="check_balance has no derivative"):
        jax.grad(lambda w: dq.check_balance(graph.with_weight(w)).defect[0])(graph.weight)


def test_components_are_described_by_id_and_abridged():
    ids = 2**60 + np.arange(30, dtype=np.uint64) * np.uint64(2)
    graph = dq.Graph(30, np.arange(5, 29), np.arange(6, 30), dq.ones(24), node_ids=ids)
    assert components(graph).tolist() == [0, 1, 2, 3, 4] + [5] * 25
    text = describe_components(graph)
    assert text.startswith(f"6 components: {{{ids[5]}, ")
    assert f"…, {ids[29]}}} (25 nodes), {{{ids[0]}}}" in text
    assert text.endswith("and 1 more")


@pytest.mark.parametrize("noise", [0, 0.6])
def test_alignment_recovers_the_true_signs_up_to_those_of_the_nodes(noise):
    rng, n = np.random.default_rng(1), 60
    source = np.repeat(np.arange(n), 6)
    target = (source + np.tile(np.arange(1, 7), n)) % n
    truth = Rotation.random(n, rng)
    errors = Rotation.from_rotvec(noise * rng.uniform(-1, 1, (6 * n, 3)))
    q = (truth[source].inv() * truth[target] * errors).as_quat(scalar_first=True)
    graph = dq.Graph(n, source, target, dq.DualQuaternion(q))
    assert_array_equal(dq.align_signs(graph).weight.standard, q)
    flipped = graph.with_weight(dq.DualQuaternion(q * rng.choice([-1, 1], (6 * n, 1))))
    signs = np.sum(jax.jit(dq.align_signs)(flipped).weight.standard * q, -1)
    nodes = np.cumprod(np.r_[1, signs[:-6:6]])
    assert_allclose(signs, nodes[source] * nodes[target])


def test_alignment_passes_gradients_to_the_weights():
    graph = dq.Graph(3, *ring(3), dq.DualNumber([1.0, -1.0, 1.0]))

    def total(weight):
        return dq.align_signs(graph.with_weight(weight)).weight.standard.sum()

    assert jax.jit(jax.grad(total))(graph.weight).standard.tolist() == [1, -1, 1]
