"""Timing, and the record that every benchmark yields.

A benchmark module has ``run(quick) -> Iterator[Row]``. Quick mode uses small inputs: it shows
that the benchmark works, and its figures mean nothing.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax


@dataclass(frozen=True)
class Row:
    """One figure, with the measurements behind it and the bound that it should meet."""

    name: str
    figure: float
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    aim: float | None = None  # a stretch goal, in the direction of the bound; without one, at most
    chart: str | None = None  # for a speed over a peer, its line in the chart


def once(function: Callable[[], Any]) -> float:
    """Seconds for one call, including the work that JAX has queued."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best(function: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest time of several calls, after one that compiles and warms the caches."""
    once(function)
    return min(once(function) for _ in range(repeats))


def interleaved(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """`best` for functions that take turns, so that a slow spell of the machine hits them all."""
    return in_turns(*(partial(once, function) for function in functions), rounds=repeats + 1)


def in_turns(*timers: Callable[[], float], rounds: int = 3) -> list[float]:
    """The least that each timer returns, over rounds in which they take turns."""
    times = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peer_best(function: Callable[[], Any], repeats: int = 3) -> float:
    """`best` at the BLAS thread count that suits the function: one thread, or all."""
    from threadpoolctl import threadpool_limits  # `benchmarks.device` must run without it

    with threadpool_limits(1):
        single = best(function, repeats)
    threaded = best(function, repeats)
    time.sleep(0.2)  # OpenBLAS threads spin for a while, and would slow whatever is timed next
    return min(single, threaded)


def in_new_process(function: Callable[..., Any], *args: Any, devices: int = 1) -> Any:
    """``function(*args)`` in a process that has compiled and allocated nothing, in float64."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _start_jax, (devices,)) as pool:
        return pool.submit(function, *args).result()


def _start_jax(devices: int) -> None:
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()


def peak_memory() -> int:
    """The most bytes that this process has held."""
    try:  # on Linux ru_maxrss starts from the parent's peak, and VmHWM does not
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
