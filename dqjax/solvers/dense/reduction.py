"""A dual matrix reduced to one small matrix for each of its standard eigenvalues.

With right and left bases V and W of an eigenspace of A_s, the dual parts of its copies are the
eigenvalues of R = (W* V)⁻¹ W* A_d V (the paper's Lemma 3.1).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, fori_loop, matmul, matmul_in_pieces, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.clusters import Decomposition, mirrored, most
from dqjax.solvers.dense.substitution import Solved, dual_vectors, standard_vectors
from dqjax.solvers.rules.equality import coincide, roundings
from dqjax.solvers.rules.rows import Parts, dot, length, overlap, rough_abs

# Near the real axis means within a block's rounding error over this power of the precision.
_NEAR_REAL = 0.75


class Reduction(NamedTuple):
    """Everything here is in the Schur basis of ``standard``, with a column for each eigenvalue."""

    standard: Decomposition
    tie: Array  # which places hold one eigenvalue or its conjugate, in any block
    tied: Array  # and not its conjugate
    own: Solved  # the dual vectors and R of the diagonal blocks alone
    condition: Parts  # the lengths of their left vectors, for right ones of unit length
    vectors: Parts  # of the whole matrix
    coupling: Parts  # E, by which copies act on each other in A_s, and R
    clean: Array  # whether a column is an eigenvector of A_s, in a cluster that has all of its own

    @property
    def defective(self) -> Array:
        return (self.tie & ~self.clean).any(1)

    @property
    def growth(self) -> Array:
        """The length of each cluster's dual vectors, within its own block."""
        ratio = length(self.own.vectors.T) / length(self.standard.solved.vectors.T)
        return most(self.standard.clusters.same, xp.nan_to_num(ratio, nan=np.inf))

    def dual_floor(self, eps: float) -> Array:
        """The error in R, over the rounding error. That of the vectors adds to that of A_d."""
        standard, dual = self.condition
        return standard + (standard * self.growth + dual) * (self.standard.noise / eps)


def reduce(found: Decomposition, dual: Array, eps: float) -> Reduction:
    """The reduction of a complex dual matrix, from the decomposition of its standard part."""
    Q, block, clusters = found.Q, found.block, found.clusters
    G = matmul_in_pieces(Q.conj().T, matmul_in_pieces(dual[found.order[:, None], found.order], Q))

    value = xp.where(clusters.real, clusters.centre.real, clusters.centre)
    near = coincide(value[:, None], found.radius[:, None], value, found.radius)
    label = connected_labels(clusters.same | (near & ~block))
    tie = label[:, None] == label
    tied = tie & ((tie & clusters.real).any(1) | (clusters.upper[:, None] == clusters.upper))
    # For a simple class the conjugate direction is only a change of gauge. Near the real axis it
    # would be huge, so there it is not solved for.
    low = clusters.centre.imag < found.noise / eps**_NEAR_REAL
    free = tied | (tie & low & (tie.sum(1) == 1 + found.paired))

    X, E = found.solved
    left, own = _on_both_sides(found, xp.where(block, G, 0), free)
    right = Parts(X, own.vectors)
    condition = Parts(clusters.condition, most(clusters.same, _dual_length(left, right, free)))
    blocks = Reduction(
        found, tie, tied, own, condition, right, Parts(E, own.coupling), ~found.defective
    )

    def extend(_: object) -> tuple[Parts, Parts, Array]:
        return _extended(G, free, blocks)

    whole = branch(for_any(~block.all()), extend, (blocks.vectors, blocks.coupling, blocks.clean))
    return Reduction(found, tie, tied, own, condition, *whole)


def _on_both_sides(found: Decomposition, G: Array, free: Array) -> tuple[Parts, Solved]:
    """For the diagonal blocks alone: the left vectors as rows, and the right ones' dual parts."""

    def side(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        (T, G, free), (Z, other), (_, last) = map(mirrored, state[:3]), *state[3:]
        solved = dual_vectors(T, G, Z, free, T, xp.zeros_like(free))
        return T, G, free, (other, Z), (last.vectors, solved)

    vectors, T = (found.left, found.solved.vectors), xp.where(found.block, found.T, 0)
    left, own = fori_loop(0, 2, side, (T, G, free, vectors, (T, found.solved)))[-1]
    return Parts(found.left, left).map(mirrored), own


def _dual_length(left: Parts, right: Parts, free: Array) -> Array:
    """‖w_d‖, where w* v = 1 in both parts, v_s has unit length, and v_d is orthogonal to it."""
    (Y, Y_d), (X, X_d) = left.map(finite), right.map(finite)
    pivots = xp.diagonal(Y).real * xp.diagonal(X).real
    excess = (matmul(Y_d, X) + matmul(Y, X_d)) * (1 / pivots)
    along = overlap(X.T, X_d.T) * (1 / dot(X.T, X.T))
    rows = left.dual - matmul(xp.where(free, excess, 0), Y) + along[:, None] * Y
    return xp.nan_to_num(length(rows) * length(X.T) / pivots, nan=np.inf)


def _extended(G: Array, free: Array, blocks: Reduction) -> tuple[Parts, Parts, Array]:
    """The last three fields, with each block's vectors carried on to the nodes that reach it."""
    found = blocks.standard
    T, block, same = found.T, found.block, found.clusters.same
    Z, E = standard_vectors(T, blocks.tied, same)
    W, R = dual_vectors(T, G, Z, free, blocks.own.coupling, block)
    # A copy that reaches another acts on it, unless the terms of that action cancel.
    terms = matmul(
        block.astype(T.real.dtype), matmul(rough_abs(xp.where(block, 0, T)), rough_abs(Z))
    )
    rounding = roundings(len(T)) * np.finfo(T.dtype).eps * found.clusters.condition * terms
    acted = (~block & (rough_abs(E) > rounding)).any(0)
    clean = blocks.clean & ~(same & acted).any(1)
    return Parts(Z, W), Parts(E, R), clean
