"""Batch axes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dqjax.runtime.namespace import is_hosted

Shape = tuple[int, ...]


def batch_shapes(leaves: list[Any], ndims: list[int]) -> tuple[Shape, list[Shape]]:
    """The shape of a batch, and the batch axes that each leaf has before its ``ndims`` others."""
    shapes = [np.shape(x)[: np.ndim(x) - ndim] for x, ndim in zip(leaves, ndims, strict=True)]
    try:
        return jnp.broadcast_shapes(*shapes), shapes
    except ValueError:
        found = " and ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise ValueError(f"the arguments' batch shapes do not broadcast: {found}") from None


def over_batch(function: Callable[..., Any], args: tuple[Any, ...], ndims: list[int]) -> Any:
    """Map over the leading axes of the arguments' leaves, which broadcast as in NumPy.

    ``ndims`` gives each leaf's number of other axes. A leaf without batch axes is shared. NumPy has
    no vmap, so there the function itself must broadcast.
    """
    leaves, tree = jax.tree.flatten(args)
    batch, shapes = batch_shapes(leaves, ndims)
    if is_hosted():
        return function(*args)

    def mapped(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    for _ in batch:
        mapped = jax.vmap(mapped, [0 if shape else None for shape in shapes])
    return mapped(
        *(
            jnp.broadcast_to(x, batch + x.shape[len(shape) :]) if shape else x
            for x, shape in zip(leaves, shapes, strict=True)
        )
    )
