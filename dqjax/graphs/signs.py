"""Choosing between q and -q on each arc, so that the Laplacian describes the poses."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.quaternion import conjugate, multiply
from dqjax.algebra.rigid import ROTATION, leading_sign, nearest_quaternions
from dqjax.graphs import numpy_arcs
from dqjax.graphs.arrays import on_device
from dqjax.graphs.dense_forest import dense_forest, forest_rotations
from dqjax.graphs.dense_rotations import rotation_laplacian
from dqjax.graphs.forest import Forest, forest_poses, spanning_forest
from dqjax.graphs.graph import Graph
from dqjax.graphs.information import precisions
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.routes import (
    MaskedArcs,
    each_graph,
    in_chunks,
    inner,
    masked_arcs,
    runs_in_jax,
    without_derivatives,
)
from dqjax.graphs.systems import Systems, difference
from dqjax.runtime.backend import matmul
from dqjax.runtime.batches.members import Cost, batched_cond
from dqjax.runtime.factorizations import one_by_one
from dqjax.runtime.promotion import compiled, lenient
from dqjax.runtime.records import is_concrete

_TRUSTED = np.cos(np.radians(30) / 2)  # cycles that all close this well leave no sign in doubt
_CHORDAL_TOLERANCE = 1e-8  # noise shrinks the matrices far from a root by many orders
_FORM_SQUARINGS = 12  # enough for a nearest rotation that beats the next by 0.2%


def agreement(arcs: Arcs, q: np.ndarray) -> np.ndarray:
    """The inner product of each arc's rotation with conj(q_i) q_j."""
    return numpy_arcs.dot(numpy_arcs.multiply(q[arcs.source], arcs.rotation), q[arcs.target])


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
    D = difference(arcs, numpy_arcs.rotation_matrices(arcs.rotation).mT, np.sqrt(kappa))
    transposes = np.zeros((arcs.n, 3, 3))
    transposes[systems.held] = np.eye(3) if held is None else numpy_arcs.rotation_matrices(held).mT
    given = transposes.reshape(-1, 3)
    solve = systems.solver(D, tol=_CHORDAL_TOLERANCE)
    transposes = (given - solve(D.T @ (D @ given))).reshape(-1, 3, 3)
    return nearest_rotations(np.nan_to_num(transposes.mT))


def estimate_rotations(
    arcs: Arcs, forest: Forest, kappa: np.ndarray, systems: Systems
) -> np.ndarray:
    """Rotations that are good enough to tell the arcs' signs, and do not depend on them."""
    q = forest_poses(replace(arcs, rotation=numpy_arcs.one_sign(arcs.rotation)), forest).rotation
    if np.all(np.abs(agreement(arcs, q)) >= _TRUSTED):
        return q
    return chordal_rotations(arcs, kappa, systems)


def _signs_by_scipy(given: Arcs, start: np.ndarray | None) -> tuple[np.ndarray]:
    arcs = given.select(given.valid & (given.gain != 0))
    forest = spanning_forest(arcs)
    kappa = precisions(np.abs(arcs.gain), arcs.information, np)[0]
    kappa = kappa if np.all(np.isfinite(kappa) & (kappa > 0)) else np.abs(arcs.gain)
    q = estimate_rotations(arcs, forest, kappa, Systems(arcs, forest))
    # Negating a node's estimate negates its arcs and keeps the spectrum, so it is free.
    if start is None:  # keep the signs of the forest's arcs
        signs = np.where(agreement(arcs, q) < 0, -1.0, 1.0)[:, None] * [1, 0, 0, 0]
        q *= forest_poses(replace(arcs, rotation=signs), forest).rotation[:, :1]
    else:  # put every node's offset from its estimate in one hemisphere
        offset = numpy_arcs.multiply(q, numpy_arcs.conjugate(start.astype(float)))
        at_root = offset[forest.roots[forest.labels]]
        q[numpy_arcs.dot(offset, at_root) < 0] *= -1
        # An absent arc's sign shows in the derivative by its gain.
        q, arcs = numpy_arcs.multiply(numpy_arcs.conjugate(at_root), q), given.select(given.valid)
    signs = np.ones(len(given))
    signs[arcs.index[agreement(arcs, q) < 0]] = -1
    return (signs,)


def _signs_in_jax(graph: Graph, start: Array | None) -> Array:
    """`_signs_by_scipy`, step for step."""
    arcs = masked_arcs(graph)
    forest = dense_forest(arcs)

    def agreements(q: Array) -> Array:
        return inner(multiply(q[arcs.source], arcs.rotation), q[arcs.target])

    q = forest_rotations(
        arcs._replace(rotation=arcs.rotation * leading_sign(arcs.rotation)), forest
    )
    doubtful = jnp.any(arcs.present & (jnp.abs(agreements(q)) < float(_TRUSTED)))
    gain = jnp.abs(arcs.gain)
    kappa = precisions(gain, graph.information if graph.num_arcs else None, jnp)[0]
    usable = jnp.all(jnp.isfinite(kappa) & (kappa > 0) | ~arcs.present)
    weighted = arcs._replace(gain=jnp.where(usable & arcs.present, kappa, gain))
    space = 4 * (3 * arcs.n) ** 2 * q.itemsize
    cost = Cost(space, rare=False, on_cpu=max(1, 2**20 // space))
    q = batched_cond(doubtful, _chordal_in_jax, (weighted, forest.depth == 0), q, cost)
    if start is None:
        flipped = agreements(q) < 0
        odd = jnp.sum(forest.ancestors & flipped[forest.link] & (forest.depth > 0), 1) % 2 == 1
        flipped = arcs.present & (flipped ^ odd[arcs.source] ^ odd[arcs.target])
    else:
        offset = multiply(q, conjugate(start.astype(q.dtype)))
        at_root = offset[forest.root]
        side = jnp.where(inner(offset, at_root) < 0, -1, 1)[:, None]
        flipped = agreements(multiply(conjugate(at_root), q * side)) < 0
    return jnp.where(flipped, -1, 1)[: graph.num_arcs].astype(numpy_arcs.real_dtype(graph))


def _chordal_in_jax(given: tuple[MaskedArcs, Array], _: Array) -> Array:
    """`chordal_rotations` with the flagged nodes held at the identity."""
    arcs, roots = given
    n, held, dtype = arcs.n, jnp.repeat(roots, 3), arcs.gain.dtype
    L = rotation_laplacian(n, arcs.source, arcs.target, arcs.gain, arcs.rotation)
    identities = jnp.tile(jnp.eye(3, dtype=dtype), (n, 1)) * held[:, None]
    pull = matmul(L, identities)
    # A few roundings on the diagonal keep the pivots positive.
    diagonal = jnp.where(held, 1, 4 * jnp.finfo(dtype).eps * jnp.diagonal(L))
    system = jnp.where(held[:, None] | held, 0, L) + jnp.diag(diagonal)
    transposes = _solve_definite(system, jnp.where(held[:, None], identities, -pull))
    return nearest_quaternions(jnp.nan_to_num(transposes.reshape(n, 3, 3).mT), _FORM_SQUARINGS)


@one_by_one
def _solve_definite(A: Array, b: Array) -> Array:
    return cho_solve((lax.linalg.cholesky(A.T, symmetrize_input=False), True), b)


@compiled
def _batch_signs(graph: Graph, start: Array | None) -> Array:
    return each_graph(in_chunks(_signs_in_jax, matrices=2), graph, (start, 2))


def arc_signs(graph: Graph, start: DualQuaternion | None = None) -> Array:
    """The factors ±1 that align the arcs with each other, and with the poses ``start`` if given."""
    graph, m = without_derivatives(graph), graph.num_arcs
    rotations = None if start is None else lax.stop_gradient(start.standard)
    if runs_in_jax(graph, (rotations, 2)):
        return _batch_signs(graph, rotations)
    results, extra = [((m,), numpy_arcs.real_dtype(graph))], (rotations, 2)
    return numpy_arcs.each_graph(
        "align_signs", _signs_by_scipy, results, graph, extra, absent=True
    )[0]


@lenient
def align_signs(graph: Graph) -> Graph:
    """The graph with some weights negated, so that cycles multiply to about 1 and not -1.

    q and -q are one pose, but not one entry of a Laplacian: only after alignment does its
    spectrum describe the poses, and it is then the same whatever signs were stored. The signs
    follow an estimate of the rotations that is blind to them. The arcs of a spanning forest keep
    theirs, so an aligned graph comes back as it is. Absent arcs and weights that are no pose
    keep theirs too.

    Args:
        graph: one graph, or a batch.

    Returns:
        The same graph with each weight multiplied by 1 or -1.

    Traced or batched graphs of up to 256 nodes are aligned in pure JAX, and others by SciPy.
    Derivatives pass through to the weights.

    >>> triangle = Graph(3, [0, 1, 2], [1, 2, 0], [1.0, -1.0, 1.0])
    >>> align_signs(triangle).weight.standard.tolist()
    [1.0, 1.0, 1.0]
    """
    numpy_arcs.check_graph(graph)
    weight, signs = graph.weight, arc_signs(graph)
    if signs.ndim > 1 or not is_concrete((weight, signs)):
        return graph.with_weight(weight * signs)
    factors = np.asarray(signs).reshape(signs.shape + (1,) * len(weight.ring.tail))
    return graph.with_weight(jax.tree.map(lambda x: on_device(np.asarray(x) * factors), weight))
