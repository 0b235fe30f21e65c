"""Settings and fixtures for the tests and doctests."""

import os
from pathlib import Path

# The tests run in several processes, and spinning BLAS threads would make them wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def pose_graphs():
    """The folder of public pose graphs; skips the test unless DQJAX_DATA names it."""
    folder = os.environ.get("DQJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DQJAX_DATA does not name the folder of pose graphs")
    return Path(folder)
