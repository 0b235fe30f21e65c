"""Choosing between q and -q on each arc, so that the Laplacian describes the poses."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.promotion import lenient
from dqjax.algebra.records import is_concrete
from dqjax.algebra.rigid import ROTATION
from dqjax.graphs import host
from dqjax.graphs.forest import Forest, forest_poses, spanning_forest
from dqjax.graphs.graph import Graph
from dqjax.graphs.host import Arcs
from dqjax.graphs.information import precisions
from dqjax.graphs.known import on_device
from dqjax.graphs.systems import Systems, difference

_TRUSTED = np.cos(np.radians(30) / 2)  # cycles that all close this well leave no sign in doubt
_CHORDAL_TOLERANCE = 1e-8  # noise shrinks the matrices far from a root by many orders


def agreement(arcs: Arcs, q: np.ndarray) -> np.ndarray:
    """The inner product of each arc's rotation with conj(q_i) q_j."""
    return host.dot(host.multiply(q[arcs.source], arcs.rotation), q[arcs.target])


def nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    """The unit quaternions q that maximise tr(R(q)ᵀ M), a quadratic form in q."""
    forms = (matrices.reshape(-1, 9) @ ROTATION.reshape(16, 9).T).reshape(-1, 4, 4)
    return np.linalg.eigh(forms + forms.mT)[1][..., -1]


def chordal_rotations(
    arcs: Arcs, kappa: np.ndarray, systems: Systems, held: np.ndarray | None = None
) -> np.ndarray:
    """Rotations from least squares on R_j = R_i R_ij over all 3×3 matrices, which have no signs.

    The nodes that ``systems`` holds are at the rotations ``held``, or at the identity.
    """
    D = difference(arcs, host.rotation_matrices(arcs.rotation).mT, np.sqrt(kappa))
    transposes = np.zeros((arcs.n, 3, 3))
    transposes[systems.held] = np.eye(3) if held is None else host.rotation_matrices(held).mT
    given = transposes.reshape(-1, 3)
    solve = systems.solver(D, tol=_CHORDAL_TOLERANCE)
    transposes = (given - solve(D.T @ (D @ given))).reshape(-1, 3, 3)
    return nearest_rotations(np.nan_to_num(transposes.mT))


def estimate_rotations(
    arcs: Arcs, forest: Forest, kappa: np.ndarray, systems: Systems
) -> np.ndarray:
    """Rotations that are good enough to tell the arcs' signs, and do not depend on them."""
    q = forest_poses(replace(arcs, rotation=host.one_sign(arcs.rotation)), forest).rotation
    if np.all(np.abs(agreement(arcs, q)) >= _TRUSTED):
        return q
    return chordal_rotations(arcs, kappa, systems)


def _signs(m: int, given: Arcs, start: np.ndarray | None = None) -> tuple[np.ndarray]:
    arcs = given.select(given.valid)
    forest = spanning_forest(arcs)
    kappa = precisions(np.abs(arcs.gain), arcs.information, np)[0]
    kappa = kappa if np.all(np.isfinite(kappa) & (kappa > 0)) else np.abs(arcs.gain)
    q = estimate_rotations(arcs, forest, kappa, Systems(arcs, forest))
    # Negating a node's estimate negates its arcs and keeps the spectrum, so it is free.
    if start is None:  # keep the signs of the forest's arcs
        signs = np.where(agreement(arcs, q) < 0, -1.0, 1.0)[:, None] * [1, 0, 0, 0]
        side = forest_poses(replace(arcs, rotation=signs), forest).rotation[:, 0]
    else:  # put every node's offset from its estimate in one hemisphere
        offset = host.multiply(q, host.conjugate(start.astype(float)))
        side = host.dot(offset, offset[forest.roots[forest.labels]])
    q[side < 0] *= -1
    signs = np.ones(m)
    signs[arcs.index[agreement(arcs, q) < 0]] = -1
    return (signs,)


def arc_signs(graph: Graph, start: DualQuaternion | None = None) -> Array:
    """The factors ±1 that align the arcs with each other, and with the poses ``start`` if given."""
    m = graph.num_arcs
    extras = [] if start is None else [(lax.stop_gradient(start.standard), 2)]
    results = [((m,), host.real_dtype(graph))]
    return host.on_host("align_signs", partial(_signs, m), results, constant(graph), *extras)[0]


def constant(graph: Graph) -> Graph:
    """The graph without derivatives, for results that are piecewise constant in it."""
    return graph if is_concrete(graph) else lax.stop_gradient(graph)


@lenient
def align_signs(graph: Graph) -> Graph:
    """The graph with some weights negated, so that cycles multiply to about 1 and not -1.

    q and -q are one pose, but not one entry of a Laplacian: only after alignment does its
    spectrum describe the poses, and it is then the same whatever signs were stored. The signs
    follow an estimate of the rotations that is blind to them. The arcs of a spanning forest keep
    theirs, so an aligned graph comes back as it is. Absent arcs and weights that are no pose
    keep theirs too.

    The signs are found on the host. This runs under jit, vmap and grad.
    """
    host.check_graph(graph)
    weight, signs = graph.weight, arc_signs(graph)
    if not is_concrete((weight, signs)):
        return graph.with_weight(weight * signs)
    factors = np.asarray(signs).reshape(signs.shape + (1,) * len(weight.ring.tail))
    return graph.with_weight(jax.tree.map(lambda x: on_device(np.asarray(x) * factors), weight))
