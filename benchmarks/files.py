"""Reading a large g2o file, in a new process."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, in_new_process, peak_memory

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


def _read(path: Path) -> tuple[int, float, int]:
    start = time.perf_counter()
    graph = jax.block_until_ready(dq.read_g2o(path))
    return graph.num_arcs, time.perf_counter() - start, peak_memory()


def reading(arcs: int, digits: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.g2o")
        _write_graph(path, arcs, f"%.{digits}g")
        count, seconds, peak = in_new_process(_read, path)
        size = f"{path.stat().st_size / 1e6:.0f} MB of text, float64"
    assert count == arcs
    name = f"read_g2o, {arcs:,} arcs, {digits} digits"
    yield Row(f"{name}: time", seconds, "s", size, at_most=10)
    yield Row(f"{name}: peak memory", peak / 2**30, "GiB", "the whole process", at_most=2)


def run(quick: bool) -> Iterator[Row]:
    for digits in [6] if quick else [6, 17]:  # as g2o writes, and as write_g2o does
        yield from reading(2000 if quick else 10**6, digits)
