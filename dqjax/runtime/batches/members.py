"""Work that only some members of a batch need, done for those alone and in bounded memory.

Under vmap, `lax.cond` runs both branches for every member, and `lax.while_loop` steps them all
until the last has finished. `batched_cond` lines up the members that need the work instead.
A CPU takes a few at a time, in its cache; an accelerator takes as many as fit a budget.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from dqjax.runtime.backend import branch, fori_loop, is_hosted, select, while_loop
from dqjax.runtime.batches.devices import varying
from dqjax.runtime.batches.meshes import in_shares, mesh_of
from dqjax.runtime.lowering import Destination, at_lowering
from dqjax.runtime.memory import require_memory, size_of
from dqjax.runtime.promotion import lenient

Fixed = TypeVar("Fixed")
State = TypeVar("State")
_Flagged = tuple[Array, list[Array]]  # which members need the work, and what stays fixed

# An accelerator's chunk takes this share of its memory as work space, and leaves the rest to the
# caller. A program that knows no device, as when it is exported, takes so many bytes.
_MEMORY_SHARE, _DEFAULT_BYTES = 8, 2**28
# A chunk runs in full however few members are in it. So work that few need takes this share of a
# batch at a time, but no fewer members than it takes to keep an accelerator busy.
_RARE_SHARE, _FEWEST = 64, 64
# A chunk that steps on a CPU fits a second-level cache of 512 KiB.
_CACHE_BYTES, _MOST_TOGETHER = 400_000, 48
_INTERVAL = 100  # steps


class Cost(NamedTuple):
    """What the work of one member takes."""

    space: int = 0  # bytes, beyond a few copies of its arguments
    rare: bool = True  # whether few members are expected to need it
    on_cpu: int = 1  # members that a CPU takes together
    alone: bool = False  # whether even an accelerator must take them one at a time
    lockstep: bool = False  # whether a batch on a mesh stays sharded as it is, and steps together


_DEFAULT = Cost()


class _Access(NamedTuple):
    """How members are taken out of a batch, and their results put in."""

    take: Callable[[Array, Any], Any]
    store: Callable[[Array, Array, Array], Array]


def batched_cond(
    needed: Array,
    function: Callable[[Fixed, State], State],
    fixed: Fixed,
    state: State,
    cost: Cost = _DEFAULT,
) -> State:
    """``function(fixed, state)`` if needed, else ``state``. It may not close over traced arrays."""
    if is_hosted():
        return branch(needed, partial(function, fixed), state)
    leaves, tree = jax.tree.flatten(fixed)
    if any(map(_is_pinned, jax.tree.leaves(fixed, _is_pinned))):
        cost = cost._replace(lockstep=True)

    @jax.jit  # so that it is traced once, and not again for each batch axis
    @lenient
    def work(leaves: list[Array], state: State) -> State:
        return varying(function(jax.tree.unflatten(tree, leaves), state))

    @custom_vmap
    def one(needed: Array, leaves: list[Array], state: State) -> State:
        return branch(needed, partial(work, leaves), state)

    @one.def_vmap
    def _(size: int, batched: Any, needed: Array, leaves: list[Array], state: State) -> Any:
        needed, state = _spread(size, (batched[0], batched[2]), (needed, state))
        return _all_batched(_batch_of(work, cost, batched[1])(needed, leaves, state))

    return one(jnp.asarray(needed), leaves, varying(state))


def _is_pinned(x: object) -> bool:
    """Whether it holds a program that was traced on explicit axes, and cannot enter shard_map."""
    return getattr(x, "_pinned", False)


def bounded(function: Callable[..., State], cost: Cost, *arguments: object) -> State:
    """``function(*arguments)``, which every member needs, in the chunks of `batched_cond`."""
    if is_hosted():
        return function(*arguments)
    traced = jax.jit(function)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.eval_shape(*arguments))
    return batched_cond(jnp.ones((), bool), lambda fixed, _: traced(*fixed), arguments, blank, cost)


def iterate(
    running: Callable[[State], Array],
    step: Callable[[Fixed, State], State],
    fixed: Fixed,
    state: State,
) -> State:
    """``while running(state): state = step(fixed, state)``, for members that need unequal counts.

    They step in chunks that fit a cache, for an interval at a time. After each, those that are
    still running line up again, so a slow member keeps no finished one waiting for long.
    """

    def interval(fixed: Fixed, state: State) -> State:
        return while_loop(
            lambda last: running(last[1]) & (last[0] < _INTERVAL),
            lambda last: (last[0] + 1, step(fixed, last[1])),
            (0, state),
        )[1]

    together = max(1, min(_MOST_TOGETHER, _CACHE_BYTES // size_of((fixed, state))))
    cost = Cost(rare=False, on_cpu=together, lockstep=True)
    return while_loop(
        running, lambda state: batched_cond(running(state), interval, fixed, state, cost), state
    )


def _batch_of(work: Callable[..., State], cost: Cost, own: list[bool]) -> Callable[..., State]:
    """`batched_cond` over the first axis of the flags, the state and the ``own`` leaves."""

    @custom_vmap
    @lenient
    def many(needed: Array, leaves: list[Array], state: State) -> State:
        if len(needed) == 0:
            return state
        mesh, local = mesh_of((needed, leaves, state)), partial(_on_one_device, work, cost, own)
        if mesh is None:
            return local(needed, leaves, state)
        if cost.lockstep:
            return select(needed, _mapped(work, own)(leaves, state), state)

        def share(mine: Any, shared: list[Any]) -> State:  # its padding needs nothing
            return local(mine[0], _filled(mine[1], shared), mine[2])

        def spread(_: Destination, fixed: _Flagged, state: State) -> State:
            mine = fixed[0], _marked(own, fixed[1]), state
            return in_shares(share, mesh, mine, _marked([not x for x in own], fixed[1]))

        # Inside a vmap over an explicit axis of the mesh, shard_map may not use that axis.
        return at_lowering(spread, (needed, leaves), state)

    @many.def_vmap
    def _(size: int, batched: Any, needed: Array, leaves: list[Array], state: State) -> Any:
        needed, state = _spread(size, (batched[0], batched[2]), (needed, state))
        if batched[1] != own:  # merging the axes would copy matrices
            outer = _marked(batched[1], leaves)
            each = lambda x: many(x[0], _filled(x[1], leaves), x[2])  # noqa: E731
            return _all_batched(lax.map(each, (needed, outer, state)))
        flat = jax.tree.map(
            partial(lax.collapse, start_dimension=0, stop_dimension=2),
            (needed, _marked(own, leaves), state),
        )
        result = many(flat[0], _filled(flat[1], leaves), flat[2])
        return _all_batched(jax.tree.map(lambda x, old: x.reshape(old.shape), result, state))

    return many


def _on_one_device(
    work: Callable[..., State],
    cost: Cost,
    own: list[bool],
    needed: Array,
    leaves: list[Array],
    state: State,
) -> State:
    size, leaves = len(needed), [jnp.asarray(x) for x in leaves]
    require_memory(size_of(state) + cost.space, f"a batch of {size:,}")
    member = cost.space + 4 * size_of((_marked(own, leaves), state)) // size

    def in_chunks(destination: Destination, fixed: _Flagged, state: State) -> State:
        if destination.platform == "cpu":
            return _in_chunks(work, min(cost.on_cpu, size), _ON_CPU, own, *fixed, state)
        most = 1 if cost.alone else max(size // _RARE_SHARE, _FEWEST) if cost.rare else size
        space = destination.memory // _MEMORY_SHARE if destination.memory else _DEFAULT_BYTES
        chunks = -(-size // max(1, min(most, space // member)))
        chunk = -(-size // chunks)  # all of one size, since each runs in full
        return _in_chunks(work, chunk, _ON_ACCELERATOR, own, *fixed, state)

    return at_lowering(in_chunks, (needed, leaves), varying(state))


def _in_chunks(
    work: Callable[..., State],
    chunk: int,
    access: _Access,
    own: list[bool],
    needed: Array,
    leaves: list[Array],
    state: State,
) -> State:
    line, count = jnp.argsort(~needed, stable=True), needed.sum()
    mine = _marked(own, leaves)

    def step(i: Array, state: State) -> State:
        # The last member fills what is left of the last chunk.
        members = line[i if chunk == 1 else jnp.minimum(i * chunk + jnp.arange(chunk), count - 1)]
        taken, before = access.take(members, (mine, state))
        run = work if chunk == 1 else _mapped(work, own)
        after = run(_filled(taken, leaves), before)
        return jax.tree.map(partial(access.store, members), state, after)

    return fori_loop(0, -(-count // chunk), step, state)


def _mapped(work: Callable[..., State], own: list[bool]) -> Callable[..., State]:
    return jax.vmap(work, ([0 if x else None for x in own], 0))


def _taken(members: Array, arrays: State) -> State:
    return jax.tree.map(lambda x: x[members], arrays)


def _sliced(members: Array, arrays: State) -> State:
    """On a CPU, XLA splits a gather from so large an array among threads, which is far slower."""
    if members.ndim == 0:
        return _taken(members, arrays)
    run = partial(lax.dynamic_slice_in_dim, start_index=members[0], slice_size=len(members))
    in_a_row = jnp.all(jnp.diff(members) == 1)
    return lax.cond(in_a_row, partial(jax.tree.map, run), partial(_taken, members), arrays)


def _scattered(members: Array, x: Array, new: Array) -> Array:
    """On a CPU, XLA would split a dynamic_update_slice of so large an array among threads."""
    return x.at[members].set(new)


def _gathered(members: Array, x: Array, new: Array) -> Array:
    """On a GPU, XLA may expand a scatter of complex numbers into a serial loop."""
    if members.ndim == 0:
        return lax.dynamic_update_index_in_dim(x, new, members, 0)
    place = jnp.full(len(x), -1).at[members].max(jnp.arange(len(members)))
    return select(place >= 0, new[place], x)


_ON_CPU, _ON_ACCELERATOR = _Access(_sliced, _scattered), _Access(_taken, _gathered)


def _marked(marks: list[bool], leaves: list[Array]) -> list[Array | None]:
    return [x if mark else None for x, mark in zip(leaves, marks, strict=True)]


def _filled(some: list[Any], leaves: list[Array]) -> list[Array]:
    return [x if y is None else y for x, y in zip(leaves, some, strict=True)]


def _spread(size: int, batched: Any, state: State) -> State:
    return jax.tree.map(
        lambda own, x: x if own else jnp.broadcast_to(x, (size, *jnp.shape(x))), batched, state
    )


def _all_batched(state: State) -> tuple[State, Any]:
    return state, jax.tree.map(lambda _: True, state)
