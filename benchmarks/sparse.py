"""Sparse graphs: the product beside SciPy's, and whole solves, each in a process of its own."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import sparse

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, in_new_process, interleaved, once, peak_memory


def regular_graph(n: int) -> dq.Graph:
    """Eight arcs from each node, to random targets."""
    target = np.random.default_rng(0).integers(0, n, 8 * n, np.int32)
    weight = jax.jit(dq.random.unit, static_argnums=1)(jax.random.key(0), 8 * n)
    return dq.Graph(n, np.repeat(np.arange(n, dtype=np.int32), 8), target, weight)


def _csr_adjoint(graph: dq.Graph, part: Any) -> Any:
    """Rows and columns interleaved, which suits the cache better than the block form."""
    first, second = np.asarray(part).view(complex).T
    blocks = np.stack([first, second, -second.conj(), first.conj()], -1).reshape(-1, 2, 2)
    n = graph.num_nodes
    return sparse.bsr_array(
        (blocks, np.asarray(graph.target), np.arange(n + 1) * 8), (2 * n, 2 * n)
    ).tocsr()


def product(n: int) -> Iterator[Row]:
    graph = regular_graph(n)
    A = dq.SparseMatrix(n, graph.source, graph.target, graph.weight)
    v = graph.weight[:n]
    standard, dual = (
        _csr_adjoint(graph, part) for part in (graph.weight.standard, graph.weight.dual)
    )
    F = dq.linalg.adjoint_vector
    x, expected = (
        np.stack([u.standard, u.dual]).reshape(2, 2, n).mT.reshape(2, -1) for u in (F(v), F(A @ v))
    )

    def csr() -> Any:
        return standard @ x[0], standard @ x[1] + dual @ x[0]

    assert np.allclose(csr(), expected)
    ours, theirs = interleaved(lambda: A @ v, csr)
    floor = peers.read_time(*(part.reshape(-1, 8, 4) for part in jax.tree.leaves(graph.weight)))
    per_arc = 1e9 / (8 * n)
    detail = f"{ours * per_arc:.0f} against {theirs * per_arc:.0f} ns an arc"
    detail += f"; reading the weights takes {floor * per_arc:.1f}"
    yield Row(
        f"sparse product, {n:,} nodes × 8 arcs: speed over SciPy CSR", theirs / ours, "×", detail, 3
    )


def whole_solve(family: str, n: int, method: str) -> tuple[float, int, str, float]:
    """Seconds once compiled, iterations, status, and the peak bytes from graph to eigenvalue."""
    if family == "wheel":
        graph = jax.jit(dq.random.wheel, static_argnums=1)(jax.random.key(0), n)
    else:  # one stronger node gives the random graph a dominant eigenvalue that stands apart
        graph = regular_graph(n)
        gain = np.where(np.arange(8 * n) < 8, 4.0, 1.0)
        graph = dq.Graph(n, graph.source, graph.target, graph.weight, gain=gain)
    solve = partial(getattr(dq, method), dq.laplacian(graph, sparse=True))
    solution = jax.block_until_ready(solve())
    counts = int(solution.iterations), dq.Status(int(solution.status)).name
    del solution
    return once(solve), *counts, peak_memory()


def run(quick: bool) -> Iterator[Row]:
    largest = 1000 if quick else 10**6
    yield from product(largest)
    cases = [("wheel", n, "power_method") for n in ([100] if quick else [10**4, 10**5, 10**6])]
    cases += [
        ("random graph", largest, method)
        for method in ["power_method", "dominant_eig"][: 2 - quick]
    ]
    for family, n, method in cases:
        seconds, steps, status, peak = in_new_process(whole_solve, family, n, method)
        assert status == "CONVERGED"
        name = f"{method}, {family} of {n:,} nodes: peak memory of the process"
        yield Row(name, peak / 2**30, "GiB", f"{steps} steps in {seconds:.3g} s", at_most=3)
