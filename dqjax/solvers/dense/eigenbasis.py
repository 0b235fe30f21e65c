"""The eigenvectors of a repeated standard eigenvalue, which make its reduced matrix diagonal."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import branch, for_any, matmul, once_or_twice, while_loop, xp
from dqjax.runtime.factorizations import finite, orthonormal, solve_upper
from dqjax.solvers.dense.clusters import Blocks, Decomposition, Symmetry, decompose, mean
from dqjax.solvers.dense.reduction import Reduction, reduce
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.rows import length, partner, rough_abs
from dqjax.solvers.rules.starts import scattered


class Basis(NamedTuple):
    """Eigenvectors as sums of a reduction's columns, with a column for each eigenvalue."""

    weights: Array
    chosen: Array  # whether it stands for the matrix
    repeated: Array  # whether it is a sum, and so has the dual part that follows
    dual: Array
    condition: Array  # of that dual part, as an eigenvalue of R
    space: Array  # labels the copies of a real eigenvalue, in both parts; -1 for the others


class _Families(NamedTuple):
    """The copies of each standard eigenvalue, in groups that A_d joins."""

    reduction: Reduction
    real: Array
    repeated: Array  # whether the family holds more than one eigenvalue of the matrix
    dual: Array  # the mean of its dual parts
    split: Array  # whether they differ


def eigenbasis(
    matrix: Stored, reach: Array, eps: float, floor: float, negligible: Array, symmetry: Symmetry
) -> tuple[Reduction, Basis]:
    """The reduction, and the sums that make R diagonal.

    Entries of R up to ``negligible`` do not count. See `decompose` for the other arguments.
    """
    paired = bool(matrix.ring.tail)
    families, reduced = once_or_twice(
        partial(decompose, eps, symmetry),
        partial(_families, matrix.parts.dual, eps, negligible),
        Blocks.of(matrix.parts.standard, reach, paired, floor),
    )
    reduction, real, repeated, dual, split = families
    found, clusters = reduction.standard, reduction.standard.clusters
    space = xp.where(clusters.real & found.several & reduction.clean, clusters.label, -1)
    identity = xp.eye(len(space), dtype=found.T.dtype)
    basis = Basis(identity, clusters.upper, repeated, dual, xp.ones_like(found.noise), space)

    def with_copies(basis: Basis) -> Basis:
        new = _of_dual_parts(reduced, real | clusters.upper, split.any())
        basis = Basis(*(xp.where(split, a, b) for a, b in zip(new, basis, strict=True)))
        return basis._replace(weights=_independent(found, basis)) if paired else basis

    return reduction, branch(for_any((split | (space >= 0)).any()), with_copies, basis)


def _families(
    dual_part: Array, eps: float, negligible: Array, found: Decomposition
) -> tuple[_Families, Blocks, Array]:
    """The families, R in those where it is not a multiple of the identity, and if there are any."""
    reduction = reduce(found, dual_part, eps)
    clean, real = reduction.clean, (reduction.tie & found.clusters.real).any(1)
    usable, identity = reduction.tied & clean[:, None] & clean, xp.eye(len(clean), dtype=bool)
    R = xp.where(usable, finite(reduction.coupling.dual), 0)
    coupled = rough_abs(R) > negligible
    label = connected_labels(usable & (found.clusters.same | coupled | coupled.T))
    family = label[:, None] == label
    repeated, dual = family.sum(1) > 1 + real, mean(family, xp.diagonal(R))
    uneven = (family & (rough_abs(R - xp.where(identity, dual, 0)) > negligible)).any(0)
    split = repeated & (family & uneven).any(1)
    inside, floor = family & split, xp.where(split, reduction.dual_floor(eps), 0)
    blocks = Blocks(xp.where(inside, R, 0), inside | identity, real & split, floor)
    return _Families(reduction, real, repeated, dual, split), blocks, split.any()


def _of_dual_parts(found: Decomposition, upper: Array, needed: Array) -> Basis:
    """The basis that the decomposition of R gives, in the order of R's own rows."""
    clusters, back = found.clusters, xp.argsort(found.order)
    weights = matmul(found.Q, _sharpened(found, found.defective & needed))[back[:, None], back]
    copies = clusters.real & found.several & ~found.defective
    space = xp.where(copies, clusters.label + len(back), -1)
    chosen, repeated = clusters.upper[back] & upper, xp.ones_like(upper)
    return Basis(
        weights, chosen, repeated, found.value[back], clusters.condition[back], space[back]
    )


def _independent(found: Decomposition, basis: Basis) -> Array:
    """The weights, mixed so that the chosen copies of a real eigenvalue are independent.

    Half of its vectors in the adjoint may hold both F(v) and F(v j). Generic sums do not. Each is
    followed by its partner, and then all are made orthonormal, so that the copies in a Hermitian
    matrix come out orthonormal over the quaternions.
    """
    space, index = basis.space, xp.arange(len(basis.space))
    same = (space[:, None] == space) & (space >= 0)
    rows = matmul(found.Q, matmul(finite(found.solved.vectors), basis.weights)).T
    rows = rows * (1 / xp.maximum(length(rows), np.finfo(rows.dtype).tiny ** 0.25))[:, None]
    sums = xp.where(same, scattered(same.shape, rows.dtype), 0)
    partners = matmul(xp.where(same, matmul(rows.conj(), partner(rows).T), 0), sums.conj())
    previous = xp.where(same & (index < index[:, None]), index, 0).max(1)
    columns = xp.where(basis.chosen, sums, partners[:, previous])
    identity = index[:, None] == index
    mixing = xp.where(same, orthonormal(xp.where(space >= 0, columns, identity)), identity)
    return matmul(basis.weights, mixing)


def _sharpened(found: Decomposition, defective: Array) -> Array:
    """The vectors, with the one eigenvector of each Jordan block in all of its columns.

    Rounding scatters its vectors, and one step of inverse iteration at the centre gathers them.
    """
    vectors = found.solved.vectors
    index, tied, value = xp.arange(len(vectors)), found.clusters.tied, found.value

    def sharpen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, vectors = state
        i = xp.argmax(pending)
        gaps = xp.diagonal(found.T) - value[i]
        gaps = xp.where(found.block[i], xp.where(gaps == 0, found.noise, gaps), 1)
        start = xp.where(found.block[i], xp.exp(1j * xp.sqrt(index + 2.0)).astype(vectors.dtype), 0)
        x = solve_upper(xp.triu(found.T, 1) + xp.diag(gaps), start)
        x /= xp.abs(x).max()
        # Only a block that was not scattered at all overflows, and its first column is exact.
        x = xp.where(xp.isfinite(x).all(), x, found.solved.vectors[:, i])
        return pending & ~tied[i], xp.where(tied[i], x[:, None], vectors)

    return while_loop(lambda state: state[0].any(), sharpen, (defective, vectors))[1]
