"""Loops, branches and small operations that JAX or NumPy may run.

A direct call on a CPU would spend far longer compiling than solving. So the methods are written
once, against `xp` and the functions here. JAX runs them on one member of a batch, under vmap. NumPy
runs them on one member too, or on a leading axis of members if the method broadcasts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from dqjax.runtime.batches.blocks import any_member
from dqjax.runtime.batches.devices import varying
from dqjax.runtime.lowering import Destination, at_lowering
from dqjax.runtime.memory import size_of
from dqjax.runtime.namespace import HIGHEST, is_hosted, xp

State = TypeVar("State")
Input = TypeVar("Input")
Output = TypeVar("Output")

# Up to this many entries, a call to the library for a complex matrix and a vector costs more than
# the product does.
_FUSED_PRODUCT = 100**2

# Above this many bytes, a copy costs more than work that is repeated.
_LARGEST_MATERIALIZED = 2**18
# A piece of a sum has this many terms, unless its partial sums would take much memory.
_PIECE, _FEWEST_PIECES = 32, 8


def while_loop(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """`jax.lax.while_loop`, also inside `jax.shard_map`."""
    if not is_hosted():
        return lax.while_loop(running, lambda state: varying(step(state)), varying(state))
    while running(state):
        state = step(state)
    return state


def until_all_done(step: Callable[[State], tuple[State, Array]], state: State) -> State:
    """Repeat a step until it says that it is not needed again.

    Under vmap every member steps until the last is done, which saves the kernels that would hold
    the others still. So a step must leave a finished state as it is.
    """

    def advance(last: tuple[State, Array]) -> tuple[State, Array]:
        state, again = step(last[0])
        return state, for_any(again)

    return while_loop(lambda last: last[1], advance, (state, xp.ones((), bool)))[0]


def until_each_done(
    step: Callable[[Input, State], tuple[State, Array]], fixed: Input, state: State
) -> State:
    """`until_all_done`, but a finished member of NumPy's batch leaves it. See `where_needed`."""
    if not is_hosted():
        return until_all_done(partial(step, fixed), state)
    state, again = step(fixed, state)
    while again.all():
        state, again = step(fixed, state)
    return where_needed(again, partial(until_each_done, step), fixed, state)


def where_needed(
    flag: Array, function: Callable[[Input, State], State], fixed: Input, state: State
) -> State:
    """``function(fixed, state)`` for the members with the flag, and ``state`` for the others.

    JAX runs it for all if any needs it. NumPy takes those that do out of its batch, so every array
    must come as an argument, and lead with the batch axis unless it has no axes.
    """
    if not is_hosted():
        return branch(for_any(flag), lambda old: select(flag, function(fixed, old), old), state)
    if flag.all() or not flag.any():
        return function(fixed, state) if flag.all() else state
    members = np.flatnonzero(flag)

    def merged(old: Any, new: Any) -> Any:
        return put(old.astype(new.dtype), members, new) if old.ndim else new

    taken = jax.tree.map(lambda x: x[members] if x.ndim else x, (fixed, state))
    return jax.tree.map(merged, state, function(*taken))


def fori_loop(
    lower: Array | int,
    upper: Array | int,
    step: Callable[[Any, State], State],
    state: State,
    unroll: int | None = None,
) -> State:
    """`jax.lax.fori_loop`, also inside `jax.shard_map`."""
    if not is_hosted():
        return lax.fori_loop(
            lower, upper, lambda i, state: varying(step(i, state)), varying(state), unroll=unroll
        )
    for i in range(int(lower), int(upper)):
        state = step(i, state)
    return state


def for_each(function: Callable[[Array], Output], stack: Array) -> Output:
    """A function of each of a few arrays, with the results stacked. JAX compiles it once."""
    if is_hosted():
        return jax.tree.map(lambda *x: np.stack(x), *map(function, stack))
    return jax.vmap(function)(stack)


def branch(flag: Array, function: Callable[[State], State], state: State) -> State:
    """``function(state)`` if the flag is set, else ``state``. Under vmap it always runs."""
    if is_hosted():
        return function(state) if flag else state

    def taken(x: State) -> State:
        return varying(function(x))

    # Inside shard_map, vmap mistypes the constants of a branch unless a jit holds them.
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return lax.cond(flag, jax.jit(taken) if manual else taken, varying, state)


def may_hold(flag: Array) -> bool:
    """Whether work for members with the flag is needed. Only NumPy can tell that it is not."""
    return not is_hosted() or bool(flag.any())


def for_any(flag: Array) -> Array:
    """Whether any member of the batch has the flag. Under vmap, a `branch` on that stays one."""
    return flag.any() if is_hosted() else any_member(flag)


def once_or_twice(
    function: Callable[[Input], Output],
    between: Callable[[Output], tuple[State, Input, Array]],
    first: Input,
) -> tuple[State, Output]:
    """A long function that is compiled once, for a first input and perhaps a second.

    ``between`` takes the first output, and gives a result, the second input and whether that is
    needed. This returns that result and the last output.
    """
    if is_hosted():
        result, second, needed = between(output := function(first))
        return result, function(second) if needed else output
    function, between = jax.jit(function), jax.jit(between)  # so that each is traced once

    def step(state: Any) -> tuple[Any, Array]:
        result, argument, _, is_first = state
        output, no = function(argument), jnp.zeros((), bool)
        result, argument, again = branch(
            is_first, lambda _: between(output), (result, argument, no)
        )
        return (result, argument, output, no), again

    first, output = varying(first), jax.eval_shape(function, varying(first))
    types = jax.eval_shape(between, output)[0], output
    result, output = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
    result, _, output, _ = until_all_done(step, (result, first, output, jnp.ones((), bool)))
    return result, output


def materialized(state: State) -> State:
    """The state, stored. XLA would fuse its making into each reader, and so repeat it."""
    if is_hosted() or size_of(state) > _LARGEST_MATERIALIZED:
        return state
    return at_lowering(_stored, None, state)


def _stored(destination: Destination, _: None, state: State) -> State:
    if destination.platform != "cpu":
        return state
    # A CPU fuses across a barrier, but not across a branch whose outcome the barrier hid.
    blank = partial(jax.tree.map, jnp.zeros_like)
    return lax.cond(lax.optimization_barrier(np.True_), lambda x: x, blank, state)


def select(condition: Array, new: State, old: State) -> State:
    """``new`` where the condition holds, else ``old``; its axes are the leaves' first ones."""

    def pick(a: Array, b: Array) -> Array:
        ones = (1,) * (max(np.ndim(a), np.ndim(b)) - len(shape))
        return xp.where(condition.reshape(shape + ones), a, b)

    shape = getattr(condition, "shape", ())
    return jax.tree.map(pick if shape else partial(xp.where, condition), new, old)


def put(array: Array, index: Array | np.ndarray | int, row: Array) -> Array:
    """The array with one row replaced. NumPy writes in place, so the old array is spent."""
    if is_hosted():
        array[index] = row
        return array
    return _put(array, jnp.asarray(index), jnp.asarray(row, array.dtype))


@custom_vmap
def _put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


@_put.def_vmap
def _(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """An update at each member's own index would be a scatter, which a GPU may run serially."""

    array, index, row = (
        x if own else jnp.broadcast_to(x, (size, *jnp.shape(x)))
        for x, own in zip(arguments, batched, strict=True)
    )
    if not batched[1]:
        return lax.dynamic_update_index_in_dim(array, row, arguments[1], 1), True
    places = lax.broadcasted_iota(index.dtype, array.shape[:2], 1)
    return select(places == index[:, None], row[:, None], array), True


def leading(rows: Array, count: Array | int) -> Array:
    """Rows that are zero from ``count`` on. Only NumPy can leave those out."""
    return rows[: int(count)] if is_hosted() else rows


def padded(x: Array, size: int) -> Array:
    """What came of `leading` rows, with the zeros put back."""
    return x if len(x) == size else xp.concatenate([x, xp.zeros(size - len(x), x.dtype)])


def matmul(a: Array, b: Array) -> Array:
    if is_hosted():
        return a @ b
    if min(a.ndim, b.ndim) == 1 and max(a.size, b.size) <= _FUSED_PRODUCT and a.dtype.kind == "c":
        return (a * b).sum(-1) if b.ndim == 1 else (a[:, None] * b).sum(0)
    return jnp.matmul(a, b, precision=HIGHEST)


def matvec(a: Array, x: Array) -> Array:
    """Small matrices times vectors, whose leading axes broadcast."""
    return (a @ x[..., None])[..., 0] if is_hosted() else (a * x[..., None, :]).sum(-1)


def einsum(subscripts: str, *operands: Any) -> Array:
    if is_hosted():
        return np.einsum(subscripts, *operands, optimize=True)
    return jnp.einsum(subscripts, *operands, precision=HIGHEST)


def matmul_in_pieces(a: Array, b: Array) -> Array:
    """`matmul` for a matrix a, with long sums in single precision taken a piece at a time.

    Where the terms are equal, as on a complete graph, their rounding errors all have one sign. A
    few hundred of them in sequence would use up the default tolerance.
    """
    (rows, terms), columns = a.shape, b.size // len(b)
    if np.finfo(a.dtype).bits > 32 or terms <= 2 * _PIECE or is_hosted():
        return matmul(a, b)
    count = min(-(-terms // _PIECE), max(_FEWEST_PIECES, (a.size + b.size) // (rows * columns)))
    spare = -terms % count
    left = jnp.pad(a, ((0, 0), (0, spare))).reshape(rows, count, -1).swapaxes(0, 1)
    right = jnp.pad(b.reshape(terms, columns), ((0, spare), (0, 0))).reshape(count, -1, columns)
    return lax.optimization_barrier(matmul(left, right)).sum(0).reshape(rows, *b.shape[1:])


def stop_gradient(state: State) -> State:
    return state if is_hosted() else lax.stop_gradient(state)


def scatter_add(
    sizes: tuple[int, ...], indices: tuple[Array, ...], values: Array, tail: tuple[int, ...] = ()
) -> Array:
    """Arrays (*sizes, *tail) with the sums of values (m, *tail) at indices (m,), which are clipped.

    NumPy's arguments may have leading axes, which broadcast.
    """
    if not is_hosted():
        return jnp.zeros(sizes + tail, values.dtype).at[indices].add(values, mode="clip")
    place, entry = np.ravel_multi_index(indices, sizes, "clip"), math.prod(tail)
    *batch, m = np.broadcast_shapes(place.shape, values.shape[: values.ndim - len(tail)])
    sums = np.zeros((*batch, *sizes, *tail), values.dtype)
    first = np.arange(0, sums.size, math.prod(sizes) * entry).reshape(*batch, 1)
    within = entry * place[..., None] + np.arange(entry)
    flat = first + within.reshape(*place.shape[:-1], m * entry)
    np.add.at(sums.reshape(-1), flat.ravel(), np.broadcast_to(values, (*batch, m, *tail)).ravel())
    return cast(Array, sums)


def complex_of(real: Array, imaginary: Array) -> Array:
    if not is_hosted():
        return lax.complex(real, imaginary)
    z: Any = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, imaginary, 1j))
    z.real, z.imag = real, imaginary  # a product with i would spread NaN and infinity
    return z[()]


def power_of_two(x: Array) -> Array:
    """The largest power of two that is at most a positive x. Scaling by it rounds nothing."""
    info = np.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent = np.array(((1 << info.nexp) - 1) << info.nmant, integer)
    return (x.view(integer) & exponent).view(x.dtype)


def exponent_of(x: Array) -> Array:
    """The integer e with `power_of_two` (x) = 2^e."""
    info = np.finfo(x.dtype)
    return (x.view(np.dtype(f"int{info.bits}")) >> info.nmant) + info.minexp - 1


def two_to(exponent: Array) -> Array:
    """2^e exactly, or zero where it would underflow, in the float as wide as the integer."""
    info = np.finfo(np.dtype(f"float{8 * exponent.dtype.itemsize}"))
    return (xp.maximum(exponent + 1 - info.minexp, 0) << info.nmant).view(info.dtype)
