"""A sweep as users first run it: outside jit, in a new process, beside the same in NumPy."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from subprocess import check_output
from tempfile import TemporaryDirectory

import jax
import numpy as np

import dqjax as dq
from benchmarks import peers
from benchmarks.compilation import process_time
from benchmarks.graphs import adjoints, solve
from benchmarks.harness import Row, best, in_new_process, in_turns, once, peak_memory, peer_best
from benchmarks.matrices import FAMILIES, family

# Both programs draw poses and gains, form each graph's Laplacian, and print a mean eigenvalue.
_DRAWS = """
import numpy as np
rng = np.random.default_rng(0)
for count, n in {shapes}:
    q, t = rng.normal(size=(count, n, 4)), rng.normal(size=(count, n, 3))
    gain = rng.uniform(0.5, 2, (count, n, n)) * (rng.random((count, n, n)) < 4 / n)
    gain *= 1 - np.eye(n)
"""
OURS = f"""
import dataclasses, jax, dqjax as dq
jax.config.update("jax_enable_x64", True)
{_DRAWS}
    x = dq.rigid.from_rotation_translation(q, t)
    graphs = dq.Graph.from_adjacency(x.conj()[:, :, None] * x[:, None])
    graphs = dataclasses.replace(graphs, gain=gain.reshape(count, -1))
    value = dq.standardize(dq.dominant_eig(dq.laplacian(graphs)).value)
    print(np.abs(np.asarray(value.standard)).mean())
"""
# It finds the standard eigenvalue, and makes the one solve that the dual part needs.
THEIRS = f"""{_DRAWS}
    def adjoint(x):
        a, b = np.moveaxis(x.view(complex), -1, 0)
        return np.stack([np.stack([a, b], -1), np.stack([-b.conj(), a.conj()], -1)], -2)

    s = adjoint(q / np.linalg.norm(q, axis=-1, keepdims=True))
    d = adjoint(np.insert(t, 0, 0, -1)) @ s / 2
    s, d = (x.swapaxes(1, 2).reshape(count, 2, 2 * n) for x in (s, d))
    gains = gain.repeat(2, 1).repeat(2, 2)
    S = gains.sum(-1)[..., None] / 2 * np.eye(2 * n) - gains * (s.conj().mT @ s)
    D = -gains * (s.conj().mT @ d + d.conj().mT @ s)
    values, vectors = np.linalg.eig(S)
    top = np.arange(count), np.abs(values).argmax(-1)
    value, v = values[top], vectors.mT[top][..., None]
    np.linalg.solve(S - (value[:, None, None] + 1e-13) * np.eye(2 * n) + v @ v.conj().mT, -D @ v)
    print(np.abs(value).mean())
"""


def whole_process(shapes: list[tuple[int, int]], rounds: int) -> Row:
    ours, theirs = (program.replace("{shapes}", str(shapes)) for program in (OURS, THEIRS))
    answers = [check_output([sys.executable, "-c", x]).split() for x in (ours, theirs)]
    assert np.allclose(*np.array(answers, float), rtol=1e-9)
    single = f"import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'\n{theirs}"
    timers = (partial(process_time, "-c", x, runs=1) for x in (ours, theirs, single))
    seconds, *others = in_turns(*timers, rounds=rounds)
    sizes = " and ".join(f"{count:,} graphs of {n} nodes" for count, n in shapes)
    name, detail = f"a whole process, {sizes}", f"{seconds:.2f} against {min(others):.2f} s"
    line = "a first sweep, whole process (NumPy)"
    return Row(
        f"{name}: speed over NumPy", min(others) / seconds, "×", detail, 1.3, aim=2, chart=line
    )


def first_call(path: Path) -> float:
    return once(partial(dq.dominant_eig, dq.DualQuaternion(*np.load(path))))


def direct_batch(name: str, count: int, n: int) -> tuple[Row, float, float]:
    """The first call's row, and the speed of a later call over NumPy's and over that under jit."""
    A, share = family(name, count, n), max(1, count // 4)
    peer = partial(peers.adjoint_dominant, *adjoints(A[:share]))
    value = abs(dq.dominant_eig(A).value).standard
    assert np.allclose(value[:share], np.abs(peer()), rtol=1e-8)
    with TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "batch.npy", np.stack(A.parts))
        first, later, theirs, compiled = in_turns(
            partial(in_new_process, first_call, path),
            partial(best, partial(dq.dominant_eig, A), 1),
            lambda: peer_best(peer, 1) * count / share,
            partial(best, partial(solve, A), 1),
            rounds=2,
        )
    label = f"dominant_eig, {name}, {count} × n = {n}, a first direct call: speed over NumPy"
    detail = f"{first * 1e3:.0f} against {theirs * 1e3:.0f} ms; a later call {later * 1e3:.0f}"
    detail += f", and under jit {compiled * 1e3:.0f}"
    line = "dominant_eig, a first direct batch (NumPy)"
    return (
        Row(label, theirs / first, "×", detail, 2.5, chart=line),
        theirs / later,
        compiled / later,
    )


def added_memory(count: int, n: int) -> Row:
    """The input is made in place, so the peak before the solve is what the process holds."""
    A = dq.DualQuaternion.from_parts(*np.random.default_rng(0).normal(size=(2, count, n, n, 4)))
    size, before = 2 * A.standard.nbytes, peak_memory()
    jax.block_until_ready(dq.dominant_eig(A))
    added, label = peak_memory() - before, f"a direct solve of {count:,} × n = {n}"
    detail = f"{added / 2**20:.0f} MiB"
    return Row(f"{label}: added memory over the input", added / size, "×", detail, at_most=1)


def run(quick: bool) -> Iterator[Row]:
    if jax.default_backend() != "cpu":
        return
    yield whole_process([(20, 5)] if quick else [(10_000, 12), (1500, 24)], 1 if quick else 3)
    yield in_new_process(added_memory, 100 if quick else 100_000, 10)
    if quick:
        return
    rows = []
    for shape in (4096, 10), (512, 30), (64, 64):
        for name in FAMILIES:
            rows.append(direct_batch(name, *shape))
            yield rows[-1][0]
    first, later, over_jit = zip(*rows, strict=True)
    yield Row("geometric mean of those rows", geometric_mean(x.figure for x in first), "×", "", 4)
    yield Row("the same for a later call", geometric_mean(later), "×")
    yield Row("a later call: speed over that under jit", geometric_mean(over_jit), "×", "", 0.8)
