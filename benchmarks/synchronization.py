"""Pose synchronisation beside GTSAM's solvers, and the growth of the balance check."""

import importlib.util
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, best, interleaved, once, peer_best

HAS_GTSAM = importlib.util.find_spec("gtsam") is not None
if HAS_GTSAM:
    from benchmarks.gtsam_solvers import Gtsam

# The certified optima in Rosen, Carlone, Bandeira and Leonard, "SE-Sync".
OPTIMA = {"parking-garage": 1.263, "sphere2500": 1687.0}


def _speed(
    name: str,
    ours: float,
    peer: float,
    at_least: float | None,
    more: str = "",
    chart: str | None = None,
) -> Row:
    detail = f"{1e3 * ours:,.0f} ms against {1e3 * peer:,.0f} ms{more}"
    return Row(name, peer / ours, "×", detail, at_least=at_least, chart=chart)


def _cost(name: str, ours: float, peer: float, at_most: float) -> Row:
    return Row(name, ours / peer, "×", f"{ours:.6g} against {peer:.6g}", at_most=at_most)


def _timed(function: Callable[[], object]) -> tuple[float, object]:
    """For a peer that takes seconds: one call, and its result."""
    results = []
    return once(lambda: results.append(function())), results[0]


def pose_graph(path: Path, repeats: int) -> Iterator[Row]:
    name, graph = path.stem, dq.read_g2o(path)
    solve = partial(dq.synchronize, graph)
    cost, proof = float(dq.pose_cost(graph, solve().poses)), solve(certify=True)
    assert proof.certified
    if name in OPTIMA:
        yield _cost(f"{name}: chordal cost over the published optimum", cost, OPTIMA[name], 1.2)
    plain, certified = interleaved(solve, partial(solve, certify=True), repeats=repeats)
    detail = f"{1e3 * certified:.0f} ms against {1e3 * plain:.0f} ms"
    yield Row(
        f"{name}: time with a certificate over without", certified / plain, "×", detail, at_most=2
    )
    if not HAS_GTSAM or graph.planar:
        return

    peer = Gtsam(path, graph)
    rough = float(dq.pose_cost(graph, peer.poses(peer.initialise())))
    yield _cost(f"{name}: chordal cost over that of GTSAM's initialiser", cost, rough, 1)
    seconds = peer_best(peer.initialise, repeats)
    yield _speed(
        f"{name}: speed of the chordal solve over GTSAM's initialiser",
        plain,
        seconds,
        1,
        chart="synchronize (GTSAM's initialiser)",
    )

    solvers = peer.gauss_newton, peer.levenberg_marquardt
    full = partial(solve, cost="gtsam")
    ours, *theirs = (
        float(dq.pose_cost(graph, poses, cost="gtsam"))
        for poses in (full().poses, *(peer.poses(solver()) for solver in solvers))
    )
    yield _cost(f"{name}: χ² of cost='gtsam' over GTSAM's least", ours, min(theirs), 1.001)
    seconds, *others = interleaved(full, *solvers, repeats=repeats)
    more = "; Gauss-Newton {:.0f} ms, Levenberg-Marquardt {:.0f} ms".format(
        *np.multiply(others, 1e3)
    )
    title = f"{name}: speed of cost='gtsam' over GTSAM's initialiser and faster optimiser"
    yield _speed(title, seconds, min(others), None, more, 'cost="gtsam" (GTSAM)')

    if repeats > 1 and (staircase := peer.staircase()):
        seconds, proved = _timed(staircase)
        more = "; both certify" if proved else "; GTSAM does not certify"
        title = f"{name}: speed of certify=True over GTSAM's Riemannian staircase"
        yield _speed(title, certified, seconds, 1, more, "certify=True (GTSAM's staircase)")


def wrong_closures(path: Path, repeats: int) -> Iterator[Row]:
    graph = dq.read_g2o(path)
    wrong = np.isin(np.arange(graph.num_arcs), np.loadtxt(path.with_suffix(".txt"), int))
    solve = partial(dq.synchronize, graph, robust=True)
    kept = np.asarray(solve().inliers)
    found, lost = int(np.sum(~kept & wrong)), int(np.sum(~kept & ~wrong))
    yield Row(f"{path.stem}: wrong arcs dropped", found, "", at_least=int(wrong.sum()))
    share = 100 * float(np.mean(kept[~wrong]))
    yield Row(f"{path.stem}: right arcs kept", share, "%", f"{lost} dropped", at_least=100)
    if HAS_GTSAM:
        peer = Gtsam(path, graph)
        seconds, kept = min((_timed(peer.gnc) for _ in range(min(repeats, 2))), key=lambda x: x[0])
        more = f"; GTSAM keeps {np.sum(kept & wrong)} and drops {np.sum(~kept & ~wrong)} by mistake"
        title = f"{path.stem}: speed of robust=True over GTSAM's GNC"
        yield _speed(title, best(solve, repeats), seconds, 1, more, "robust=True (GTSAM's GNC)")


def _pose_graphs(quick: bool) -> Iterator[Row]:
    folder = os.environ.get("DQJAX_DATA")
    if not folder or not Path(folder).is_dir():
        return
    for name in ["smallGrid3D"] if quick else [*OPTIMA, "intel"]:
        yield from pose_graph(Path(folder, f"{name}.g2o"), 1 if quick else 5)
    if not quick and (path := Path(folder, "grid1000-outliers.g2o")).is_file():
        yield from wrong_closures(path, 3)


def _small_graph(key: jax.Array) -> dq.Graph:
    """A ring of 12 poses with 24 chords. The noise is 0.02 rad and 0.1 m, as stated."""
    pose_key, chord_key, noise_key = jax.random.split(key, 3)
    x, source = dq.random.unit(pose_key, 12), np.arange(36) % 12
    target = (source + jax.random.randint(chord_key, (36,), 2, 11).at[:12].set(1)) % 12
    turn, shift = jax.random.normal(noise_key, (2, 36, 3))
    noise = dq.rigid.from_rotation_translation(jnp.c_[np.ones(36), 0.01 * turn], 0.1 * shift)
    information = np.tile(np.diag(np.repeat([0.1, 0.02], 3) ** -2), (36, 1, 1))
    weight = x[source].conj() * x[target] * noise
    return dq.Graph(12, source, target, weight, information=information)


def small_graphs(count: int) -> Iterator[Row]:
    batch = jax.jit(jax.vmap(_small_graph))(jax.random.split(jax.random.key(0), count))
    solve = partial(dq.spectral_poses, batch)
    first, seconds = once(solve), best(solve)
    # Given a batch, synchronize loops over it in NumPy, which is faster than a loop in Python.
    loop, exact = _timed(partial(dq.synchronize, batch))
    name = f"spectral_poses, {count} graphs of 12 nodes"
    more = f"; compiling takes {first - seconds:.1f} s more"
    yield _speed(f"{name}: speed over a loop of synchronize", seconds, loop, 20, more)
    ratio = np.asarray(dq.pose_cost(batch, solve()) / exact.cost)
    detail = f"the mean; the median is {np.median(ratio):.3f} and the largest {ratio.max():.2f}"
    yield Row(f"{name}: chordal cost over the least", float(ratio.mean()), "×", detail)


def _balance(quick: bool) -> Iterator[Row]:
    key = jax.random.key(0)
    families = {
        "one cycle": lambda m: dq.random.cycle(key, m),
        "random arcs": lambda m: dq.random.digraph(key, m // 8, m, balanced=True),
    }
    small, large = (100, 1000) if quick else (10**5, 10**6)
    for name, family in families.items():
        first = best(partial(dq.check_balance, family(small)), 3)
        check = partial(dq.check_balance, jax.block_until_ready(family(large)))
        second = min(once(check), once(check))
        yield Row(
            f"check_balance, {name}: growth of the time per arc",
            (second / large) / (first / small),
            "×",
            f"{first:.3f} s for {small:,} arcs, {second:.2f} s for {large:,}",
            at_most=2,
        )


def run(quick: bool) -> Iterator[Row]:
    yield from _pose_graphs(quick)
    yield from small_graphs(16 if quick else 4096)
    yield from _balance(quick)
