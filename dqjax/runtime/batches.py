"""Batch axes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def over_batch(function: Callable[..., Any], args: tuple[Any, ...], ndims: list[int]) -> Any:
    """Map over the leading axes of the arguments' leaves, which broadcast as in NumPy.

    ``ndims`` gives each leaf's number of other axes. A leaf without batch axes is shared.
    """
    leaves, tree = jax.tree.flatten(args)
    shapes = [jnp.shape(x)[: jnp.ndim(x) - ndim] for x, ndim in zip(leaves, ndims, strict=True)]
    try:
        batch = jnp.broadcast_shapes(*shapes)
    except ValueError:
        found = " and ".join(map(str, dict.fromkeys(filter(None, shapes))))
        raise ValueError(f"the arguments' batch shapes do not broadcast: {found}") from None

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
