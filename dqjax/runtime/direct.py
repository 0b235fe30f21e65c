"""Direct calls: known arrays of one CPU go to NumPy, where nothing has to be compiled."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dqjax.runtime.batches.devices import home
from dqjax.runtime.blas import one_blas_thread
from dqjax.runtime.namespace import is_hosted, on_host
from dqjax.runtime.promotion import fused, lenient
from dqjax.runtime.records import is_concrete

P = ParamSpec("P")
R = TypeVar("R")


def is_direct(arrays: object) -> bool:
    """Whether the values are known, and lie on one CPU."""
    device = home(arrays)
    return device is not None and device.platform == "cpu"


def key_as_words(x: Any) -> Any:
    if not (isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)):
        return x
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(x)


def as_numpy(tree: R) -> R:
    """Known arrays as NumPy's, without a copy. A key becomes its words."""
    return jax.tree.map(lambda x: np.asarray(key_as_words(x)), tree)


def placed_like(results: R, arguments: object) -> R:
    """NumPy's results as JAX's arrays, committed to a device if an argument is."""
    committed = any(x.committed for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
    return jax.device_put(results, home(arguments) if committed else None)


def with_numpy(function: Callable[..., R], *arguments: object, threads: bool = False) -> R:
    """The function of known arrays, run by NumPy and SciPy. BLAS has one thread unless told."""
    with on_host(), nullcontext() if threads else one_blas_thread():
        return function(*as_numpy(arguments))


def direct(*static: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`fused` for a function that is written against `xp`, so that a direct call runs in NumPy.

    It suits what is called once for each shape, such as the making of a matrix.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        compiled, run = fused(*static)(function), lenient(function)

        @functools.wraps(function)
        def wrapped(*args: Any) -> R:
            arrays = [x for i, x in enumerate(args) if i not in static]
            if is_hosted() or not is_direct(arrays) or _is_tracing():
                return compiled(*args)
            with on_host():
                results = run(*(x if i in static else as_numpy(x) for i, x in enumerate(args)))
            return placed_like(results, arrays)

        return wrapped

    return decorate


def _is_tracing() -> bool:
    """Inside jit, NumPy's results would become large constants of the program."""
    return not is_concrete(jax.device_put(np.False_))
