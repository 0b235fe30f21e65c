"""The wait for a first answer, each in a new process with nothing compiled.

The unit is the time that a new process takes to import JAX and make one array. A machine's speed
drifts, so each compile time takes turns with a unit of its own, and both are the least of two.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, in_new_process, in_turns, once
from tests.calibration.rigs import poses, rig

UNIT = "-c", "import jax; jax.numpy.ones(1)"
_MOST_UNITS = {("dominant_eig", 4096): 8, ("eigs", 300): 11, ("dominant_eig", 1500): 12}


def process_time(*arguments: str, runs: int = 3) -> float:
    """The least of some runs of Python. A command that finds a matrix defective exits with 1."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        run = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
        times.append(time.perf_counter() - start)
        assert run.returncode == 0 or b"DEFECTIVE" in run.stdout, run
    return min(times)


def _solver(name: str) -> Callable[..., Any]:
    return {
        "eigs": partial(dq.eigs, k=3),
        "eigs of an Operator": lambda A: dq.eigs(dq.Operator(A.__matmul__, len(A)), 3),
        "dominant_eig of an Operator": lambda A: dq.dominant_eig(dq.Operator(A.__matmul__, len(A))),
        "inverse_iteration": lambda A: dq.inverse_iteration(A, A[..., 0]),
        "squaring alone": partial(dq.dominant_eig, method="squaring"),
        "gradient of dominant_eig": jax.grad(lambda A: dq.dominant_eig(A).value.real.dual.sum()),
    }.get(name) or getattr(dq, name)


def compile_time(name: str, shape: tuple[int, ...]) -> float:
    """Seconds to trace, lower and compile."""
    A = jax.ShapeDtypeStruct((*shape, shape[-1], 4), float)
    return once(lambda: jax.jit(_solver(name)).lower(dq.DualQuaternion.from_parts(A, A)).compile())


def second_size(sparse: bool) -> float:
    """Seconds beyond its solve for a graph, from its arcs on, after one of another size."""

    def solve(n: int) -> dq.Solution:
        rng = np.random.default_rng(n)
        weight = dq.DualQuaternion(*rng.normal(size=(2, 4 * n, 4)))
        graph = dq.Graph(n, *rng.integers(0, n, (2, 4 * n)), weight)
        return dq.dominant_eig(dq.laplacian(graph, sparse=sparse))

    once(partial(solve, 200))
    return once(partial(solve, 300)) - once(partial(solve, 300))


def run(quick: bool) -> Iterator[Row]:
    unit = process_time(*UNIT)
    yield Row("the unit: importing JAX and making an array", unit, "s")

    def row(name: str, seconds: float, most: float, unit: float = unit) -> Row:
        return Row(name, seconds / unit, "units", f"{seconds:.2f} over {unit:.2f} s", at_most=most)

    folder = os.environ.get("DQJAX_DATA")
    paths = (
        sorted(Path(folder).glob("*.g2o"))
        if folder and not quick
        else [Path(__file__).parents[1] / "examples/kite.g2o"]
    )
    for options in [[]] if quick else [[], ["--undirected"], ["-k", "3", "--sigma", "0"]]:
        seconds, name = max(
            (process_time("-m", "dqjax", "eig", str(path), *options), path.stem) for path in paths
        )
        yield row(
            f"{' '.join(['dqjax eig', *options])}, from a cold start; slowest is {name}", seconds, 3
        )
    if quick:
        return
    with TemporaryDirectory() as scratch:
        logs = [f"{scratch}/{side}.tum" for side in ("hand", "camera")]
        for log, T in zip(logs, rig(0, 1, 23), strict=False):
            dq.write_trajectory(log, poses(T[0]))
        seconds, beside = in_turns(
            *(partial(process_time, *x, runs=1) for x in (("-m", "dqjax", "handeye", *logs), UNIT))
        )
    yield row("dqjax handeye on 23 pairs, from a cold start", seconds, 3, beside)
    for sparse in False, True:
        yield row(
            f"a second graph of another size{', sparse' * sparse}: beyond its solve",
            in_new_process(second_size, sparse),
            1,
        )
    cases = [
        (name, (4096, 10))
        for name in ("dominant_eig", "squaring alone", "gradient of dominant_eig", "eig", "eigh")
    ]
    cases += [
        (name, (100,))
        for name in (
            "dominant_eig",
            "eig",
            "eigh",
            "diagnose",
            "jordan_form",
            "power_method",
        )
    ]
    cases += [("eigs", (300,)), ("dominant_eig", (1500,))]
    cases += [(f"{name} of an Operator", (1000,)) for name in ("eigs", "dominant_eig")]
    for name, shape in cases:
        label = f"compiling {name}, {'a batch of ' * (len(shape) > 1)}n = {shape[-1]}"
        seconds, beside = in_turns(
            partial(in_new_process, compile_time, name, shape),
            partial(process_time, *UNIT, runs=1),
            rounds=2,
        )
        yield row(label, seconds, _MOST_UNITS.get((name, shape[0]), 9), beside)
