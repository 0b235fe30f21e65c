"""What later stages cost a batch, on one CPU device, on two, and on the branch of an accelerator.

That branch is forced here, on a CPU. It shows the memory and the work, and no GPU's speed.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dqjax as dq
from benchmarks.harness import Row, in_new_process, interleaved
from benchmarks.matrices import family
from dqjax.runtime.memory import size_of
from tests.calls import compiled_as_on


def _wheels(count: int, n: int, first: float | None = None) -> dq.SparseMatrix:
    """The hub of the ``first`` may have this eigenvalue. Those of the rim crowd just below 2."""

    def one(key: jax.Array, hub: jax.Array) -> dq.SparseMatrix:
        wheel = dq.random.wheel(key, n)
        gain = jnp.where(wheel.source == n - 1, hub, 1)
        return dq.laplacian(
            dq.Graph(n, wheel.source, wheel.target, wheel.weight, gain=gain), sparse=True
        )

    hubs = np.where(np.arange(count) == 0, 1 if first is None else first / (n - 1), 1)
    return jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), count), hubs)


def _measure(where: str, count: int, n: int) -> list[Row]:
    def placed(A: Any) -> Any:
        mesh = jax.make_mesh((jax.device_count(),), ("batch",), (AxisType.Auto,))
        return (
            jax.device_put(A, NamedSharding(mesh, PartitionSpec("batch")))
            if where == "two devices"
            else A
        )

    platform = "gpu" if where == "accelerator's branch" else "cpu"
    solve, rows = jax.jit(jax.vmap(dq.dominant_eig)), []
    gradient = jax.jit(jax.grad(lambda L: solve(L).value.real.standard.sum(), allow_int=True))
    L = placed(_wheels(4 * count, n))
    for name, function in ("solve", solve), ("gradient", gradient):
        program = compiled_as_on(platform, function, L)
        work = program.memory_analysis().temp_size_in_bytes * jax.device_count()
        label = f"{4 * count} wheels of {n}, {where}: work space of the {name} over the input"
        rows.append(Row(label, work / size_of(L), "×", f"{work / 2**20:.0f} MiB", at_most=20))
    if platform == "gpu":
        return rows
    A = family("random", count, 30)
    tie = dq.random.similar(jax.random.key(0), dq.diag(dq.DualNumber(np.linspace(-1, 1, 30))))
    pairs = {
        f"wheels of {n}, one with a gap of 5%": (_wheels(count, n), _wheels(count, n, 2.1)),
        f"wheels of {n}, one with a gap of 4e-5": (_wheels(count, n), _wheels(count, n, 1)),
        "n = 30, one with a tie": (A, A.at[0].set(tie)),
    }
    for name, batches in pairs.items():
        assert all(solve(placed(x)).converged.all() for x in batches)
        easy, hard = interleaved(*(partial(solve, placed(x)) for x in batches), repeats=3)
        label = f"{count} × {name}, {where}: slowdown"
        rows.append(
            Row(label, hard / easy, "×", f"{hard * 1e3:.0f} against {easy * 1e3:.0f} ms", at_most=2)
        )
    return rows


def run(quick: bool) -> Iterator[Row]:
    if jax.default_backend() != "cpu":  # it is about CPU devices
        return
    if quick:  # it is all compilation, so one place must do
        yield from in_new_process(_measure, "accelerator's branch", 1, 8)
        return
    for where in "one device", "two devices", "accelerator's branch":
        yield from in_new_process(_measure, where, 256, 500, devices=1 + (where == "two devices"))
