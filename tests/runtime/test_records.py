from dataclasses import dataclass, field

import chex
import jax
import numpy as np
import pytest

import dqjax as dq
from dqjax.runtime.records import pytree, record
from tests import reference as ref

KINDS = dq.DualNumber, dq.DualComplex, dq.DualQuaternion


@record
@dataclass(frozen=True)
class Outcome:
    value: object
    extra: object = None
    label: str = field(default="", metadata={"static": True})


@pytree("sizes")
@dataclass(frozen=True)
class Checked:
    sizes: object
    value: object


def round_trip(function, *args):
    pytest.importorskip("flatbuffers")
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*args).serialize())


def test_values_and_records_cross_an_export():
    def squares(given):
        return Outcome([x + x for x in given.value], label=f"ε{given.sizes}")

    given = Checked((2, None), [ref.gaussian(0, 2, kind=kind) for kind in KINDS])
    result = round_trip(squares, given).call(given)
    assert result.label == "ε(2, None)"
    assert tuple(map(type, result.value)) == KINDS
    chex.assert_trees_all_equal(result.value, jax.tree.map(lambda x: 2 * x, given.value))


def test_a_static_function_is_refused_by_name():
    with pytest.raises(TypeError, match="Checked holds Python objects"):
        round_trip(lambda given: given.value, Checked(print, np.ones(2)))


def test_block_until_ready_returns_the_object():
    x = dq.ones(2)
    for waitable in x, Outcome(x), Checked(2, x):
        assert waitable.block_until_ready() is waitable


def test_factors_cross_an_export():
    A = dq.DualNumber([[3.0], [4.0]], [[5.0], [0.0]])
    assert dq.allclose(round_trip(dq.linalg.qr, A).call(A).R, dq.DualNumber(5, 3))
