"""The factorisations that the methods use, from JAX or on the host from SciPy.

None of them raises on a singular or non-finite matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.runtime import lapack
from dqjax.runtime.backend import is_hosted, matmul, xp
from dqjax.runtime.batches.devices import varying
from dqjax.runtime.lowering import Destination, at_lowering
from dqjax.runtime.qr_algorithm import polished, qr_schur, triangular_eigenvectors

Result = TypeVar("Result")

_BLOCK = 64  # columns of work space, enough for LAPACK's blocked methods


def one_by_one(function: Callable[..., Result]) -> Callable[..., Result]:
    """`lapack.one_by_one`, of which NumPy has no need."""
    return function if is_hosted() else lapack.one_by_one(function)


def _divide(triangles: Array, x: Array, lower: bool, transposed: bool) -> Array:
    options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
    return lax.linalg.triangular_solve(triangles, x, left_side=True, **options)


def finite(matrix: Array) -> Array:
    """The matrix with zeros for NaN and infinity, on which LAPACK's iterations may not end."""
    if isinstance(matrix, np.ndarray) and np.isfinite(np.vdot(matrix, matrix)):
        return matrix
    return xp.where(xp.isfinite(matrix), matrix, 0)


def solve_once(matrix: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The x with matrix @ x = b, and the entries in some order of the y with matrix* @ y = c.

    b is eliminated as a last column. That saves a triangular solve, and the loop that would turn
    LAPACK's swaps into a permutation, which on a small matrix takes as long as the LU. NumPy's
    arguments may have a leading axis.
    """
    if is_hosted() and matrix.ndim > 2:
        return _solve_each(matrix, b), _solve_each(matrix.mT, c.conj()).conj()
    if is_hosted():
        factors = lapack.LU(matrix)
        return factors.divide(b), factors.divide(c, adjoint=True)

    def solve(bordered: Array, c: Array) -> tuple[Array, Array]:
        triangles = lax.linalg.lu(bordered.T)[0]
        lu, eliminated = triangles[:-1, :-1], triangles[:-1, -1]
        y = _divide(lu, _divide(lu, c.conj(), False, True), True, True)
        return _divide(lu, eliminated, False, False), y.conj()

    return one_by_one(solve)(jnp.pad(jnp.concatenate([matrix.T, b[None]]), ((0, 0), (0, 1))), c)


def _solve_each(matrices: Any, b: Any) -> Any:
    """NumPy refuses a whole batch for one singular member, which is then found by halving."""
    try:
        return np.linalg.solve(matrices, b[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(b) == 1:
            return b * np.nan
    return np.concatenate([*map(_solve_each, np.array_split(matrices, 2), np.array_split(b, 2))])


def solve_upper(triangle: Array, b: Array) -> Array:
    """The x with triangle @ x = b."""
    if is_hosted():
        return lapack.routine("trtrs", triangle)(triangle, b)[0]
    return one_by_one(partial(lax.linalg.triangular_solve, left_side=True))(triangle, b)


def orthonormal(columns: Array) -> Array:
    """The Q of a QR factorisation."""
    return one_by_one(lambda x: xp.linalg.qr(x)[0])(columns)


def singular_values(matrix: Array) -> Array:
    return one_by_one(xp.linalg.svdvals)(finite(matrix))


def _eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a complex matrix, and its unit eigenvectors in columns."""

    def choose(destination: Destination, matrix: Array, _: object) -> tuple[Array, Array]:
        if destination.platform == "cpu":
            return one_by_one(lambda x: tuple(jnp.linalg.eig(x)))(matrix)  # type: ignore[return-value]
        T, Q = qr_schur(matrix, jnp.zeros(len(matrix), np.int32))
        return jnp.diagonal(T), matmul(Q, triangular_eigenvectors(T))

    if not is_hosted():
        return at_lowering(choose, matrix, varying((matrix[0], matrix)))
    try:
        value, vectors = xp.linalg.eig(matrix)
    except np.linalg.LinAlgError:
        return matrix[0] * np.nan, matrix * np.nan
    return value, vectors


def eig_inside(matrix: Array, inside: Array) -> tuple[Array, Array]:
    """The eigenvalues and unit eigenvectors (columns) of the rows and columns ``inside``.

    They come at the places inside, and the other places hold no pair.
    """
    # LAPACK balances a matrix first, which ruins one that is nearly reducible. After a dense
    # reflection there is nothing to balance.
    both = (inside[:, None] & inside).astype(matrix.dtype)
    mirror = xp.eye(len(inside), dtype=matrix.dtype) - both * (2 / inside.sum().astype(both.dtype))
    value, vectors = _eig(matmul(mirror, matmul(finite(matrix) * both, mirror)))
    outside = xp.where(inside[:, None], xp.abs(vectors) ** 2, 0).sum(0) < 0.5
    order = xp.argsort(outside, stable=True)[xp.argsort(xp.argsort(~inside, stable=True))]
    return value[order], matmul(mirror, vectors[:, order])


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues of a Hermitian matrix, and its eigenvectors in columns."""
    value, vectors = one_by_one(xp.linalg.eigh)(finite(matrix))
    return value, vectors


def schur(matrix: Array, block: Array) -> tuple[Array, Array]:
    """(T, Q) with matrix = Q T Q*, for a complex matrix that is block upper triangular.

    ``block`` labels the rows, in increasing runs. Q is block diagonal, so the blocks stay put.
    """

    def choose(destination: Destination, block: Array, state: Any) -> tuple[Array, Array]:
        if destination.platform == "cpu":
            return _schur_by_lapack(state[0])
        return qr_schur(state[0], block)

    matrix = finite(matrix)
    if is_hosted():
        return _schur_by_lapack(matrix)
    return at_lowering(choose, block, varying((matrix, matrix)))


def _schur_by_lapack(matrix: Array) -> tuple[Array, Array]:
    # LAPACK would move a row or column that is zero off the diagonal, and so mix the blocks.
    # Entries far too small to matter, above the diagonal, leave it none to move.
    info, index = np.finfo(matrix.dtype), xp.arange(len(matrix))
    above, filler = index[:, None] < index, float(info.tiny / info.eps)
    filled = xp.where(above & (matrix == 0), filler, matrix)
    if is_hosted():
        T, *_, Q, _, failed = lapack.routine("gees", filled)(
            bool, filled, lwork=_BLOCK * len(filled)
        )
        T = T * np.nan if failed else T
    else:
        T, Q = one_by_one(lax.linalg.schur)(filled)
        if info.bits == 32:  # the default tolerance then has no room for LAPACK's errors
            T, Q = polished(matrix, Q)
    negligible = xp.abs(T.real) + xp.abs(T.imag) <= len(T) * filler
    return xp.where(above & negligible, 0, xp.triu(T)), Q
