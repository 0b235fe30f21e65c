"""One dense matrix: the time of a whole iteration, beside NumPy and the machine's limits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, best, in_turns, interleaved, peer_best
from benchmarks.matrices import gaussian

STEPS = 100  # with tol=0 every solve takes them all; set-up and the final test are included


def solve(A: Any, method: Any = dq.power_method) -> Any:
    return method(A, tol=0.0, max_iter=STEPS)


def in_cache(n: int, dtype: Any) -> Iterator[Row]:
    A, bounded = gaussian((n,), dtype), dtype is np.float64
    parts = np.asarray(A.standard), np.asarray(A.dual)
    ours, theirs, flop = in_turns(
        lambda: best(partial(solve, A), 10) / STEPS,
        lambda: peer_best(partial(peers.power_steps, *parts, STEPS)) / STEPS,
        lambda: 1 / peers.gemm_rate(dtype, 3 * n),
    )
    rate, limit = 96 * n**2 / ours, 1 / flop
    name = f"power_method, n = {n}, {dtype.__name__}"
    detail = f"{ours * 1e6:.0f} against {theirs * 1e6:.0f} µs an iteration"
    yield Row(f"{name}: speed over NumPy", theirs / ours, "×", detail, 2 if bounded else None)
    detail = f"{rate / 1e9:.0f} of {limit / 1e9:.0f} GFLOP/s"
    bounds = {"at_least": 60, "aim": 80} if bounded else {}
    yield Row(f"{name}: share of the GEMM rate", 100 * rate / limit, "%", detail, **bounds)


def in_memory(n: int, dtype: Any) -> Iterator[Row]:
    A, bounded = gaussian((n,), dtype), dtype is np.float64
    ours, limit = in_turns(
        lambda: best(partial(solve, A), 2) / STEPS, partial(peers.read_time, A.standard, A.dual)
    )
    name = f"power_method, n = {n}, {dtype.__name__}"
    detail = f"{ours * 1e3:.2f} against {limit * 1e3:.2f} ms"
    yield Row(
        f"{name}: iteration over one read of A",
        ours / limit,
        "×",
        detail,
        None,
        1.25 if bounded else None,
    )
    if bounded:
        work = jax.jit(solve).lower(A).compile().memory_analysis().temp_size_in_bytes
        share = 100 * work / (2 * A.standard.nbytes)
        yield Row(
            f"{name}: work space over the size of A",
            share,
            "%",
            f"{work / 2**20:.1f} MiB",
            at_most=10,
        )


def adjoint(sizes: list[int]) -> Iterator[Row]:
    ratios = []
    for n in sizes:
        A = gaussian((n,))
        first, second = interleaved(
            partial(solve, A), partial(solve, A, dq.adjoint_power_method), repeats=20 + 2000 // n
        )
        ratios.append(second / first)
    detail = ", ".join(f"{ratio:.2f} at n = {n}" for n, ratio in zip(sizes, ratios, strict=True))
    yield Row(
        "Algorithm 2 over Algorithm 1 per iteration, worst size",
        max(ratios),
        "×",
        detail,
        at_most=1.2,
    )


def run(quick: bool) -> Iterator[Row]:
    for dtype in [np.float64] if quick else [np.float64, np.float32]:
        yield from in_cache(20 if quick else 500, dtype)
        yield from in_memory(20 if quick else 2000, dtype)
    yield from adjoint([20] if quick else [10, 20, 50, 100, 200, 500])
