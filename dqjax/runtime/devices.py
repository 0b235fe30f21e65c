"""Running the solvers on a device mesh, with JAX's own sharding."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from dqjax.runtime.batches import over_batch

State = TypeVar("State")


def is_local() -> bool:
    """Whether the arrays being traced are certain to lie whole on one device."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def each_member(function: Callable[..., Any], args: tuple[Any, ...], ndims: list[int]) -> Any:
    """`over_batch`, leaving it to XLA to partition arrays on a mesh with explicit axes.

    The results are then sharded along the batch axes as the arguments are, and else replicated.
    """

    def mapped(*args: Any) -> Any:
        return over_batch(function, args, ndims)

    shardings = [
        NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[: x.ndim - ndim]))
        for x, ndim in zip(jax.tree.leaves(args), ndims, strict=True)
        if (sharding := jax.typeof(x).sharding).mesh.explicit_axes
    ]
    if not shardings:
        return mapped(*args)
    result = max(shardings, key=lambda sharding: (len(sharding.spec), any(sharding.spec)))
    with jax.sharding.use_abstract_mesh(result.mesh.abstract_mesh):
        return jax.sharding.auto_axes(mapped, out_sharding=result)(*args)


def varying(state: State) -> State:
    """Inside `jax.shard_map`, the state typed as differing between devices, as a loop makes it."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(x: Array) -> Array:
        for axis in axes:
            # Where the types of shard_map are unchecked, or x already varies, there is no cast.
            with contextlib.suppress(ValueError):
                x = lax.pcast(x, axis, to="varying")
        return x

    return jax.tree.map(cast, state) if axes else state


def while_loop(running: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`jax.lax.while_loop`, also inside `jax.shard_map`."""
    return lax.while_loop(running, lambda state: varying(step(state)), varying(state))


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
    """`jax.lax.fori_loop`, also inside `jax.shard_map`."""
    return lax.fori_loop(lower, upper, lambda i, state: varying(step(i, state)), varying(state))


def either(flag: Array, first: Callable[[Any], Any], second: Callable[[Any], Any], x: Any) -> Any:
    """first(x) if the flag is set, else second(x). Under vmap, `lax.cond` would always run both."""
    count = flag.astype(int)
    x = fori_loop(0, count, lambda _, y: first(y), x)
    return fori_loop(count, 1, lambda _, y: second(y), x)
