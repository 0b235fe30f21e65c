"""The Schur form of a complex matrix, its eigenvalues grouped where rounding cannot part them.

A cluster joins its nearest neighbour while its own uncertainty, its condition number times the
rounding error, reaches that far. The scattered ring of a Jordan block grows in this way until it is
whole, and then it is well conditioned and stops. It leaves well-conditioned neighbours alone.

The complex adjoint of a quaternion matrix is *paired*: it has each eigenvalue and its conjugate.
There a cluster of odd size always joins its neighbour, so exactly half of each stands for the
matrix.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import block_labels, connected_labels
from dqjax.runtime.backend import branch, for_any, fori_loop, select, until_all_done, xp
from dqjax.runtime.factorizations import eigh, schur
from dqjax.solvers.dense.substitution import Solved, standard_vectors
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.rows import length, rough_abs

# Copies that act on each other by more than this many times their uncertainty are defective.
_SEMISIMPLE = 4
# A cluster that is this many times its own uncertainty from another stays apart from it.
_CLEAR = 16
_NEAREST = 1 + 2**-20  # a compiler may round one distance in two ways
# The eigenvalues of a Hermitian matrix that count as one may span this share of the tolerance,
# which their residuals use up.
WIDEST = 3 / 4

_Sides = tuple[Array, Solved]  # left vectors, and right ones


def most(members: Array, x: Array) -> Array:
    """For each row of the mask, the largest of its members' x, which is not negative."""
    return xp.where(members, x, 0).max(1)


def mean(members: Array, x: Array) -> Array:
    return xp.where(members, x, 0).sum(1) / members.sum(1).astype(x.real.dtype)


def mirrored(x: Array) -> Array:
    """A matrix reflected in its other diagonal, which makes its left vectors right ones."""
    return x[::-1, ::-1].T if x.ndim == 2 else x[::-1]


class Symmetry(NamedTuple):
    """Whether a matrix is Hermitian, and the relative tolerance of its residuals."""

    hermitian: Array
    tolerance: float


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
    left: Array  # their left vectors, as the right ones of T `mirrored`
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


def decompose(eps: float, symmetry: Symmetry | None, blocks: Blocks) -> Decomposition:
    """The decomposition, for blocks that have errors of ``eps`` times their own sizes."""
    matrix, reach, paired, floor = blocks
    labels = block_labels(reach)
    order = xp.argsort(labels, stable=True)
    labels, paired = labels[order], paired[order]
    block, index = labels[:, None] == labels, xp.arange(len(labels), dtype=np.int32)
    T, Q = _triangular(matrix[order[:, None], order], labels, symmetry)
    inner, values = xp.where(block, T, 0), xp.diagonal(T)
    peak = most(block, rough_abs(inner).max(0))
    size = peak * length(inner.T * (1 / xp.where(peak > 0, peak, 1))[:, None])
    noise = eps * most(block, xp.maximum(size, floor[order]))
    no = xp.zeros(len(T), bool)
    alone = Clusters(index, no, ~no, _folded(values, paired), 0 * noise, 0 * noise + 1)
    found = Decomposition(order, T, Q, block, paired, noise, alone, Solved(T, T), T, no)
    runs = None if symmetry is None else _runs(found, WIDEST * symmetry.tolerance / eps)

    def grow(state: tuple[Clusters, _Sides, Array]) -> tuple[Any, Array]:
        old, sides, first = state
        joins, nearest = _joins(found._replace(clusters=old))
        joins = (
            joins if symmetry is None or runs is None else xp.where(symmetry.hermitian, runs, joins)
        )
        new = _merged(found._replace(clusters=old), joins, nearest)
        changed = first | xp.any((new.label != old.label) | (new.real != old.real))
        condition, sides = branch(
            for_any(changed),
            lambda last: _conditioned(inner, new, last[1]),
            (old.condition, sides),
        )
        return (new._replace(condition=condition), sides, xp.zeros((), bool)), changed

    start = alone, (found.left, found.solved), xp.ones((), bool)
    clusters, (left, solved), _ = until_all_done(grow, start)
    found = found._replace(clusters=clusters, solved=solved, left=left)
    coupling = most(clusters.same, length(solved.coupling.T) / xp.diagonal(solved.vectors).real)
    defective = found.several & ~(coupling + clusters.spread <= _SEMISIMPLE * found.radius)
    return found._replace(defective=defective & (symmetry is None or ~symmetry.hermitian))


def _triangular(matrix: Array, labels: Array, symmetry: Symmetry | None) -> tuple[Array, Array]:
    """The Schur form. That of a Hermitian matrix is real and diagonal, and more accurate."""
    if symmetry is None:
        return schur(matrix, labels)

    def diagonalised(general: tuple[Array, Array]) -> tuple[Array, Array]:
        value, Q = eigh((matrix + matrix.conj().T) / 2)
        order = xp.argsort(labels[xp.argmax(rough_abs(Q), 0)], stable=True)
        T = xp.eye(len(Q), dtype=Q.dtype) * value[order]
        return select(symmetry.hermitian, (T, Q[:, order]), general)

    general = branch(for_any(~symmetry.hermitian), lambda x: schur(x[0], labels), (matrix, matrix))
    return branch(for_any(symmetry.hermitian), diagonalised, general)


def _folded(values: Array, paired: Array) -> Array:
    return xp.where(paired & (values.imag < 0), values.conj(), values)


def _runs(found: Decomposition, widest: float) -> Array:
    """Which real eigenvalues rounding cannot part, in runs no wider than ``widest`` errors."""
    x, index = xp.diagonal(found.T).real, xp.arange(len(found.T))
    lower = found.block & ((x < x[:, None]) | ((x == x[:, None]) & (index < index[:, None])))
    previous = xp.where(lower, x, -np.inf).max(1)
    second = found.paired & (lower.sum(1) % 2 == 1)
    starts = ~second & ~coincide(x, roundings(len(x)) * found.noise, previous, 0)
    start = xp.where(starts & (lower | (index == index[:, None])), x, -np.inf).max(1)
    offset = xp.where(second, previous, x) - start
    piece = xp.where(offset > 0, xp.floor(offset / (widest * found.noise)), 0)
    return found.block & (start == start[:, None]) & (piece == piece[:, None])


def _joins(found: Decomposition) -> tuple[Array, Array]:
    """Which clusters must join, and the distance from each to its nearest neighbour."""
    old, unit = found.clusters, xp.where(found.noise > 0, found.noise, 1)
    x, y = old.centre.real, old.centre.imag

    def distances(y: Array) -> Array:
        return unit * xp.sqrt(((x[:, None] - x) / unit) ** 2 + ((y[:, None] - y) / unit) ** 2)

    distance, height = distances(y), xp.where(old.real, 0, y)  # a real cluster's mean is real
    odd = found.paired & (old.same.sum(1) % 2 == 1)
    # The scatter of an ill-conditioned cluster is no reason to doubt a well-conditioned neighbour.
    extent = old.spread + (y - height)
    doubt = xp.where(extent <= found.radius, _CLEAR * found.radius, np.inf)
    uncertain = (odd[:, None] & odd) | (distances(height) <= xp.minimum(doubt[:, None], doubt))
    distance = xp.where(found.block & ~old.same & uncertain, distance, xp.inf)
    nearest = distance.min(1)
    error = found.radius[:, None] + xp.maximum(old.spread[:, None], old.spread)
    error += 2 * xp.minimum(extent[:, None], extent)  # two scattered clusters may share one ring
    # A large first-order error holds only as far as the nearest neighbour. The least holds for all.
    is_nearest = (distance <= nearest[:, None] * _NEAREST) & found.block
    error, least = xp.where(is_nearest, error, 0), roundings(len(unit)) * found.noise
    joins = coincide(old.centre[:, None], error, old.centre, least) & (distance < np.inf)
    joins |= is_nearest & odd[:, None]
    return old.same | joins | joins.T, nearest


def _merged(found: Decomposition, joins: Array, nearest: Array) -> Clusters:
    """The clusters after those joins, and after any that must has joined its own conjugate."""
    old, paired, values = found.clusters, found.paired, xp.diagonal(found.T)
    label = connected_labels(joins)
    same, folded = label[:, None] == label, _folded(values, paired)
    centre = mean(same, folded)
    spread = most(same, xp.abs(folded - centre))
    # A large radius counts only once no neighbour is nearer than the conjugate.
    within = xp.where(
        2 * centre.imag <= nearest, found.radius, roundings(len(values)) * found.noise
    )
    real = paired & (same & (old.real | (centre.imag <= within + 2 * spread))).any(1)
    height, index = xp.where(real, 0, values.imag), xp.arange(len(values))
    above = (height > height[:, None]) | ((height == height[:, None]) & (index < index[:, None]))
    rank = (same & above).sum(1)
    upper = ~paired | xp.where(real, rank % 2 == 0, 2 * rank < same.sum(1))
    return Clusters(label, real, upper, centre, spread, old.condition)


def _conditioned(T: Array, clusters: Clusters, like: _Sides) -> tuple[Array, _Sides]:
    """The condition numbers of the clusters, and their vectors on both sides."""

    def side(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        (T, label, half, condition), (_, last) = map(mirrored, state[:4]), state[4]
        Z, E = standard_vectors(T, half[:, None] == half, label[:, None] == label)
        condition = condition * length(Z.T) / xp.diagonal(Z).real
        return T, label, half, condition, (last.vectors, Solved(Z, E))

    half = 2 * clusters.label + (clusters.real | clusters.upper)
    start = T, clusters.label, half, xp.ones_like(clusters.spread), like
    *_, condition, sides = fori_loop(0, 2, side, start)
    return xp.fmin(most(clusters.same, condition), np.finfo(T.dtype).max ** 0.5), sides
