"""A release's numbers are a promise too. Beyond rounding, only a corrected one may differ.

The file was written by tests/results.py with the package at commit d386556. Never rewrite it.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.calls import ORDER  # noqa: F401  (the compiled calls share their programs)
from tests.results import CALLS, ROUNDING, result


@pytest.fixture(scope="module")
def recorded():
    with np.load(Path(__file__).parent / "data/results-d386556.npz") as file:
        yield file


@pytest.mark.parametrize("name", CALLS)
def test_a_call_returns_what_it_did(recorded, name):
    arrays = result(name)
    assert f"{name}/{len(arrays)}" not in recorded
    rounding = {i % len(arrays): x for i, x in ROUNDING.get(name, dict)().items()}
    for i, now in enumerate(arrays):
        then = recorded[f"{name}/{i}"]
        assert (now.dtype, now.shape) == (then.dtype, then.shape)
        if then.dtype.kind in "fc":
            # A part that is exactly zero holds rounding errors of the size of the others.
            size = max(1, np.nanmax(np.abs(then)))
            allowed = size * (1e-3 if "float32" in name else 1e-9)
            assert_allclose(now, then, rtol=0, atol=max(allowed, rounding.get(i, 0)))
        else:
            assert_array_equal(now, then)
