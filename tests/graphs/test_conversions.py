"""Graphs from other forms, and as records."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import dqjax as dq
from tests import reference as ref

GAINS = np.array([[0, 2, 0.5], [0, 0, 0], [1, 3, 4]])


def assert_laplacian(graph, expected):
    L = np.asarray(dq.laplacian(graph).standard)
    assert_allclose(L, np.asarray(expected)[..., None] * [1, 0, 0, 0])


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix])
def test_a_real_adjacency_matrix_gives_the_usual_laplacian(form):
    graph = dq.Graph.from_adjacency(form(GAINS))
    assert graph.num_arcs == 5
    assert_laplacian(graph, np.diag(GAINS.sum(1)) - GAINS)


def test_a_dual_adjacency_matrix_holds_the_weights():
    A = dq.where(GAINS != 0, ref.gaussian(0, 3, 3), 0)
    expected = np.diag([2, 0, 3])[..., None] * [1.0, 0, 0, 0] - A.standard
    for graph in map(dq.Graph.from_adjacency, (A, ref.as_sparse(A))):
        assert graph.num_arcs == 5 and graph.gain is None
        assert_allclose(dq.laplacian(graph).standard, expected)
    traced = jax.jit(lambda A: dq.laplacian(dq.Graph.from_adjacency(A)))(A[None])
    assert_allclose([traced.standard[0], traced.dual[0]], [expected, -A.dual])
    with pytest.raises(ValueError, match=r"\(..., n, n\), got \(2, 3\)"):
        dq.Graph.from_adjacency(GAINS[:2])


def test_networkx_graphs_have_its_laplacian():
    nx = pytest.importorskip("networkx")
    directed = nx.from_numpy_array(GAINS, create_using=nx.MultiDiGraph)
    directed.add_edge(0, 1)
    for G in directed, nx.grid_2d_graph(2, 3), nx.from_numpy_array(GAINS + GAINS.T):
        assert_laplacian(dq.Graph.from_networkx(G), nx.laplacian_matrix(G).toarray())


def test_networkx_edges_bring_their_poses_and_nodes_their_ids():
    nx = pytest.importorskip("networkx")
    a, b = ref.gaussian(0, 2)
    G = nx.DiGraph([(30, 10, {"weight": a, "gain": 2}), (10, 20, {"weight": b}), (20, 30, {})])
    graph = dq.Graph.from_networkx(G)
    assert graph.node_ids.tolist() == [10, 20, 30] and graph.source.tolist() == [2, 0, 1]
    assert (graph.weight == dq.stack([a, b, 1])).all() and graph.gain.tolist() == [2, 1, 1]
    with pytest.warns(UserWarning, match="direction that G.edges lists") as seen:
        both = dq.Graph.from_networkx(nx.Graph([(0, 1, {"weight": a})]))
    assert (both.weight == dq.stack([a, a.conj()])).all() and seen[0].filename == __file__
    with pytest.raises(ValueError, match=r"edge \(0, 1\) must be one number or dual value"):
        dq.Graph.from_networkx(nx.DiGraph([(0, 1, {"weight": np.eye(4)})]))


def test_lists_of_poses():
    x = ref.gaussian(0, 2)
    graph = dq.Graph(2, [0, 1], [1, 0], list(x), poses=list(x))
    assert (graph.weight == x).all() and (graph.poses == x).all()
    assert (jax.jit(lambda x: graph.with_weight([x[1], x[0]]))(x).weight == x[::-1]).all()


def test_replace_keeps_ids_fixed_nodes_and_padding():
    graph = dq.Graph(2, [0], [1], dq.ones(1), node_ids=[7, 2**60], fixed=[1])
    other = jax.jit(lambda graph, gain: replace(graph, gain=gain))(graph, np.array([3.0]))
    assert (other.node_ids.tolist(), other.fixed.tolist()) == ([7, 2**60], [False, True])
    assert other.gain == 3 and replace(graph, node_ids=[1, 2]).node_ids.tolist() == [1, 2]
    padded = replace(graph.pad(4, 2), gain=[2, 0])
    assert dq.formation_rate(padded).rate == 2 and padded.fixed.tolist() == [0, 1, 0, 0]
    assert dq.formation_rate(replace(padded, source=[0, 2], gain=[2, 1])).rate == 1
    for fields, cause in ({"gain": [1, 2]}, "gain must"), ({"fixed": [2]}, "fixed must lie"):
        with pytest.raises(ValueError, match=cause):
            replace(graph, **fields)


def test_repr():
    graph = dq.Graph(2, [0], [1], dq.ones(1))
    assert repr(graph) == "Graph(2 nodes, 1 arc, DualQuaternion float64)"
    assert repr(replace(graph, gain=np.ones((5, 1)))).endswith("batch (5,); with gain)")
    assert repr(jax.tree.map(lambda _: 0, graph)) == "Graph(2 nodes)"


def test_graphs_and_results_cross_export():
    graph = dq.Graph(2, [0], [1], dq.ones(1), node_ids=[7, 9], fixed=[1], poses=dq.ones(2))
    given = graph, dq.check_balance(graph), dq.synchronize(graph, certify=True)
    saved = jax.export.export(jax.jit(lambda x: x))(given)
    pytest.importorskip("flatbuffers")
    back = jax.export.deserialize(saved.serialize()).call(given)
    assert repr(back) == repr(given)
    jax.tree.map(assert_array_equal, back, given)


def test_a_graph_pickled_before_fixed_nodes_still_works():
    graph = dq.Graph(2, [0], [1], dq.ones(1))
    del vars(graph)["fixed"]
    graph = replace(pickle.loads(pickle.dumps(graph)), gain=[2])
    assert graph.fixed is None and dq.synchronize(graph.pad(3, 2)).converged
