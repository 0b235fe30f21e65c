"""Picking entries out of dual arrays, as `jax.numpy` does for plain ones."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import D, Dual, as_dual
from dqjax.algebra.factorizations.triangles import offsets
from dqjax.algebra.indexing import normalize_axes
from dqjax.runtime.promotion import lenient


def _offsets(name: str, x: Dual) -> Array:
    if x.ndim < 2:
        raise ValueError(f"{name} needs shape (..., m, n), got {x.shape}")
    return offsets(x.shape)


@lenient
def triu(x: D, k: int = 0) -> D:
    """The upper triangle of each matrix in the last two axes.

    Args:
        x: Dual matrices (..., m, n).
        k: The lowest diagonal to keep: 0 is the main one, and positive ones lie above it.

    Returns:
        The matrices, with zeros below that diagonal.

    >>> import dqjax as dq
    >>> dq.triu(dq.DualNumber([[1, 2], [3, 4]], 5))[1]
    DualNumber([0 + 0ε, 4 + 5ε])
    """
    x = as_dual(x)
    return where(_offsets("triu", x) >= k, x, 0)


@lenient
def tril(x: D, k: int = 0) -> D:
    """The lower triangle of each matrix in the last two axes.

    Args:
        x: Dual matrices (..., m, n).
        k: The highest diagonal to keep: 0 is the main one, and positive ones lie above it.

    Returns:
        The matrices, with zeros above that diagonal.

    >>> import dqjax as dq
    >>> dq.tril(dq.DualNumber([[1, 2], [3, 4]], 5))[0]
    DualNumber([1 + 5ε, 0 + 0ε])
    """
    x = as_dual(x)
    return where(_offsets("tril", x) <= k, x, 0)


@lenient
def take_along_axis(x: D, indices: ArrayLike, axis: int | None = -1) -> D:
    """The entries at indices that may differ from row to row, such as those of an ``argsort``.

    Args:
        x: A dual array.
        indices: Integers with as many axes as ``x``. Those other than ``axis`` broadcast.
        axis: The axis to index, or None for the flattened array.

    Returns:
        An array of the type of ``x``. As in `jax.numpy`, an index out of range gives NaN.

    >>> import dqjax as dq
    >>> dq.take_along_axis(dq.DualNumber([[1, 2], [3, 4]], 5), [[1], [0]]).ravel()
    DualNumber([2 + 5ε, 3 + 5ε])
    """
    x, index = as_dual(x).ravel() if axis is None else as_dual(x), jnp.asarray(indices)
    if index.ndim != x.ndim:
        raise ValueError(f"indices need as many axes as x, got shapes {index.shape} and {x.shape}")
    (position,) = normalize_axes(axis, x.ndim)
    return x.map_parts(lambda part: jnp.take_along_axis(part, x.ring.spread(index), position))
