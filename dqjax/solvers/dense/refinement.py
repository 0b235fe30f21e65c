"""Refinement: Newton's step on the eigenvectors of a balanced matrix.

The Schur form leaves an error of one size in every entry of a vector, and undoing the scaling
magnifies it in the small ones. A residual is rounded entry by entry, so a step from it mends those.
"""

from jax import Array

from dqjax.runtime.backend import fori_loop, matmul, select, xp
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.dense.dual_parts import Reduction
from dqjax.solvers.rules.certify import Pairs
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import coincide
from dqjax.solvers.rules.rows import Parts, dual_product, length, safe_length, times
from dqjax.solvers.solution import Status


def refined(
    matrix: Stored, reduction: Reduction, scaling: Array, units: Parts, bound: float, pairs: Pairs
) -> Pairs:
    """The pairs, each with its new vector if that has the smaller residual in A's own basis.

    The value stays, so at an ill-conditioned one the exact vector fits worse. ``units`` are as for
    `unbalanced`, and no standard part moves by more than ``bound``, relative.
    """
    found, Z = reduction.standard, reduction.vectors.standard
    Q, values = found.Q[xp.argsort(found.order)], xp.diagonal(found.T)
    own, old = pairs.value.standard[:, :1], pairs.vector
    copies = coincide(own, pairs.radius[:, None], values, found.radius)
    weights, vectors = xp.where(copies, 0, 1 / (own - values)), matmul(Q, Z).T

    def residual(v: Parts) -> Parts:
        product, expected = matrix.both(v), dual_product(times, matrix.ring, v, pairs.value)
        return Parts(product.standard - expected.standard, product.dual - expected.dual)

    def correct(part: Array, v: Parts) -> Parts:
        """The standard part comes first, since the dual residual depends on it."""
        is_first = xp.asarray(part == 0)
        r = matmul(select(is_first, *residual(v)), Q.conj())
        step = matmul(solve_upper(Z, r.T).T * weights, vectors)
        return select(is_first, Parts(v.standard + step, v.dual), Parts(v.standard, v.dual + step))

    def error(v: Parts) -> Array:
        standard, dual = residual(v).map(lambda r: safe_length(r * scaling))
        return standard * units.standard + dual * units.dual

    new = fori_loop(0, 2, correct, old)
    near = length(new.standard - old.standard) <= bound * length(old.standard)
    near &= pairs.claim != Status.DEFECTIVE.value  # it has no dual vector to refine
    return pairs._replace(vector=select(near & (error(new) < error(old)), new, old))
