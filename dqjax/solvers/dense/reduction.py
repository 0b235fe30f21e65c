"""The dual parts of a repeated standard eigenvalue, from a small matrix (the paper's Lemma 3.1).

With right and left bases V and W of the eigenspace, they are the eigenvalues of
(W* V)⁻¹ W* A_d V. Everything here is complex, and padded to the order of A to keep shapes static.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from dqjax.runtime.devices import while_loop
from dqjax.solvers.dense.clusters import Clusters, find_clusters, independent_vectors, mixing_matrix
from dqjax.solvers.linear.gmres import matmul


class Reduction(NamedTuple):
    """A_s - λ = left diag(singular) right*, where the columns ``inside`` span the null spaces."""

    left: Array
    singular: Array
    right: Array
    inside: Array
    matrix: Array  # the small matrix, in the rows and columns inside
    nullity: Array  # the geometric multiplicity

    @property
    def defective(self) -> Array:
        return (self.nullity < self.inside.sum()) | ~jnp.isfinite(self.matrix).all()


def shifted(matrix: Array, value: Array) -> Array:
    return matrix - value * np.eye(len(matrix), dtype=np.int8)


def reduce_cluster(standard: Array, dual: Array, cluster: Clusters) -> Reduction:
    """The reduction for one entry of the standard part's clusters."""
    order = len(standard)
    left, singular, right = jnp.linalg.svd(shifted(standard, cluster.centre))
    right = right.conj().T
    inside = jnp.arange(order) >= order - cluster.size * (1 + cluster.real)
    W, V = jnp.where(inside, left, 0).conj().T, jnp.where(inside, right, 0)
    matrix = jnp.linalg.solve(matmul(W, V) + jnp.diag(~inside), matmul(W, matmul(dual, V)))
    return Reduction(left, singular, right, inside, matrix, nullity(singular, cluster))


def nullity(singular: Array, cluster: Clusters) -> Array:
    """How many singular values of a matrix less the cluster's centre are rounding error."""
    return (singular <= (8 + cluster.size) * cluster.error).sum()


def dual_clusters(reduction: Reduction, real: Array, eps: float) -> Clusters:
    """The clusters of the small matrix, which is paired if the standard eigenvalue is real."""
    matrix = jnp.where(reduction.defective, 0, reduction.matrix)
    return find_clusters(matrix, real, 16 * eps, reduction.inside)


def cluster_pairs(
    standard: Array, dual: Array, cluster: Clusters, eps: float, n: int
) -> tuple[Array, Array, Array, Array]:
    """(λ_d, v_s, v_d, defective); the first ``cluster.size`` of the n columns are the pairs."""
    reduction = reduce_cluster(standard, dual, cluster)
    small = dual_clusters(reduction, cluster.real, eps)

    # Rounding scatters the vectors of a Jordan block in the small matrix. One step of inverse
    # iteration at the block's centre gives its true eigenvector, for each member.
    def sharpen(state: tuple[Array, Array]) -> Any:
        pending, y = state
        i = jnp.argmax(pending)
        matrix = shifted(reduction.matrix, small.centre[i] + eps * (1 + jnp.abs(small.centre[i])))
        start = jnp.where(reduction.inside[:, None], mixing_matrix(len(y), n, y.dtype), 0)
        lu, pivots = lu_factor(matrix)
        lu += jnp.diag(jnp.diagonal(lu) == 0) * eps**2  # it is singular to within rounding
        sharp = lu_solve((lu, pivots), start)
        sharp /= jnp.abs(sharp).max(0)
        members = small.label[:n] == small.label[i]
        return pending & ~members, jnp.where(members, sharp / jnp.linalg.norm(sharp, axis=0), y)

    start = (small.suspect & small.chosen)[:n], independent_vectors(small, n)
    y = while_loop(lambda state: state[0].any(), sharpen, start)[1]

    left, singular, right, inside = reduction[:4]
    value, vectors = small.centre[:n], matmul(right, y)
    rest = matmul(left.conj().T, vectors * value - matmul(dual, vectors))
    duals = matmul(right, jnp.where(inside[:, None], 0, rest / singular[:, None]))
    defective = reduction.defective
    vectors = jnp.where(defective, right[:, -1:], vectors)
    return value, vectors, jnp.where(defective, 0, duals), defective
