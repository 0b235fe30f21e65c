"""Batches of small matrices, beside vectorised NumPy, and with stragglers among them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, best, in_turns, interleaved, peer_best
from benchmarks.matrices import separated

PEER_STEPS = 20


def against_numpy(count: int, n: int, dtype: Any) -> Iterator[Row]:
    A = separated((count, n), dtype)
    steps = int(dq.power_method(A).iterations.sum())
    parts, compiled = (np.asarray(A.standard), np.asarray(A.dual)), jax.jit(dq.power_method)
    direct, jitted, theirs = in_turns(
        lambda: best(partial(dq.power_method, A), 3) / steps,
        lambda: best(partial(compiled, A), 2) / steps,
        lambda: peer_best(partial(peers.power_steps, *parts, PEER_STEPS), 2) / (PEER_STEPS * count),
    )
    limit = peers.gemm_rate(dtype, min(1500, 6 * count))
    bounds = {"at_least": 3, "aim": 5} if dtype is np.float64 else {}
    for label, ours in ("", direct), (", under jit", jitted):
        name = f"power_method, {count} × n = {n}, {dtype.__name__}{label}: speed over NumPy"
        detail = f"{ours * 1e6:.2f} against {theirs * 1e6:.2f} µs an iteration"
        share = f"{96 * n**2 / ours / limit:.0%} of the GEMM rate"
        yield Row(
            name,
            theirs / ours,
            "×",
            f"{detail}; {share}",
            chart="power_method, batches (NumPy)",
            **bounds,
        )


def stragglers(count: int, n: int) -> Iterator[Row]:
    A = separated((count, n))
    slow = np.random.default_rng(0).choice(count, -(-count // 100), replace=False)
    tie = dq.diag(dq.ones(n) * np.where(np.arange(n) % 2, 1, -1))
    B = A.at[slow].set(tie)
    assert np.all(np.asarray(dq.power_method(B).iterations)[slow] == 1000)
    without, slowed = interleaved(partial(dq.power_method, A), partial(dq.power_method, B))
    name = f"power_method, {count} × n = {n}: slowdown when 1% run 1000 steps"
    detail = f"{slowed * 1e3:.0f} against {without * 1e3:.0f} ms"
    yield Row(name, slowed / without, "×", detail, at_most=3)


def run(quick: bool) -> Iterator[Row]:
    for count, n in [(8, 4)] if quick else [(4096, 10), (256, 50)]:
        for dtype in [np.float64] if quick else [np.float64, np.float32]:
            yield from against_numpy(count, n, dtype)
        yield from stragglers(count, n)
