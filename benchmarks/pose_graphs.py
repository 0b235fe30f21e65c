"""Large sparse Laplacians, warm, beside ARPACK and SuperLU. Both start from the same entries."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import jax
import numpy as np
from scipy.sparse.linalg import ArpackError
from threadpoolctl import threadpool_limits

import dqjax as dq
from benchmarks import arpack
from benchmarks.harness import Row, best, in_turns, once, peer_best
from benchmarks.matrices import lattice

PUBLIC = "smallGrid3D", "intel", "parking-garage", "sphere2500"
CALLS: dict[str, tuple[Callable[..., dq.Solution], int | None]] = {
    "dominant_eig": (dq.dominant_eig, None),
    "eigs(3, sigma=0)": (partial(dq.eigs, k=3, sigma=0), 3),
    'eigs(3, which="SR")': (partial(dq.eigs, k=3, which="SR"), 3),
}


def graphs(quick: bool) -> Iterator[tuple[str, dq.Graph, bool]]:
    """(name, graph, whether directed)."""
    folder = os.environ.get("DQJAX_DATA")
    for name in PUBLIC if folder and not quick else ():
        graph = dq.read_g2o(Path(str(folder), f"{name}.g2o"))
        yield from ((name, graph, directed) for directed in (False, True))
    for n in [144] if quick else [10**4, 10**5]:
        yield f"grid of {n:,}", jax.jit(lattice, static_argnums=1)(jax.random.key(0), n), False
    if not quick:
        yield "balanced grid of 10,000", _two_way_grid(10**4, balanced=True), False
        yield "two-way grid of 10,000", _two_way_grid(10**4, balanced=False), True


def _two_way_grid(n: int, balanced: bool) -> dq.Graph:
    """Each arc of a lattice and its reverse, with gains of their own."""
    grid, poses = lattice(jax.random.key(0), n), dq.random.unit(jax.random.key(1), n)
    source, target = np.append(grid.source, grid.target), np.append(grid.target, grid.source)
    noisy = dq.concatenate([grid.weight, grid.weight.conj()])
    weight = poses[source].conj() * poses[target] if balanced else noisy
    gain = np.random.default_rng(0).uniform(0.5, 2, len(source))
    return dq.Graph(n, source, target, weight, gain=gain)


def _quickest_right(
    routes: Iterator[Callable[[], np.ndarray]], expected: np.ndarray
) -> Callable[[], np.ndarray] | None:
    timed = []
    for route in routes:
        with suppress(ArpackError, AssertionError), threadpool_limits(1):
            found: list[np.ndarray] = []
            seconds = once(lambda route=route, found=found: found.append(route()))
            if found[0].shape == expected.shape and np.allclose(
                np.abs(found[0]), np.abs(expected), atol=1e-7
            ):
                timed.append((seconds, len(timed), route))
    return min(timed)[2] if timed else None


def compare(name: str, graph: dq.Graph, directed: bool, calls: int = len(CALLS)) -> Iterator[Row]:
    L = dq.laplacian(graph, sparse=True, directed=directed)
    entries = jax.tree.map(np.asarray, L.triples())
    # A short call needs more repeats to warm up, and more turns to outlast a slow spell.
    repeats = int(np.clip(30_000 // graph.num_nodes, 1, 30))
    for call, (solver, k) in list(CALLS.items())[:calls]:
        solution, label = solver(L), f"{call}, {name}{', directed' * directed}"
        status = "/".join(sorted({dq.Status(code).name for code in np.ravel(solution.status)}))
        ours = partial(best, partial(solver, L), repeats)
        expected = np.atleast_1d(dq.standardize(solution.value).standard)
        # On a graph with no cycles ARPACK returns points that are no eigenvalues, or never ends.
        acyclic = directed and bool(np.all(np.asarray(graph.source) < np.asarray(graph.target)))
        peer = (
            None
            if acyclic
            else _quickest_right(arpack.routes(graph.num_nodes, entries, not directed, k), expected)
        )
        if peer is None:
            yield Row(f"{label}: time", ours() * 1e3, "ms", f"{status}; no peer")
            continue
        assert status == "CONVERGED", (label, status)
        mine, theirs = in_turns(ours, partial(peer_best, peer, repeats), rounds=min(4, repeats))
        detail = f"{mine * 1e3:.1f} against {theirs * 1e3:.1f} ms"
        line = f"{call}, large graphs (SciPy)"
        yield Row(f"{label}: speed over SciPy", theirs / mine, "×", detail, 0.9, chart=line)


def _rows(quick: bool) -> Iterator[Row]:
    for name, graph, directed in graphs(quick):
        yield from compare(name, graph, directed)
    for n in [] if quick else [1000, 10**4]:  # their factors are nearly full, so no shift is timed
        graph = dq.random.digraph(jax.random.key(0), n, 4 * n)
        yield from compare(f"random graph of {n:,}", graph, True, calls=1)


def run(quick: bool) -> Iterator[Row]:
    ratios = []
    for row in _rows(quick):
        ratios += [row.figure] * (row.chart is not None)
        yield row
    yield Row("large graphs, geometric mean of those speeds", geometric_mean(ratios), "×", "", 1)
