"""Sylvester's equation, by Bartels and Stewart's method on the complex adjoints."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.dual import D, Dual, Operand, Real, promote
from dqjax.algebra.factorizations.scales import power_of_two, rounding
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.matrices import as_matrix, check_square
from dqjax.runtime.backend import fori_loop, matmul, put
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.factorizations import schur, solve_upper
from dqjax.runtime.promotion import compiled, lenient


@overload
def solve_sylvester(A: D, B: D | Real, C: D | Real) -> D: ...
@overload
def solve_sylvester(A: Operand, B: Operand, C: Operand) -> Dual: ...
@lenient
def solve_sylvester(A: Operand, B: Operand, C: Operand) -> Dual:
    """The solution X of A X + X B = C. With B = ``A.H``, that is a Lyapunov equation.

    Args:
        A, B: Square dual matrices (..., m, m) and (..., n, n).
        C: Dual matrices (..., m, n). The leading axes of all three broadcast.

    Returns:
        X (..., m, n), in the widest of the types. It is NaN where A_s and -B_s share an eigenvalue,
        or come within rounding error of matrices that do.

    >>> import dqjax as dq
    >>> print(f"{dq.linalg.solve_sylvester(dq.DualNumber([[1]], [[4]]), [[3]], [[8]]):.1f}")
    [[2.0 - 2.0ε]]
    """
    A, B, C = promote(A, B, C)
    m, n = check_square(A), check_square(B, "B")
    if C.shape[-2:] != (m, n):
        raise ValueError(f"C must have shape (..., {m}, {n}) to match A and B, got {C.shape}")
    check_broadcast(A=A.shape[:-2], B=B.shape[:-2], C=C.shape[:-2])
    dtype = jnp.result_type(A.standard, B.standard, C.standard)
    return _each(*(as_matrix(x.astype(dtype)) for x in (A, B, C)))


@compiled
def _each(A: D, B: D, C: D) -> D:
    return each_member(lambda *x: _solve(*varying(x)), (A, B, C), [2 + len(A.ring.tail)] * 6)


class _Schur(NamedTuple):
    T: Array
    Q: Array


def _solve(A: D, B: D, C: D) -> D:
    ring = A.ring
    (a, a_d), (b, b_d), (c, c_d) = (map(ring.to_complex_matrix, x.parts) for x in (A, B, C))
    unit = power_of_two(jnp.maximum(jnp.abs(a).max(), jnp.abs(b).max()))
    a, b = a / unit, b / unit
    left, right = (_Schur(*schur(lax.stop_gradient(x), jnp.zeros(len(x), int))) for x in (a, b))

    # The growth of a random right side shows a singular equation, also near a Jordan block.
    turns = np.random.RandomState(0).random_sample(c.shape)
    growth = jnp.linalg.norm(_divided(left, right, jnp.exp(2j * np.pi * turns).astype(c.dtype)))
    size = lax.stop_gradient(jnp.linalg.norm(a) + jnp.linalg.norm(b))
    regular = growth * size * rounding(C) < max(c.shape) ** 0.5

    @lenient
    def product(x: Array) -> Array:
        return matmul(a, x) + matmul(x, b)

    def inverse(transposed: bool, _: object, c: Array) -> Array:
        x = _divided(right, left, c.T).T if transposed else _divided(left, right, c)
        return jnp.where(regular | jnp.all(c == 0), x, np.nan)

    def divided(c: Array) -> Array:
        solves = partial(inverse, False), partial(inverse, True)
        return lax.custom_linear_solve(product, c / unit, *solves)

    x = divided(c)
    parts = x, divided(c_d - matmul(a_d, x) - matmul(x, b_d))
    return A.from_parts(*(jnp.where(regular, ring.from_complex_matrix(x), np.nan) for x in parts))


@lenient
def _divided(left: _Schur, right: _Schur, c: Array) -> Array:
    """Between triangular matrices, each column follows from those before it."""
    F, identity = matmul(left.Q.conj().T, matmul(c, right.Q)).T, jnp.eye(len(c), dtype=c.dtype)

    def column(j: Array, Y: Array) -> Array:
        shifted = left.T + right.T[j, j] * identity
        return put(Y, j, solve_upper(shifted, F[j] - matmul(right.T[:, j], Y)))

    Y = fori_loop(0, len(F), column, jnp.zeros_like(F))
    return matmul(left.Q, matmul(Y.T, right.Q.conj().T))
