"""Batches of ordinary graphs under jit(vmap(...)), beside NumPy on their complex adjoints."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, best, in_turns, interleaved, once, peer_best
from benchmarks.matrices import FAMILIES, family

solve = jax.jit(jax.vmap(dq.dominant_eig))
squaring = jax.jit(jax.vmap(partial(dq.dominant_eig, method="squaring")))


def _loss(A: Any) -> jax.Array:
    value, vector = dq.dominant_eig(A)
    return jnp.sum(value.standard + value.dual) + jnp.sum(vector.standard + vector.dual)


def adjoints(A: Any) -> list[np.ndarray]:
    return [peers.complex_adjoint(part) for part in (A.standard, A.dual)]


def against_numpy(name: str, count: int, n: int) -> tuple[Row, Row]:
    """NumPy's time is in proportion to the batch, so it is taken on a quarter."""
    A, share = family(name, count, n), max(1, count // 4)
    single, peer = A.astype(np.float32), partial(peers.adjoint_dominant, *adjoints(A[:share]))
    solution, expected = solve(A), np.abs(peer())
    solved = np.asarray(solution.converged)[:share]
    assert np.allclose(abs(solution.value).standard[:share][solved], expected[solved], rtol=1e-8)
    ours, theirs = in_turns(
        partial(best, partial(solve, A), 2),
        lambda: peer_best(peer, 1) * count / share,
        rounds=2,
    )
    # The two precisions can be close, so they take turns, and each turn gives a ratio.
    turns = [once(partial(solve, single)) / once(partial(solve, A)) for _ in range(15)]
    shares = [
        f"{100 * float(f(x).converged.mean()):.1f}%" for x in (A, single) for f in (solve, squaring)
    ]
    detail = (
        f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms; converged "
        "{}, by squaring {}; in float32 {} and {}".format(*shares)
    )
    label = f"dominant_eig, {name}, {count} × n = {n}: speed over NumPy"
    line = f"dominant_eig, batches of n = {n} (NumPy)"
    narrow = Row("the same in float32: time over float64", float(np.median(turns)), "×", at_most=1)
    return Row(label, theirs / ours, "×", detail, 4, aim=10, chart=line), narrow


def gradient(count: int, n: int) -> Row:
    A, both = family("random", count, n), jax.jit(jax.vmap(jax.value_and_grad(_loss)))
    assert np.isfinite(both(A)[1].standard).all(axis=(1, 2, 3)).mean() > 0.9
    alone, together = interleaved(partial(solve, A), partial(both, A))
    detail = f"{together * 1e3:.0f} against {alone * 1e3:.0f} ms"
    return Row(
        f"value and gradient over the solve, {count} × n = {n}",
        together / alone,
        "×",
        detail,
        at_most=2,
    )


def run(quick: bool) -> Iterator[Row]:
    shapes, figures = [(8, 5)] if quick else [(4096, 10), (512, 30), (64, 64)], []
    for count, n in shapes:
        for name in ["random"] if quick else FAMILIES:
            yield from (rows := against_numpy(name, count, n))
            figures.append(rows[0].figure)
    mean = float(np.exp(np.log(figures).mean()))
    yield Row("dominant_eig, geometric mean of those rows", mean, "×", "", 6, aim=10)
    yield from (gradient(*shape) for shape in shapes[quick:])
