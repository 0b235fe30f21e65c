"""Square sparse matrices of dual values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from dqjax.algebra.arrays import where, zeros
from dqjax.algebra.dual import as_dual
from dqjax.algebra.records import assign, pytree
from dqjax.operators.indices import checked_indices, in_range


@partial(jax.jit, static_argnums=0)
def scatter_dense(n: int, row: jax.Array, column: jax.Array, data: Any) -> Any:
    data = where(in_range(row, column, n), data, jnp.nan)
    if data.ndim > 1:
        row, column = (jnp.broadcast_to(x, data.shape) for x in (row, column))
        return jax.vmap(partial(scatter_dense, n))(row, column, data)
    return zeros((n, n), data.dtype, kind=type(data)).at[row, column].add(data, mode="clip")


@pytree("n")
@dataclass(frozen=True, init=False, eq=False)
class SparseMatrix:
    n: int
    row: jax.Array
    column: jax.Array
    data: Any

    def __init__(self, n: int, row: Any, column: Any, data: Any) -> None:
        row, column = checked_indices("row", row, n), checked_indices("column", column, n)
        assign(self, n=n, row=row, column=column, data=as_dual(data))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-1], self.n, self.n)

    def triples(self) -> tuple[jax.Array, jax.Array, Any]:
        return self.row, self.column, self.data

    def todense(self) -> Any:
        return scatter_dense(self.n, *self.triples())

    def __matmul__(self, v: Any) -> Any:
        terms = self.data * v[self.column]
        return terms._map(lambda part: jax.ops.segment_sum(part, self.row, self.n))
