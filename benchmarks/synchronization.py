"""Pose synchronisation beside GTSAM's InitializePose3, and the growth of the balance check."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import dqjax as dq
from benchmarks.harness import Row, best, once, peer_best

# The certified optima in Rosen, Carlone, Bandeira and Leonard, "SE-Sync".
OPTIMA = {"parking-garage": 1.263, "sphere2500": 1687.0}


def _beside_gtsam(path: Path, graph: dq.Graph, cost: float, repeats: int) -> Iterator[Row]:
    try:
        import gtsam
    except ImportError:
        return
    factors, _ = gtsam.readG2o(str(path), True)
    ids = graph.node_ids.tolist()
    factors.add(gtsam.PriorFactorPose3(ids[0], gtsam.Pose3(), gtsam.noiseModel.Unit.Create(6)))
    initialize = partial(gtsam.InitializePose3.initialize, factors)
    values = initialize()
    poses = dq.rigid.from_matrix(np.stack([values.atPose3(i).matrix() for i in ids]))
    peer_cost = float(dq.pose_cost(graph, poses))
    detail = f"{cost:.4g} against {peer_cost:.4g}"
    yield Row(f"{path.stem}: cost against GTSAM", cost / peer_cost, "×", detail, at_most=1)
    ours, peer = best(partial(dq.synchronize, graph), repeats), peer_best(initialize, repeats)
    detail = f"{1e3 * ours:.0f} ms against {1e3 * peer:.0f} ms"
    yield Row(f"{path.stem}: speed against GTSAM", peer / ours, "×", detail, at_least=1)


def _pose_graphs(quick: bool) -> Iterator[Row]:
    folder = os.environ.get("DQJAX_DATA")
    if not folder or not Path(folder).is_dir():
        return
    for name in list(OPTIMA)[: 1 if quick else None]:
        path = Path(folder, f"{name}.g2o")
        graph = dq.read_g2o(path)
        cost = float(dq.pose_cost(graph, dq.synchronize(graph).poses))
        detail = f"{cost:.6g} against {OPTIMA[name]:g}"
        yield Row(
            f"{name}: cost against the optimum", cost / OPTIMA[name], "×", detail, at_most=1.2
        )
        yield from _beside_gtsam(path, graph, cost, 1 if quick else 5)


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
    yield from _balance(quick)
