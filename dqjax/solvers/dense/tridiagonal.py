"""The eigenvectors of a Hermitian matrix over any ring, unitary over that ring by construction.

Lanczos's method over the quaternions gives a real tridiagonal matrix of order n. An eigensolver on
the complex adjoint would do eight times the work, and return each class twice in no fixed relation.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import fori_loop, leading, matmul, put, while_loop, xp
from dqjax.runtime.factorizations import eigh
from dqjax.solvers.linear.gmres import project_out
from dqjax.solvers.rules.rows import dot, length, spanned
from dqjax.solvers.rules.starts import scattered

# A pass of Gram and Schmidt that keeps less than this share of a vector has to be repeated.
_KEPT = 0.7


class _Lanczos(NamedTuple):
    basis: Array  # (n, 2, 2n): the rows that each vector spans, and zeros for those to come
    following: Array
    last: Array
    entries: Array  # (n, 2): the diagonal, and beside it what joins each vector to the one before


def unitary_eigenvectors(
    ring: Ring, matrix: Array, label: Array, noise: Array
) -> tuple[Array, Array]:
    """Ascending eigenvalues, and the vectors as rows, of a complex adjoint that is block diagonal.

    ``label`` marks each node's block, in runs, and ``noise`` is that block's rounding error.
    """
    if not ring.tail:
        value, vectors = eigh(matrix)
        return value, vectors.T
    n = len(label)
    own = xp.repeat(label, 2) == label[:, None]
    starts = xp.concatenate([xp.ones(1, bool), label[1:] != label[:-1]])
    # Where the span is invariant, as it is when eigenvalues repeat, this noise leads on from it.
    least = float(np.finfo(noise.dtype).tiny) ** 0.25
    push = xp.where(starts, 1, xp.maximum(noise / 4, least))
    pushes = xp.where(own, scattered((n, 2 * n), matrix.dtype), 0) * push[:, None]

    def extend(j: Array, state: _Lanczos) -> _Lanczos:
        z = xp.where(own[j], state.following, 0) + pushes[j]
        rows = leading(state.basis, j).reshape(-1, 2 * n)

        def orthogonalise(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z = project_out(rows, last[0])[0]
            return z, length(z), last[1]

        start = z, length(z), xp.asarray(np.inf, noise.dtype)
        z, size, _ = while_loop(lambda last: last[1] < _KEPT * last[2], orthogonalise, start)
        z = z * (1 / size)
        y = matmul(matrix, z)
        diagonal = dot(z, y)
        entries = put(state.entries, j, xp.stack([diagonal, size]))
        return _Lanczos(
            put(state.basis, j, spanned(ring, z)),
            y - diagonal * z - xp.where(starts[j], 0, size) * state.last,
            z,
            entries,
        )

    basis = xp.zeros((n, 2, 2 * n), matrix.dtype)
    basis, *_, entries = fori_loop(
        0, n, extend, _Lanczos(basis, pushes[0] * 0, pushes[0] * 0, xp.zeros((n, 2), noise.dtype))
    )
    beside = xp.diag(xp.where(entries[:, 1] <= 2 * push, 0, entries[:, 1])[1:], 1)
    value, vectors = eigh(xp.diag(entries[:, 0]) + beside + beside.T)
    return value, matmul(vectors.T.astype(basis.dtype), basis[:, 0])
