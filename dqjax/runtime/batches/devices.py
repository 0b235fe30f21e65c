"""Where arrays live, and running on a device mesh with JAX's own sharding."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.runtime.batches.axes import over_batch
from dqjax.runtime.batches.meshes import batch_sharding
from dqjax.runtime.namespace import is_hosted
from dqjax.runtime.records import is_concrete

State = TypeVar("State")
Device = Any  # a jax.Device, which is not typed


def home(tree: object) -> Device | None:
    """The one device that holds the arrays, or None if they are traced or spread over several."""
    if not is_concrete(tree):
        return None
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, Array)]
    deciding = [x for x in arrays if x.committed] or arrays[:1]
    devices = set().union(*(x.devices() for x in deciding)) or {default_device()}
    return devices.pop() if len(devices) == 1 else None


def default_device() -> Device:
    default = jax.config.values["jax_default_device"]
    return (
        jax.local_devices(backend=default)[0]
        if default is None or isinstance(default, str)
        else default
    )


def each_member(function: Callable[..., State], args: tuple[Any, ...], ndims: list[int]) -> State:
    """`over_batch`, leaving it to XLA to partition arrays on a mesh with explicit axes.

    The results are then sharded along the batch axes as the arguments are, and else replicated.
    """

    def mapped(*args: Any) -> State:
        return over_batch(function, args, ndims)

    if is_hosted():
        return mapped(*args)
    if (sharding := batch_sharding(args, ndims)) is None:
        return replicated(replicated_axes(args), mapped(*args))
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return jax.sharding.auto_axes(mapped, out_sharding=sharding)(*args)


def _cast(x: Array, axis: str) -> Array:
    """Where the types of shard_map are unchecked, or x already varies, there is no cast."""
    with contextlib.suppress(ValueError):
        return lax.pcast(x, axis, to="varying")
    return x


def replicated_axes(tree: object) -> tuple[str, ...]:
    """Inside `jax.shard_map`, the axes along which all these arrays are typed as replicated."""
    return tuple(
        axis
        for axis in jax.sharding.get_abstract_mesh().manual_axes
        if all(jax.typeof(_cast(x, axis)) != jax.typeof(x) for x in jax.tree.leaves(tree))
    )


def replicated(axes: tuple[str, ...], state: State) -> State:
    """Undo `varying` along axes on which every device holds the same values."""

    def first(x: Array) -> Array:
        for axis in sorted(set(axes) - set(replicated_axes(x))):
            own = jnp.where(lax.axis_index(axis) == 0, x, jnp.zeros_like(x))
            x = lax.psum(own, axis).astype(x.dtype)
        return x

    return jax.tree.map(first, state) if axes else state


def varying(state: State) -> State:
    """Inside `jax.shard_map`, the state typed as differing between devices, as a loop makes it."""
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        state = jax.tree.map(partial(_cast, axis=axis), state)
    return state
