"""Reading a large g2o file, and the command from a cold start. Each runs in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row

_READ = """
import resource, sys, time
import jax
import dqjax as dq
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
graph = jax.block_until_ready(dq.read_g2o(sys.argv[1]))
seconds = time.perf_counter() - start
try:  # on Linux ru_maxrss starts from the parent's peak, and VmHWM does not
    with open("/proc/self/status") as status:
        peak = 1024 * int(status.read().split("VmHWM:")[1].split()[0])
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(graph.num_arcs, seconds, peak)
"""
_PUBLIC = "parking-garage.g2o"
_DISTINCT = 10_000  # lines of numbers, reused to write the file quickly; the reader caches none


def _write_graph(path: Path, arcs: int, number: str) -> None:
    """Four arcs a node, with a vertex for each, and no zeros in the information matrices."""
    rng, nodes = np.random.default_rng(0), arcs // 4
    values = rng.normal(size=(_DISTINCT, 28))
    values[:, 3:7] /= np.linalg.norm(values[:, 3:7], axis=1, keepdims=True)
    poses, rows = (
        [" ".join(number % x for x in row) for row in part] for part in (values[:, :7], values)
    )
    ends = rng.integers(0, nodes, (arcs, 2)).tolist()
    with path.open("w") as file:
        file.writelines(f"VERTEX_SE3:QUAT {i} {poses[i % _DISTINCT]}\n" for i in range(nodes))
        file.writelines(
            f"EDGE_SE3:QUAT {i} {j} {rows[k % _DISTINCT]}\n" for k, (i, j) in enumerate(ends)
        )


def _python(*arguments: str, **environment: str) -> tuple[str, float]:
    """What a new Python process prints, and how long it takes."""
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, *arguments], env=inherited | environment, encoding="utf-8"
    )
    return printed, time.perf_counter() - start


def reading(arcs: int, digits: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.g2o")
        _write_graph(path, arcs, f"%.{digits}g")
        count, seconds, peak = map(float, _python("-c", _READ, str(path))[0].split())
        size = f"{path.stat().st_size / 1e6:.0f} MB of text, float64"
    assert count == arcs
    name = f"read_g2o, {arcs:,} arcs, {digits} digits"
    yield Row(f"{name}: time", seconds, "s", size, at_most=10)
    yield Row(f"{name}: peak memory", peak / 2**30, "GiB", "the whole process", at_most=2)


def cold_start(path: Path, repeats: int) -> Iterator[Row]:
    def seconds(*arguments: str, **environment: str) -> float:
        return min(_python(*arguments, **environment)[1] for _ in range(repeats))

    command, name = ("-m", "dqjax", "eig", str(path)), f"dqjax eig {path.name}"
    floor = f"importing JAX alone takes {seconds('-c', 'import jax'):.2f} s"
    yield Row(f"{name}, cold start", seconds(*command), "s", floor, at_most=3)
    power = seconds(*command, "--method", "power", "--max-iter", "5000")
    yield Row(f"{name} --method power, cold start", power, "s", floor, at_most=3)
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        _python(*command, **cache)
        yield Row(f"{name}, with JAX's compilation cache", seconds(*command, **cache), "s", floor)


def run(quick: bool) -> Iterator[Row]:
    for digits in [6] if quick else [6, 17]:  # as g2o writes, and as write_g2o does
        yield from reading(2000 if quick else 10**6, digits)
    if quick:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pair.g2o")
            path.write_text("EDGE_SE2 0 1 1 0 0\n")
            yield from cold_start(path, 1)
    elif (folder := os.environ.get("DQJAX_DATA", "")) and Path(folder, _PUBLIC).is_file():
        yield from cold_start(Path(folder, _PUBLIC), 3)
