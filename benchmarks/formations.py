"""Batches of formations under jit, beside NumPy and beside SciPy one graph at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, best, in_turns, interleaved, peer_best
from dqjax.graphs import routes

_ARCS_A_NODE = 4
_SHARE = 64  # SciPy's time is in proportion to the batch, so it is taken on this part of it


def candidates(count: int, n: int, equal_gains: bool = False, noise: float = 0) -> dq.Graph:
    """Random digraphs with random signs, balanced but for the noise on their arcs."""
    m, rng = _ARCS_A_NODE * n, np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def make(key: jax.Array, signs: jax.Array, twists: jax.Array) -> dq.Graph:
        graph = dq.random.digraph(key, n, m, balanced=True)
        return graph.with_weight(graph.weight * dq.rigid.from_twist(twists) * signs)

    keys, signs = jax.random.split(jax.random.key(0), count), rng.choice([-1.0, 1.0], (count, m))
    gain = np.ones((count, m)) if equal_gains else rng.uniform(0.5, 2, (count, m))
    return replace(make(keys, signs, noise * rng.normal(size=(count, m, 6))), gain=gain)


def real_laplacians(graphs: dq.Graph) -> np.ndarray:
    count, n = len(graphs), graphs.num_nodes
    A = np.zeros((count, n, n))
    np.add.at(A, (np.arange(count)[:, None], graphs.source, graphs.target), graphs.gain)
    return A.sum(-1, keepdims=True) * np.eye(n) - A


@jax.jit
def rates(gain: jax.Array, graphs: dq.Graph) -> jax.Array:
    return dq.formation_rate(replace(graphs, gain=gain)).rate


with_gradients = jax.jit(jax.vmap(jax.value_and_grad(rates)))


def rate_rows(count: int, n: int, equal_gains: bool) -> Iterator[Row]:
    graphs = candidates(count, n, equal_gains)
    L, whole = real_laplacians(graphs), jax.jit(dq.formation_rate)
    expected = np.sort(np.linalg.eigvals(L).real)[:, 1]
    assert np.median(np.abs(rates(graphs.gain, graphs) - expected)) < 1e-12
    ours, every_field, theirs = in_turns(
        partial(best, partial(rates, graphs.gain, graphs), 2),
        partial(best, partial(whole, graphs), 2),
        partial(peer_best, partial(np.linalg.eigvals, L), 1),
        rounds=2,
    )
    label = f"{count} × n = {n}, {'equal' if equal_gains else 'random'} gains"
    detail = f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms"
    detail += f"; with the balance check {every_field * 1e3:.0f} ms"
    name, line = f"formation_rate, {label}: speed over NumPy", "formation_rate, batches (NumPy)"
    yield Row(name, theirs / ours, "×", detail, 1, aim=3, chart=line)
    alone, both = interleaved(*(partial(f, graphs.gain, graphs) for f in (rates, with_gradients)))
    detail = f"{both * 1e3:.0f} against {alone * 1e3:.0f} ms"
    yield Row("its value and gradient: time over the value", both / alone, "×", detail, at_most=3)


def by_scipy(function: Callable[[dq.Graph], Any], graphs: dq.Graph) -> float:
    """Seconds on the route that graphs of over 256 nodes take."""
    part, limit = graphs[: max(1, len(graphs) // _SHARE)], routes.MOST_DENSE_NODES
    routes.MOST_DENSE_NODES = 0
    try:
        return best(partial(function, part), 2) * len(graphs) / len(part)
    finally:
        routes.MOST_DENSE_NODES = limit


def against_scipy(function: Callable[[dq.Graph], Any], count: int, n: int, noise: float) -> Row:
    graphs = candidates(count, n, noise=noise)
    ours, theirs = best(partial(jax.jit(function), graphs)), by_scipy(function, graphs)
    label = f"{function.__name__}, {count} × n = {n}, {'noisy' if noise else 'balanced'}"
    detail = f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms"
    return Row(f"{label}: speed over SciPy graph by graph", theirs / ours, "×", detail, 15)


def run(quick: bool) -> Iterator[Row]:
    for count, n in [(8, 5)] if quick else [(4096, 12), (512, 30)]:
        yield from rate_rows(count, n, equal_gains=False)
        yield from rate_rows(count, n, equal_gains=True)
        yield against_scipy(dq.check_balance, count, n, 0)
        yield against_scipy(dq.align_signs, count, n, 0)
        yield against_scipy(dq.align_signs, count, n, 0.3)
