"""Sparse LU of a shifted standard part. The factors of the last solve serve its derivative."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import get_ident, main_thread
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import xp
from dqjax.solvers.krylov.search import Factorise, Inverse
from dqjax.solvers.linear.correction import beside, nudge
from dqjax.solvers.linear.gmres import Map
from dqjax.solvers.linear.tangents import Deflated, Solver, by_iteration
from dqjax.solvers.sparse.adjoint import Sparse, row_of_entries

# A pivot off the diagonal spoils an order that was chosen for a symmetric pattern, so it is taken
# only when it is this many times larger.
_PIVOT = 100
# Eliminating a separator of s rows costs about as much as s³ over this many entries of a product.
_SEPARATOR_SPEED = 2
# The steps that a solve may take with factors from another shift, and with none.
_NEAR_STEPS, _PLAIN_STEPS = 100, 5000
_FEW_ENTRIES = 20_000  # up to which waking another thread is a large part of an LU's time


class SparseFactors(NamedTuple):
    """The LU of standard - shift."""

    standard: Sparse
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
        return SparseFactors(standard, splu(matrix, diag_pivot_thresh=1 / _PIVOT, **options))
    except RuntimeError:
        return SparseFactors(standard, None)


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


def solves_near(standard: Sparse, ahead: bool = False) -> Factorise:
    """For an eigenvalue t, a solve close to that with standard - t, if so many products buy it.

    Factors that are made ``ahead``, while the caller goes on, may be asked for only once.
    """
    cost = cache(lambda: factor_cost(standard))

    def solve_near(t: Array, products: Array | int) -> Inverse | None:
        if products <= 0 or cost() > products:
            return None
        shift = beside(t)
        if ahead:
            return Inverse(shift, factorise_and_keep(standard, shift))
        factors = factorise(standard, shift)
        return None if factors.lu is None else Inverse(shift, factors.solve)

    return solve_near


# SuperLU ties its memory to the thread that factorised, and XLA's callback threads keep no Python
# state between calls. So the factors that are kept are made and dropped by one thread of our own,
# or by the main one. Each has one entry, and the newest is last.
_keeper = ThreadPoolExecutor(1, "dqjax-superlu")
_kept: dict[int, SparseFactors] = {}


def _replace_kept(standard: Sparse, shift: Array) -> SparseFactors:
    _kept.pop(get_ident(), None)
    return _kept.setdefault(get_ident(), factorise(standard, shift))


def factorise_and_keep(standard: Sparse, shift: Array) -> Map:
    """The solve with new factors, which replace those that were kept. It waits for them."""
    if standard.nnz <= _FEW_ENTRIES and get_ident() == main_thread().ident:
        return _replace_kept(standard, shift).solve
    try:
        made = _keeper.submit(_replace_kept, standard, shift)
    except RuntimeError:  # no work may be handed on while Python exits
        return factorise(standard, shift).solve
    return lambda b: made.result().solve(b)


def _kept_for(standard: Sparse) -> tuple[SparseFactors, complex] | None:
    """The kept factors if they are of a multiple of this matrix, and that multiple."""
    for factors in reversed(_kept.copy().values()):
        old = factors.standard
        if (
            old.shape == standard.shape
            and standard.nnz
            and np.array_equal(old.indices, standard.indices)
        ):
            ratio = old.data[0] / standard.data[0]
            if np.allclose(old.data, ratio * standard.data, 1e-12, 0):
                return factors, ratio
    return None


def by_sparse_factors(system: Deflated) -> Solver:
    """Iteration with the kept factors; or else with new ones, unless products are far cheaper."""
    standard = system.matrix.parts.standard.astype(complex, copy=False)  # type: ignore[union-attr]
    real = np.isrealobj(system.v)

    def preconditioned(factors: SparseFactors, ratio: complex) -> Solver:
        def inverse(z: Array, adjoint: bool) -> Array:
            x = factors.solve(z.astype(complex), adjoint) * ratio
            return x.real if real else x

        return by_iteration(
            system, lambda _, __, adjoint: lambda z: inverse(z, adjoint), _NEAR_STEPS
        )

    def solvers() -> Iterator[Solver]:
        if kept := _kept_for(standard):
            yield preconditioned(*kept)
        if factor_cost(standard) > _PLAIN_STEPS:
            yield by_iteration(system, lambda *_: lambda z: z, _PLAIN_STEPS)
        yield preconditioned(factorise(standard, nudge(xp.asarray(system.t + 0j), real)), 1)

    choices = solvers()
    current = [next(choices)]

    def solve(b: Array, adjoint: bool, rtol: float) -> Array:
        x = current[0](b, adjoint, rtol)
        while np.isnan(x).any() and (following := next(choices, None)):
            current[0] = following
            x = following(b, adjoint, rtol)
        return x

    return solve
