"""Products, solves and factorisations, beside the same work by hand on the complex adjoint.

The peers are given their adjoints ready made, and leave their results in that form.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg

import dqjax as dq
from benchmarks.harness import Row, best, in_turns, peer_best
from benchmarks.peers import complex_adjoint

Pair = tuple[np.ndarray, np.ndarray]


def _H(a: np.ndarray) -> np.ndarray:
    return a.conj().mT


def product(A: Pair, B: Pair) -> Pair:
    return A[0] @ B[0], A[0] @ B[1] + A[1] @ B[0]


def inverse(A: Pair) -> Pair:
    X = np.linalg.inv(A[0])
    return X, -(X @ A[1] @ X)


def solution(A: Pair, b: Pair) -> Pair:
    """NumPy factors twice. SciPy factors once, which is faster for one large matrix."""
    divide = partial(np.linalg.solve, A[0])
    if A[0].ndim == 2:
        factors = scipy.linalg.lu_factor(A[0], check_finite=False)
        divide = partial(scipy.linalg.lu_solve, factors, check_finite=False)
    x = divide(b[0])
    return x, divide(b[1] - A[1] @ x)


def qr(A: Pair) -> tuple[Pair, Pair]:
    Q, R = np.linalg.qr(A[0])
    signs = np.sign(np.diagonal(R, 0, -2, -1).real)
    Q, R = Q * signs[..., None, :], R * signs[..., None]
    C = _H(Q) @ np.linalg.solve(R.mT, A[1].mT).mT
    lower = np.tril(C, -1)
    turn = lower - _H(lower) + 1j * np.eye(C.shape[-1]) * C.imag
    return (Q, Q @ turn), (R, (C - turn) @ R)


def svd(A: Pair) -> tuple[Pair, Pair, Pair]:
    """For distinct singular values, each of which the adjoint has twice."""
    U, s, Vh = np.linalg.svd(A[0])
    C = _H(U) @ A[1] @ _H(Vh)
    pair = np.arange(s.shape[-1]) // 2
    gap = np.where(pair[:, None] == pair, np.inf, s[..., None, :] - s[..., None])
    both = (C + _H(C)) / (2 * gap)
    apart = (C - _H(C)) / (2 * (s[..., None, :] + s[..., None]))
    slopes = np.diagonal(C, 0, -2, -1).real
    return (U, U @ (both + apart)), (s, slopes), (Vh, (apart - both) @ Vh)


def compare(
    name: str, ours: Callable[..., Any], peer: Callable[..., Any], *args: dq.DualQuaternion
) -> Iterator[Row]:
    adjoints = [(complex_adjoint(x.standard), complex_adjoint(x.dual)) for x in args]
    if args[-1].shape[-1] == 1:  # a vector is one complex column
        adjoints[-1] = tuple(part[..., :1].copy() for part in adjoints[-1])
    direct, jitted, theirs = in_turns(
        partial(best, partial(ours, *args), 3),
        partial(best, partial(jax.jit(ours), *args), 3),
        partial(peer_best, partial(peer, *adjoints), 2),
        rounds=2,
    )
    *batch, n, _ = args[0].shape
    size = f"{math.prod(batch)} × n = {n}" if batch else f"n = {n}"
    aim, line = None if peer in (qr, svd) else 2, f"{name.split(',')[0]} (NumPy)"
    for label, time in ("", direct), (", under jit", jitted):
        detail = f"{time * 1e3:.0f} against {theirs * 1e3:.0f} ms"
        title = f"{name}, {size}{label}: speed over NumPy"
        yield Row(title, theirs / time, "×", detail, at_least=1, aim=aim, chart=line)


def gaussians(*shape: int) -> list[dq.DualQuaternion]:
    draws = np.random.default_rng(0).normal(size=(2, 2, *shape, shape[-1], 4))
    return [dq.DualQuaternion(*parts) for parts in draws]


def solves(*shape: int) -> Iterator[Row]:
    A, B = gaussians(*shape)
    yield from compare("A @ B", lambda A, B: A @ B, product, A, B)
    if len(shape) > 1:
        yield from compare("vmap(A @ B)", jax.vmap(lambda A, B: A @ B), product, A, B)
    yield from compare("inv", dq.linalg.inv, inverse, A)
    yield from compare("solve, one column", dq.linalg.solve, solution, A, B[..., :1])
    yield from compare("solve, n columns", dq.linalg.solve, solution, A, B)


def factorizations(*shape: int) -> Iterator[Row]:
    A, _ = gaussians(*shape)
    yield from compare("qr", dq.linalg.qr, qr, A)
    yield from compare("svd", dq.linalg.svd, svd, A)


def run(quick: bool) -> Iterator[Row]:
    for shape in [(2, 3)] if quick else [(4096, 10), (400,)]:
        yield from solves(*shape)
    for shape in [(2, 3)] if quick else [(4096, 10), (200,)]:
        yield from factorizations(*shape)
