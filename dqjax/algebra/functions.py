"""Elementary functions of dual numbers: f(s + dε) = f(s) + f'(s) d ε.

They also take dual complex numbers. Where f' is infinite, as for sqrt at 0 and acos at ±1,
a zero dual part stays zero and any other becomes infinite.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.derivatives import no_derivative
from dqjax.algebra.dual import DualComplex, DualNumber, DualQuaternion, as_dual
from dqjax.runtime.promotion import lenient

Function = Callable[[Array], Array]
C = TypeVar("C", DualNumber, DualComplex)  # the commutative types


@lenient
def _lift(x: C, function: Function, slope: Function, singular: Function | None = None) -> C:
    x = as_dual(x)
    if isinstance(x, DualQuaternion):
        raise TypeError(
            f"{function.__name__} takes a DualNumber or DualComplex, got a DualQuaternion; "
            "dqjax.rigid has exp and log for rigid motions"
        )
    if singular is None:
        return x.from_parts(function(x.standard), slope(x.standard) * x.dual)
    # Any regular point will do where the slope multiplies 0, but not for a derivative.
    idle = singular(x.standard) & (x.dual == 0)
    dual = slope(jnp.where(idle, 0.5, x.standard)) * x.dual
    return x.from_parts(function(x.standard), no_derivative(dual, idle, x.dual, ()))


def sqrt(x: C) -> C:
    """The square root of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape.

    Returns:
        An array of the same shape and type, with entries √s + (d / 2√s)ε. At s = 0 the dual part is
        0 if d is, and else infinite.

    >>> import dqjax as dq
    >>> dq.sqrt(dq.DualNumber(4, 1))
    DualNumber(2 + 0.25ε)
    """
    return _lift(x, jnp.sqrt, lambda s: 0.5 / jnp.sqrt(s), lambda s: s == 0)


def exp(x: C) -> C:
    """The exponential of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape. For quaternions see
            `dqjax.rigid.exp`.

    Returns:
        An array of the same shape and type, with entries eˢ + d eˢ ε.

    >>> import dqjax as dq
    >>> dq.exp(dq.DualNumber(0, 3))
    DualNumber(1 + 3ε)
    """
    return _lift(x, jnp.exp, jnp.exp)


def log(x: C) -> C:
    """The natural logarithm of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape. For quaternions see
            `dqjax.rigid.log`.

    Returns:
        An array of the same shape and type, with entries log s + (d / s)ε.

    >>> import dqjax as dq
    >>> dq.log(dq.DualNumber(1, 3))
    DualNumber(0 + 3ε)
    """
    return _lift(x, jnp.log, lambda s: 1 / s, lambda s: s == 0)


def sin(x: C) -> C:
    """The sine of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape.

    Returns:
        An array of the same shape and type, with entries sin s + (d cos s)ε.

    >>> import dqjax as dq
    >>> dq.sin(dq.DualNumber(0, 3))
    DualNumber(0 + 3ε)
    """
    return _lift(x, jnp.sin, jnp.cos)


def cos(x: C) -> C:
    """The cosine of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape.

    Returns:
        An array of the same shape and type, with entries cos s - (d sin s)ε.

    >>> import dqjax as dq
    >>> dq.cos(dq.DualNumber(0, 3))
    DualNumber(1 + 0ε)
    """
    return _lift(x, jnp.cos, lambda s: -jnp.sin(s))


def acos(x: C) -> C:
    """The inverse cosine of each entry.

    Args:
        x: A `DualNumber` or `DualComplex` s + dε, of any shape.

    Returns:
        An array of the same shape and type, with entries acos s - (d / √(1 - s²))ε. At s = ±1 the
        dual part is 0 if d is, and else infinite.

    >>> import dqjax as dq
    >>> dq.acos(dq.DualNumber(1, 0))
    DualNumber(0 + 0ε)
    """
    return _lift(x, jnp.acos, lambda s: -1 / jnp.sqrt((1 - s) * (1 + s)), lambda s: s * s == 1)
