"""Sparse LU of a shifted standard part."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import xp
from dqjax.solvers.krylov.gmres import beside
from dqjax.solvers.krylov.subspace import Factorise, Inverse
from dqjax.solvers.rules.matrix import Sparse, row_of_entries

# A pivot off the diagonal spoils an order that was chosen for a symmetric pattern, so it is taken
# only when it is this many times larger.
_PIVOT = 100
# Eliminating a separator of s rows costs about as much as s³ over this many entries of a product.
_SEPARATOR_SPEED = 2


class SparseFactors(NamedTuple):
    """The LU of standard - shift."""

    lu: Any  # None for a singular matrix

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        if self.lu is None:
            return b * np.nan
        # SuperLU was given the rows as columns.
        return self.lu.solve(b.conj()).conj() if adjoint else self.lu.solve(b, "T")


def factorise(standard: Sparse, shift: Array, ordered: bool = False) -> SparseFactors:
    """If the matrix is block upper triangular and so ``ordered``, no pivot leaves its block."""
    from scipy.sparse.linalg import splu

    matrix = _shifted_transpose(standard, complex(shift))
    options = {
        "permc_spec": "NATURAL" if ordered else "MMD_AT_PLUS_A",
        "options": {"SymmetricMode": True},
        "panel_size": 4,  # a graph's supernodes are narrow, and the defaults cost a fifth more
        "relax": 2,
    }
    try:
        return SparseFactors(splu(matrix, diag_pivot_thresh=1 / _PIVOT, **options))
    except RuntimeError:
        return SparseFactors(None)


def _shifted_transpose(standard: Sparse, shift: complex) -> Sparse:
    from scipy.sparse import csc_array, eye_array

    diagonal = np.flatnonzero(standard.indices == row_of_entries(standard))
    if len(diagonal) < standard.shape[0]:
        return (standard - shift * eye_array(standard.shape[0], format="csr")).T
    data = standard.data.astype(complex)
    data[diagonal] -= shift
    # SuperLU sorts the indices in place.
    return csc_array((data, standard.indices.copy(), standard.indptr), standard.shape)


def factor_cost(standard: Sparse) -> float:
    """About how many products cost as much as an LU, from the widest level of a search."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    pattern = csr_array((xp.ones(standard.nnz), standard.indices, standard.indptr), standard.shape)
    order, parent = breadth_first_order(pattern, 0)
    place = xp.zeros(standard.shape[0], int)
    place[order] = np.arange(len(order))
    widest = (place[order[1:]] - place[parent[order[1:]]]).max(initial=0)
    return float(widest) ** 3 / _SEPARATOR_SPEED / max(1, standard.nnz)


def solves_near(standard: Sparse) -> Factorise:
    """For an eigenvalue t, a solve close to that with standard - t, if so many products buy it."""
    cost = cache(lambda: factor_cost(standard))

    def solve_near(t: Array, products: Array | int) -> Inverse | None:
        if products <= 0 or cost() > products:
            return None
        shift = beside(t)
        factors = factorise(standard, shift)
        return None if factors.lu is None else Inverse(shift, factors.solve)

    return solve_near
