"""Recovering poses from noisy relative ones, with no starting guess."""

from __future__ import annotations

import operator
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.rigid import check_pose
from dqjax.graphs import numpy_arcs
from dqjax.graphs.connectivity import describe_components
from dqjax.graphs.forest import Forest, spanning_forest
from dqjax.graphs.frames import Frame, find_frame
from dqjax.graphs.graph import Graph, batch_shape
from dqjax.graphs.numpy_arcs import Arcs, Poses
from dqjax.graphs.synchronization import Obstacle, Synchronization
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.sync.cautions import misfit_warning, stray_warning
from dqjax.sync.certificate import Certificate, certify
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.least_squares import LeastSquares, levenberg_marquardt
from dqjax.sync.outliers import find_inliers
from dqjax.sync.starts import chordal_minimum, held_minimum
from dqjax.sync.weights import Cost, Weights, arc_weights, check_cost


class _Options(NamedTuple):
    max_iter: int
    cost: Cost
    keep_frame: bool
    robust: bool
    certify: bool


class _Outcome(NamedTuple):
    """The fields of a `Synchronization` for one graph, by default those of an invalid one."""

    standard: ArrayLike = np.nan
    dual: ArrayLike = np.nan
    cost: float = np.nan
    converged: bool = False
    connected: bool = False
    iterations: int = 0
    inliers: ArrayLike = True
    certified: bool = False
    lower_bound: float = 0.0
    obstacle: int = Obstacle.NONE
    undecided: ArrayLike = False


@lenient
def synchronize(
    graph: Graph,
    *,
    max_iter: int = 1000,
    cost: Cost = "chordal",
    keep_frame: bool = False,
    robust: bool = False,
    certify: bool = False,
) -> Synchronization:
    """The poses that best fit a graph's noisy relative poses, in the sense of `pose_cost`.

    No starting guess is used, the signs of the weights do not matter, and a planar graph gives
    planar poses. The smallest eigenvector of the weighted Laplacian is rounded to poses, and a
    descent goes on from there to the least chordal cost.

    Args:
        graph: a pose graph of n nodes and m arcs, or a batch of them.
        max_iter: the limit on the steps of each descent.
        cost: "chordal", or "g2o" or "gtsam" to go on to the least χ² under the whole information
            matrices, which may be singular.
        keep_frame: hold the nodes ``graph.fixed``, or else the first, at their ``graph.poses``.
            A node without arcs then stays where it is. Otherwise node 0 is at the identity.
        robust: drop the arcs that contradict the others, and fit the rest. The test is the χ² that
            an arc adds, against the noise that the others show. Under Gaussian noise at most 1
            right arc in 10⁵ fails it. With 5 or more independent cycles, the common scale of the
            information matrices does not matter.
        certify: prove that the chordal cost is the global minimum, to a part in 10⁵, or else
            give a lower bound and say in ``message`` why there is no proof.

    Returns:
        A `Synchronization`, with any batch axes first. It has ``poses`` (n,), their ``cost``,
        ``converged``, ``iterations`` and a ``message`` in words. ``inliers`` (m,) is false on the
        dropped arcs. With ``robust``, ``undecided`` (m,) is true on those of them that the data
        cannot decide against. With ``certify`` it also has ``certified`` and ``lower_bound``.

    A disconnected graph or an invalid arc raises ValueError, and residuals far beyond what the
    information matrices allow give a warning. A traced graph or a batch does neither, and reports
    in ``converged`` and ``message``.

    The work is done by SciPy on the CPU. It runs under jit and vmap, and has no derivative.

    Two steps of 1 and a direct measurement of 2.3 share their disagreement:

    >>> import dqjax as dq
    >>> shifts = [[1.0, 0, 0], [1, 0, 0], [2.3, 0, 0]]
    >>> arcs = dq.rigid.from_rotation_translation([1, 0, 0, 0], shifts)
    >>> result = synchronize(dq.Graph(3, [0, 1, 0], [1, 2, 2], arcs))
    >>> [round(x, 3) for x in dq.rigid.translation(result.poses)[:, 0].tolist()]
    [0.0, 1.1, 2.2]
    """
    options = _Options(operator.index(max_iter), cost, keep_frame, robust, certify)
    _check_arguments(graph, options)
    n, m, real = graph.num_nodes, graph.num_arcs, numpy_arcs.real_dtype(graph)
    poses, fixed = (graph.poses, graph.fixed) if keep_frame else (None, None)
    parts = (None, None) if poses is None else (poses.standard, poses.dual)
    frame_axes = [x.shape[:-1] for x in (poses, fixed) if x is not None]
    alone = is_concrete(graph) and not any([batch_shape(graph), *frame_axes])
    notes: list[str] = []
    flag, number, integer = ((), bool), ((), real), ((), np.int32)
    flags = (m,), bool
    *found, certified, lower_bound, obstacle, undecided = numpy_arcs.each_graph(
        "synchronize",
        partial(_synchronize, m, options, graph if alone else None, notes),
        [*[((n, 4), real)] * 2, number, flag, flag, integer, flags, flag, number, integer, flags],
        graph,
        *((part, 2) for part in parts),
        (fixed, 1),
    )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    proof = (certified, lower_bound, obstacle) if certify else ()
    result = Synchronization(DualQuaternion.from_parts(*found[:2]), *found[2:], *proof)
    return replace(result, undecided=undecided) if robust else result


def _check_arguments(graph: Graph, options: _Options) -> None:
    numpy_arcs.check_graph(graph)
    check_cost(options.cost)
    if options.max_iter < 0:
        raise ValueError(f"max_iter must be >= 0, got {options.max_iter}")
    if options.certify and options.cost != "chordal":
        raise ValueError(
            f"only the chordal cost has a certificate, not cost={options.cost!r}: "
            "ask for each in a call of its own"
        )
    if options.keep_frame and graph.poses is not None:
        check_pose("graph.poses", graph.poses)
    elif options.keep_frame and graph.fixed is None and graph.node_mask is not None:
        raise ValueError(
            "keep_frame needs the poses, which pad and stack_graphs keep only if the graph has "
            "fixed nodes: first use dataclasses.replace(graph, fixed=[0])"
        )


def _synchronize(
    m: int,
    options: _Options,
    named: Graph | None,
    notes: list[str],
    given: Arcs,
    standard: np.ndarray | None,
    dual: np.ndarray | None,
    fixed: np.ndarray | None,
) -> _Outcome:
    """One graph of m arcs. With ``named``, faults raise errors and doubts go to ``notes``."""
    arcs = given.select(given.valid)
    arcs = replace(arcs, rotation=numpy_arcs.one_sign(arcs.rotation))
    forest = spanning_forest(arcs)
    placed = None if standard is None or dual is None else numpy_arcs.split(standard, dual)
    frame = find_frame(arcs, forest.labels, placed, fixed)
    parts = len(np.unique(forest.labels[arcs.unpadded]))
    connected = frame.tied if options.keep_frame else parts <= 1
    weights, unsuitable = arc_weights(given, options.cost)
    ids = np.arange(arcs.n) if named is None else named.node_ids
    fault = _arc_fault(given, unsuitable, options.cost, ids) or _frame_fault(frame, placed, ids)
    if named is not None and (fault or not connected):
        mend = "fix a node in each" if options.keep_frame else "synchronize each on its own"
        raise ValueError(
            fault
            or f"the graph is disconnected, with {describe_components(named)}. "
            f"Add arcs that join them, or {mend}."
        )
    if fault:
        return _Outcome(connected=connected)
    if named is not None and options.keep_frame:
        notes += stray_warning(ids[frame.stray & arcs.unpadded])
    if len(arcs) == 0:
        return _Outcome(*_parts(frame.given), 0, connected, connected, certified=connected)

    inliers, undecided = np.ones(m, bool), np.zeros(m, bool)
    if options.robust:
        kept, undecided[arcs.index] = find_inliers(arcs, forest, weights, options.cost)
        inliers[arcs.index] = kept
        arcs, weights = arcs.select(kept), weights.select(kept)
        forest = spanning_forest(arcs)
    (fit, steps, stationary), certified, bound, obstacle = _minimise(
        arcs, forest, weights, frame, options
    )
    if named is not None and stationary:
        advice = "" if options.robust else ", which robust=True finds and drops"
        notes += [x + advice for x in misfit_warning(arcs, forest, weights, options.cost, fit, ids)]
    converged = stationary and connected and bool(np.isfinite(fit.cost))
    standard, dual = _parts(frame.world(fit.poses) if options.keep_frame else fit.poses)
    rest = certified and converged, bound, obstacle, undecided
    return _Outcome(standard, dual, fit.cost, converged, connected, steps, inliers, *rest)


def _minimise(
    arcs: Arcs, forest: Forest, weights: Weights, frame: Frame, options: _Options
) -> Certificate:
    """The descent that ends lowest, with the outcome of a proof if one is asked for."""
    problem = ChordalProblem(arcs, forest, weights)
    descent = chordal_minimum(problem, options.max_iter)
    if frame.pinned:
        problem = ChordalProblem(arcs, forest, weights, frame.held)
        descent = held_minimum(problem, frame.local(descent.fit.poses), options.max_iter)
    if options.certify:
        return certify(problem, frame, descent, options.max_iter)
    if options.cost != "chordal":
        chi_squared = LeastSquares(arcs, weights, options.cost, problem.systems)
        onward = levenberg_marquardt(chi_squared, descent.fit.poses, options.max_iter)
        descent = onward._replace(steps=descent.steps + onward.steps)
    return Certificate(descent)


def _parts(poses: Poses) -> tuple[np.ndarray, np.ndarray]:
    q = numpy_arcs.one_sign(poses.rotation)
    return q, numpy_arcs.dual_part(q, poses.translation)


def _arc_fault(arcs: Arcs, unsuitable: np.ndarray, cost: Cost, ids: np.ndarray) -> str | None:
    information = (
        "whose translation or rotation block is not positive definite; "
        "cost='g2o' and cost='gtsam' take singular ones"
        if cost == "chordal"
        else "that is not positive semidefinite, so χ² has no minimum"
    )
    for wrong, cause in (
        (~arcs.valid, "has a weight or gain that is not finite, or a zero quaternion"),
        (arcs.gain < 0, "has a negative gain"),
        (unsuitable, f"has an information matrix {information}"),
    ):
        if wrong.any():
            k = np.argmax(wrong)
            i, j = ids.take([arcs.source[k], arcs.target[k]], mode="clip")
            return f"arc {arcs.index[k]}, from node {i} to node {j}, {cause}"
    return None


def _frame_fault(frame: Frame, placed: Poses | None, ids: np.ndarray) -> str | None:
    if placed is None and frame.pinned:
        return "several nodes are fixed, but the graph has no poses to hold them at"
    finite = np.isfinite(frame.given.translation[frame.held]).all(1)
    if not finite.all():
        node = ids[frame.held[finite.argmin()]]
        return f"node {node} is held, but its pose is zero or not finite"
    return None
