"""Running on a device mesh: with explicit axes, with automatic ones, or inside `jax.shard_map`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])


def on_one_device() -> bool:
    """Whether arrays may be cut into blocks.

    A traced array does not tell whether it is spread over devices, and a loop would gather it.
    """
    return jax.device_count() == 1 and not jax.sharding.get_abstract_mesh().manual_axes


def mesh_of(tree: object) -> AbstractMesh | None:
    """The mesh over which traced arrays are spread, or None if each lies whole on one device."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return None
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree))
    return next((mesh for mesh in meshes if mesh.size > 1), None)


def in_shares(function: Callable[[Any, Any], R], mesh: AbstractMesh, own: Any, shared: Any) -> R:
    """``function(own, shared)``, with the leading axis of ``own`` divided among the devices.

    The last shares are padded with zeros, and the results, which have that axis too, are cut back.
    """
    size, split = len(jax.tree.leaves(own)[0]), PartitionSpec(mesh.axis_names)

    def evened(x: Array) -> Array:
        return jnp.pad(x, [(0, -size % mesh.size)] + [(0, 0)] * (x.ndim - 1))

    specs = split, PartitionSpec()
    run = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x[:size], run(jax.tree.map(evened, own), shared))


def varying_like(x: Array, other: Array) -> Array:
    """Inside `jax.shard_map`, ``x`` typed as differing between devices wherever ``other`` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x
    return x + jnp.zeros_like(other, x.dtype, (1,) * x.ndim)


def batch_sharding(
    args: Sequence[Any], ndims: Sequence[int], rows: bool = False
) -> NamedSharding | None:
    """On a mesh with explicit axes, the sharding of results that lead with the batch axes.

    ``ndims`` gives each leaf's number of axes after its batch axes, which broadcast. The results
    are sharded along those as the arguments are. With ``rows`` their next axis is sharded like that
    of the first leaf. All other axes are replicated.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(args)]
    mesh = next((x.sharding.mesh for x in types if x.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return None
    counts = [x.ndim - ndim for x, ndim in zip(types, ndims, strict=True)]
    specs = [
        (None,) * (max(counts) - count) + tuple(x.sharding.spec)[: count + (rows and i == 0)]
        for i, (x, count) in enumerate(zip(types, counts, strict=True))
    ]
    return NamedSharding(mesh, PartitionSpec(*max(specs, key=any)))


def with_automatic_axes(
    function: Callable[..., R], args: Sequence[Any], ndims: Sequence[int], rows: bool = False
) -> R:
    """``function(*args)`` with that sharding, leaving it to XLA to partition the work."""
    if (sharding := batch_sharding(args, ndims, rows)) is None:
        return function(*args)
    automatic = jax.sharding.auto_axes(function, out_sharding=sharding)
    # Outside jit, a constant that is saved for the backward pass would come back with explicit
    # axes. So only the arguments are saved.
    with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
        return jax.checkpoint(automatic, prevent_cse=False)(*args)


def on_any_mesh(function: F, ndim: int = 2, rows: bool = False) -> F:
    """`with_automatic_axes` for a function of dual matrices, or of vectors if ``ndim`` is 1.

    A plain argument holds one number for each batch element.
    """

    def other_axes(x: Any) -> list[int]:
        count = ndim + len(x.ring.tail) if hasattr(x, "ring") else 0
        return [count] * len(jax.tree.leaves(x))

    @wraps(function)
    def wrapped(*args: Any) -> Any:
        return with_automatic_axes(function, args, [n for x in args for n in other_axes(x)], rows)

    return cast(F, wrapped)
