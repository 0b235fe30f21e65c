"""One eigenvalue and one unit eigenvector of A_s for each of its n classes, from LAPACK."""

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import select, unless_idle, xp
from dqjax.runtime.blas import one_blas_thread
from dqjax.runtime.factorizations import eig, eigh, single_eig, solve
from dqjax.solvers.dense.clusters import roundings
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.rows import (
    all_spanned,
    combined,
    complex_form,
    is_large,
    length,
    rough_abs,
    scalar_of,
    times,
)

# Newton's method is given up after this many steps, or once its residual has grown so many times.
_STEPS, _GROWTH = 5, 10


def eigenvectors(matrix: Stored, hermitian: Array, eps: float) -> tuple[Array, Array]:
    """The values, and the vectors as rows. Their residuals are rounding errors."""
    ring, standard = matrix.ring, matrix.parts.standard
    if is_large(ring, standard[::2]) and not hermitian:
        with one_blas_thread():  # SciPy's threads would contend with those of the products
            rough = single_eig(standard)
        if refined := _refined(matrix, *_classes(ring, *rough), eps):
            return refined

    def symmetric(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        value, vectors = eigh(standard)
        return select(hermitian, (value.astype(standard.dtype), vectors), pairs)

    def general(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        return select(hermitian, pairs, eig(standard))

    pairs = unless_idle(hermitian, symmetric, (standard[0], standard))
    return _classes(ring, *unless_idle(~hermitian, general, pairs))


def of_basis(ring: Ring, value: Array) -> Array:
    """The eigenvalues of the rows of `all_spanned`: these, and their conjugates."""
    return xp.stack([value, value.conj()], -1).ravel() if ring.tail else value


def _classes(ring: Ring, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Of the adjoint's pairs, those above the real axis and every other one along it, as rows."""
    if not ring.tail:
        return values, vectors.T
    index = xp.arange(len(values))
    real = xp.abs(values.imag) <= np.finfo(values.dtype).eps ** 0.5 * rough_abs(values).max()
    x = values.real
    before = real & ((x < x[:, None]) | ((x == x[:, None]) & (index < index[:, None])))
    chosen = xp.where(real, before.sum(1) % 2 == 0, values.imag > 0)
    places = xp.argsort(~chosen, stable=True)[: len(values) // 2]
    return values[places], vectors.T[places]


def _refined(matrix: Stored, value: Array, rows: Array, eps: float) -> tuple[Array, Array] | None:
    """Pairs in single precision, brought to ``eps`` by Newton's method on all of them at once.

    Two steps usually do. They cost less than LAPACK saves, since they take each class only once.
    """
    ring, n, residuals = matrix.ring, matrix.n, []
    value, rows = value.astype(complex), rows.astype(complex)
    target = max(eps, roundings(n) * np.finfo(float).eps) * np.abs(value).max()
    while True:
        rows = rows * (1 / length(rows))[:, None]
        residual = matrix.standard(rows) - rows * value[:, None]
        residuals.append(worst := float(length(residual).max()))
        if worst <= target:
            return value, rows
        if len(residuals) > _STEPS or not worst < _GROWTH * min(residuals):
            return None
        shares = solve(all_spanned(ring, rows).T, residual.T).T
        own = xp.diagonal(shares.reshape(n, n, 2)).T
        value, turn = complex_form(ring, scalar_of(ring, value) + own)
        gaps = value[:, None] - of_basis(ring, value)
        squares = gaps.real**2 + gaps.imag**2
        squares[(squares <= worst**2) | np.eye(n, dtype=bool).repeat(2, 1)] = np.inf  # copies
        rows = times(ring, rows + combined(ring, shares * gaps.conj() * (1 / squares), rows), turn)
