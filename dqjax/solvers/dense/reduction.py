"""A dual matrix reduced to one small matrix for each of its standard eigenvalues.

With right and left bases V and W of an eigenspace of A_s, the dual parts of its copies are the
eigenvalues of R = (W* V)⁻¹ W* A_d V (the paper's Lemma 3.1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import matmul, while_loop, xp
from dqjax.runtime.factorizations import finite, solve_upper
from dqjax.runtime.members import when
from dqjax.solvers.dense.clusters import Decomposition, decompose, mean, most, roundings
from dqjax.solvers.dense.substitution import Solved, dual_vectors, standard_vectors
from dqjax.solvers.rules.rows import Parts, length
from dqjax.solvers.rules.starts import scattered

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


def reduce(matrix: Parts, reach: Array, paired: bool, eps: float, floor: float) -> Reduction:
    """The reduction of a complex dual matrix; the other arguments are those of `decompose`."""
    found = decompose(matrix.standard, reach, xp.full(len(reach), paired), eps, floor)
    T, Q, block, clusters = found.T, found.Q, found.block, found.clusters
    G = matmul(Q.conj().T, matmul(matrix.dual[found.order][:, found.order], Q))

    value = xp.where(clusters.real, clusters.centre.real, clusters.centre)
    near = xp.abs(value[:, None] - value) <= xp.maximum(found.radius[:, None], found.radius)
    label = connected_labels(clusters.same | (near & ~block))
    tie = label[:, None] == label
    tied = tie & ((tie & clusters.real).any(1) | (clusters.upper[:, None] == clusters.upper))
    # For a simple class the conjugate direction is only a change of gauge. Near the real axis it
    # would be huge, so there it is not solved for.
    low = clusters.centre.imag < found.noise / eps**_NEAR_REAL
    free = tied | (tie & low & (tie.sum(1) == 1 + paired))

    X, E = found.solved
    own = dual_vectors(xp.where(block, T, 0), xp.where(block, G, 0), X, free, E, xp.zeros_like(tie))
    blocks = Reduction(
        found, tie, tied, own, Parts(X, own.vectors), Parts(E, own.coupling), ~found.defective
    )
    return when(~block.all(), _extended, (G, free), blocks)


def _extended(fixed: tuple[Array, Array], blocks: Reduction) -> Reduction:
    """With each block's vectors carried on to the nodes that reach it."""
    (G, free), found = fixed, blocks.standard
    T, block, same = found.T, found.block, found.clusters.same
    Z, E = standard_vectors(T, blocks.tied, same)
    W, R = dual_vectors(T, G, Z, free, blocks.own.coupling, block)
    # A copy that reaches another acts on it, unless the terms of that action cancel.
    terms = matmul(block.astype(T.real.dtype), matmul(xp.abs(xp.where(block, 0, T)), xp.abs(Z)))
    rounding = roundings(len(T)) * np.finfo(T.dtype).eps * found.clusters.condition * terms
    acted = (~block & (xp.abs(E) > rounding)).any(0)
    clean = blocks.clean & ~(same & acted).any(1)
    return blocks._replace(vectors=Parts(Z, W), coupling=Parts(E, R), clean=clean)


class Basis(NamedTuple):
    """Eigenvectors as sums of a reduction's columns, with a column for each eigenvalue."""

    weights: Array
    chosen: Array  # whether it stands for the matrix
    repeated: Array  # whether it is a sum, and so has the dual part that follows
    dual: Array
    condition: Array  # of that dual part, as an eigenvalue of R


def eigenbasis(reduction: Reduction, eps: float, negligible: Array) -> Basis:
    """The sums that make R diagonal. Entries of R up to ``negligible`` do not count."""
    found, clean = reduction.standard, reduction.clean
    usable = reduction.tied & clean[:, None] & clean
    R = xp.where(usable, finite(reduction.coupling.dual), 0)
    coupled = xp.abs(R) > negligible
    label = connected_labels(usable & (found.clusters.same | coupled | coupled.T))
    family = label[:, None] == label
    real = (reduction.tie & found.clusters.real).any(1)
    repeated = family.sum(1) > 1 + real
    dual = mean(family, xp.diagonal(R))
    uneven = xp.abs(xp.where(family, R - xp.diag(dual), 0)).max(0) > negligible
    split = repeated & (family & uneven).any(1)

    weights = _independent(
        found.clusters.same, found.clusters.real & found.several & clean, R.dtype
    )
    basis = Basis(weights, found.chosen, repeated, dual, xp.ones_like(found.noise))
    fixed = R, family, split, real, found.clusters.upper, reduction.dual_floor(eps)
    return when(split.any(), lambda fixed, basis: _split(eps, *fixed, basis), fixed, basis)


def _independent(same: Array, mixed: Array, dtype: np.dtype) -> Array:
    """Half of a real cluster's vectors may hold both F(v) and F(v j). Generic sums do not."""
    return xp.where(
        mixed, xp.where(same, scattered(same.shape, dtype), 0), xp.eye(len(same), dtype=dtype)
    )


def _split(
    eps: float,
    R: Array,
    family: Array,
    split: Array,
    real: Array,
    upper: Array,
    floor: Array,
    basis: Basis,
) -> Basis:
    """With the eigenvectors of R, in the families where it is not a multiple of the identity."""
    inside = family & split
    reach = inside | xp.eye(len(R), dtype=bool)
    found = decompose(xp.where(inside, R, 0), reach, real & split, eps, xp.where(split, floor, 0))
    mixing = _independent(found.clusters.same, found.clusters.real & found.several, R.dtype)
    vectors = _sharpened(found, matmul(found.solved.vectors, mixing))
    back = xp.argsort(found.order)
    weights = matmul(found.Q, vectors)[back][:, back]
    chosen = found.chosen[back] & (real | upper)
    new = Basis(weights, chosen, split, found.value[back], found.clusters.condition[back])
    return Basis(*(xp.where(split, a, b) for a, b in zip(new, basis, strict=True)))


def _sharpened(found: Decomposition, vectors: Array) -> Array:
    """With the one eigenvector of each Jordan block in all of its columns.

    Rounding scatters its vectors, and one step of inverse iteration at the centre gathers them.
    """
    index, tied, value = xp.arange(len(vectors)), found.clusters.tied, found.value

    def sharpen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, vectors = state
        i = xp.argmax(pending)
        gaps = xp.diagonal(found.T) - value[i]
        gaps = xp.where(found.block[i], xp.where(gaps == 0, found.noise, gaps), 1)
        start = xp.where(found.block[i], scattered(index.shape, vectors.dtype), 0)
        x = solve_upper(xp.triu(found.T, 1) + xp.diag(gaps), start)
        x /= xp.abs(x).max()
        # Only a block that was not scattered at all overflows, and its first column is exact.
        x = xp.where(xp.isfinite(x).all(), x, found.solved.vectors[:, i])
        return pending & ~tied[i], xp.where(tied[i], x[:, None], vectors)

    return while_loop(lambda state: state[0].any(), sharpen, (found.defective, vectors))[1]
