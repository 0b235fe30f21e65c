"""Square sparse matrices of dual values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.arrays import broadcast_to, concatenate, where
from dqjax.algebra.dual import (
    Dual,
    DualComplex,
    DualNumber,
    DualQuaternion,
    Operand,
    as_dual,
    convert,
)
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.storage import Plain
from dqjax.operators.indices import checked_indices, in_range
from dqjax.operators.protocol import LinearMap, require_dense
from dqjax.operators.slots import PartArrays, plan, products, slot_product
from dqjax.runtime.backend import may_hold, scatter_add, xp
from dqjax.runtime.batches.axes import over_batch
from dqjax.runtime.direct import direct
from dqjax.runtime.promotion import fused
from dqjax.runtime.records import assign, is_concrete, pytree, updated

# Below this many entries a plain list is as fast as slots, and its shape does not depend on
# the pattern, so that matrices of equal size can be stacked.
_SLOTS_FROM = 50_000


@pytree("_order")
@dataclass(frozen=True, init=False, eq=False, repr=False)
class SparseMatrix(LinearMap):
    """The n × n matrix with ``data[e]`` at (``row[e]``, ``column[e]``); duplicates are summed.

    It supports ``@``, ``.H``, sums, multiples by a scalar, `todense`, `triples`, `linalg.solve`,
    the eigensolvers, and their gradients.

    Args:
        n: the order.
        row, column: integers (..., nnz). They may be traced, and one out of range then gives NaN.
            Known indices give large matrices a faster layout.
        data: dual values (..., nnz). Leading axes make a batch.

    >>> from dqjax import DualNumber
    >>> SparseMatrix(2, [0, 0], [1, 1], DualNumber([1.0, 2.0], 1.0)) @ DualNumber([1.0, 1.0])
    DualNumber([3 + 2ε, 0 + 0ε])
    """

    # The first entries of each row lie in slots (width, n), and the rest in a plain list.
    _order: int
    _slot_column: Array
    _slot_data: Dual | None
    _row: Array
    _column: Array
    _data: Dual
    stored = True

    def __init__(self, n: int, row: Plain, column: Plain, data: Dual | Plain) -> None:
        n, data = operator.index(n), as_dual(data)
        if not 0 < n < 2**31:
            raise ValueError(f"n must be between 1 and 2³¹ - 1, got {n}")
        row, column = checked_indices("row", row, n), checked_indices("column", column, n)
        if not row.shape[-1:] == column.shape[-1:] == data.shape[-1:]:
            raise ValueError(
                "row, column and data must have the same length, "
                f"got shapes {row.shape}, {column.shape} and {data.shape}"
            )
        known = is_concrete((row, column))
        if known and row.ndim == column.ndim == 1 and len(row) >= _SLOTS_FROM:
            row, column = np.asarray(row), np.asarray(column)
            slots, rest = plan(n, row)
            slot_column = np.append(column, np.int32(n))[slots]
            slot_data, data = _gather(data, slots), _gather(data, rest)
            row, column = row[rest], column[rest]
        else:
            slot_column, slot_data = np.zeros((0, n), np.int32), None
            data = data if known else _poisoned(n, row, column, data)
        assign(self, _order=n, _slot_column=jax.device_put(slot_column), _slot_data=slot_data)
        assign(self, _row=jax.device_put(row), _column=jax.device_put(column), _data=data)

    @classmethod
    def from_scipy(cls, standard: Any, dual: Any = None) -> SparseMatrix:
        """The matrix whose parts are SciPy's sparse arrays; ``dual=None`` means zero.

        A part is a real or complex array, or for quaternions a list of four real ones: w, x, y, z.
        """
        from scipy import sparse

        parts = [
            list(x) if isinstance(x, (list, tuple)) else [x]
            for x in (standard, dual)
            if x is not None
        ]
        arrays, count = [x for part in parts for x in part], len(parts[0]) if parts else 0
        if (
            count not in (1, 4)
            or len(arrays) != count * len(parts)
            or not all(map(sparse.issparse, arrays))
        ):
            got = " and ".join(f"[{', '.join(type(x).__name__ for x in part)}]" for part in parts)
            raise TypeError(
                f"each part must be one SciPy sparse array, or each a list of four; got {got}"
            )
        shapes = list(dict.fromkeys(x.shape for x in arrays))
        if shapes != [shapes[0][:1] * 2]:
            raise ValueError(
                f"the arrays must be square and of one shape, got {' and '.join(map(str, shapes))}"
            )

        n, listed = shapes[0][0], [x.tocoo() for x in arrays]
        places = [x.row.astype(np.int64) * n + x.col for x in listed]
        place = np.unique(np.concatenate(places))
        data = np.zeros(
            (2 * count, len(place)), np.result_type(*(x.dtype for x in arrays), np.float32)
        )
        for entries, own, x in zip(data, places, listed, strict=False):
            np.add.at(entries, np.searchsorted(place, own), x.data)
        kind = (
            DualQuaternion if count == 4 else DualComplex if np.iscomplexobj(data) else DualNumber
        )
        return cls(
            n, place // n, place % n, kind(*(data.reshape(2, 4, -1).mT if count == 4 else data))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        batches = {x.shape[:-1] for x in (self._row, self._column, self._data)}
        batch = batches.pop() if len(batches) == 1 else jnp.broadcast_shapes(*batches)
        return (*batch, self._order, self._order)

    @property
    def n(self) -> int:
        return self._order

    @property
    def kind(self) -> type[Dual]:
        return type(self._data)

    @property
    def dtype(self) -> np.dtype:
        return self._data.dtype

    def __repr__(self) -> str:
        if not hasattr(self._row, "shape"):
            return f"SparseMatrix(n={self._order})"
        return f"SparseMatrix(shape={self.shape}, kind={self.kind.__name__}, dtype={self.dtype})"

    def triples(self) -> tuple[Array, Array, Dual]:
        """(row, column, data) that rebuild the matrix, in any order and with some zeros."""
        if self._slot_data is None:
            return self._row, self._column, self._data
        n, shape = self._order, self._slot_column.shape
        flat = (*shape[:-2], shape[-2] * n)
        row = xp.broadcast_to(xp.arange(n, dtype=xp.int32), shape).reshape(flat)
        column, data = self._slot_column.reshape(flat), self._slot_data
        data = where(column < n, data.reshape(*data.shape[:-2], flat[-1]), 0)
        return (
            xp.concatenate([row, self._row], -1),
            xp.concatenate([xp.where(column < n, column, row), self._column], -1),
            concatenate([data, self._data], -1),
        )

    def triples_on_host(self) -> tuple[np.ndarray, np.ndarray, Dual]:
        """`triples` of one matrix whose arrays are known, in NumPy and without compiling."""
        row, column, data = jax.tree.map(np.asarray, (self._row, self._column, self._data))
        if self._slot_data is None:
            return row, column, data
        slot_column = np.asarray(self._slot_column)
        used = slot_column < self._order
        data = jax.tree.map(
            lambda slots, rest: np.concatenate([np.asarray(slots)[used], rest]),
            self._slot_data,
            data,
        )
        return np.append(np.nonzero(used)[1], row), np.append(slot_column[used], column), data

    def todense(self) -> Dual:
        return scatter_dense(self._order, *self.triples())

    @property
    def H(self) -> SparseMatrix:
        """The conjugate transpose."""
        row, column, data = self.triples()
        return SparseMatrix(self._order, column, row, data.conj())

    def __add__(self, other: SparseMatrix) -> SparseMatrix:
        if not isinstance(other, SparseMatrix):
            return NotImplemented
        if other.n != self.n:
            raise ValueError(f"cannot add sparse matrices of orders {self.n} and {other.n}")
        check_broadcast(first=self.shape[:-2], second=other.shape[:-2])
        return SparseMatrix(self.n, *map(_joined, self.triples(), other.triples()))

    def __sub__(self, other: SparseMatrix) -> SparseMatrix:
        return self + -other if isinstance(other, SparseMatrix) else NotImplemented

    def __neg__(self) -> SparseMatrix:
        return self._mapped(operator.neg)

    def __mul__(self, scalar: Operand) -> SparseMatrix:
        return self._scaled(operator.mul, scalar)

    def __rmul__(self, scalar: Operand) -> SparseMatrix:
        return self._scaled(lambda data, scalar: scalar * data, scalar)

    def __truediv__(self, scalar: Operand) -> SparseMatrix:
        return self._scaled(operator.truediv, scalar)

    def _scaled(self, function: Callable[[Dual, Any], Dual], scalar: Any) -> SparseMatrix:
        if not isinstance(scalar, (Dual, Array, np.ndarray, np.number, int, float, complex)):
            return NotImplemented
        if getattr(scalar, "shape", ()) != ():
            raise ValueError(
                f"a SparseMatrix can be scaled only by a scalar, got shape {np.shape(scalar)}; "
                "for a product use @, and for a batch of scalars jax.vmap"
            )
        return self._mapped(lambda data: function(data, scalar))

    def _mapped(self, function: Callable[[Dual], Dual]) -> SparseMatrix:
        slot_data = None if self._slot_data is None else function(self._slot_data)
        return updated(self, _slot_data=slot_data, _data=function(self._data))

    def converted(self, kind: type[Dual], dtype: DTypeLike) -> SparseMatrix:
        return self._mapped(lambda data: convert(data, kind).astype(dtype))

    def core_ndims(self) -> list[int]:
        tail = len(self.ring.tail)
        return [2, *[2 + tail] * 2 * (self._slot_data is not None), 1, 1, 1 + tail, 1 + tail]

    def apply(self, v: Dual) -> Dual:
        return v.from_parts(*self._product((v.standard, v.dual)))

    def apply_standard(self, x: Array) -> Array:
        return self._product((x,))[0]

    def _product(self, x: PartArrays) -> PartArrays:
        def parts(data: Dual) -> PartArrays:
            return (data.standard, data.dual)[: len(x)]

        listed = tuple(
            jax.ops.segment_sum(part, self._row, self._order, mode="clip")
            for part in products(self.ring, parts(self._data), self._column, x)
        )
        if self._slot_data is None:
            return listed
        slotted = slot_product(self.ring, parts(self._slot_data), self._slot_column, x)
        return tuple(map(operator.add, listed, slotted))


def with_entries(A: SparseMatrix, function: Callable[[Array, Array, Dual], Dual]) -> SparseMatrix:
    """The matrix with ``function(row, column, data)`` at the same places."""
    slot_data = A._slot_data
    if slot_data is not None:
        *_, width, n = A._slot_column.shape
        row, column = xp.tile(xp.arange(n), width), A._slot_column
        flat = (x.reshape((*x.shape[:-2], width * n)) for x in (column, slot_data))
        slot_data = function(row, *flat)  # type: ignore[arg-type]
        slot_data = slot_data.reshape(*slot_data.shape[:-1], width, n)
    data = function(A._row, A._column, A._data)
    return updated(A, _slot_data=slot_data, _data=data)


def listed(n: int, row: np.ndarray, column: np.ndarray, data: Dual) -> SparseMatrix:
    """A matrix that holds NumPy's arrays unchecked, for host code that must not call JAX."""
    fields = {"_row": row, "_column": column, "_data": data, "_slot_data": None}
    empty = np.zeros((0, n), np.int32)
    return assign(object.__new__(SparseMatrix), _order=n, _slot_column=empty, **fields)


def _joined(first: Any, second: Any) -> Any:
    """Two lists of indices or of entries as one. Indices that are known stay so under jit."""
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    if isinstance(first, Dual):
        return concatenate([broadcast_to(x, (*batch, x.shape[-1])) for x in (first, second)], -1)
    library = np if is_concrete((first, second)) else jnp
    return library.concatenate(
        [library.broadcast_to(x, (*batch, x.shape[-1])) for x in (first, second)], -1
    )


@jax.jit
def _gather(data: Dual, index: Array) -> Dual:
    return data.at[..., index].get(mode="fill", fill_value=0)


@fused(0)
def _poisoned(n: int, row: Array, column: Array, data: Dual) -> Dual:
    inside = in_range(row, column, n)
    if not may_hold(~inside):
        return data
    return data.map_parts(lambda part: xp.where(data.ring.spread(inside), part, np.nan))


def scatter_dense(n: int, row: Array, column: Array, data: Dual) -> Dual:
    """The dense matrices (..., n, n) with these entries; MemoryError if they cannot fit."""
    require_dense(n, type(data), data.dtype, math.prod(data.shape[:-1]))
    return _scatter(n, row, column, data)


@direct(0)
def _scatter(n: int, row: Array, column: Array, data: Dual) -> Dual:
    def one(row: Array, column: Array, data: Dual) -> Dual:
        add = partial(scatter_add, (n, n), (row, column), tail=data.ring.tail)
        return _poisoned(n, row, column, data).map_parts(add)

    return over_batch(one, (row, column, data), [1, 1] + [1 + len(data.ring.tail)] * 2)
