"""What a training loop or a controller calls, beside dominant_eig."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks.compilation import compile_time
from benchmarks.harness import Row, in_new_process, interleaved
from benchmarks.matrices import family


def radius(name: str, count: int, n: int) -> Row:
    def loss(function: Any, A: Any) -> jax.Array:
        return function(A).standard.sum()

    A, functions = family(name, count, n), (dq.spectral_radius, _by_pair)
    calls = [partial(_with_gradient(partial(loss, f)), A) for f in functions]
    ours, theirs = interleaved(*calls)
    known = [np.isfinite(call()[1].standard).all((1, 2, 3)).mean() for call in calls]
    detail = f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms; gradients for {known[0]:.1%}"
    label = f"spectral_radius and its gradient over dominant_eig's, {name}, {count} × n = {n}"
    return Row(label, ours / theirs, "×", f"{detail} and {known[1]:.1%}", at_most=1.3)


def _by_pair(A: Any) -> dq.DualNumber:
    return abs(dq.dominant_eig(A).value)


def _with_gradient(loss: Any) -> Any:
    return jax.jit(jax.value_and_grad(loss))


def drift(count: int, n: int) -> Row:
    """Every pair of each graph, after each entry has moved by about 0.1%."""
    A = family("random", count, n)
    change = 1 + 1e-3 * np.random.default_rng(0).normal(size=A.shape)
    solution = jax.jit(dq.inverse_iteration)((A * change)[:, None], dq.eig(A).vector.mT)
    steps, detail = (
        float(np.median(solution.iterations)),
        f"{solution.converged.mean():.1%} converge",
    )
    return Row(f"inverse_iteration on a slow drift, n = {n}", steps, "steps", detail, at_most=3)


def run(quick: bool) -> Iterator[Row]:
    yield drift(*((2, 4) if quick else (128, 10)))
    if quick:  # the others are all compiling
        return
    yield from (radius("balanced", *shape) for shape in [(4096, 10), (512, 30)])
    ours, theirs = (
        in_new_process(compile_time, name, (4096, 10))
        for name in ("inverse_iteration", "dominant_eig")
    )
    detail = f"{ours:.1f} against {theirs:.1f} s"
    yield Row(
        "compiling inverse_iteration, over dominant_eig", ours / theirs, "×", detail, at_most=0.5
    )
