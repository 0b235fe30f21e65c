"""Settings and fixtures for the tests and doctests."""

import os
from pathlib import Path

# The tests run in several processes, and spinning BLAS threads would make them wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

jax.config.update("jax_enable_x64", True)

# Nearly all of the tests' time is compilation, which these flags cut to a third. Processes that
# the tests start compile as usual, and so does everything if XLA_FLAGS is set, even to nothing.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    jax.jit(lambda: 0)()  # XLA reads its flags once
    del os.environ["XLA_FLAGS"]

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
