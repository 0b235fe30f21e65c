"""Timing, and the record that every benchmark yields.

A benchmark module has ``run(quick) -> Iterator[Row]``. Quick mode uses small inputs: it shows
that the benchmark works, and its figures mean nothing.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Row:
    """One figure, with the measurements behind it and the bound that it should meet."""

    name: str
    figure: float
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    aim: float | None = None  # a stretch goal, in the same direction as the bound


def once(function: Callable[[], Any]) -> float:
    """Seconds for one call, including the work that JAX has queued."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best(function: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest time of several calls, after one that compiles and warms the caches."""
    once(function)
    return min(once(function) for _ in range(repeats))


def peer_best(function: Callable[[], Any], repeats: int = 3) -> float:
    """`best` at the BLAS thread count that suits the function: one thread, or all."""
    with threadpool_limits(1):
        single = best(function, repeats)
    threaded = best(function, repeats)
    time.sleep(0.2)  # OpenBLAS threads spin for a while, and would slow whatever is timed next
    return min(single, threaded)
