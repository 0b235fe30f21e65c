"""Eigenvectors of a triangular dual matrix T + G ε, for all its eigenvalues at once, row by row.

Where row i is *tied* to column j, T[i, i] and T[j, j] are one eigenvalue, and their difference
cannot be divided by. What is left over in those rows is the matrix by which the copies act on each
other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import branch, fori_loop, is_hosted, matmul, put, xp
from dqjax.solvers.rules.rows import rough_abs


class Solved(NamedTuple):
    vectors: Array  # in columns
    coupling: Array  # what was left over in the tied rows


def _from_below(strict: Array, i: Array, vectors: Array) -> Array:
    """Row i of a strictly upper triangular matrix, times the vectors."""
    return strict[i, i + 1 :] @ vectors[i + 1 :] if is_hosted() else matmul(strict[i], vectors)


def _inverse_gaps(T: Array, tied: Array) -> Array:
    values = xp.diagonal(T)
    gaps = values - values[:, None]
    apart = ~tied & (gaps != 0)
    return xp.where(apart, 1 / xp.where(apart, gaps, 1), 0)


def standard_vectors(T: Array, tied: Array, together: Array) -> Solved:
    """Upper triangular Z and E with T Z = Z diag(T) + E, where E lies in the tied places.

    Z has a unit diagonal until a column nears overflow. It is then scaled down, along with the
    columns that belong ``together`` with it, and its lowest rows may vanish.
    """
    order, strict, inverse_gaps = len(T), xp.triu(T, 1), _inverse_gaps(T, tied)
    largest = float(np.finfo(T.dtype).max) ** 0.125

    def row(step: Array, Z: Array) -> Array:
        i = order - 1 - step
        return put(Z, i, Z[i] + _from_below(strict, i, Z) * inverse_gaps[i])

    def bounded_row(step: Array, Z: Array) -> Array:
        Z = row(step, Z)
        sizes = rough_abs(Z[order - 1 - step])

        def shrunk(Z: Array) -> Array:
            return Z * (1 / xp.maximum(1, xp.where(together, sizes, 0).max(1)))

        return branch(sizes.max() > largest, shrunk, Z)

    def by(rows: Callable[[Array, Array], Array]) -> Array:
        return fori_loop(1, order, rows, xp.eye(order, dtype=T.dtype))

    if is_hosted():  # a look at each row would double NumPy's calls, and few matrices need it
        Z = by(row)
        Z = branch(~(rough_abs(Z).max() <= largest), lambda _: by(bounded_row), Z)
    else:
        Z = by(bounded_row)
    return Solved(Z, xp.where(tied, matmul(strict, Z), 0))


def dual_vectors(T: Array, G: Array, Z: Array, tied: Array, given: Array, known: Array) -> Solved:
    """W and R with T W + G Z = W diag(T) + Z R, with R in the tied places and W elsewhere.

    R is the paper's reduced matrix, whose eigenvalues are the dual parts. In the ``known`` places
    it is ``given``, since the rows of Z that would tell it may have vanished.
    """
    order, strict, inverse_gaps = len(T), xp.triu(T, 1), _inverse_gaps(T, tied)
    forcing, pivots, above = matmul(G, Z), xp.diagonal(Z)[:, None], xp.triu(Z, 1)
    weights = xp.where(tied & ~known & (pivots != 0), 1 / xp.where(pivots != 0, pivots, 1), 0)

    def row(step: Array, solved: Solved) -> Solved:
        i, (W, R) = order - 1 - step, solved
        total = _from_below(strict, i, W) + forcing[i] - _from_below(above, i, R)
        return Solved(put(W, i, total * inverse_gaps[i]), put(R, i, R[i] + total * weights[i]))

    return fori_loop(0, order, row, Solved(xp.zeros_like(T), xp.where(known, given, 0)))
