"""Check the solvers against NumPy on JAX's default device, and time them there.

Run ``python -m benchmarks.device`` in the checkout. It needs only JAX, NumPy and SciPy, and exits
with 1 unless every row is right.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import report
from benchmarks.device_cases import JUDGED, Case, Errors, cases
from benchmarks.harness import best, peer_best

# The least share that must be solved, and the largest errors in a value and in a gradient.
_LIMITS = {np.float32: Errors(0.95, 1e-4, 1e-2), np.float64: Errors(0.999, 1e-9, 1e-5)}
_SECONDS = 400  # after which no more compiling starts, so that the whole takes under 8 minutes
_HEADER = (
    "| call | dtype | check | solved | error | of the gradient | dqjax | `jnp.linalg` | NumPy |\n"
    "|---|---|---|---|---|---|---|---|---|"
)


class Checked(NamedTuple):
    name: str
    dtype: Any
    verdict: str
    errors: Errors | None = None
    case: Case | None = None
    program: Any = None


def check(case: Case, dtype: Any, deadline: float) -> list[Checked]:
    """Compile one program, and judge it on each of its inputs. A failure spoils only its rows."""
    if time.monotonic() > deadline:
        return [Checked(name, dtype, "NOT RUN: out of time") for name in case.inputs]
    rows, program, limits = [], jax.jit(case.function), _LIMITS[dtype]
    for name, x in case.inputs.items():
        try:
            with jax.enable_x64(dtype == np.float64):
                result = jax.device_get(program(x.astype(dtype)))
            errors = case.judge(x.astype(dtype), result)
        except Exception as error:
            rows.append(Checked(name, dtype, f"FAILED: {error!r:.300}"))
            continue
        right = errors.solved >= limits.solved and errors.value <= limits.value
        right &= errors.gradient is None or errors.gradient <= limits.gradient
        rows.append(Checked(name, dtype, "right" if right else "WRONG", errors, case, program))
    return rows


def timed(row: Checked) -> list[float | None]:
    """Seconds for the batch: ours, and a peer's on the device and on the host.

    The peers take a matrix at a time, so they solve a part of the batch and their times are scaled.
    """
    if row.case is None:
        return [None] * 3
    x, peer = row.case.inputs[row.name].astype(row.dtype), row.case.peer
    with jax.enable_x64(row.dtype == np.float64):
        ours = best(partial(row.program, jax.device_put(x)), 3)
        if peer is None:
            return [ours, None, None]
        matrices = row.case.matrices(x[:JUDGED].astype(float))
        matrices = matrices.astype(
            np.result_type(row.dtype, 1j if matrices.dtype.kind == "c" else 1)
        )
        share = len(matrices) / len(x)
        try:
            device = best(partial(jax.jit(getattr(jnp.linalg, peer)), jnp.asarray(matrices)), 1)
        except (NotImplementedError, jax.errors.JaxRuntimeError):  # not every device has eig
            device = None
    at_best = peer_best if find_spec("threadpoolctl") else best
    host = at_best(partial(getattr(np.linalg, peer), matrices), 1)
    return [ours, device and device / share, host / share]


def line(row: Checked, seconds: list[float | None]) -> str:
    solved, *errors = row.errors or [None] * 3
    cells = [row.name, row.dtype.__name__, row.verdict, "" if solved is None else f"{solved:.1%}"]
    cells += ["" if x is None else f"{x:.0e}" for x in errors]
    cells += ["" if x is None else f"{1e3 * x:,.1f} ms" for x in seconds]
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny inputs, each in one precision")
    quick, start = parser.parse_args().quick, time.monotonic()
    show = partial(print, flush=True)
    show(machine := report.machine())
    precisions = [np.float32] if jax.default_backend() == "tpu" else list(_LIMITS)
    jobs = [
        (case, dtype)
        for i, case in enumerate(cases(quick))
        for dtype in ([precisions[i % len(precisions)]] if quick else precisions)
    ]
    # Compiling takes most of the time, so it shares the cores. Nothing is timed until it is over.
    # On a CPU, programs that run side by side would take the cores from each other's LAPACK.
    workers = 1 if jax.default_backend() == "cpu" else min(8, os.cpu_count() or 1)
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(check, *job, start + _SECONDS) for job in jobs]
        for future in as_completed(futures):
            for row in future.result():
                show(f"{time.monotonic() - start:3.0f} s {line(row, [])}")
    rows, lines = [row for future in futures for row in future.result()], []
    for row in rows:
        lines.append(line(row, timed(row)))
        show(f"{time.monotonic() - start:3.0f} s {lines[-1]}")
    show("", machine, "", _HEADER, *lines, sep="\n")
    return int(any(row.verdict != "right" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
