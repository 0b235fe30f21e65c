"""Dual parts: a dual matrix reduced to one small matrix for each of its standard eigenvalues.

With right and left bases V and W of an eigenspace of A_s, the dual parts of its copies are the
eigenvalues of R = (W* V)⁻¹ W* A_d V (the paper's Lemma 3.1). Its eigenvectors are the sums of V
that make R diagonal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, matmul, matmul_in_pieces, xp
from dqjax.runtime.factorizations import finite, orthonormal
from dqjax.solvers.dense.condition import dual_condition, dual_condition_bound
from dqjax.solvers.dense.eigenvectors import (
    dual_vectors,
    on_both_sides,
    standard_vectors,
    with_jordan_vectors,
)
from dqjax.solvers.dense.schur import Blocks, Decomposition, mean, most
from dqjax.solvers.rules.ordering import coincide, roundings
from dqjax.solvers.rules.problem import scattered
from dqjax.solvers.rules.rows import Parts, length, partner, rough_abs
from dqjax.solvers.rules.stopping import Rule

# Near the real axis means within a block's rounding error over this power of the precision.
_NEAR_REAL = 0.75


class Reduction(NamedTuple):
    """Everything here is in the Schur basis of ``standard``, with a column for each eigenvalue."""

    standard: Decomposition
    similar: Array  # which places hold one eigenvalue or its conjugate, in any block
    copies: Array  # and not its conjugate
    wanted: Array  # the places that may be among the pairs asked for
    own_R: Array  # R of the diagonal blocks alone
    growth: Array  # the length of each cluster's dual vectors there
    condition: Parts  # and of its left vectors, for right ones of unit length
    vectors: Parts  # of the whole matrix
    coupling: Parts  # E, by which copies act on each other in A_s, and R
    genuine: Array  # whether a column is an eigenvector of A_s, in a cluster that lacks none

    @property
    def defective(self) -> Array:
        return (self.similar & ~self.genuine).any(1)

    @property
    def real(self) -> Array:
        return (self.similar & self.standard.clusters.real).any(1)

    def dual_floor(self, eps: float) -> Array:
        """The error in R, over the rounding error. That of the vectors adds to that of A_d."""
        standard, dual = self.condition
        return standard + (standard * self.growth + dual) * (self.standard.noise / eps)


class Basis(NamedTuple):
    """Eigenvectors as sums of a reduction's columns, with a column for each eigenvalue."""

    weights: Array
    chosen: Array  # whether it stands for the matrix
    repeated: Array  # whether it is a sum, and so has the dual part that follows
    dual: Array
    condition: Array  # of that dual part, as an eigenvalue of R
    space: Array  # labels the copies of a real eigenvalue, in both parts; -1 for the others
    split: Array  # whether the copies have different dual parts


def reduce(
    found: Decomposition,
    dual: Array,
    eps: float,
    wanted: Array,
    used: Array | None = None,
    rule: Rule | None = None,
) -> Reduction:
    """The reduction of a complex dual matrix, from the decomposition of its standard part.

    Given a rule, the left dual vectors are solved for only if a ``wanted`` pair is in doubt. A
    place that is not ``used`` is no copy of any other.
    """
    Q, block, clusters, (Y, X, E) = found.Q, found.block, found.clusters, found.vectors
    G = matmul_in_pieces(Q.conj().T, matmul_in_pieces(dual[found.order[:, None], found.order], Q))

    value = xp.where(clusters.real, clusters.centre.real, clusters.centre)
    near = coincide(value[:, None], found.radius[:, None], value, found.radius)
    near = near if used is None else near & used[:, None] & used
    label = connected_labels(clusters.same | (near & ~block))
    similar, halves = label[:, None] == label, clusters.upper[:, None] == clusters.upper
    copies = similar & ((similar & clusters.real).any(1) | halves)
    simple, wanted = similar.sum(1) == 1 + found.paired, (similar & wanted).any(1)
    # For a simple class the conjugate direction is only a change of gauge. Near the real axis it
    # would be huge, so there it is not solved for.
    free = copies | (similar & simple & (clusters.centre.imag < found.noise / eps**_NEAR_REAL))

    T, inner = xp.where(block, found.T, 0), xp.where(block, G, 0)
    YG, GX = matmul(Y, inner), matmul(inner, X)
    bound, doubt = xp.zeros_like(found.noise), xp.ones((), bool)
    if rule is not None:
        bound, cleared = dual_condition_bound(found, YG, GX, free, rule)
        doubt = (wanted & ~(cleared & simple)).any()
    both = rule is None or for_any(doubt)
    Y_d, X_d, R = on_both_sides(dual_vectors, (T, Y, YG, free), (T, X, GX, free), both)

    def exactly(bound: Array) -> Array:
        return xp.where(doubt, dual_condition(Parts(Y, Y_d), Parts(X, X_d), free), bound)

    left = exactly(bound) if rule is None else branch(xp.asarray(both), exactly, bound)
    growth = most(clusters.same, xp.nan_to_num(length(X_d.T) / length(X.T), nan=np.inf))
    condition = Parts(clusters.condition, most(clusters.same, left))
    whole = branch(
        for_any(~block.all()),
        lambda _: _across_blocks(found, G, copies, free, R),
        (Parts(X, X_d), Parts(E, R), ~found.defective),
    )
    return Reduction(found, similar, copies, wanted, R, growth, condition, *whole)


def _across_blocks(
    found: Decomposition, G: Array, copies: Array, free: Array, own_R: Array
) -> tuple[Parts, Parts, Array]:
    """The last three fields, with each block's vectors carried on to the nodes that reach it."""
    T, block, same = found.T, found.block, found.clusters.same
    Z, E = standard_vectors(T, copies, same)
    W, R = dual_vectors(T, Z, matmul(G, Z), free, (block, own_R))
    # A copy that reaches another acts on it, unless the terms of that action cancel.
    terms = matmul(rough_abs(xp.where(block, 0, T)), rough_abs(Z))
    terms = matmul(block.astype(terms.dtype), terms)
    rounding = roundings(len(T)) * np.finfo(T.dtype).eps * found.clusters.condition * terms
    acted = (~block & (rough_abs(E) > rounding)).any(0)
    return Parts(Z, W), Parts(E, R), ~found.defective & ~(same & acted).any(1)


def reduced_matrices(reduction: Reduction, eps: float, negligible: Array) -> tuple[Basis, Blocks]:
    """The basis as it stands, and R for the wanted copies that it does not make diagonal.

    Copies form families that A_d joins. Entries of R up to ``negligible`` do not count.
    """
    found, genuine, real = reduction.standard, reduction.genuine, reduction.real
    clusters, identity = found.clusters, xp.eye(len(genuine), dtype=bool)
    usable = reduction.copies & genuine[:, None] & genuine
    R = xp.where(usable, finite(reduction.coupling.dual), 0)
    coupled = rough_abs(R) > negligible
    label = connected_labels(usable & (clusters.same | coupled | coupled.T))
    family = label[:, None] == label
    repeated, dual = family.sum(1) > 1 + real, mean(family, xp.diagonal(R))
    uneven = (family & (rough_abs(R - xp.where(identity, dual, 0)) > negligible)).any(0)
    split = repeated & reduction.wanted & (family & uneven).any(1)
    inside, floor = family & split, xp.where(split, reduction.dual_floor(eps), 0)
    space = xp.where(clusters.real & found.several & genuine & reduction.wanted, clusters.label, -1)
    ones = xp.ones_like(found.noise)
    basis = Basis(identity.astype(R.dtype), clusters.upper, repeated, dual, ones, space, split)
    return basis, Blocks(xp.where(inside, R, 0), inside | identity, real & split, floor)


def eigenbasis(reduction: Reduction, basis: Basis, reduced: Decomposition, paired: bool) -> Basis:
    """The basis that makes R diagonal, from the decomposition of the `reduced_matrices`."""
    found, clusters, split = reduction.standard, reduced.clusters, basis.split

    def mixed(basis: Basis) -> Basis:
        back = xp.argsort(reduced.order)
        vectors = with_jordan_vectors(reduced, reduced.defective & split.any())
        copies = clusters.real & reduced.several & ~reduced.defective
        new = basis._replace(
            weights=matmul(reduced.Q, vectors)[back[:, None], back],
            chosen=clusters.upper[back] & (reduction.real | found.clusters.upper),
            dual=reduced.value[back],
            condition=clusters.condition[back],
            space=xp.where(copies, clusters.label + len(back), -1)[back],
        )
        basis = Basis(*(xp.where(split, a, b) for a, b in zip(new, basis, strict=True)))
        return basis._replace(weights=_independent(found, basis)) if paired else basis

    return branch(for_any((split | (basis.space >= 0)).any()), mixed, basis)


def _independent(found: Decomposition, basis: Basis) -> Array:
    """The weights, mixed so that the chosen copies of a real eigenvalue are independent.

    Half of its vectors in the adjoint may hold both F(v) and F(v j). Generic sums do not. Each is
    followed by its partner, and then all are made orthonormal, so that the copies in a Hermitian
    matrix come out orthonormal over the quaternions.
    """
    space, index = basis.space, xp.arange(len(basis.space))
    same = (space[:, None] == space) & (space >= 0)
    rows = matmul(found.Q, matmul(finite(found.vectors.right), basis.weights)).T
    rows = rows * (1 / xp.maximum(length(rows), np.finfo(rows.dtype).tiny ** 0.25))[:, None]
    sums = xp.where(same, scattered(same.shape, rows.dtype), 0)
    partners = matmul(xp.where(same, matmul(rows.conj(), partner(rows).T), 0), sums.conj())
    previous = xp.where(same & (index < index[:, None]), index, 0).max(1)
    columns = xp.where(basis.chosen, sums, partners[:, previous])
    identity = index[:, None] == index
    mixing = xp.where(same, orthonormal(xp.where(space >= 0, columns, identity)), identity)
    return matmul(basis.weights, mixing)
