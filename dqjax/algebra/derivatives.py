"""Derivatives stated as formulas in a function's result."""

from collections.abc import Callable
from typing import TypeVar

import jax

from dqjax.algebra.promotion import compiled, lenient

X = TypeVar("X")
Y = TypeVar("Y")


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
