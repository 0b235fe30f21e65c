"""Settings and fixtures for the tests and doctests."""

import os
from pathlib import Path

# The tests run in several processes, and spinning BLAS threads would make them wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX would record a traceback for each operation, and hash each program for a cache that has no
# folder. The processes that tests start inherit these too.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Several processes would each take most of a GPU's memory. Set this to "cuda,cpu" to test on one.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.calls import start_with_spare_threads  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Most of the tests' time is compilation, which these flags cut to a third. They do not apply if
# XLA_FLAGS is set, even to nothing.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
_FLAGS += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
_FLAGS += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", _FLAGS)

start_with_spare_threads()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    # A file stays in one process, and so do all those that share the programs of tests/calls.py.
    shares = hasattr(getattr(item, "module", None), "ORDER")
    item.add_marker(pytest.mark.xdist_group("calls" if shares else item.path.stem))


@pytest.fixture
def float32():
    """JAX's default precision, for one test."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_cpu(monkeypatch):
    """For a test of what only a CPU does, such as a direct call. Its processes get one too."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device("cpu"):
        yield


@pytest.fixture(scope="session")
def pose_graphs():
    """The folder of public pose graphs; skips the test unless DQJAX_DATA names it."""
    folder = os.environ.get("DQJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DQJAX_DATA does not name the folder of pose graphs")
    return Path(folder)


@pytest.fixture
def programs(caplog):
    """A function that tells how many programs the test has compiled so far."""
    with jax.log_compiles():
        yield lambda: sum(message.startswith("Compiling") for message in caplog.messages)
