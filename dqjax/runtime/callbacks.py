"""Handing work to NumPy from inside a program, as for a large sparse matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from dqjax.runtime.batches.devices import varying
from dqjax.runtime.direct import key_as_words, with_numpy
from dqjax.runtime.lowering import Destination, at_lowering
from dqjax.runtime.namespace import is_hosted

Fixed = TypeVar("Fixed")
State = TypeVar("State")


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
    if is_hosted():
        return hosted(fixed, state)

    def choose(destination: Destination, fixed: Fixed, state: State) -> State:
        if destination.exported:
            return portable(fixed, state)
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)
        call = partial(with_numpy, hosted)
        return called_back(call, types, jax.tree.map(key_as_words, fixed), state)

    return at_lowering(choose, fixed, varying(state))


def called_back(
    function: Callable[..., object], types: Any, *arguments: object, vmap_method: str = "sequential"
) -> Any:
    """`jax.pure_callback`, but on a CPU JAX's `buffer_callback`, which cannot hang.

    The first has XLA's pool of CPU threads copy its arguments, and so waits for ever once the
    programs that are calling back hold all of those threads.
    """

    def typed(*arguments: object) -> Any:
        return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), function(*arguments), types)

    def in_place(_: object, results: object, *buffers: object) -> None:
        values = typed(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        jax.tree.map(lambda buffer, x: np.copyto(np.asarray(buffer), x), results, values)

    return jax.lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(in_place, types, vmap_method=vmap_method),
        default=partial(jax.pure_callback, typed, types, vmap_method=vmap_method),
    )
