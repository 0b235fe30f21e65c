"""Batches of ordinary graphs under jit(vmap(...)), beside NumPy on their complex adjoints."""

from collections.abc import Iterator
from functools import partial
from statistics import fmean, geometric_mean
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.harness import Row, best, in_new_process, in_turns, interleaved, once, peer_best
from benchmarks.matrices import FAMILIES, family
from dqjax.solvers.dense.squaring import WIDE_PRODUCT

solve = jax.jit(jax.vmap(dq.dominant_eig))
squaring = jax.jit(jax.vmap(partial(dq.dominant_eig, method="squaring")))


def _loss(A: Any) -> jax.Array:
    value, vector = dq.dominant_eig(A)
    return jnp.sum(value.standard + value.dual) + jnp.sum(vector.standard + vector.dual)


def adjoints(A: Any) -> list[np.ndarray]:
    return [peers.complex_adjoint(part) for part in (A.standard, A.dual)]


def product_time(solution: dq.Solution, n: int, rate: float) -> float:
    """Seconds for the flops of the squarings alone, at the machine's rate for a large product."""
    flops = (32 if n <= WIDE_PRODUCT else 16) * n**3
    return flops * float(np.sum(solution.iterations)) / rate


def against_numpy(name: str, count: int, n: int, rate: float) -> tuple[Row, Row]:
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
    turns = [once(partial(solve, single)) / once(partial(solve, A)) for _ in range(5)]
    shares = [
        f"{100 * float(f(x).converged.mean()):.1f}%" for x in (A, single) for f in (solve, squaring)
    ]
    detail = (
        f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms; converged "
        "{}, by squaring {}; in float32 {} and {}".format(*shares)
    )
    detail += f"; squarings at the GEMM rate {product_time(squaring(A), n, rate) / ours:.0%}"
    label = f"dominant_eig, {name}, {count} × n = {n}: speed over NumPy"
    line = f"dominant_eig under jit, n = {n} (NumPy)"
    narrow = Row("the same in float32: time over float64", float(np.median(turns)), "×")
    return Row(label, theirs / ours, "×", detail, chart=line), narrow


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
        at_most=1.5,
    )


def from_arcs(count: int, n: int) -> Row:
    """The peer still gets its adjoints ready made."""
    keys = jax.random.split(jax.random.key(0), count)
    graphs = jax.jit(jax.vmap(lambda key: dq.random.digraph(key, n, 4 * n)))(keys)
    both, A = jax.jit(jax.vmap(lambda g: dq.dominant_eig(dq.laplacian(g)))), dq.laplacian(graphs)
    peer = partial(peers.adjoint_dominant, *adjoints(A[: count // 4]))
    ours, theirs = best(partial(both, graphs)), 4 * peer_best(peer, 1)
    label = f"laplacian and dominant_eig together, {count} × n = {n}: speed over NumPy"
    return Row(label, theirs / ours, "×", f"{ours * 1e3:.0f} against {theirs * 1e3:.0f} ms")


def sharded(count: int, n: int) -> Row:
    A, mesh = family("random", count, n), jax.make_mesh((2,), ("batch",))
    spread = jax.device_put(A, jax.NamedSharding(mesh, jax.P("batch")))
    one, two = interleaved(partial(solve, A), partial(solve, spread), repeats=9)
    label = f"dominant_eig, {count} × n = {n}, sharded over two CPU devices: speed over one"
    return Row(label, one / two, "×", f"{two * 1e3:.0f} against {one * 1e3:.0f} ms", 1.7)


def run(quick: bool) -> Iterator[Row]:
    shapes, rows = [(8, 5)] if quick else [(4096, 10), (512, 30), (64, 64)], []
    rate = peers.gemm_rate(float, 64 if quick else 1000)
    for count, n in shapes:
        for name in ["random"] if quick else FAMILIES:
            rows.append(against_numpy(name, count, n, rate))
            yield from rows[-1]
    speed, narrow = ([row.figure for row in column] for column in zip(*rows, strict=True))
    yield Row("dominant_eig, geometric mean of those rows", geometric_mean(speed), "×", "", 8)
    yield Row("float32 over float64, mean of those rows", fmean(narrow), "×", at_most=0.75)
    if quick:
        return
    for count, n in (16384, 4), (16, 128):
        yield from against_numpy("random", count, n, rate)
    yield from_arcs(*shapes[0])
    yield from (gradient(*shape) for shape in shapes)
    if jax.default_backend() == "cpu":
        yield from (in_new_process(sharded, *shape, devices=2) for shape in shapes[:2])
