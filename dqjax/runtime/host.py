"""Handing the work on one member to NumPy, from a direct call or from inside a program."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from dqjax.runtime.backend import on_host
from dqjax.runtime.blas import one_blas_thread
from dqjax.runtime.devices import varying
from dqjax.runtime.lowering import Destination, deferred

Fixed = TypeVar("Fixed")
State = TypeVar("State")

_THREADED_SPACE = 2**26  # dense work that needs this many bytes gains from the threads of BLAS


def _plain(x: Any) -> Any:
    is_key = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(x) if is_key else x


def with_numpy(function: Callable[..., State], *arguments: object, space: int = 0) -> State:
    """The function of known arrays, run by NumPy in ``space`` bytes. A key arrives as its words."""
    with on_host(), contextlib.nullcontext() if space > _THREADED_SPACE else one_blas_thread():
        return function(*jax.tree.map(lambda x: np.asarray(_plain(x)), arguments))


def widened(tree: State) -> State:
    """Known arrays in double precision, in which the host works."""
    return jax.tree.map(
        lambda x: np.asarray(x, np.result_type(x, np.float64)) if x.dtype.kind in "fc" else x, tree
    )


def through_host(
    hosted: Callable[[Fixed, State], State],
    portable: Callable[[Fixed, State], State],
    fixed: Fixed,
    state: State,
    only_cpu: bool = False,
    space: int = 0,
) -> State:
    """``hosted(fixed, state)`` by a callback; or ``portable``, in a program that is exported.

    With ``only_cpu``, a program for an accelerator is portable too, and keeps its arrays there.
    """
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)

    def call(fixed: Fixed, state: State) -> State:
        result = with_numpy(hosted, fixed, state, space=space)
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), result, types)

    def choose(destination: Destination, fixed: Fixed, state: State) -> State:
        if destination.exported or (only_cpu and destination.platform != "cpu"):
            return portable(fixed, state)
        return called_back(call, types, jax.tree.map(_plain, fixed), state)

    return deferred(choose, fixed, varying(state))


def called_back(
    function: Callable[..., object], types: Any, *arguments: object, vmap_method: str = "sequential"
) -> Any:
    """`jax.pure_callback`, but one that cannot hang.

    That has XLA's pool of CPU threads copy its arguments, and so waits for ever once the programs
    that are calling back hold all of those threads.
    """

    def in_place(_: object, results: object, *buffers: object) -> None:
        values = function(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        jax.tree.map(lambda buffer, x: np.copyto(np.asarray(buffer), x), results, values)

    return jax.lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(in_place, types, vmap_method=vmap_method),
        default=partial(jax.pure_callback, function, types, vmap_method=vmap_method),
    )
