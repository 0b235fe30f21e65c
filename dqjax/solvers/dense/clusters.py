"""The eigenvalues of a complex matrix, grouped into those that rounding cannot tell apart.

The complex adjoint of a quaternion matrix is *paired*: it has each eigenvalue and its conjugate,
so a real one twice. A cluster then holds both, and half of its members stand for it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.rings import COMPLEX
from dqjax.runtime.devices import fori_loop, while_loop
from dqjax.solvers.linear.gmres import matmul


class Clusters(NamedTuple):
    """One entry for each eigenvalue. Those that stand for the matrix come first."""

    value: Array  # as computed
    vectors: Array  # unit eigenvectors, in columns
    chosen: Array  # whether it stands for the matrix
    label: Array  # equal within a cluster
    size: Array  # how many members of its cluster are chosen
    centre: Array  # the cluster's eigenvalue; a mean is accurate even for a Jordan block
    real: Array  # whether the cluster is paired and lies on the real axis
    suspect: Array  # whether the cluster is repeated and so ill-conditioned it may be defective
    error: Array  # how far rounding may have moved the centre

    def first(self, n: int) -> "Clusters":
        return Clusters(*(x[..., :n] for x in self))

    def entry(self, i: Array) -> "Clusters":
        return Clusters(*(x[..., i] for x in self))

    @property
    def same(self) -> Array:
        return self.label[:, None] == self.label


def connected_labels(linked: Array) -> Array:
    """The lowest index that each node of a symmetric graph can reach."""
    size = len(linked)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = jnp.where(linked, state[0], size).min(1)
        return label, jnp.any(label != state[0])

    start = jnp.arange(size, dtype=jnp.int32), jnp.ones((), bool)
    return while_loop(lambda state: state[1], spread, start)[0]


def conditions(left: Array, right: Array, eps: float) -> Array:
    """The condition number κ of each eigenvalue, from unit eigenvectors; at most 1 / eps."""
    return 1 / jnp.maximum(jnp.abs(jnp.sum(left.conj() * right, 0)), eps)


def ring_radius(condition: Array, eps: float) -> Array:
    """How far rounding may have scattered a Jordan block, relative to the size of the matrix.

    A block of order k splits into a ring of radius eps^(1/k), which is about eps κ. The power 0.8
    is a safety margin that shrinks with k, as the ring's growth with the perturbation does.
    """
    return jnp.where(condition > eps**-0.25, 16 * (eps * condition) ** 0.8, 0)


def _widest_ring(distance: Array, paired: Any, eps: float) -> Array:
    """For each eigenvalue, the most that a ring of the ill-conditioned ones near it could span.

    A ring that came out tight has a κ that would link it to distant ones. But k eigenvalues
    scatter by only about eps^(1/k), and each narrower bound leaves fewer of them in reach.
    """

    def narrow(_: Any, width: Array) -> Array:
        count = (distance < width[:, None]).sum(1).astype(width.dtype)
        order = jnp.maximum(1, jnp.ceil(count / jnp.where(paired, 2, 1)))
        return jnp.minimum(width, 3 * (100 * eps) ** (1 / order))

    rounds = 6 * jnp.isfinite(distance).any()
    return fori_loop(0, rounds, narrow, jnp.full(len(distance), 3, distance.dtype))


def find_clusters(matrix: Array, paired: Any, eps: float, inside: Array | None = None) -> Clusters:
    """The clusters of a matrix whose entries have errors of ``eps`` times its size, at least 1.

    ``inside`` marks the rows and columns of a matrix that is padded with a diagonal.
    """
    value, left, right = lax.linalg.eig(matrix)
    order = len(value)
    index = jnp.arange(order)
    valid = jnp.ones(order, bool)
    if inside is not None:
        valid = jnp.where(inside[:, None], jnp.abs(right) ** 2, 0).sum(0) > 0.5
    scale = jnp.maximum(1, jnp.where(valid, jnp.abs(value), 0).max())
    folded = jnp.where(paired & (value.imag < 0), value.conj(), value)
    distance = jnp.where(valid[:, None] & valid, jnp.abs(folded[:, None] - folded), jnp.inf)

    condition = conditions(left, right, eps)
    ill = condition > eps**-0.25
    error = scale * (eps * jnp.minimum(condition, eps**-0.25)) ** 0.8
    # A Jordan block that LAPACK did not split has an infinite κ, which says nothing of its reach.
    twins = (distance <= 4 * eps * scale).sum(1) > jnp.where(paired, 2, 1)
    unsplit = twins & (eps * condition > 1e-3)
    widest = _widest_ring(jnp.where(ill, distance, jnp.inf) / scale, paired, eps)
    radius = jnp.where(
        ill & ~unsplit, scale * jnp.minimum(ring_radius(condition, eps), widest), error
    )
    linked = distance <= jnp.minimum(radius[:, None], radius)
    # A tight ring has a huge κ, and a radius far beyond its size. To lie across the real axis,
    # it must come as near that axis as its members are to each other.
    extent = jnp.where(linked, distance, 0).max(1)
    radius = jnp.minimum(radius, 2 * extent + 4 * scale * eps ** (1 / 3))
    # A ring also takes in the well-conditioned copies at its centre. One that lies across the
    # real axis is as wide as it was before it was folded.
    across = jnp.abs(folded[:, None] - folded.conj())
    width = jnp.where(paired & (across <= jnp.minimum(radius[:, None], radius)), across, distance)
    reach = 0.6 * jnp.where(linked & ill[:, None], width, 0).max(1)
    linked |= (distance <= jnp.maximum(reach[:, None], reach)) | (index[:, None] == index)
    label = connected_labels(linked)
    same = label[:, None] == label

    # Of a paired cluster, the upper half is chosen.
    height = value.imag
    above = (height > height[:, None]) | ((height == height[:, None]) & (index < index[:, None]))
    place = jnp.where(valid, ((same & above).sum(1) + 0.5) / same.sum(1), 2)
    ranking = jnp.argsort(jnp.where(paired, place, ~valid), stable=True)
    chosen = jnp.argsort(ranking) < valid.sum() // jnp.where(paired, 2, 1)
    size = (same & chosen).sum(1)

    real = paired & (same & (2 * jnp.abs(height) <= radius)).any(1)
    mean = jnp.where(same, folded, 0).sum(1) / same.sum(1).astype(height.dtype)
    centre = jnp.where(size > 1, jnp.where(real, mean.real, mean), value)
    suspect = (size > 1) & (same & ill).any(1)
    error = jnp.where(same, error, 0).max(1)
    fields = value, right, chosen, label, size, centre, real, suspect, error
    return Clusters(*fields).entry(ranking)


def mixing_matrix(rows: int, columns: int, dtype: Any) -> Array:
    """A fixed complex matrix with scattered entries, which no input is built to avoid."""
    # A hash of the position costs nothing where it is not used. XLA would hoist a generator out
    # of a stage that does not run.
    bits = jnp.arange(1, 2 * rows * columns + 1, dtype=jnp.uint32).reshape(rows, columns, 2)
    for factor in 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35:
        bits = bits * np.uint32(factor)
        bits = bits ^ (bits >> 15)
    return COMPLEX.from_components(bits.astype(jnp.finfo(dtype).dtype) / 2.0**32 - 0.5)


def independent_vectors(clusters: Clusters, n: int) -> Array:
    """Unit eigenvectors for the first n entries, independent over the quaternions if paired.

    Half of a real cluster's vectors may hold both F(v) and F(v j). Generic sums of all do not.
    """
    order = len(clusters.value)
    mixed = (clusters.real & (clusters.size > 1))[:n]
    weights = jnp.where(clusters.same[:, :n], mixing_matrix(order, n, clusters.value.dtype), 0)
    vectors = jnp.where(mixed, matmul(clusters.vectors, weights), clusters.vectors[:, :n])
    return vectors / jnp.linalg.norm(vectors, axis=0)
