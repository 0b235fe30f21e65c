"""`jax.lax.while_loop` for batches whose members need different numbers of steps.

Under vmap a plain loop steps every member until the last has finished, and streams the whole
batch through the cache at every step. On a CPU, `iterate` keeps a cache-sized block of members
running instead, and hands the slot of each one that finishes to the next in line.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from dqjax.runtime.devices import fori_loop, is_local, while_loop

State = TypeVar("State")

_BLOCK_BYTES = 400_000  # fits a 512 KiB second-level cache
_MOST_SLOTS = 64


def select(condition: Array, new: State, old: State) -> State:
    """``new`` where the condition holds, else ``old``; its axes are the leaves' first ones."""

    def pick(a: Array, b: Array) -> Array:
        ones = (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + ones), a, b)

    return jax.tree.map(pick, new, old)


def iterate(
    running: Callable[[State], Array],
    step: Callable[[Any, State], State],
    fixed: Any,
    state: State,
    most_slots: int = _MOST_SLOTS,
) -> State:
    """``while running(state): state = step(fixed, state)``. Neither may close over arrays.

    With more than one slot, ``step`` must be safe to repeat on a state that has finished.
    """
    leaves, tree = jax.tree.flatten(fixed)

    def advance(leaves: list[Array], state: State) -> State:
        return step(jax.tree.unflatten(tree, leaves), state)

    def plain(leaves: list[Array], state: State) -> State:
        return while_loop(running, partial(advance, leaves), state)

    def batch_of(mapped: list[bool]) -> Callable[[list[Array], State], State]:
        """The loop over one batch axis, which the state and the mapped leaves have."""
        together = jax.vmap(plain, (_axes(mapped), 0))
        queue = partial(_queue, running, advance, mapped, most_slots)

        @custom_vmap
        def many(leaves: list[Array], state: State) -> State:
            if not is_local():
                return together(leaves, state)
            return lax.platform_dependent(leaves, state, cpu=queue, default=together)

        @many.def_vmap
        def _(size: int, batched: Any, leaves: list[Array], state: State) -> Any:
            state = _spread(size, batched[1], state)
            if batched[0] != mapped or not is_local():  # merging the axes would copy matrices
                return _all_batched(jax.vmap(together, (_axes(batched[0]), 0))(leaves, state))
            merged = [_merge(x) if own else x for x, own in zip(leaves, mapped, strict=True)]
            result = many(merged, jax.tree.map(_merge, state))
            return _all_batched(jax.tree.map(lambda x, old: x.reshape(old.shape), result, state))

        return many

    single = custom_vmap(plain)

    @single.def_vmap
    def _(size: int, batched: Any, leaves: list[Array], state: State) -> Any:
        return _all_batched(batch_of(batched[0])(leaves, _spread(size, batched[1], state)))

    return single(leaves, state)


def when(needed: Array, function: Callable[[Any, State], State], fixed: Any, state: State) -> State:
    """``function(fixed, state)`` if needed, else ``state``.

    Under vmap, `lax.cond` would run the function for every member, needed or not.
    """

    def once(fixed: Any, carry: tuple[Array, State]) -> tuple[Array, State]:
        # Tying the work to the flag stops XLA from hoisting it out of a loop that may not run.
        fixed, flag = lax.optimization_barrier((fixed, carry[0]))
        return ~flag, function(fixed, carry[1])

    return iterate(lambda carry: carry[0], once, fixed, (needed, state), most_slots=1)[1]


def _axes(mapped: list[bool]) -> list[int | None]:
    return [0 if own else None for own in mapped]


def _merge(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _spread(size: int, batched: Any, state: State) -> State:
    return jax.tree.map(
        lambda own, x: x if own else jnp.broadcast_to(x, (size, *x.shape)), batched, state
    )


def _all_batched(state: State) -> tuple[State, Any]:
    return state, jax.tree.map(lambda _: True, state)


def _queue(
    running: Callable[[Any], Array],
    advance: Callable[[list[Array], Any], Any],
    mapped: list[bool],
    most_slots: int,
    leaves: list[Array],
    state: Any,
) -> Any:
    waiting = jax.vmap(running)(state)
    size = len(waiting)  # also the index that marks an empty slot
    if size == 0:
        return state
    own = [x if is_mapped else None for x, is_mapped in zip(leaves, mapped, strict=True)]
    member_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((own, state))) // size
    slots = max(1, min(size, most_slots, _BLOCK_BYTES // member_bytes))
    places = jnp.where(waiting, jnp.cumsum(waiting) - 1, size)
    line = jnp.full(size, size).at[places].set(jnp.arange(size), mode="drop")

    def take(tree: Any, index: Array) -> Any:
        return jax.tree.map(lambda x: x[index], tree)

    def put(tree: Any, index: Array, values: Any) -> Any:
        # XLA would split a dynamic_update_slice of so large an array among threads.
        return jax.tree.map(lambda x, value: x.at[index].set(value), tree, values)

    def together(own: list[Any]) -> list[Array]:
        return [x if y is None else y for x, y in zip(leaves, own, strict=True)]

    def alone(place: Array, state: Any) -> Any:
        step = partial(advance, together(take(own, line[place])))
        return put(state, line[place], while_loop(running, step, take(state, line[place])))

    if slots == 1:  # without vmap, the branches inside a step stay real branches
        return fori_loop(0, waiting.sum(), alone, state)

    def next_finisher(carry: Any) -> Any:
        """Step every slot until a member has finished, and hand its slot to the next in line."""
        members, taken, block_leaves, block, state = carry

        def finished(block: Any) -> Array:
            return ~jax.vmap(running)(block) & (members < size)

        step = partial(jax.vmap(advance, (_axes(mapped), 0)), together(block_leaves))
        block = while_loop(lambda block: ~finished(block).any(), step, block)
        slot = jnp.argmax(finished(block))
        newcomer = line.at[taken].get(mode="fill", fill_value=size)
        state = put(state, members[slot], take(block, slot))
        block_leaves, block = put((block_leaves, block), slot, take((own, state), newcomer))
        return members.at[slot].set(newcomer), taken + 1, block_leaves, block, state

    start = line[:slots], slots, *take((own, state), line[:slots]), state
    return while_loop(lambda carry: jnp.any(carry[0] < size), next_finisher, start)[-1]
