import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax.graphs.connectivity import components
from tests import reference as ref

KEY = jax.random.key(0)


@pytest.mark.parametrize("directed", [True, False])
def test_laplacian_against_a_loop_over_the_arcs(directed):
    source, target, gain = [0, 0, 1, 2, 3], [1, 1, 0, 2, 1], [1, 2, 0.5, 1, 0]
    weight = ref.gaussian(0, 5)
    expected = np.zeros((2, 5, 5, 4))
    for i, j, g, w in zip(
        source, target, gain, np.stack([weight.standard, weight.dual], 1), strict=True
    ):
        for a, b, value in [(i, j, w)] + [(j, i, w * [1, -1, -1, -1])] * (not directed):
            expected[0, a, a, 0] += g
            expected[:, a, b] -= g * value
    graph = dq.Graph(5, source, target, weight, gain=gain)
    sparse = dq.laplacian(graph, sparse=True, directed=directed)
    for L in dq.laplacian(graph, directed=directed), sparse.todense():
        assert_allclose([L.standard, L.dual], expected, atol=1e-14)


def test_balanced_families_have_their_formation_in_the_null_space():
    for make, arcs in [
        (lambda key: dq.random.cycle(key, 5), 5),
        (lambda key: dq.random.wheel(key, 5), 8),
        (lambda key: dq.random.digraph(key, 5, 30, balanced=True), 30),
    ]:
        graph = jax.jit(make)(KEY)
        assert graph.num_arcs == arcs
        assert np.all(np.asarray(graph.source) != np.asarray(graph.target))
        product = ref.times(ref.parts(dq.laplacian(graph)), ref.parts(graph.poses.conj()))
        assert_allclose(product, 0, atol=1e-13)


def test_batches_of_weights_and_of_graphs():
    graph, weights = dq.random.wheel(KEY, 4), ref.gaussian(0, 2, 6)
    expected = ref.parts(dq.laplacian(graph.with_weight(weights[1])))
    batch = graph.with_weight(weights)
    assert_allclose(ref.parts(dq.laplacian(batch)[1]), expected)
    assert_allclose(ref.parts((dq.laplacian(batch, sparse=True) @ dq.eye(4))[1]), expected)
    stacked = dq.stack_graphs([dq.random.cycle(KEY, 6), graph.with_weight(weights[1])])
    padded = dq.laplacian(stacked)[1]
    assert_allclose(ref.parts(padded[:4, :4]), expected)
    assert (padded[4:] == 0).all()


def test_a_batch_is_indexed_like_an_array():
    gain = np.arange(24.0).reshape(2, 3, 4)
    ring = dq.random.cycle(KEY, 4)
    batch = dq.Graph(
        4, ring.source, ring.target, ref.gaussian(0, 3, 4), gain=gain, poses=ring.poses
    )
    weights = np.broadcast_to(batch.weight.dual, (2, 3, 4, 4))
    for index in 1, (-1, 2), np.s_[:, 1:], (..., 0), [1, 1], gain[..., 0] > 5, None:
        full = (*index, slice(None)) if isinstance(index, tuple) else index
        assert_allclose(batch[index].gain, gain[full])
        assert_allclose(batch[index].weight.dual[..., 1], weights[..., 1][full])
        assert batch[index].source.shape == (4,) and batch[index].poses.shape == (4,)
    assert_allclose(jax.jit(lambda batch, i: batch[i, 2])(batch, 1).gain, gain[1, 2])
    assert len(batch) == 2 and [len(row) for row in batch] == [3, 3] and ring
    for index in 2, (0, 0, 0), jax.numpy.asarray(-3):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="this is one graph"):
        ring[0]


def test_a_graph_from_a_padded_batch_still_knows_its_size():
    batch = dq.stack_graphs([dq.random.cycle(KEY, n) for n in (4, 6)])
    assert_allclose([dq.formation_rate(graph).rate for graph in batch], [1, 0.5])


def test_an_isolated_node_is_not_taken_for_padding():
    pair, apart = (dq.Graph(n, [0], [1], dq.ones(1), gain=[1.0]) for n in (2, 3))
    assert not dq.formation_rate(apart).has_spanning_tree
    batch = dq.stack_graphs([pair.pad(3, 1), apart.pad(4, 2)])
    assert dq.formation_rate(batch).has_spanning_tree.tolist() == [True, False]


def test_a_graph_without_arcs():
    assert (dq.laplacian(dq.Graph(2, [], [], dq.ones(0))) == 0).all()
    alone = dq.Graph(1, [], [], dq.ones(0))
    rate, aligned = jax.jit(lambda graph: (dq.formation_rate(graph), dq.align_signs(graph)))(alone)
    assert rate.rate == np.inf and rate.balanced and aligned.weight.shape == (0,)


def test_node_ids_stay_exact_in_float32(float32):
    ids = [3, 2**53 + 1, 2**64 - 1]
    graph = jax.jit(lambda g: g)(dq.Graph(3, [0], [1], dq.ones(1), node_ids=ids))
    assert graph.node_ids.tolist() == ids


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"num_nodes": 0}, "num_nodes"),
        ({"target": [3]}, "target must lie"),
        ({"target": [1, 2]}, "target must have shape"),
        ({"weight": dq.ones(2)}, "weight must have shape"),
        ({"information": np.ones((1, 5, 5))}, "information must have shape"),
        ({"node_ids": [2, 1, 3]}, "increasing"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        dq.Graph(
            **{"num_nodes": 3, "source": [0], "target": [1], "weight": dq.ones(1), **arguments}
        )


def test_known_graphs_are_read_built_and_aligned_without_compiling(tmp_path, caplog):
    path = tmp_path / "ring.g2o"  # of a size that no other test has compiled for
    path.write_text("".join(f"EDGE_SE2 {i} {(i + 1) % 37} 1 0 0.17\n" for i in range(37)))
    with jax.log_compiles():
        read = dq.read_g2o(path)
        graph = dq.Graph(37, read.source, read.target, read.weight, gain=np.ones(37, int))
        aligned, labels = dq.align_signs(graph), components(graph)
        plain = dq.Graph(37, read.source, read.target, [2] * 37)
    assert "Compiling" not in caplog.text
    assert (np.asarray(aligned.weight.standard)[:, 0] < 0).sum() == 1 and not labels.any()
    assert plain.weight.dtype == np.float64
    with jax.log_compiles():
        jax.jit(dq.laplacian)(plain)
    assert "Compiling" in caplog.text


def test_nothing_changes_with_the_numpy_arrays_that_it_was_made_from():
    n = 4096
    for _ in range(20):  # JAX shares the memory of an array only if it happens to be aligned
        nodes, fixed = np.arange(n, dtype=np.int32), np.ones(n, bool)
        ones, parts, information = np.ones(n), np.ones((n, 4)), np.ones((n, 3, 3))
        made = (
            dq.Graph(n, nodes, nodes, ones, gain=ones, information=information, fixed=fixed),
            dq.SparseMatrix(n, nodes, nodes, ones),
            dq.DualQuaternion(parts, parts),
            dq.DualNumber(ones),
        )
        before = [np.array(leaf) for leaf in jax.tree.leaves(made)]
        for array in nodes, fixed, ones, parts, information:
            array[:] = 0
        assert all(map(np.array_equal, jax.tree.leaves(made), before))


def test_sharded_batches_give_the_unsharded_results():
    command = [sys.executable, "-m", "tests.graphs.on_meshes"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 0
