"""Graphs of mixed sizes, and normalised Laplacians."""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from tests import reference as ref


def ring(n):
    return dq.random.cycle(jax.random.key(n), n)


def test_a_graph_rebuilt_from_its_public_fields_is_the_same():
    padded = ring(3).pad(5, 6)
    names = [x.name for x in dataclasses.fields(padded) if not x.name.startswith("_")]
    rebuilt = dq.Graph(**{name: getattr(padded, name) for name in names})
    assert rebuilt.node_mask.tolist() == [True] * 3 + [False] * 2
    assert_allclose(dq.formation_rate(rebuilt).rate, 1.5)


def test_padding_may_lie_anywhere():
    graph, place = ring(3), np.array([1, 4, 2])
    mask = np.isin(np.arange(6), place)
    moved = dq.Graph(6, place[graph.source], place[graph.target], graph.weight, node_mask=mask)
    for found in dq.formation_rate(moved), jax.jit(dq.formation_rate)(moved):
        assert_allclose(found.rate, 1.5)
        assert_array_equal(found.leaders, mask)
    result = dq.synchronize(moved)
    assert result.converged and result.cost < 1e-20


@pytest.mark.parametrize("release", ["0.1.0", "25da3c7"])
def test_an_old_pickle_gets_its_mask(release):
    saved = pickle.loads(
        (Path(__file__).parents[1] / f"data/release-{release}/objects.pickle").read_bytes()
    )
    assert pickle.loads(saved["graph"][0]).node_mask is None
    padded = pickle.loads(saved["padded graph"][0])
    assert_array_equal(padded.node_mask, np.arange(padded.num_nodes) < 4)


def test_minibatches_of_a_fixed_size_share_a_program():
    batches = [
        dq.stack_graphs([ring(a), ring(b)], num_nodes=7, num_arcs=9) for a, b in ((3, 4), (6, 5))
    ]
    assert jax.eval_shape(lambda: batches[0]).source.shape == (2, 9)
    assert len({str(jax.tree.map(jax.typeof, batch).__dict__) for batch in batches}) == 1
    assert batches[1].node_mask.sum(1).tolist() == [6, 5]
    with pytest.raises(ValueError, match="cannot pad 4 nodes"):
        dq.stack_graphs([ring(4)], num_nodes=3)
    with pytest.raises(ValueError, match="single graphs"):
        dq.stack_graphs(batches)


def test_a_batch_is_padded_as_its_members_are():
    members = [
        dataclasses.replace(ring(n), information=np.tile(n * np.eye(6), (n, 1, 1)), fixed=[1])
        for n in (3, 4)
    ]
    padded, expected = (
        dq.stack_graphs(members).pad(6, 7),
        dq.stack_graphs(members, num_nodes=6, num_arcs=7),
    )
    jax.tree.map(assert_array_equal, padded, expected)
    shared = dataclasses.replace(ring(3), gain=[[1, 1, 1], [2, 2, 2]]).pad(5, 4)
    assert_allclose(dq.formation_rate(shared[1]).rate, 3)


@pytest.mark.parametrize("normalization", ["sym", "rw"])
@pytest.mark.parametrize("directed", [True, False])
def test_normalised_laplacians_with_nodes_that_have_no_arcs(normalization, directed):
    gains = np.array([[1, 2, 3, 0.5], [0, 1, 0, 2]])
    graphs = dq.Graph(5, [0, 0, 1, 2], [1, 2, 2, 3], ref.gaussian(0, 4), gain=gains)
    options = {"directed": directed, "normalization": normalization}
    L = np.asarray(dq.laplacian(graphs, directed=directed).parts)
    degrees = np.einsum("bii->bi", L[0, ..., 0])
    inverse = np.divide(1, degrees, np.zeros_like(degrees), where=degrees > 0)[..., None]
    factors = np.sqrt(inverse * inverse.mT) if normalization == "sym" else inverse
    traced = jax.jit(lambda x: dq.laplacian(x, sparse=True, **options).todense())
    for found in dq.laplacian(graphs, **options), traced(graphs):
        assert_allclose(found.parts, L * factors[..., None], atol=1e-15)

    def total(gain):
        return dq.laplacian(dataclasses.replace(graphs, gain=gain), **options).standard.sum()

    gradient = jax.jit(jax.grad(total))(gains)
    assert np.isfinite(gradient).all()
    assert_allclose((gradient * gains).sum(), 0, atol=1e-12)  # one scale for all gains cancels
    with pytest.raises(ValueError, match="'sym' or 'rw'"):
        dq.laplacian(graphs, normalization="symmetric")
