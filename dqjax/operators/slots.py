"""Sparse rows of one width, whose product needs no scatter.

Slot s of row i holds ``data[s, i]`` at column ``column[s, i]``. A spare slot points at column n,
which reads as zero. Data and vectors are tuples: both parts, or the standard part alone.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from dqjax.algebra.components import Components, joint_sums
from dqjax.algebra.rings import Ring

PartArrays = tuple[Array, ...]
T = TypeVar("T", Array, Components)

# An entry left over for a plain list costs about this many times an entry in a slot.
_LIST_COST = 2.5
_CHUNK = 32_768  # entries whose work arrays stay in a CPU's cache


def plan(n: int, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which entry goes in each slot (len(row) for none), and the entries left for the list."""
    counts = np.bincount(row, minlength=n)
    # One more slot pays while enough rows reach it.
    width = max(1, int(np.quantile(counts, 1 - 1 / _LIST_COST, method="lower")))
    order = np.argsort(row, kind="stable").astype(np.int32)
    starts = np.cumsum(counts) - counts
    slots, placed = np.full((width, n), len(row), np.int32), np.zeros(len(row), bool)
    for slot in range(width):
        positions = starts[counts > slot] + slot
        slots[slot, counts > slot], placed[positions] = order[positions], True
    return slots, order[~placed]


def _terms(times: Callable[[T, T], T], data: Sequence[T], x: Sequence[T]) -> tuple[T, ...]:
    """The parts of a product."""
    standard = times(data[0], x[0])
    return (standard,) if len(x) == 1 else (standard, times(data[0], x[1]) + times(data[1], x[0]))


def products(ring: Ring, data: PartArrays, column: Array, x: PartArrays) -> PartArrays:
    """Each entry times the entry of x at its column."""
    packed = jnp.stack(x, 1)  # one cache line an entry
    entries = packed.at[column].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return _terms(ring.multiply, data, jnp.unstack(entries, axis=1))


def _zeros(data: PartArrays, x: PartArrays) -> PartArrays:
    """Zeros typed like the product, which inside shard_map may vary between devices."""
    return (jnp.zeros_like(data[0][0] * x[0]),) * len(x)


def _by_slots(ring: Ring, data: PartArrays, column: Array, x: PartArrays) -> PartArrays:
    def add(y: PartArrays, slot: tuple[PartArrays, Array]) -> tuple[PartArrays, None]:
        return tuple(map(operator.add, y, products(ring, slot[0], slot[1], x))), None

    return lax.scan(add, _zeros(data, x), (data, column))[0]


def _by_rows(ring: Ring, data: PartArrays, column: Array, x: PartArrays) -> PartArrays:
    (width, n), count = column.shape, 2**ring.rank
    rows = min(n, max(1, _CHUNK // width))
    packed = jnp.pad(jnp.concatenate([ring.components(part) for part in x], 1), ((0, 1), (0, 0)))

    def grouped(arrays: Sequence[Array]) -> list[Components]:
        return [Components(arrays[i : i + count]) for i in range(0, len(arrays), count)]

    def chunk(i: Array, y: PartArrays) -> PartArrays:
        start = jnp.minimum(i * rows, n - rows)
        index, *own = (lax.dynamic_slice_in_dim(a, start, rows, 1) for a in (column, *data))
        entries = packed.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        # By itself, the gather keeps many loads in flight and runs on every core.
        factors = grouped(jnp.unstack(lax.optimization_barrier(entries), axis=-1))
        terms = _terms(operator.mul, [Components.of(ring, part) for part in own], factors)
        sums = grouped(joint_sums([array for term in terms for array in term.arrays], 0))
        pairs = zip(y, sums, strict=True)
        return tuple(lax.dynamic_update_slice_in_dim(a, b.joined(ring), start, 0) for a, b in pairs)

    return lax.fori_loop(0, -(-n // rows), chunk, _zeros(data, x))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def slot_product(ring: Ring, data: PartArrays, column: Array, x: PartArrays) -> PartArrays:
    """The product of the slots with a vector."""
    by_rows, by_slots = partial(_by_rows, ring), partial(_by_slots, ring)
    return lax.platform_dependent(data, column, x, cpu=by_rows, default=by_slots)


@partial(slot_product.defjvp, symbolic_zeros=True)
def _slot_product_jvp(
    ring: Ring,
    primals: tuple[PartArrays, Array, PartArrays],
    tangents: tuple[PartArrays, Array, PartArrays],
) -> tuple[PartArrays, PartArrays]:
    """Tangents go slot by slot, which JAX can transpose."""
    data, column, x = primals

    def filled(change: PartArrays, like: PartArrays) -> PartArrays | None:
        if all(isinstance(part, SymbolicZero) for part in change):
            return None
        pairs = zip(change, like, strict=True)
        return tuple(jnp.zeros_like(b) if isinstance(a, SymbolicZero) else a for a, b in pairs)

    factors = [
        (lambda a: _by_slots(ring, a, column, x), data, filled(tangents[0], data)),
        (lambda b: _by_slots(ring, data, column, b), x, filled(tangents[2], x)),
    ]
    # Each is linear, but JAX 0.8 can transpose only a scan that it has differentiated itself.
    terms = [jax.jvp(product, (at,), (change,))[1] for product, at, change in factors if change]
    return slot_product(ring, *primals), jax.tree.map(lambda a, *b: sum(b, a), *terms)
