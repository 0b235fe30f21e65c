"""The complex adjoint of a matrix as SciPy's sparse arrays, and what their patterns tell."""

from typing import Any

import numpy as np
from jax import Array

from dqjax.operators.host import Listed, entries_on_host
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import xp
from dqjax.solvers.rules.matrix import Entries, Stored
from dqjax.solvers.rules.ordering import standard_form
from dqjax.solvers.rules.rows import Parts, to_matrix, width

Sparse = Any  # a scipy.sparse.csr_array. SciPy ships no types, and is imported only when needed


def sparse_adjoint(A: LinearMap, entries: Listed | None = None) -> Stored:
    from scipy.sparse import bsr_array

    (row, column, data), step = entries or entries_on_host(A), width(A.ring)
    starts = np.searchsorted(row, np.arange(A.n + 1)).astype(np.int32)

    def adjoint(part: Array) -> Sparse:
        blocks = to_matrix(A.ring, part[:, None]).reshape(-1, step, step)
        matrix = bsr_array((blocks, column.astype(np.int32), starts), (step * A.n,) * 2).tocsr()
        matrix.eliminate_zeros()
        return matrix

    return Stored(Entries(A.kind), Parts(data.standard, data.dual).map(adjoint))


def rows_of(nodes: Array, step: int) -> Array:
    """The rows of the adjoint that belong to these nodes."""
    return (step * nodes[:, None] + np.arange(step)).ravel()


def node_sizes(part: Sparse, step: int) -> Sparse:
    """For each pair of nodes, the magnitude of their entry."""
    from scipy.sparse import csr_array

    top, n = part[::step], part.shape[0] // step
    sizes = csr_array(
        (top.data.real**2 + top.data.imag**2, top.indices // step, top.indptr), (n, n)
    )
    sizes.sum_duplicates()
    sizes.data **= 0.5
    return sizes


def discs(matrix: Stored) -> tuple[Array, Array]:
    """For each node, the centre and radius of Gershgorin's disc. The discs hold the spectrum."""
    sizes = node_sizes(matrix.parts.standard, width(matrix.ring))
    centres = standard_form(matrix.ring, diagonal(matrix)).standard
    return centres, sizes @ xp.ones(matrix.n) - sizes.diagonal()


def diagonal(matrix: Stored) -> Parts:
    """The diagonal entries as scalars."""
    step = width(matrix.ring)
    return matrix.parts.map(lambda x: xp.stack([x.diagonal(-i)[::step] for i in range(step)], -1))
