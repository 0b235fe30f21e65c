"""A direct call on a new shape waits for few programs to be compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqjax as dq
from tests import reference as ref


@pytest.fixture
def programs(caplog):
    with jax.log_compiles():
        yield lambda: sum(message.startswith("Compiling") for message in caplog.messages)


def test_values_from_numpy_need_none(programs):
    part = np.arange(37 * 4).reshape(37, 4)
    made = dq.DualQuaternion(part), dq.DualComplex(part, 1j * part[0]), dq.DualNumber(part, part)
    assert programs() == 0
    expected = [part, 0 * part, part, 1j * np.tile(part[0], (37, 1)), part, part]
    assert all(map(np.array_equal, jax.tree.leaves(made), expected))
    assert [x.dtype for x in made] == [np.float64, np.complex128, np.float64]


@pytest.mark.parametrize(
    "function",
    [
        dq.linalg.norm,
        dq.standardize,
        lambda x: dq.linalg.is_similar(x, x),
        lambda x: dq.Graph(38, np.arange(37), np.arange(37) + 1, x).pad(41, 43),
    ],
)
def test_a_function_of_many_operations_needs_one(programs, function):
    function(ref.gaussian(0, 37))
    assert programs() == 1


def test_sizes_that_become_static_may_be_arrays():
    key, three = jax.random.key(0), jnp.int32(3)
    for shape in jnp.array([3, 3]), (three, np.array(3)):
        assert dq.random.normal(key, shape).shape == (3, 3)
    assert dq.Graph(2, [0], [1], [1.0]).pad(three, three).num_arcs == 3
