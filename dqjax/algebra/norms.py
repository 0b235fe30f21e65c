"""Magnitudes, norms and normalisation."""

from __future__ import annotations

from functools import partial
from typing import Literal, overload

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import D, Dual, DualNumber, Operand, as_dual, jumping
from dqjax.algebra.indexing import Axis, normalize_axes
from dqjax.algebra.rings import dual_norm, safe_norm
from dqjax.runtime.promotion import fused, lenient


def _components(x: Dual, axis: Axis) -> tuple[Array, Array, tuple[int, ...]]:
    axes = (*normalize_axes(axis, x.ndim), x.ndim)
    return x.ring.components(x.standard), x.ring.components(x.dual), axes


def magnitude(x: Operand) -> DualNumber:
    """The magnitude of each entry; the same as ``abs(x)``.

    Args:
        x: A dual array s + dε of any shape.

    Returns:
        A `DualNumber` of that shape: |s| + (s·d / |s|)ε, or |d|ε where s = 0.

    >>> import dqjax as dq
    >>> dq.abs(dq.DualNumber([-2, 0], [3, -4]))
    DualNumber([2 - 3ε, 0 + 4ε])
    """
    return abs(as_dual(x))


def part_norms(x: Dual, axis: Axis = None) -> tuple[Array, Array]:
    """The Euclidean norms of the standard part and of the dual part."""
    standard, dual, axes = _components(x, axis)
    return safe_norm(standard, axes), safe_norm(dual, axes)


@overload
def norm(
    x: Operand, ord: Literal[2, "fro"] | None = None, axis: Axis = None, keepdims: bool = False
) -> DualNumber: ...
@overload
def norm(
    x: Operand, ord: Literal["2R", "FR"], axis: Axis = None, keepdims: bool = False
) -> Array: ...
def norm(
    x: Operand, ord: int | str | None = None, axis: Axis = None, keepdims: bool = False
) -> DualNumber | Array:
    """The norm of dual vectors or matrices.

    Args:
        x: A dual array of any shape.
        ord: 2 for vectors and "fro" for matrices give the dual norm, as does None. "2R" and "FR"
            give the real number sqrt(‖standard‖² + ‖dual‖²).
        axis: One axis or several, by default all.
        keepdims: Whether those axes stay, with size 1.

    Returns:
        A `DualNumber`, or for "2R" and "FR" a real array, without those axes.

    >>> import dqjax as dq
    >>> dq.linalg.norm(dq.DualNumber([3, 4], [5, 0]))
    DualNumber(5 + 3ε)
    """
    if ord not in (None, 2, "fro", "2R", "FR"):
        raise ValueError(f"ord must be None, 2, 'fro', '2R' or 'FR', got {ord!r}")
    x = as_dual(x)
    axes = normalize_axes(axis, x.ndim)
    if ord == 2 and len(axes) > 1:
        raise ValueError(
            f"ord=2 is a vector norm, got shape {x.shape}: pass axis, or use 'fro' or "
            "svd(x, compute_uv=False)[..., 0] for a matrix"
        )
    return _norm(x, ord in ("2R", "FR"), axes, bool(keepdims))


@fused(1, 2, 3)
def _norm(x: Dual, joined: bool, axes: tuple[int, ...], keepdims: bool) -> DualNumber | Array:
    result: DualNumber | Array
    if joined:
        result = safe_norm(jnp.stack(part_norms(x, axes)), 0)
    else:
        result = DualNumber.from_parts(*dual_norm(*_components(x, axes)))
    kept = tuple(1 if i in axes else size for i, size in enumerate(x.shape))
    return result.reshape(kept) if keepdims else result


def normalize(x: D, axis: Axis = ()) -> D:
    """Each entry divided by its magnitude, or each vector by its 2-norm.

    This turns a dual quaternion that has drifted back into a pose. Where the standard part is zero
    the result is the direction of the dual part, and zero stays zero. It has no derivative at zero,
    while `norm` has the subgradient 0. So the gradient of their product is 0 there, not that of x.

    Args:
        x: A dual array of any shape.
        axis: The axes that hold one vector. By default each entry stands alone.

    Returns:
        An array like ``x`` of norm 1 + 0ε, so that its dual part is orthogonal to its standard
        part.

    >>> import dqjax as dq
    >>> dq.normalize(dq.DualNumber([0, 2], [4, 6]), axis=0)
    DualNumber([0 + 2ε, 1 + 0ε])
    """
    x = as_dual(x)
    return _normalized(x, normalize_axes(axis, x.ndim))


@partial(jax.jit, static_argnums=1)
@lenient
def _normalized(x: D, axes: tuple[int, ...]) -> D:
    size = norm(x, axis=axes, keepdims=True)
    zero = (size.standard == 0) & (size.dual == 0)
    unit = x / DualNumber.from_parts(jnp.where(zero, 1, size.standard), size.dual)
    return jumping(unit, zero, jnp.concatenate([x.ring.components(part) for part in x.parts], -1))
