"""Sums and products along axes."""

from __future__ import annotations

import operator
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from dqjax.algebra.dual import D, as_dual
from dqjax.algebra.indexing import Axis, normalize_axes


def sum(x: D, axis: Axis = None, keepdims: bool = False) -> D:
    """The sum of entries along axes.

    Args:
        x: A dual array of any shape.
        axis: One axis or several, by default all.
        keepdims: Whether those axes stay, with size 1.

    Returns:
        An array of the type of ``x``, without those axes.

    >>> import dqjax as dq
    >>> dq.sum(dq.DualNumber([1, 2], [3, 4]))
    DualNumber(3 + 7ε)
    """
    return as_dual(x).sum(axis, keepdims)


def mean(x: D, axis: Axis = None, keepdims: bool = False) -> D:
    """The arithmetic mean along axes. For the mean of poses, see `dqjax.rigid.mean`.

    Args:
        x: A dual array of any shape.
        axis: One axis or several, by default all.
        keepdims: Whether those axes stay, with size 1.

    Returns:
        An array of the type of ``x``, without those axes.

    >>> import dqjax as dq
    >>> dq.mean(dq.DualNumber([1, 2], [3, 4]))
    DualNumber(1.5 + 3.5ε)
    """
    x = as_dual(x)
    axes = normalize_axes(axis, x.ndim)
    return x.map_parts(lambda part: part.mean(axes, keepdims=keepdims))


def _along(x: D, axis: int | None) -> tuple[D, int]:
    x = as_dual(x)
    return (x.ravel(), 0) if axis is None else (x, normalize_axes(axis, x.ndim)[0])


def cumsum(x: D, axis: int | None = None) -> D:
    """The running sums x0, x0 + x1, x0 + x1 + x2, … along an axis.

    Args:
        x: A dual array of any shape.
        axis: The axis to run along. By default the array is flattened first.

    Returns:
        An array of the shape of ``x``, or a vector if it was flattened.

    >>> import dqjax as dq
    >>> dq.cumsum(dq.DualNumber([1, 2], [3, 4]))
    DualNumber([1 + 3ε, 3 + 7ε])
    """
    x, position = _along(x, axis)
    return x.map_parts(lambda part: jnp.cumsum(part, position))


def cumprod(x: D, axis: int | None = None) -> D:
    """The running products x0, x0 x1, x0 x1 x2, … along an axis.

    If x holds the steps of a chain of poses, these are the poses. It is a parallel scan, with 2
    log₂ n rounds.

    Args:
        x: A dual array of any shape.
        axis: The axis to run along. By default the array is flattened first.

    Returns:
        An array of the shape of ``x``, or a vector if it was flattened.

    >>> import dqjax as dq
    >>> dq.cumprod(dq.DualNumber([1, 2, 3], 1))
    DualNumber([1 + 1ε, 2 + 3ε, 6 + 11ε])
    """
    return _running_products(*_along(x, axis))


@partial(jax.jit, static_argnums=1)
def _running_products(x: D, axis: int) -> D:
    return lax.associative_scan(operator.mul, x, axis=axis)
