"""Handing the work on one member to NumPy, from a direct call or from inside a program."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dqjax.runtime.backend import on_host
from dqjax.runtime.blas import one_blas_thread
from dqjax.runtime.devices import varying
from dqjax.runtime.lowering import Destination, deferred

Fixed = TypeVar("Fixed")
State = TypeVar("State")


def _plain(x: Any) -> Any:
    return jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def with_numpy(function: Callable[..., State], *arguments: object, threads: bool = False) -> State:
    """The function of known arrays, run by NumPy. A key arrives as its words."""
    with on_host(), contextlib.nullcontext() if threads else one_blas_thread():
        return function(*jax.tree.map(lambda x: np.asarray(_plain(x)), arguments))


def through_host(
    hosted: Callable[[Fixed, State], State],
    portable: Callable[[Fixed, State], State],
    fixed: Fixed,
    state: State,
) -> State:
    """``hosted(fixed, state)`` by a callback; or ``portable``, in a program that is exported."""
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)

    def call(fixed: Fixed, state: State) -> State:
        result = with_numpy(hosted, fixed, state)
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), result, types)

    def choose(destination: Destination, fixed: Fixed, state: State) -> State:
        if destination.exported:
            return portable(fixed, state)
        callback = partial(jax.pure_callback, call, types, vmap_method="sequential")
        return callback(jax.tree.map(_plain, fixed), state)

    return deferred(choose, fixed, varying(state))
