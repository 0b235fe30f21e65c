"""Handing work to NumPy, from a direct call or from inside a program."""

import contextlib
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from dqjax.runtime.backend import is_hosted, on_host
from dqjax.runtime.blas import one_blas_thread
from dqjax.runtime.devices import varying
from dqjax.runtime.foreign import foreign_call
from dqjax.runtime.lowering import Destination, deferred
from dqjax.runtime.stacks import stacked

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


def _is_inexact(x: Any) -> bool:
    return hasattr(x, "dtype") and x.dtype.kind in "fc"


def widened(tree: State) -> State:
    """Known arrays in double precision, in which the host works."""
    return jax.tree.map(
        lambda x: x.astype(np.promote_types(x.dtype, float), copy=False) if _is_inexact(x) else x,
        tree,
    )


def through_host(
    hosted: Callable[[Fixed, State], State],
    portable: Callable[[Fixed, State], State],
    fixed: Fixed,
    state: State,
) -> State:
    """``hosted(fixed, state)`` by a callback; or ``portable``, in a program that is exported."""

    def choose(destination: Destination, fixed: Fixed, state: State) -> State:
        if destination.exported:
            return portable(fixed, state)
        call = partial(with_numpy, hosted)
        return called_back(call, _types(state), jax.tree.map(_plain, fixed), state)

    return deferred(choose, fixed, varying(state))


def numpy_on_cpu(
    function: Callable[[Fixed], State], fixed: Fixed, like: State, space: int = 0
) -> State:
    """``function(fixed)``, which a program for a CPU leaves to NumPy unless it is exported.

    Under vmap NumPy takes the members together, so their number must be bounded.
    """
    if is_hosted():
        return function(fixed)

    def choose(destination: Destination, fixed: Fixed, like: State) -> State:
        if destination.exported or destination.platform != "cpu":
            return function(fixed)
        call = partial(with_numpy, partial(_of_batch, function), space=space)
        arguments = np.zeros((), bool), jax.tree.map(_plain, fixed)
        return called_back(call, _types(like), *arguments, vmap_method="broadcast_all")

    return deferred(choose, fixed, varying(like))


def in_float64_on_cpu(function: Callable[[Fixed], State], fixed: Fixed) -> State:
    """`numpy_on_cpu` for a last step that takes longer to compile than ever to run."""
    if is_hosted():
        return function(fixed)
    like = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, fixed))
    return numpy_on_cpu(partial(_widely, function), fixed, like)


def _widely(function: Callable[[Fixed], State], fixed: Fixed) -> State:
    return function(widened(fixed) if is_hosted() else fixed)


def _of_batch(function: Callable[[Fixed], State], batch: np.ndarray, members: Fixed) -> State:
    """For arrays that lead with the axes of ``batch``, of which there may be any number."""
    if batch.ndim == 0:  # a large matrix comes alone, and is not worth comparing or copying
        return function(members)
    flat = jax.tree.map(lambda x: x.reshape(batch.size, *x.shape[batch.ndim :]), members)
    return jax.tree.map(lambda x: x.reshape(batch.shape + x.shape[1:]), _of_members(function, flat))


def _of_members(function: Callable[[Fixed], State], members: Fixed) -> State:
    """Copies of the last member fill what is left of a chunk, and are not solved again."""
    leaves = jax.tree.leaves(members)
    bits = [x.reshape(len(x), -1).view(np.uint8) for x in leaves]
    distinct = np.flatnonzero(np.any([(x != x[-1]).any(1) for x in bits], 0))
    count = distinct.max(initial=-1) + 2
    result = stacked(function, jax.tree.map(lambda x: x[:count], members))
    return jax.tree.map(itemgetter(np.minimum(np.arange(len(bits[0])), count - 1)), result)


def _types(tree: object) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def called_back(
    function: Callable[..., object], types: Any, *arguments: object, vmap_method: str = "sequential"
) -> Any:
    """`jax.pure_callback`, but one that cannot hang.

    That has XLA's pool of CPU threads copy its arguments, and so waits for ever once the programs
    that are calling back hold all of those threads. On a CPU, a function that can be pickled also
    lets the program be saved.
    """

    def typed(*arguments: object) -> Any:
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), function(*arguments), types)

    def in_place(_: object, results: object, *buffers: object) -> None:
        values = typed(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        jax.tree.map(lambda buffer, x: np.copyto(np.asarray(buffer), x), results, values)

    return jax.lax.platform_dependent(
        *arguments,
        cpu=foreign_call(function, types, arguments, vmap_method)
        or buffer_callback(in_place, types, vmap_method=vmap_method),
        default=partial(jax.pure_callback, typed, types, vmap_method=vmap_method),
    )
