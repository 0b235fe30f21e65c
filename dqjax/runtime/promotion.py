"""Keeping the library's arithmetic apart from the caller's promotion settings."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from dqjax.runtime.namespace import is_hosted

P = ParamSpec("P")
R = TypeVar("R")


def lenient(function: Callable[P, R]) -> Callable[P, R]:
    """Run under JAX's standard promotion of ranks and dtypes, even if the caller's is strict.

    Real factors meet complex matrices throughout, by design. JAX calls a custom derivative or
    batching rule after the function that holds it has returned, so each needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """`lenient` and `jax.jit`, keeping the signature. A direct call is then one dispatch."""
    return _unless_hosted(function, jax.jit(lenient(function)))


def fused(*static: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`compiled` for a few operations, which a traced caller takes in as its own.

    Called directly, they would compile a program each. ``static`` numbers the static arguments.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        jitted = jax.jit(lenient(function), static_argnums=static, inline=True)
        return _unless_hosted(function, jitted)

    return decorate


def _unless_hosted(function: Callable[P, R], jitted: Callable[..., R]) -> Callable[P, R]:
    """Where NumPy is running, so does the function."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        return (function if is_hosted() else jitted)(*args, **kwargs)

    return wrapped
