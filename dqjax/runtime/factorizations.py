"""The factorisations that the methods use, from JAX or on the host from SciPy.

None of them raises on a singular or non-finite matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from dqjax.algebra.promotion import lenient
from dqjax.runtime.backend import is_hosted, matmul, while_loop, xp
from dqjax.runtime.cores import in_shares
from dqjax.runtime.devices import varying
from dqjax.runtime.host import called_back, with_numpy
from dqjax.runtime.lowering import Destination, deferred
from dqjax.runtime.stacks import Stack, each

Result = TypeVar("Result")

_BLOCK = 64  # columns of work space, enough for LAPACK's blocked methods


def _routine(name: str, matrix: Array) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, (matrix,))


def one_by_one(
    function: Callable[..., Result], shared: Callable[..., Result] | None = None
) -> Callable[..., Result]:
    """A call to LAPACK that under vmap, on a CPU, takes the members in turn.

    Given a batch, JAX blocks a thread of XLA's pool until others have done the work. Two such calls
    side by side on two cores wait for each other for ever. ``shared`` is NumPy's function for a
    batch of matrices, if the work is long enough to hand to Python's threads instead.
    """
    if is_hosted():
        return partial(each, function)
    wrapped = custom_vmap(lenient(lambda *arguments: function(*arguments)))  # with no keywords

    @wrapped.def_vmap
    @lenient
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Result, Any]:
        def member(i: Array) -> Result:
            return wrapped(
                *jax.tree.map(lambda x, own: x[i] if own else x, list(arguments), batched)
            )

        def together() -> Result:
            return jax.vmap(function, jax.tree.map(lambda own: 0 if own else None, batched))(
                *arguments
            )

        in_turn = partial(lax.map, member, jnp.arange(size, dtype=np.uint32))
        on_cpu = in_turn if shared is None else partial(_by_threads, shared, wrapped, *arguments)
        result = lax.platform_dependent(cpu=on_cpu, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _by_threads(shared: Callable[..., Result], one: Callable[..., Result], batch: Array) -> Result:
    types = jax.eval_shape(partial(lax.map, one), batch)

    def choose(destination: Destination, batch: Array, _: Result) -> Result:
        if destination.exported:
            return lax.map(one, batch)
        return called_back(partial(with_numpy, partial(in_shares, shared)), types, batch)

    return deferred(choose, batch, varying(jax.tree.map(jnp.zeros_like, types)))


@one_by_one
def _lu(matrix: Array) -> tuple[Array, Array]:
    triangles, _, permutation = lax.linalg.lu(matrix.T)
    return triangles, permutation


def _divide(triangles: Array, x: Array, lower: bool, transposed: bool) -> Array:
    options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
    return lax.linalg.triangular_solve(triangles, x, left_side=True, **options)


_by_lu = one_by_one(lambda lu, b: _divide(lu, _divide(lu, b, True, False), False, False))
_by_transpose = one_by_one(lambda lu, b: _divide(lu, _divide(lu, b, False, True), True, True))


def finite(matrix: Array) -> Array:
    """The matrix with zeros for NaN and infinity, on which LAPACK's iterations may not end."""
    if isinstance(matrix, np.ndarray) and np.isfinite(np.vdot(matrix, matrix)):
        return matrix
    return xp.where(xp.isfinite(matrix), matrix, 0)


class Factors(NamedTuple):
    """P Mᵀ = L U. LAPACK reads the rows of M as columns, so the transpose costs no copy."""

    triangles: Array
    pivots: Array  # LAPACK's swaps on the host, and else the permutation

    @classmethod
    def of(cls, matrix: Array) -> "Factors":
        if is_hosted():
            return cls(*_routine("getrf", matrix)(matrix.T)[:2])
        return cls(*_lu(matrix))

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """The x with M x = b, or with M* x = b."""
        if is_hosted():
            getrs = _routine("getrs", self.triangles)
            return getrs(*self, b.conj())[0].conj() if adjoint else getrs(*self, b, 1)[0]

        if adjoint:
            return _by_lu(self.triangles, b.conj()[self.pivots]).conj()
        index = jnp.arange(len(b), dtype=self.pivots.dtype)
        back = jnp.where(self.pivots == index[:, None], index, 0).max(1)
        return _by_transpose(self.triangles, b)[back]


def _or_nan(function: Callable[..., Result], failed: Result, *arguments: Array) -> Result:
    try:
        return function(*arguments)
    except np.linalg.LinAlgError:
        return jax.tree.map(lambda x: x * np.nan, failed)


def solve(matrix: Array, b: Array) -> Array:
    """The x with matrix @ x = b, for many columns."""
    if is_hosted():  # SciPy's threads would contend with those of the products around it
        return each(partial(_or_nan, xp.linalg.solve), b, matrix, b)
    return Factors.of(matrix).solve(b)


def solve_upper(triangle: Array, b: Array) -> Array:
    """The x with triangle @ x = b."""
    if is_hosted():
        return each(lambda T, b: _routine("trtrs", T)(T, b)[0], triangle, b)
    return one_by_one(partial(lax.linalg.triangular_solve, left_side=True))(triangle, b)


def no_tpu() -> Array:
    """Zero. A program that uses it before `schur` or `eig_inside` says why a TPU will not do."""

    def check(destination: Destination, _: None, zero: Array) -> Array:
        if destination.platform == "tpu":
            raise NotImplementedError(
                "this solver may need a general eigendecomposition, which JAX does not have on a "
                'TPU. Use dominant_eig(A, method="squaring"), a power method, or eigh.'
            )
        return zero

    return deferred(check, None, jnp.zeros((), np.int32))


def eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a complex matrix, and its unit eigenvectors in columns."""
    if isinstance(matrix, Stack):
        value, vectors = map(Stack, _eig_of_batch(matrix.array))
    else:
        value, vectors = one_by_one(_eig, _eig_of_batch)(matrix)
    return value, vectors


def _eig(matrix: Array) -> tuple[Any, ...]:
    return _or_nan(lambda x: tuple(xp.linalg.eig(x)), (matrix[0], matrix), matrix)


def single_eig(matrix: Array) -> tuple[Array, Array]:
    """`eig` on the host in single precision, which NumPy's own would widen."""
    single = matrix.astype(np.complex64)
    value, _, vectors, failed = _routine("geev", single)(single, 0, 1, _BLOCK * len(single))
    return (value * np.nan if failed else value), vectors


def _eig_of_batch(batch: np.ndarray) -> tuple[Any, ...]:
    try:
        return tuple(np.linalg.eig(batch))
    except np.linalg.LinAlgError:  # one member must not fail the others
        return tuple(map(np.stack, zip(*(with_numpy(_eig, x) for x in batch), strict=True)))


def eig_inside(matrix: Array, inside: Array) -> tuple[Array, Array]:
    """The eigenvalues and unit eigenvectors (columns) of the rows and columns ``inside``.

    They come at the places inside, and the other places hold no pair.
    """
    # LAPACK balances a matrix first, which ruins one that is nearly reducible. After a dense
    # reflection there is nothing to balance.
    both = (inside[:, None] & inside).astype(matrix.dtype)
    mirror = xp.eye(len(inside), dtype=matrix.dtype) - both * (2 / inside.sum().astype(both.dtype))
    value, vectors = xp.linalg.eig(matmul(mirror, matmul(finite(matrix) * both, mirror)))
    outside = xp.where(inside[:, None], xp.abs(vectors) ** 2, 0).sum(0) < 0.5
    order = xp.argsort(outside, stable=True)[xp.argsort(xp.argsort(~inside, stable=True))]
    return value[order], matmul(mirror, vectors[:, order])


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues of a Hermitian matrix, and its eigenvectors in columns."""
    value, vectors = (xp.linalg.eigh if is_hosted() else one_by_one(jnp.linalg.eigh))(
        finite(matrix)
    )
    return value, vectors


def _schur_on_host(matrix: Array) -> tuple[Array, Array]:
    T, *_, Q, _, failed = _routine("gees", matrix)(bool, matrix, lwork=_BLOCK * len(matrix))
    return (T * np.nan if failed else T), Q


def schur(matrix: Array, block: Array) -> tuple[Array, Array]:
    """(T, Q) with matrix = Q T Q*, for a complex matrix that is block upper triangular.

    ``block`` labels the rows, in increasing runs. Q is block diagonal, so the blocks stay put.
    """
    # LAPACK would move a row or column that is zero off the diagonal, and so mix the blocks.
    # Entries far too small to matter, above the diagonal, leave it none to move.
    info, index = np.finfo(matrix.dtype), xp.arange(len(matrix))
    above, filler = index[:, None] < index, float(info.tiny / info.eps)
    filled = xp.where(above & (matrix == 0), filler, finite(matrix))
    if is_hosted():
        T, Q = each(_schur_on_host, filled)
    else:
        T, Q = lax.platform_dependent(
            filled,
            block,
            cpu=lambda x, _: tuple(one_by_one(lax.linalg.schur)(x)),
            default=schur_by_eig,
        )
    return xp.where(above & (xp.abs(T) <= len(T) * filler), 0, xp.triu(T)), Q


# What QR leaves below the diagonal counts as zero up to this many rounding errors.
_DEFLATION = 32


def schur_by_eig(matrix: Array, block: Array) -> tuple[Array, Array]:
    """`schur` where JAX has only `eig`: orthonormalised eigenvectors are Schur vectors.

    Those after a nearly dependent one are inaccurate, so they are found again from what is left.
    """
    index, same = jnp.arange(len(matrix)), block[:, None] == block
    scale = jnp.sqrt(jnp.where(same, jnp.abs(matrix) ** 2, 0).sum(0))
    noise = _DEFLATION * jnp.finfo(matrix.dtype).eps * jnp.where(same, scale, 0).max(1)

    def unfinished(T: Array) -> Array:
        return jnp.abs(jnp.tril(T, -1)).max(0) > noise

    def deflate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        T, Q = state
        first = jnp.argmax(unfinished(T))
        active = same[first] & (index >= first)
        vectors = jnp.where(active[:, None] & active, eig_inside(T, active)[1], jnp.diag(~active))
        U = jnp.linalg.qr(vectors)[0]
        T = matmul(U.conj().T, matmul(T, U))
        return jnp.where((index[:, None] > index) & (index <= first), 0, T), matmul(Q, U)

    start = matrix, jnp.eye(len(matrix), dtype=matrix.dtype)
    return while_loop(lambda state: unfinished(state[0]).any(), deflate, start)
