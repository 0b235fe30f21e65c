"""The Schur form of a complex matrix, its eigenvalues grouped where rounding cannot part them.

A cluster joins its nearest neighbour while its own uncertainty, its condition number times the
rounding error, reaches that far. The scattered ring of a Jordan block grows in this way until it is
whole, and then it is well conditioned and stops.

The complex adjoint of a quaternion matrix is *paired*: it has each eigenvalue and its conjugate.
There a cluster of odd size always joins its neighbour, so exactly half of each stands for the
matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import block_labels, connected_labels
from dqjax.runtime.backend import branch, fori_loop, while_loop, xp
from dqjax.runtime.factorizations import schur
from dqjax.solvers.dense.substitution import Solved, standard_vectors
from dqjax.solvers.rules.rows import length

# Copies that act on each other by more than this many times their uncertainty are defective.
_SEMISIMPLE = 4


def roundings(order: int) -> float:
    """The most rounding errors by which a factorisation may move a well-conditioned eigenvalue."""
    return 8 + 2 * order**0.5


def most(members: Array, x: Array) -> Array:
    """For each row of the mask, the largest of its members' x, which is not negative."""
    return xp.where(members, x, 0).max(1)


def mean(members: Array, x: Array) -> Array:
    return xp.where(members, x, 0).sum(1) / members.sum(1).astype(x.real.dtype)


class Clusters(NamedTuple):
    """One entry for each eigenvalue, in the order of the Schur form."""

    label: Array  # equal within a cluster
    real: Array  # whether the cluster is paired and lies on the real axis
    upper: Array  # whether it is in the half of its cluster that stands for the matrix
    centre: Array  # in the upper half plane if paired. A mean is accurate even for a Jordan block
    spread: Array  # the distance from the centre to the furthest member
    condition: Array

    @property
    def same(self) -> Array:
        return self.label[:, None] == self.label

    @property
    def tied(self) -> Array:
        """Which eigenvalues are copies of each other, and not conjugates."""
        return self.same & (self.real | (self.upper[:, None] == self.upper))


class Decomposition(NamedTuple):
    """matrix[order][:, order] = Q T Q*, which is block upper triangular with Q block diagonal."""

    order: Array
    T: Array
    Q: Array
    block: Array  # whether two places lie in one diagonal block
    paired: Array
    noise: Array  # one rounding error, at the scale of each place's block
    clusters: Clusters
    solved: Solved  # for the diagonal blocks of T alone

    @property
    def radius(self) -> Array:
        """How far rounding may have moved each cluster."""
        return roundings(len(self.T)) * self.noise * self.clusters.condition

    @property
    def several(self) -> Array:
        """Whether a cluster holds more than one eigenvalue of the matrix."""
        return self.clusters.same.sum(1) > 1 + self.paired

    @property
    def defective(self) -> Array:
        Z, E = self.solved
        coupling = most(self.clusters.same, length(E.T) / xp.abs(xp.diagonal(Z)))
        return self.several & ~(coupling + self.clusters.spread <= _SEMISIMPLE * self.radius)

    @property
    def value(self) -> Array:
        """A simple eigenvalue as it was computed, and a repeated one by its cluster's centre."""
        clusters = self.clusters
        centre = xp.where(clusters.upper, clusters.centre, clusters.centre.conj())
        centre = xp.where(clusters.real, centre.real, centre)
        return xp.where(self.several, centre, xp.diagonal(self.T))

    @property
    def chosen(self) -> Array:
        """The places that stand for the matrix. The first of a real pair has the better vector."""
        first = self.clusters.label == xp.arange(len(self.T))
        return xp.where(self.clusters.real & ~self.several, first, self.clusters.upper)


def decompose(
    matrix: Array, reach: Array, paired: Array, eps: float, floor: Array | float
) -> Decomposition:
    """The decomposition of a matrix that is zero outside the transitive relation ``reach``.

    Each block has errors of ``eps`` times its own size, or times ``floor`` if that is larger.
    ``paired`` and ``floor`` have an entry for each row.
    """
    labels = block_labels(reach)
    order = xp.argsort(labels, stable=True)
    labels, paired, matrix = labels[order], paired[order], matrix[order][:, order]
    block = labels[:, None] == labels
    T, Q = schur(matrix, labels)
    inner = xp.where(block, T, 0)
    peak = most(block, xp.abs(inner).max(0))
    size = peak * length(inner.T * (1 / xp.where(peak > 0, peak, 1))[:, None])
    noise = eps * most(block, xp.maximum(size, xp.broadcast_to(floor, len(T))[order]))

    no, values = xp.zeros(len(T), bool), xp.diagonal(T)
    alone = Clusters(xp.arange(len(T), dtype=np.int32), no, ~no, values, 0 * noise, 0 * noise + 1)
    alone = alone._replace(centre=_folded(values, paired))

    def grow(state: tuple[Decomposition, Array, Array]) -> tuple[Decomposition, Array, Array]:
        found, _, first = state
        old, new = found.clusters, _merged(found)
        changed = first | xp.any((new.label != old.label) | (new.real != old.real))
        found = branch(changed, _conditioned, found._replace(clusters=new))
        return found, changed, xp.zeros_like(first)

    start = Decomposition(order, T, Q, block, paired, noise, alone, Solved(T, T))
    return while_loop(lambda state: state[1], grow, (start, ~no[0], ~no[0]))[0]


def _folded(values: Array, paired: Array) -> Array:
    return xp.where(paired & (values.imag < 0), values.conj(), values)


def _merged(found: Decomposition) -> Clusters:
    """The clusters after each that must has joined its nearest neighbour, or its own conjugate."""
    old, paired, values, radius = found.clusters, found.paired, xp.diagonal(found.T), found.radius
    distance = xp.where(found.block & ~old.same, xp.abs(old.centre[:, None] - old.centre), xp.inf)
    nearest = distance.min(1)
    odd = paired & (old.same.sum(1) % 2 == 1)
    reached = distance <= radius[:, None] + xp.maximum(old.spread[:, None], old.spread)
    joins = (distance == nearest[:, None]) & (reached | odd[:, None]) & found.block
    joins |= distance <= roundings(len(values)) * found.noise
    label = connected_labels(old.same | joins | joins.T)

    same, folded = label[:, None] == label, _folded(values, paired)
    centre = mean(same, folded)
    spread = most(same, xp.abs(folded - centre))
    # A large radius counts only once no neighbour is nearer than the conjugate.
    within = xp.where(2 * centre.imag <= nearest, radius, roundings(len(values)) * found.noise)
    real = paired & (same & (old.real | (centre.imag <= within + 2 * spread))).any(1)
    height, index = values.imag, xp.arange(len(values))
    above = (height > height[:, None]) | ((height == height[:, None]) & (index < index[:, None]))
    upper = ~paired | (2 * (same & above).sum(1) < same.sum(1))
    return Clusters(label, real, upper, centre, spread, old.condition)


def _conditioned(found: Decomposition) -> Decomposition:
    """With the vectors of the clusters, and their condition numbers from both sides."""
    clusters = found.clusters

    def side(
        _: Array, state: tuple[Array, Array, Array, Array, Solved]
    ) -> tuple[Array, Array, Array, Array, Solved]:
        # Left vectors are the right ones of the matrix mirrored in its other diagonal.
        T, tied, same = (x[::-1, ::-1].T for x in state[:3])
        solved = standard_vectors(T, tied, same)
        growth = length(solved.vectors.T) / xp.abs(xp.diagonal(solved.vectors))
        return T, tied, same, state[3][::-1] * growth, solved

    inner, ones = xp.where(found.block, found.T, 0), xp.ones_like(found.noise)
    *_, condition, solved = fori_loop(
        0, 2, side, (inner, clusters.tied, clusters.same, ones, found.solved)
    )
    condition = xp.fmin(most(clusters.same, condition), np.finfo(ones.dtype).max ** 0.5)
    return found._replace(clusters=clusters._replace(condition=condition), solved=solved)
