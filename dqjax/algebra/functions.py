"""Elementary functions of dual numbers: f(s + dε) = f(s) + f'(s) d ε.

They also take dual complex numbers. Where f' is infinite, as for sqrt at 0 and acos at ±1,
a zero dual part stays zero and any other becomes infinite.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion, as_dual

Function = Callable[[Array], Array]


def _lift(x: Any, function: Function, slope: Function, singular: Function | None = None) -> Any:
    x = as_dual(x)
    if isinstance(x, DualQuaternion):
        raise TypeError(
            f"{function.__name__} takes a DualNumber or DualComplex, got a DualQuaternion; "
            "dqjax.rigid has exp and log for rigid motions"
        )
    point = x.standard
    if singular is not None:  # any regular point will do where the slope multiplies 0
        point = jnp.where(singular(point) & (x.dual == 0), 0.5, point)
    return x.from_parts(function(x.standard), slope(point) * x.dual)


def sqrt(x: Any) -> Any:
    """The square root."""
    return _lift(x, jnp.sqrt, lambda s: 0.5 / jnp.sqrt(s), lambda s: s == 0)


def exp(x: Any) -> Any:
    """The exponential."""
    return _lift(x, jnp.exp, jnp.exp)


def log(x: Any) -> Any:
    """The natural logarithm."""
    return _lift(x, jnp.log, lambda s: 1 / s, lambda s: s == 0)


def sin(x: Any) -> Any:
    """The sine."""
    return _lift(x, jnp.sin, jnp.cos)


def cos(x: Any) -> Any:
    """The cosine."""
    return _lift(x, jnp.cos, lambda s: -jnp.sin(s))


def acos(x: Any) -> Any:
    """The inverse cosine."""
    return _lift(x, jnp.acos, lambda s: -1 / jnp.sqrt((1 - s) * (1 + s)), lambda s: s * s == 1)
