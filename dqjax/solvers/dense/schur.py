"""The Schur form, block by block, and the record that the later steps fill in.

The complex adjoint of a quaternion matrix is *paired*: it has each eigenvalue and its conjugate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import block_labels
from dqjax.runtime.backend import branch, for_any, select, xp
from dqjax.runtime.factorizations import eigh, schur
from dqjax.solvers.rules.ordering import folded, roundings
from dqjax.solvers.rules.rows import rough_abs, safe_length


def most(members: Array, x: Array) -> Array:
    """For each row of the mask, the largest of its members' x, which is not negative."""
    return xp.where(members, x, 0).max(1)


def mean(members: Array, x: Array) -> Array:
    return xp.where(members, x, 0).sum(1) / members.sum(1).astype(x.real.dtype)


class Blocks(NamedTuple):
    """A complex matrix that is zero outside a transitive relation."""

    matrix: Array
    reach: Array
    paired: Array  # for each row
    floor: Array  # for each row, the least size at which its block has rounding errors

    @classmethod
    def of(cls, matrix: Array, reach: Array, paired: bool, floor: float = 0.0) -> Blocks:
        order = len(matrix)
        return cls(matrix, reach, xp.full(order, paired), xp.full(order, floor, matrix.real.dtype))


class Clusters(NamedTuple):
    """One entry for each eigenvalue, in the order of the Schur form."""

    label: Array  # equal within a cluster
    real: Array  # whether the cluster is paired and lies on the real axis
    upper: Array  # whether it stands for the matrix: the upper half, or every other one if real
    centre: Array  # in the upper half plane if paired. A mean is accurate even for a Jordan block
    spread: Array  # the distance from the centre to the furthest member
    condition: Array

    @property
    def same(self) -> Array:
        return self.label[:, None] == self.label

    @property
    def copies(self) -> Array:
        """Which members of a cluster are one eigenvalue, and not conjugates."""
        return self.same & (self.real | (self.upper[:, None] == self.upper))


class Eigenvectors(NamedTuple):
    """Those of the diagonal blocks of T alone: T right = right diag(T) + coupling."""

    left: Array  # in rows
    right: Array  # in columns
    coupling: Array  # by which the copies of an eigenvalue act on each other


class Decomposition(NamedTuple):
    """matrix[order][:, order] = Q T Q*, which is block upper triangular with Q block diagonal."""

    order: Array
    T: Array
    Q: Array
    block: Array  # whether two places lie in one diagonal block
    paired: Array
    noise: Array  # one rounding error, at the scale of each place's block
    clusters: Clusters
    vectors: Eigenvectors
    defective: Array

    @property
    def radius(self) -> Array:
        """How far rounding may have moved each cluster."""
        return roundings(len(self.T)) * self.noise * self.clusters.condition

    @property
    def several(self) -> Array:
        """Whether a cluster holds more than one eigenvalue of the matrix."""
        return self.clusters.same.sum(1) > 1 + self.paired

    @property
    def value(self) -> Array:
        """A simple eigenvalue as it was computed, and a repeated one by its cluster's centre."""
        clusters = self.clusters
        centre = xp.where(clusters.upper, clusters.centre, clusters.centre.conj())
        centre = xp.where(clusters.real, centre.real, centre)
        return xp.where(self.several, centre, xp.diagonal(self.T))


def schur_form(blocks: Blocks, eps: float, hermitian: Array | None) -> Decomposition:
    """The Schur form of blocks that have errors of ``eps`` times their own sizes.

    Each eigenvalue starts as a cluster of its own, and the eigenvectors are placeholders.
    """
    matrix, reach, paired, floor = blocks
    labels = block_labels(reach)
    order = xp.argsort(labels, stable=True)
    labels, paired = labels[order], paired[order]
    block, index = labels[:, None] == labels, xp.arange(len(labels), dtype=np.int32)
    T, Q = _triangular(matrix[order[:, None], order], labels, hermitian)
    size = safe_length(xp.where(block, T, 0).T)
    noise, no = eps * most(block, xp.maximum(size, floor[order])), xp.zeros(len(T), bool)
    alone = Clusters(index, no, ~no, folded(xp.diagonal(T), paired), 0 * noise, 0 * noise + 1)
    return Decomposition(order, T, Q, block, paired, noise, alone, Eigenvectors(T, T, T), no)


def _triangular(matrix: Array, labels: Array, hermitian: Array | None) -> tuple[Array, Array]:
    """T and Q. For a Hermitian matrix T is real and diagonal, and more accurate."""
    if hermitian is None:
        return schur(matrix, labels)

    def diagonalised(general: tuple[Array, Array]) -> tuple[Array, Array]:
        value, Q = eigh((matrix + matrix.conj().T) / 2)
        order = xp.argsort(labels[xp.argmax(rough_abs(Q), 0)], stable=True)
        T = xp.eye(len(Q), dtype=Q.dtype) * value[order]
        return select(hermitian, (T, Q[:, order]), general)

    general = branch(for_any(~hermitian), lambda x: schur(x[0], labels), (matrix, matrix))
    return branch(for_any(hermitian), diagonalised, general)
