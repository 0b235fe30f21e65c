"""Eigenvectors of a triangular dual matrix T + G ε, for all its eigenvalues at once, row by row.

Where T[i, i] and T[j, j] are copies of one eigenvalue, their difference cannot be divided by. What
is left over in those places is the matrix by which the copies act on each other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import (
    complex_of,
    exponent_of,
    fori_loop,
    matmul,
    put,
    select,
    two_to,
    while_loop,
    xp,
)
from dqjax.runtime.factorizations import solve_upper
from dqjax.solvers.dense.schur import Clusters, Decomposition, Eigenvectors
from dqjax.solvers.rules.rows import rough_abs

_PANEL = 32  # rows at most, which take what lies below them from one matrix product


def eigenvectors(found: Decomposition, clusters: Clusters) -> Eigenvectors:
    """The left and right vectors of the diagonal blocks."""
    arguments = xp.where(found.block, found.T, 0), clusters.copies, clusters.same
    return Eigenvectors(*on_both_sides(standard_vectors, arguments, arguments))


def on_both_sides(
    substitute: Callable[..., tuple[Array, Array]],
    left: tuple[Array, ...],
    right: tuple[Array, ...],
    both: Array | bool = True,
) -> tuple[Array, Array, Array]:
    """The left vectors, if ``both`` are needed, and then the right ones and their coupling.

    A matrix reflected in its other diagonal has its left vectors as right ones, so one compiled
    substitution serves both sides.
    """

    def mirrored(x: Array) -> Array:
        return x[::-1, ::-1].T

    def side(i: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return last[1], *substitute(*select(i == 0, tuple(map(mirrored, left)), right))

    first, *others = fori_loop(1 - both, 2, side, (right[0],) * 3)
    return mirrored(first), others[0], others[1]


class _Term(NamedTuple):
    upper: Array  # strictly upper triangular
    weights: Array
    given: Array


def _inverse_gaps(T: Array, copies: Array) -> Array:
    values = xp.diagonal(T)
    gaps = values - values[:, None]
    size = rough_abs(gaps)
    scale = xp.where(~copies & (size > 0), 1 / size, 0)  # so that no square vanishes
    x, y = gaps.real * scale, gaps.imag * scale
    return gaps.conj() * scale * (scale / xp.maximum(x * x + y * y, 1 / 2))


def _back_substitute(terms: Sequence[_Term], forcing: Array | None) -> tuple[Array, Array]:
    """The sums S = forcing + Σ upper Y, where each term's unknown is Y = given + weights S.

    Without a forcing, a column that nears overflow is divided by 2^e, and the second result is e.
    """
    order, info = len(terms[0].upper), np.finfo(terms[0].upper.dtype)
    panels = -(-order // _PANEL)
    rows = -(-order // panels)
    spare = panels * rows - order

    def in_panels(x: Array) -> Array:
        return xp.pad(x, ((0, spare), (0, 0))).reshape(panels, rows, -1)

    def solve_panel(upper: list[Array], own: list[_Term], sums: Array) -> tuple[Array, Array]:
        """``upper`` holds the columns within the panel, as rows."""

        def row(step: Array, state: tuple[Array, list[Array], Array, Array]) -> Any:
            (sums, below, factor, exponent), i = state, rows - 1 - step
            for columns, entries in zip(upper, below, strict=True):
                sums = sums + columns[xp.minimum(i + 1, rows - 1)][:, None] * entries
            if forcing is None:
                sums = complex_of(sums.real * factor, sums.imag * factor)
            entries_of_row = [term.given[i] + term.weights[i] * sums[i] for term in own]
            if forcing is not None:
                return sums, entries_of_row, factor, exponent
            size = exponent_of(rough_abs(entries_of_row[0]))
            excess = xp.where(size > info.maxexp // 8, size, 0)
            return sums, entries_of_row, two_to(-excess), exponent + excess

        start = sums, [xp.zeros_like(sums[0])] * len(own), two_to(none), none
        sums, _, factor, exponent = fori_loop(0, rows, row, start)
        return sums * factor, exponent

    none = xp.zeros(order, np.dtype(f"int{info.bits}"))
    sums = xp.zeros_like(terms[0].upper) if forcing is None else forcing
    if panels == 1:
        return solve_panel([term.upper.T for term in terms], list(terms), sums)
    terms = [x._replace(upper=xp.pad(x.upper, ((0, 0), (0, spare)))) for x in terms]
    terms = [_Term(*map(in_panels, term)) for term in terms]

    def panel(step: Array, state: tuple[Array, list[Array], Array]) -> Any:
        (sums, unknowns, shrunk), k = state, panels - 1 - step
        own, total = [_Term(*(x[k] for x in term)) for term in terms], sums[k]
        for term, Y in zip(own, unknowns, strict=True):
            total = total + matmul(term.upper, Y.reshape(-1, order))
        total, exponent = solve_panel(
            [term.upper.reshape(rows, panels, rows)[:, k].T for term in own], own, total
        )
        factor = two_to(-exponent)
        if forcing is None:
            sums, unknowns = sums * factor, [Y * factor for Y in unknowns]
        pairs = zip(own, unknowns, strict=True)
        unknowns = [put(Y, k, x.given * factor + x.weights * total) for x, Y in pairs]
        return put(sums, k, total), unknowns, shrunk + exponent

    start = in_panels(sums), [xp.zeros_like(term.given) for term in terms], none
    sums, _, shrunk = fori_loop(0, panels, panel, start)
    return sums.reshape(-1, order)[:order], shrunk


def standard_vectors(T: Array, copies: Array, together: Array) -> tuple[Array, Array]:
    """Upper triangular Z and E with T Z = Z diag(T) + E, where E lies between copies.

    Z has a unit diagonal until a column nears overflow. It is then scaled down, along with the
    columns that belong ``together`` with it, and its lowest rows may vanish.
    """
    term = _Term(xp.triu(T, 1), _inverse_gaps(T, copies), xp.eye(len(T), dtype=T.dtype))
    sums, own = _back_substitute([term], None)
    shrunk = xp.where(together, own, 0).max(1)
    sums = sums * two_to(own - shrunk)
    return term.given * two_to(-shrunk) + term.weights * sums, xp.where(copies, sums, 0)


def dual_vectors(
    T: Array, Z: Array, forcing: Array, copies: Array, known: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """W and R with T W + G Z = W diag(T) + Z R, with R between copies and W elsewhere.

    The forcing is G Z. R is the paper's reduced matrix, whose eigenvalues are the dual parts.
    ``known`` gives places of R and its entries there, where the rows of Z may have vanished.
    """
    pivots, (places, entries) = xp.diagonal(Z).real[:, None], known or (np.False_, T)
    weights = xp.where(copies & ~places & (pivots != 0), 1 / pivots, 0)
    W = _Term(xp.triu(T, 1), _inverse_gaps(T, copies), xp.zeros_like(T))
    R = _Term(-xp.triu(Z, 1), weights, xp.where(places, entries, 0))
    sums, _ = _back_substitute([W, R], forcing)
    return W.weights * sums, R.given + R.weights * sums


def with_jordan_vectors(found: Decomposition, defective: Array) -> Array:
    """The right vectors, with the one eigenvector of each Jordan block in all of its columns.

    Rounding scatters its vectors, and one step of inverse iteration at the centre gathers them.
    """
    right = found.vectors.right
    index, copies, value = xp.arange(len(right)), found.clusters.copies, found.value

    def gather(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, vectors = state
        i = xp.argmax(pending)
        gaps = xp.diagonal(found.T) - value[i]
        gaps = xp.where(found.block[i], xp.where(gaps == 0, found.noise, gaps), 1)
        start = xp.where(found.block[i], xp.exp(1j * xp.sqrt(index + 2.0)).astype(right.dtype), 0)
        x = solve_upper(xp.triu(found.T, 1) + xp.diag(gaps), start)
        x /= xp.abs(x).max()
        # Only a block that was not scattered at all overflows, and its first column is exact.
        x = xp.where(xp.isfinite(x).all(), x, right[:, i])
        return pending & ~copies[i], xp.where(copies[i], x[:, None], vectors)

    return while_loop(lambda state: state[0].any(), gather, (defective, right))[1]
