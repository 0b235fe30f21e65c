"""Inverses and linear solves, from one LU factorisation of the standard part."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from jax import Array, lax

from dqjax.algebra.arrays import broadcast_to, eye
from dqjax.algebra.derivatives import with_derivative
from dqjax.algebra.dual import D
from dqjax.algebra.factorizations.elimination import elimination_solver
from dqjax.algebra.rings import Ring
from dqjax.runtime.batches.blocks import gathering_vmap, in_blocks
from dqjax.runtime.batches.meshes import on_any_mesh, on_one_device
from dqjax.runtime.lapack import LU
from dqjax.runtime.promotion import compiled, lenient

Solver = Callable[[Ring, Array], Callable[[Array], Array]]

_ELIMINATION_UP_TO = 12  # the order up to which that beats LAPACK on a large batch


def _library_solver(ring: Ring, a: Array) -> Callable[[Array], Array]:
    """The map from b (..., n, k) to a⁻¹ b, by JAX's LU."""
    factors = LU(ring.to_complex_matrix(a) if ring.tail else a)

    def divide(b: Array) -> Array:
        if not ring.tail:
            return factors.solve(b)
        columns = ring.to_complex_vector(b.swapaxes(-2, -3)).mT
        return ring.from_complex_vector(factors.solve(columns).mT).swapaxes(-2, -3)

    return divide


def _solve(solver: Solver, A: D, b: D) -> D:
    divide = solver(A.ring, A.standard)
    standard = divide(b.standard)
    return A.from_parts(standard, divide(b.dual - A.ring.matmul(A.dual, standard)))


def _invert(solver: Solver, A: D) -> D:
    times = A.ring.matmul
    X = solver(A.ring, A.standard)(identity_like(A).standard)
    return A.from_parts(X, -times(times(X, A.dual), X))


def _run(method: Callable[..., D], A: D, *others: D) -> D:
    on_block = elimination_solver if A.shape[-1] <= _ELIMINATION_UP_TO else _library_solver
    return in_blocks(
        partial(method, on_block), partial(method, _library_solver), A.shape[:-2], A, *others
    )


def identity_like(A: D) -> D:
    """Identity matrices of the shape, type and precision of ``A``."""
    return broadcast_to(eye(A.shape[-1], dtype=A.dtype, kind=type(A)), A.shape)


def _exchanged(x: D) -> D:
    return x.from_parts(x.dual, x.standard)


@compiled
@on_any_mesh
def solution(A: D, b: D) -> D:
    """A⁻¹ b, for (..., n, n) and (..., n, k) of one precision."""
    if A.shape[:-2] != b.shape[:-2] or not on_one_device():
        return _solve(_library_solver, A, b)
    if A.shape[-1] > _ELIMINATION_UP_TO:
        return _run(_solve, A, b)
    # Differentiating the elimination would store each of its steps.
    solve = gathering_vmap(lenient(partial(_run, _solve)))
    # JAX transposes a complex matrix without conjugating it, and quaternions by components.
    transpose = A.H if A.ring.tail else A.mT
    return lax.custom_linear_solve(
        lambda x: A @ x,
        b,
        lambda _, b: solve(A, b),
        lambda _, b: _exchanged(solve(transpose, _exchanged(b))),
    )


def _inverse_change(A: D, X: D, dA: D) -> D:
    return -(X @ dA @ X)


inverse = compiled(
    on_any_mesh(with_derivative(gathering_vmap(lenient(partial(_run, _invert))), _inverse_change))
)
