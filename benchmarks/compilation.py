"""The cost of a first call, each in a new process with nothing compiled."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, in_new_process, once


def first_call(name: str, n: int, under_jit: bool) -> tuple[float, float]:
    """Seconds for the first call, and for the second."""
    parts = np.random.default_rng(0).normal(size=(2, n, n, 4))
    if name != "eigs":  # a dominant eigenvalue that stands apart
        parts[0, ..., 0] += 3 / n**0.5
    A = dq.DualQuaternion(*parts)
    solver = {
        "eigs": partial(dq.eigs, k=3),
        "gradient of power_method": jax.grad(lambda A: dq.power_method(A).value.real.dual),
    }.get(name) or getattr(dq, name)
    call = partial(jax.jit(solver) if under_jit else solver, A)
    return once(call), once(call)


def run(quick: bool) -> Iterator[Row]:
    orders = [10] if quick else [500] * 3
    first, _ = min(in_new_process(first_call, "power_method", n, False) for n in orders)
    name = f"power_method, n = {orders[0]}: first call, with compilation"
    yield Row(name, first, "s", at_most=1.5)
    cases = [("adjoint_power_method", 100, False), ("dominant_eig", 100, False)]
    cases += [("dominant_eig", 10, True), ("dominant_eig", 100, True), ("eigs", 100, False)]
    cases += [("gradient of power_method", 100, True)]
    cases += [(name, 100, False) for name in ("eig", "eigh", "diagnose", "jordan_form")]
    for name, n, under_jit in [] if quick else cases:
        first, second = in_new_process(first_call, name, n, under_jit)
        label = f"{name}, n = {n}{', under jit' * under_jit}: compilation"
        yield Row(label, first - second, "s", aim=3)
