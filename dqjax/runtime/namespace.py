"""`xp`, the array library of code that is written once for JAX and NumPy.

It is `jax.numpy`, or inside `on_host` NumPy.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax

# GPUs round float32 operands to about three digits unless a product asks for this.
HIGHEST = lax.Precision.HIGHEST

_hosted = ContextVar("hosted", default=False)
is_hosted = _hosted.get


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run with NumPy. As in JAX, a bad value spreads in silence until it becomes a status."""
    token = _hosted.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _hosted.reset(token)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:  # `__getattr__` comes after a slow failure
        return getattr(np if is_hosted() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def unstack(x: Any, axis: int) -> tuple[Any, ...]:
    """`xp.unstack`, which NumPy has only from version 2.1."""
    return tuple(np.moveaxis(x, axis, 0)) if is_hosted() else jnp.unstack(x, axis=axis)
