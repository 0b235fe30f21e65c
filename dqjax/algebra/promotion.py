"""Keeping the library's arithmetic apart from the caller's promotion settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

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
    return cast(Callable[P, R], jax.jit(lenient(function)))
