"""Gaussian elimination on many small matrices at once, with the batch on the last axis.

LAPACK spends more on each call than on the arithmetic of a small matrix. Here an array has the
axes (component, row, column, batch), so that one vector instruction serves several matrices.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.quaternion import INDEX, SIGN, hamilton
from dqjax.algebra.rings import Ring

_ROWS, _COLUMNS = 1, 2


def _table(b: Array) -> Array:
    """The products of b with each unit from the left, on a new first axis."""
    units = slice(len(b))
    return b[INDEX[units, units]] * SIGN[units, units, None, None, None].astype(b.dtype)


def _times(a: Array, table: Array) -> Array:
    """The entrywise product of a and the value with that `_table`."""
    return sum((a[p] * table[p] for p in range(1, len(a))), a[0] * table[0])


def _line(x: Array, k: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(x, k, axis, allow_negative_indices=False)


def _rows(x: Array, index: Array) -> Array:
    return jnp.take_along_axis(x, index[None], _ROWS, mode="promise_in_bounds")


class _Pending(NamedTuple):
    """The matrix x - column row, which the next step of a loop will form.

    Within one step XLA would work out the two factors again for every entry of their product.
    """

    x: Array
    column: Array
    row_table: Array

    @classmethod
    def of(cls, x: Array) -> _Pending:
        return cls(x, jnp.zeros_like(x[:, :, :1]), _table(jnp.zeros_like(x[:, :1])))

    def formed(self) -> Array:
        return self.x - _times(self.column, self.row_table)


class _Elimination(NamedTuple):
    """Rows never move. Those that have been a pivot's stay as they are, and are the rows of U."""

    matrix: _Pending
    free: Array  # flags on the other rows


def _inverse(x: Array) -> Array:
    size = sum(map(jnp.abs, x))
    scaled = x / size  # or its square could overflow
    return jnp.concatenate([scaled[:1], -scaled[1:]]) / (sum(scaled * scaled) * size)


def _eliminate(state: _Elimination, k: Array) -> tuple[_Elimination, tuple[Array, Array]]:
    """Clear column k. Also gives the index of the pivot's row, and the column of L."""
    matrix = state.matrix.formed()
    column = _line(matrix, k, _COLUMNS)
    index = jnp.argmax(jnp.where(state.free, sum(map(jnp.abs, column)), -1), 0, keepdims=True)
    free = state.free & (jnp.arange(len(state.free))[:, None, None] != index)
    ratios = jnp.where(free, _times(column, _table(_inverse(_rows(column, index)))), 0)
    pending = _Pending(matrix, ratios, _table(_rows(matrix, index)))
    return _Elimination(pending, free), (index[0], ratios[:, :, 0])


def _substitute(triangle: Array, b: Array, order: Array) -> Array:
    """(I + triangle)⁻¹ b, where the rows become known in the given order."""

    def step(pending: _Pending, k: Array) -> tuple[_Pending, None]:
        x = pending.formed()
        return _Pending(x, _line(triangle, k, _COLUMNS), _table(_line(x, k, _ROWS))), None

    return lax.scan(step, _Pending.of(b), order)[0].x


def elimination_solver(ring: Ring, a: Array) -> Callable[[Array], Array]:
    """The map from b (batch, n, k) to a⁻¹ b, by LU with partial pivoting."""
    matrix, k = ring.components(a).swapaxes(0, -1), jnp.arange(a.shape[1])
    start = _Elimination(_Pending.of(matrix), jnp.ones_like(matrix[0, :, :1], bool))
    end, steps = lax.scan(_eliminate, start, k)
    order, ratios = steps
    lower, upper = _rows(jnp.moveaxis(ratios, 0, _COLUMNS), order), _rows(end.matrix.x, order)
    inverses = _inverse(upper[:, k, k])
    # U = (I + scaled) D, with D its diagonal.
    scaled = jnp.where((k[:, None] < k)[..., None], _times(upper, _table(inverses[:, None])), 0)

    def divide(b: Array) -> Array:
        y = _substitute(lower, _rows(ring.components(b).swapaxes(0, -1), order), k)
        x = hamilton(list(inverses[:, :, None]), list(_substitute(scaled, y, k[::-1])))
        return ring.from_components(jnp.moveaxis(jnp.stack(x, -1), 2, 0))

    return divide
