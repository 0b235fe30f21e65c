"""Arnoldi's method with thick restarts, for the leading eigenvalues of a complex linear map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.runtime.devices import while_loop
from dqjax.solvers.dense.clusters import conditions
from dqjax.solvers.linear.gmres import Map, arnoldi_step, matmul, project_out


class Ritz(NamedTuple):
    """Ritz pairs, best first. Those beyond the size of the basis are not ``valid``."""

    value: Array
    coefficients: Array  # of the basis rows, a column for each pair
    residual: Array
    condition: Array
    valid: Array


class Arnoldi(NamedTuple):
    """product(basis[i]) = Σ_j projected[j, i] basis[j] for each i below ``size``."""

    basis: Array
    projected: Array
    size: Array
    steps: Array
    ritz: Ritz
    settled: Array


def _ritz(projected: Array, size: Array, rank: Callable[[Array], Array]) -> Ritz:
    inside = jnp.arange(projected.shape[1]) < size
    square = jnp.where(inside[:, None] & jnp.isfinite(projected[:-1]), projected[:-1], 0)
    # LAPACK balances a matrix first, which ruins a Hessenberg one that is nearly reducible.
    # After a dense reflection there is nothing to balance.
    mirror = jnp.eye(len(inside), dtype=square.dtype) - jnp.outer(inside, inside) * 2 / size.astype(
        square.dtype
    )
    value, left, vectors = lax.linalg.eig(matmul(mirror, matmul(square, mirror)))
    condition = conditions(left, vectors, float(jnp.finfo(value.dtype).eps))
    vectors = matmul(mirror, vectors)
    valid = jnp.where(inside[:, None], jnp.abs(vectors) ** 2, 0).sum(0) > 0.5
    order = jnp.argsort(jnp.where(valid, -rank(value), jnp.inf))
    residual = jnp.abs(matmul(projected[size], vectors))
    return Ritz(value[order], vectors[:, order], residual[order], condition[order], inside)


def _restart(state: Arnoldi, keep: int) -> Arnoldi:
    """Shrink the basis to the span of the best Ritz vectors, and the residual direction."""
    m = state.projected.shape[1]
    kept = jnp.linalg.qr(state.ritz.coefficients[:, :keep])[0]
    change = jnp.pad(kept, (0, 1)).at[m, keep].set(1)
    projected = matmul(change.conj().T, matmul(state.projected, kept))
    return state._replace(
        basis=jnp.pad(matmul(change.T, state.basis), ((0, m - keep), (0, 0))),
        projected=jnp.pad(projected, (0, m - keep)),
        size=jnp.int32(keep),
    )


def arnoldi(
    product: Map,
    locked: Array,
    start: Array,
    rank: Callable[[Array], Array],
    settled: Callable[[Ritz], Array],
    m: int,
    stride: Any,
    max_steps: Array,
) -> Arnoldi:
    """Iterate from a unit vector until the Ritz pairs are ``settled``, or the steps run out.

    The basis holds up to m vectors orthogonal to the rows of ``locked``. A restart keeps the
    Ritz values of highest ``rank``, and the pairs are examined every ``stride`` steps.
    """
    eps = jnp.finfo(start.dtype).eps

    def extend(carry: Any) -> Any:
        basis, projected, j, _ = carry
        vector, column, below = arnoldi_step(basis, product(basis[j]))
        exhausted = ~(below > 8 * eps * jnp.abs(column).max())  # the span is invariant
        column = jnp.where(jnp.arange(m + 1) == j + 1, jnp.where(exhausted, 0, below), column)
        vector = project_out(locked, vector)[0]
        return basis.at[j + 1].set(vector), projected.at[:, j].set(column), j + 1, exhausted

    def examine(state: Arnoldi) -> Arnoldi:
        state = while_loop(lambda s: s.size == m, lambda s: _restart(s, m // 2), state)
        end = jnp.minimum(state.size + stride, m)
        basis, projected, size, exhausted = while_loop(
            lambda carry: (carry[2] < end) & ~carry[3],
            extend,
            (state.basis, state.projected, state.size, jnp.zeros((), bool)),
        )
        ritz, steps = _ritz(projected, size, rank), state.steps + size - state.size
        return Arnoldi(basis, projected, size, steps, ritz, settled(ritz) | exhausted)

    square, zero = jnp.zeros((m + 1, m), start.dtype), jnp.int32(0)
    blank = Ritz(square[0], square[1:], square[0].real, square[0].real, jnp.zeros(m, bool))
    basis = jnp.zeros((m + 1, len(start)), start.dtype).at[0].set(start)
    return while_loop(
        lambda state: ~state.settled & ((state.steps < max_steps) | (state.steps == 0)),
        examine,
        Arnoldi(basis, square, zero, zero, blank, jnp.zeros((), bool)),
    )
