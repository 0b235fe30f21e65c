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
    """The sum over the given axes, or over all."""
    return as_dual(x).sum(axis, keepdims)


def mean(x: D, axis: Axis = None, keepdims: bool = False) -> D:
    """The arithmetic mean over the given axes, or over all. For poses, see `rigid.mean`."""
    x = as_dual(x)
    axes = normalize_axes(axis, x.ndim)
    return x.map_parts(lambda part: part.mean(axes, keepdims=keepdims))


def _along(x: D, axis: int | None) -> tuple[D, int]:
    x = as_dual(x)
    return (x.ravel(), 0) if axis is None else (x, normalize_axes(axis, x.ndim)[0])


def cumsum(x: D, axis: int | None = None) -> D:
    """The running sums along an axis, or along the flattened array."""
    x, position = _along(x, axis)
    return x.map_parts(lambda part: jnp.cumsum(part, position))


def cumprod(x: D, axis: int | None = None) -> D:
    """The running products x0, x0 x1, x0 x1 x2, … along an axis, or along the flattened array.

    If x holds the steps of a chain of poses, these are the poses. It is a parallel scan, with
    2 log₂ n rounds.

    >>> from dqjax import DualNumber
    >>> cumprod(DualNumber([1.0, 2.0, 3.0], 1.0))
    DualNumber([1 + 1ε, 2 + 3ε, 6 + 11ε])
    """
    return _running_products(*_along(x, axis))


@partial(jax.jit, static_argnums=1)
def _running_products(x: D, axis: int) -> D:
    return lax.associative_scan(operator.mul, x, axis=axis)
