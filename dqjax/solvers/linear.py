"""Linear systems, dense or sparse."""

from __future__ import annotations

from functools import partial
from typing import overload

import jax
from jax import Array, lax

from dqjax.algebra import matrices
from dqjax.algebra.dual import D, Dual, DualNumber, Operand, Real, as_dual, promote
from dqjax.algebra.factorizations.lu import solution
from dqjax.operators.dense import as_operator
from dqjax.operators.entries import entries_on_host
from dqjax.operators.protocol import LinearMap, matched
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.backend import xp
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.batches.members import Cost, bounded
from dqjax.runtime.batches.numpy_batch import NumpyBatch
from dqjax.runtime.callbacks import through_host, widened
from dqjax.runtime.direct import is_direct, placed_like, with_numpy
from dqjax.runtime.promotion import lenient
from dqjax.solvers.routes import SPARSE_LU, look_up
from dqjax.solvers.rules.matrix import sparse_adjoint
from dqjax.solvers.rules.rows import Parts, from_rows, to_rows
from dqjax.solvers.sparse.factors import factorise


@overload
def solve(A: D, b: D | Real) -> D: ...
@overload
def solve(A: DualNumber | Real, b: D) -> D: ...
@overload
def solve(A: Operand | SparseMatrix, b: Operand) -> Dual: ...
@lenient
def solve(A: Operand | SparseMatrix, b: Operand) -> Dual:
    """The solution x of A x = b.

    Args:
        A: Square dual matrices (..., n, n), or a `SparseMatrix`. Above order 128 that is
            factorised by SciPy on the CPU, also inside jit.
        b: One vector (n,), or columns (..., n, k). Leading axes broadcast against those of A.

    Returns:
        x, of shape (..., n) or (..., n, k), in the wider of the two types. As in `jax.numpy`, a
        singular standard part gives entries that are not finite.

    >>> import dqjax as dq
    >>> A = dq.DualNumber([[2, 0], [0, 4]], [[4, 0], [0, 0]])
    >>> dq.linalg.solve(A, [2, 8])
    DualNumber([1 - 2ε, 2 + 0ε])
    """
    if not isinstance(A, SparseMatrix):
        return matrices.solve(*promote(A, b))
    if SPARSE_LU not in look_up(["linear system"], A.n):
        return solve(A.todense(), b)
    given, b = matched(as_operator(A), as_dual(b))
    x = _sparse_solve(given, matrices.as_columns(given, b))
    return x[..., 0] if b.ndim == 1 else x


def _sparse_solve(A: LinearMap, b: Dual) -> Dual:
    if not is_direct((A, b)):
        return _traced(A, b)
    batch = NumpyBatch((A, b), _ndims(A))
    x = with_numpy(partial(batch.one_by_one, lambda system: _on_host(False, *system)))
    return placed_like(batch.shaped(x), (A, b))


def _ndims(A: LinearMap) -> list[int]:
    return A.core_ndims() + [2 + len(A.ring.tail)] * 2


def _on_host(adjoint: bool, A: LinearMap, b: Dual) -> Dual:
    """A⁻¹ b for one matrix, or with A* in its place."""
    matrix, ring = sparse_adjoint(A.n, entries_on_host(A)), A.ring
    factors = factorise(matrix.parts.standard.astype(complex, copy=False), xp.zeros(()))
    dual = (matrix.adjoint() if adjoint else matrix).dual
    rows = Parts(b.standard, b.dual).map(lambda x: to_rows(ring, widened(x).swapaxes(0, 1)))

    def divided(rows: Array) -> Array:
        x = factors.solve(rows.T.astype(complex), adjoint).T
        return x if ring.rank else x.real

    standard = divided(rows.standard)
    x = Parts(standard, divided(rows.dual - dual(standard)))
    return b.from_parts(*x.map(lambda z: from_rows(ring, z).swapaxes(0, 1).astype(b.dtype)))


def _stand_in(adjoint: bool, A: LinearMap, b: Dual) -> Dual:
    """An exported program cannot call SciPy."""
    return solution(A.todense().H if adjoint else A.todense(), b)


@jax.jit
@lenient
def _traced(A: LinearMap, b: Dual) -> Dual:
    return each_member(lambda *system: _with_derivative(*varying(system)), (A, b), _ndims(A))


def _with_derivative(A: LinearMap, b: Dual) -> Dual:
    """In real components, where the transpose of A is A* with the two parts exchanged."""
    ring = A.ring

    def real(x: Dual) -> Parts:
        return Parts(x.standard, x.dual).map(ring.components)

    def dual(x: Parts) -> Dual:
        return b.from_parts(*x.map(ring.from_components))

    @lenient
    def product(x: Parts) -> Parts:
        # A product is its own tangent, and in that form JAX can transpose any of them.
        zero = b.map_parts(jax.numpy.zeros_like)
        return real(jax.jvp(A.apply_columns, (zero,), (dual(x),))[1])

    @lenient
    def inverse(adjoint: bool, _: object, x: Parts) -> Parts:
        step, methods = -1 if adjoint else 1, (partial(f, adjoint) for f in (_on_host, _stand_in))
        arguments = lax.stop_gradient(A), dual(Parts(*x[::step]))
        y = bounded(partial(through_host, *methods), Cost(alone=True), *arguments)
        return Parts(*real(y)[::step])

    solves = partial(inverse, False), partial(inverse, True)
    return dual(lax.custom_linear_solve(product, real(b), *solves))
