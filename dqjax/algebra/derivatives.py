"""Derivatives stated as formulas, and NaN where a function has no derivative.

A plain NaN in a Jacobian would reach every gradient, since 0 times NaN is NaN. The NaN here appears
only if the tangent moves the input in question, or the cotangent asks for the output in question.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike

from dqjax.runtime.namespace import is_hosted
from dqjax.runtime.promotion import compiled, lenient

X = TypeVar("X")
Y = TypeVar("Y")
Test = Callable[[Array], Array]


def with_derivative(function: Callable[[X], Y], change: Callable[[X, Y, X], Y]) -> Callable[[X], Y]:
    """The function, compiled, with ``change(x, y, dx)`` as the change in y = function(x).

    The formula must be linear in dx. Higher derivatives come from differentiating it in turn.
    """
    wrapped = jax.custom_jvp(lenient(function))

    @wrapped.defjvp
    @lenient
    def rule(primals: tuple[X], tangents: tuple[X]) -> tuple[Y, Y]:
        result = wrapped(*primals)
        return result, change(*primals, result, *tangents)

    return compiled(wrapped)


def resolution(dtype: DTypeLike) -> float:
    """The relative gap or pivot that counts as zero in a derivative: 4e-11, or 2e-5 in float32.

    Dividing by a smaller one would leave under a third of the digits.
    """
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def inspected(tangent: Array, forward: Test | None, backward: Test | None) -> Array:
    """``forward(tangent)``, which JAX takes for a linear map whose transpose is ``backward``.

    Both keep the shape and dtype, and accept more leading axes. None stands for zero.
    """
    if forward is None:
        return jnp.zeros_like(tangent)
    return _inspected.bind(tangent, forward=forward, backward=backward)


def _evaluate(x: Array, *, forward: Test, backward: Test | None) -> Array:
    return lenient(forward)(x)


def _transpose(cotangent: Any, _: Any, *, forward: Test, backward: Test | None) -> list[Any]:
    return [None if backward is None else inspected(cotangent, backward, forward)]


def _batch(args: list[Array], axes: list[int], **tests: Any) -> tuple[Array, int]:
    return inspected(jnp.moveaxis(args[0], axes[0], 0), **tests), 0


_inspected = Primitive("dqjax_inspected")
_inspected.def_impl(_evaluate)
_inspected.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_inspected, _transpose)
batching.primitive_batchers[_inspected] = _batch
mlir.register_lowering(_inspected, mlir.lower_fun(_evaluate, multiple_results=False))


def nan_where(flag: Array, like: Array) -> Array:
    """NaN in every real component where the flag is set, and else 0, typed like an array."""
    nan = complex(jnp.nan, jnp.nan) if jnp.iscomplexobj(like) else jnp.nan
    return jnp.where(flag, nan, jnp.zeros_like(like))


def _one_if_nonzero(x: Array) -> Array:
    return (x != 0).astype(x.dtype)


def _nan_if_nonzero(x: Array) -> Array:
    return nan_where(x != 0, x)


def movement(tangent: Array, axes: tuple[int, ...] = ()) -> Array:
    """For `undefined`: a real array that is nonzero where the tangent is, anywhere along axes."""
    return inspected(tangent, _one_if_nonzero, _nan_if_nonzero).real.sum(axes)


def undefined(
    flag: Array | bool, moved: Array, like: Array, needed: Test = _one_if_nonzero
) -> Array:
    """A term to add to the tangent ``like``: NaN where the flag is set and the input has moved.

    In reverse, the input's cotangent is NaN if ``needed(cotangent)`` is nonzero at a flag.
    """
    marks = jnp.where(flag, moved.astype(like.dtype), jnp.zeros_like(like))
    return inspected(marks, _nan_if_nonzero, needed)


def no_derivative(y: Array, flag: Array, x: Array, axes: tuple[int, ...]) -> Array:
    """y, whose derivative in x is NaN where the flag is set.

    The flag, and x without ``axes``, must broadcast to y.
    """
    return y if is_hosted() else _no_derivative(y, flag, x, axes)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _no_derivative(y: Array, flag: Array, x: Array, axes: tuple[int, ...]) -> Array:
    return y


@_no_derivative.defjvp
@lenient
def _no_derivative_rule(
    axes: tuple[int, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (_, flag, _), (dy, _, dx) = primals, tangents
    return _no_derivative(*primals, axes), dy + undefined(flag, movement(dx, axes), dy)
