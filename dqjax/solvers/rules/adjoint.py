"""The complex adjoint of a matrix as SciPy's sparse arrays, and what their patterns tell."""

from typing import Any

import numpy as np
from jax import Array

from dqjax.operators.entries import Listed
from dqjax.solvers.rules.matrix import Entries, Stored
from dqjax.solvers.rules.rows import Parts, partner, width

Sparse = Any  # a scipy.sparse.csr_array. SciPy ships no types, and is imported only when needed


def sparse_adjoint(n: int, entries: Listed) -> Stored:
    from scipy.sparse import csr_array

    row, column, data = entries
    step, count = width(data.ring), np.bincount(row, minlength=n)
    starts = np.append(0, np.cumsum(np.repeat(step * count, step))).astype(np.int32)
    # Each row of the adjoint takes its node's entries from the tops of their blocks or the bottoms.
    first = (np.cumsum(count) - count)[:, None] + len(row) * np.arange(step)
    order = np.repeat(first.ravel() - starts[:-1] // step, np.repeat(count, step))
    order += np.arange(len(order))
    places = np.empty((len(order), step), np.int32)
    places[:, 0] = step * column.take(order, mode="wrap")
    places[:, -1] = places[:, 0] + (step - 1)

    def adjoint(part: Any) -> Sparse:
        halves = (
            np.concatenate([part.view(complex), partner(part.view(complex))]) if step == 2 else part
        )
        matrix = csr_array(
            (halves.take(order, 0).ravel(), places.flatten(), starts.copy()), (step * n,) * 2
        )
        matrix.eliminate_zeros()
        return matrix

    return Stored(Entries(type(data)), Parts(data.standard, data.dual).map(adjoint))


def rows_of(nodes: Array, step: int) -> Array:
    """The rows of the adjoint that belong to these nodes."""
    return (step * nodes[:, None] + np.arange(step)).ravel()


def row_of_entries(part: Sparse) -> np.ndarray:
    return np.repeat(np.arange(part.shape[0], dtype=part.indices.dtype), np.diff(part.indptr))


def node_sizes(part: Sparse, step: int) -> Sparse:
    """For each pair of distinct nodes, the magnitude of their entry."""
    from scipy.sparse import csr_array

    row, n = row_of_entries(part), part.shape[0] // step
    top = np.flatnonzero((row % step == 0) & (part.indices // step != row // step))
    starts, data = np.searchsorted(top, part.indptr[::step]), part.data[top]
    sizes = csr_array((data.real**2 + data.imag**2, part.indices[top] // step, starts), (n, n))
    sizes.sum_duplicates()
    sizes.data **= 0.5
    return sizes


def discs(matrix: Stored) -> tuple[Array, Array]:
    """For each node, the centre and radius of Gershgorin's disc. The discs hold the spectrum."""
    standard: Sparse = matrix.parts.standard
    step, centres = width(matrix.ring), standard.diagonal()
    if step == 2:
        first, second = centres[::2], standard.diagonal(1)[::2]
        centres = first.real + 1j * np.hypot(first.imag, np.abs(second))
    return centres, node_sizes(standard, step) @ np.ones(matrix.n)
