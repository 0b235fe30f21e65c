"""dominant_eig, eig and the gradient, each beside the plainest route to the same answer."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, best, in_turns, interleaved, peer_best
from benchmarks.matrices import gaussian, separated


def against_scipy(n: int, seeds: int) -> Iterator[Row]:
    """SciPy gets the adjoint for free, and the best basis size that gives the right pair."""
    ours = theirs = single = 0.0
    for seed in range(seeds):
        A = gaussian((n,), seed=seed)
        solution = dq.dominant_eig(A)
        assert solution.converged
        value = dq.standardize(solution.value)
        parts = peers.complex_adjoint(A.standard), peers.complex_adjoint(A.dual)
        routes = (partial(peers.scipy_dominant, *parts, ncv, 1e-11) for ncv in (20, 40, 80))
        right = [f for f in routes if np.allclose(f(), [value.standard, value.dual], atol=1e-7)]
        theirs += min(peer_best(route, 1) for route in right)
        ours += best(partial(dq.dominant_eig, A))
        if seeds > 1:
            single += best(partial(dq.dominant_eig, A.astype(np.float32)))
    name = f"dominant_eig, Gaussian n = {n}"
    detail = f"{ours / seeds * 1e3:.0f} against {theirs / seeds * 1e3:.0f} ms, mean of {seeds}"
    label = f"{name}: speed over ARPACK and GMRES"
    yield Row(label, theirs / ours, "×", detail, 1.6, aim=3, chart=f"{name} (SciPy)")
    if single:
        yield Row(
            f"{name}: float32 speed over float64",
            ours / single,
            "×",
            f"{single / seeds * 1e3:.0f} ms",
        )


def against_power(shape: tuple[int, ...]) -> Iterator[Row]:
    A = separated(shape)
    assert dq.dominant_eig(A).converged.all()
    steps = float(dq.power_method(A).iterations.mean())
    ours, theirs = interleaved(partial(dq.dominant_eig, A), partial(dq.power_method, A), repeats=9)
    size = " × n = ".join(map(str, shape)) if len(shape) > 1 else f"n = {shape[0]}"
    detail = f"{ours * 1e3:.1f} against {theirs * 1e3:.1f} ms for {steps:.0f} steps"
    yield Row(f"dominant_eig, {size}: speed over power_method", theirs / ours, "×", detail, 1)


def whole_spectrum(solver: Any, shape: tuple[int, ...]) -> Iterator[Row]:
    """The peer finds the dual parts too, but checks nothing and orders nothing."""
    A, hermitian = gaussian(shape), solver is dq.eigh
    A = A + A.H if hermitian else A
    peer = partial(
        peers.adjoint_spectrum, *map(peers.complex_adjoint, (A.standard, A.dual)), hermitian
    )
    calls = {"": partial(solver, A), ", under jit": partial(jax.jit(solver), A)}
    assert all(call().converged.all() for call in calls.values())
    timers = (partial(best, call, 2) for call in calls.values())
    *times, theirs = in_turns(*timers, partial(peer_best, peer, 1), rounds=2)
    size = " × n = ".join(map(str, shape)) if len(shape) > 1 else f"n = {shape[0]}"
    for label, ours in zip(calls, times, strict=True):
        detail = f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms"
        yield Row(
            f"{solver.__name__}, {size}{label}: speed over NumPy",
            theirs / ours,
            "×",
            detail,
            (1.1 if len(shape) > 1 else 1) if hermitian else 0.75,
            chart=f"{solver.__name__} (NumPy)",
        )


def gradient(n: int) -> Iterator[Row]:
    def loss(A: Any) -> jax.Array:
        solution = dq.power_method(A)
        return sum(leaf.sum() for leaf in jax.tree.leaves((solution.value, solution.vector)))

    A, value, both = separated((n,)), jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    assert np.isfinite(both(A)[1].standard).all()
    alone, together = interleaved(partial(value, A), partial(both, A), repeats=20)
    detail = f"{together * 1e3:.1f} against {alone * 1e3:.1f} ms"
    yield Row(
        f"value and gradient over the solve, n = {n}", together / alone, "×", detail, at_most=4
    )


def run(quick: bool) -> Iterator[Row]:
    yield from against_scipy(*((12, 1) if quick else (500, 3)))
    for shape in [(12,)] if quick else [(500,), (4096, 10)]:
        yield from against_power(shape)
    for solver in [dq.eigh] if quick else [dq.eig, dq.eigh]:
        for shape in [(12,)] if quick else [(4096, 10), (100,), (400,)]:
            yield from whole_spectrum(solver, shape)
    yield from gradient(12 if quick else 200)
