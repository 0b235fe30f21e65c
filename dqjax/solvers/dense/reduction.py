"""A dual matrix reduced to one small matrix for each of its standard eigenvalues.

With right and left bases V and W of an eigenspace of A_s, the dual parts of its copies are the
eigenvalues of R = (W* V)⁻¹ W* A_d V (the paper's Lemma 3.1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, matmul, xp
from dqjax.solvers.dense.clusters import Decomposition, most, roundings
from dqjax.solvers.dense.substitution import Solved, dual_vectors, standard_vectors
from dqjax.solvers.rules.rows import Parts, length, rough_abs

# Near the real axis means within a block's rounding error over this power of the precision.
_NEAR_REAL = 0.75


class Reduction(NamedTuple):
    """Everything here is in the Schur basis of ``standard``, with a column for each eigenvalue."""

    standard: Decomposition
    tie: Array  # which places hold one eigenvalue or its conjugate, in any block
    tied: Array  # and not its conjugate
    own: Solved  # the dual vectors and R of the diagonal blocks alone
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
        return self.standard.clusters.condition * (1 + self.growth * self.standard.noise / eps)


def reduce(found: Decomposition, dual: Array, eps: float) -> Reduction:
    """The reduction of a complex dual matrix, from the decomposition of its standard part."""
    T, Q, block, clusters = found.T, found.Q, found.block, found.clusters
    G = matmul(Q.conj().T, matmul(dual[found.order[:, None], found.order], Q))

    value = xp.where(clusters.real, clusters.centre.real, clusters.centre)
    near = rough_abs(value[:, None] - value) <= xp.maximum(found.radius[:, None], found.radius)
    label = connected_labels(clusters.same | (near & ~block))
    tie = label[:, None] == label
    tied = tie & ((tie & clusters.real).any(1) | (clusters.upper[:, None] == clusters.upper))
    # For a simple class the conjugate direction is only a change of gauge. Near the real axis it
    # would be huge, so there it is not solved for.
    low = clusters.centre.imag < found.noise / eps**_NEAR_REAL
    free = tied | (tie & low & (tie.sum(1) == 1 + found.paired))

    X, E = found.solved
    own = dual_vectors(xp.where(block, T, 0), xp.where(block, G, 0), X, free, E, xp.zeros_like(tie))
    blocks = Reduction(
        found, tie, tied, own, Parts(X, own.vectors), Parts(E, own.coupling), ~found.defective
    )

    def extend(_: object) -> tuple[Parts, Parts, Array]:
        return _extended(G, free, blocks)

    whole = branch(for_any(~block.all()), extend, (blocks.vectors, blocks.coupling, blocks.clean))
    return Reduction(found, tie, tied, own, *whole)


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
