"""A direct call on a new shape waits for few programs to be compiled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("on_cpu")


def test_values_from_numpy_need_none(programs):
    part = np.arange(37 * 4).reshape(37, 4)
    made = dq.DualQuaternion(part), dq.DualComplex(part, 1j * part[0]), dq.DualNumber(part, part)
    assert programs() == 0
    expected = [part, 0 * part, part, 1j * np.tile(part[0], (37, 1)), part, part]
    assert all(map(np.array_equal, jax.tree.leaves(made), expected))
    assert [x.dtype for x in made] == [np.float64, np.complex128, np.float64]


@pytest.mark.parametrize("function", [dq.linalg.norm, lambda x: dq.linalg.is_similar(x, x)])
def test_a_function_of_many_operations_needs_one(programs, function):
    function(ref.gaussian(0, 37))
    assert programs() == 1


def graphs(weight, gain):
    nodes = np.arange(37)
    return [
        dq.Graph(38, nodes, nodes + 1, weight, gain=gain, information=np.ones((37, 3, 3))),
        dq.Graph(41, nodes, nodes[::-1], weight, fixed=[2], information=np.ones((37, 3, 3))),
    ]


WAYS = {
    "standardize": (dq.standardize, (37, "dual")),
    "poses": (dq.rigid.from_rotation_translation, (37, 4), (3, 1, 3)),
    "w last": (partial(dq.rigid.from_rotation_translation, scalar_first=False), (37, 4), (3,)),
    "pad": (lambda *x: graphs(*x)[0].pad(41, 43), (37, "dual"), (37,)),
    "stack": (lambda *x: dq.stack_graphs(graphs(*x)), (37, "dual"), (37,)),
    "laplacian": (lambda *x: dq.laplacian(graphs(*x)[0]), (3, 37, "dual"), (2, 1, 37)),
    "undirected": (
        lambda *x: dq.laplacian(dq.stack_graphs(graphs(*x)), directed=False),
        (37, "dual"),
        (37,),
    ),
    "sparse": (
        lambda *x: dq.laplacian(graphs(*x)[1], sparse=True).todense(),
        (3, 37, "dual"),
        (37,),
    ),
    "adjacency": (lambda A: dq.laplacian(dq.Graph.from_adjacency(A)), (3, 7, 7, "dual")),
    "one adjacency": (lambda A: dq.laplacian(dq.Graph.from_adjacency(A)), (7, 7, "dual")),
    "gains": (lambda A: dq.laplacian(dq.Graph.from_adjacency(A)), (3, 7, 7)),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", WAYS)
def test_the_way_to_a_solve_needs_none_and_gives_what_jit_gives(programs, name, x64):
    function, *shapes = WAYS[name]
    with jax.enable_x64(x64):
        arguments = [
            ref.gaussian(0, *shape[:-1])
            if "dual" in shape
            else np.random.default_rng(0).normal(size=shape)
            for shape in shapes
        ]
        found = function(*arguments)
        repr(found)
        assert programs() == 0
        expected = jax.jit(function)(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(x, jax.Array)
        assert_allclose(x, y, rtol=0, atol=1e-13 if x64 else 1e-5, strict=True)


def test_inside_jit_a_known_graph_does_not_become_a_dense_constant():
    graph = dq.Graph(300, [0], [1], ref.gaussian(0, 1))
    assert max(map(np.size, jax.make_jaxpr(lambda: dq.laplacian(graph))().consts)) < 300


def test_sizes_that_become_static_may_be_arrays():
    key, three = jax.random.key(0), jnp.int32(3)
    for shape in jnp.array([3, 3]), (three, np.array(3)):
        assert dq.random.normal(key, shape).shape == (3, 3)
    assert dq.Graph(2, [0], [1], [1.0]).pad(three, three).num_arcs == 3
