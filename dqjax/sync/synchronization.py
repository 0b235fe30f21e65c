"""Recovering poses from noisy relative ones, with no starting guess."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.records import is_concrete
from dqjax.graphs import host
from dqjax.graphs.connectivity import describe_components
from dqjax.graphs.forest import Forest, from_roots, spanning_forest
from dqjax.graphs.graph import Graph
from dqjax.graphs.host import Arcs
from dqjax.graphs.information import precisions
from dqjax.graphs.signs import agreement, estimate_rotations
from dqjax.graphs.synchronization import Synchronization
from dqjax.graphs.systems import difference
from dqjax.sync.descent import Fit, descend
from dqjax.sync.refinement import PoseProblem
from dqjax.sync.relaxation import relaxed_rotations

# A descent that takes more steps than these, and turns some pose further than this, has crossed
# ground where the cost is far from quadratic and may have several minima.
_FEW_STEPS = 10
_NEAR = np.cos(np.radians(30) / 2)


def synchronize(graph: Graph, *, max_iter: int = 1000) -> Synchronization:
    """The poses that best fit a graph's noisy relative poses, in the sense of `pose_cost`.

    The signs are aligned, the smallest eigenvector of the weighted Laplacian is rounded to
    rotations, and the translations are fitted by least squares. Up to ``max_iter`` steps of
    descent follow. If that goes far, as on very noisy graphs, a relaxation of the cost supplies
    a second start, and the lower minimum is returned. No certificate shows that it is the lowest.
    Neither ``graph.poses`` nor the signs of the weights affect the result, and a planar graph
    gives planar poses.

    A disconnected graph or an invalid arc raises ValueError. A traced graph or a batch raises
    nothing, and reports in ``converged`` and ``message``.

    The work is done on the host. It runs under jit and vmap, and has no derivative.
    """
    host.check_graph(graph)
    if operator.index(max_iter) < 0:
        raise ValueError(f"max_iter must be >= 0, got {max_iter}")
    n, real = graph.num_nodes, host.real_dtype(graph)
    alone = is_concrete(graph) and host.batch_shape(graph) == ()
    standard, dual, *rest = host.on_host(
        "synchronize",
        partial(_synchronize, max_iter, graph if alone else None),
        [((n, 4), real), ((n, 4), real), ((), real), ((), bool), ((), bool), ((), np.int32)],
        graph,
    )
    return Synchronization(DualQuaternion.from_parts(standard, dual), *rest)


def _synchronize(max_iter: int, named: Graph | None, given: Arcs) -> tuple[Any, ...]:
    """The fields for one graph. With ``named`` faults raise errors that use its node ids."""
    kappa, tau = (given.gain * x for x in precisions(given.information, np))
    faults = {
        "has a weight or gain that is not finite, or a zero quaternion": ~given.valid,
        "has a negative gain": given.gain < 0,
        "has an information matrix whose translation or rotation block is not positive "
        "definite": ~np.isfinite(kappa + tau),
    }
    arcs = given.select(given.valid)
    forest = spanning_forest(arcs)
    connected = not forest.labels[: arcs.unpadded].any()
    for cause, wrong in faults.items():
        if not wrong.any():
            continue
        if named is None:
            return np.nan, np.nan, np.nan, False, connected, 0
        k = np.argmax(wrong)
        i, j = named.node_ids[[given.source[k], given.target[k]]]
        raise ValueError(f"arc {given.index[k]}, from node {i} to node {j}, {cause}")
    if named is not None and not connected:
        raise ValueError(
            f"the graph is disconnected, with {describe_components(named)}. "
            "Add arcs that join them, or synchronize each on its own."
        )
    if len(arcs) == 0:
        return [1, 0, 0, 0], 0, 0, connected, connected, 0
    problem = PoseProblem(replace(arcs, rotation=host.one_sign(arcs.rotation)), forest, kappa, tau)
    fit, iterations, stationary = _minimise(problem, forest, max_iter)
    q, converged = host.one_sign(fit.rotation), stationary and connected and np.isfinite(fit.cost)
    return q, host.dual_part(q, fit.translation), fit.cost, converged, connected, iterations


def _minimise(problem: PoseProblem, forest: Forest, max_iter: int) -> tuple[Fit, int, bool]:
    estimate = estimate_rotations(problem.arcs, forest, problem.kappa, problem.systems)
    start = problem.fit(estimate, np.zeros((problem.arcs.n, 3)))
    spectral = problem.fit(_spectral(problem, forest, estimate), start.translation)
    # On a long noisy graph the eigenvector can gather in one place, and say little elsewhere.
    start = spectral if spectral.cost < start.cost else start
    first = fit, iterations, _ = descend(problem, start, max_iter)
    if iterations <= _FEW_STEPS or np.abs(host.dot(fit.rotation, start.rotation)).min() > _NEAR:
        return first
    start = problem.fit(relaxed_rotations(problem, forest, fit, max_iter), fit.translation)
    return min(first, descend(problem, start, max_iter), key=lambda result: result[0].cost)


def _spectral(problem: PoseProblem, forest: Forest, estimate: np.ndarray) -> np.ndarray:
    """Rotations from the smallest eigenvector of the aligned Laplacian, by inverse iteration.

    The standard part of the eigenvector is enough, since the translations are fitted afresh.
    """
    arcs = problem.arcs
    aligned = arcs.rotation * np.where(agreement(arcs, estimate) < 0, -1, 1)[:, None]
    # With q = a + b j held as the complex pair (a, b), q_i w is a 2×2 matrix times the pair.
    a, b = np.ascontiguousarray(aligned).view(complex).T
    blocks = np.stack([a, -b.conj(), b, a.conj()], -1).reshape(-1, 2, 2)
    D = difference(arcs, blocks, np.sqrt(problem.kappa))
    solve = problem.systems.solver(D, anchored=False, damping=1e-12)
    vector, value = np.ascontiguousarray(estimate).view(complex).reshape(-1, 1), np.inf
    for _ in range(20):
        vector = solve(vector)
        vector /= np.abs(vector).max()
        value, previous = np.sum(np.abs(D @ vector) ** 2) / np.sum(np.abs(vector) ** 2), value
        if not value < 0.999 * previous:
            break
    q = host.unit(vector.reshape(-1, 2).view(float))
    return from_roots(q, forest)
