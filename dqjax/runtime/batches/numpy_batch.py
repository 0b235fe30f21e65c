"""A batch of known arrays, which NumPy takes a member or a chunk at a time."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from dqjax.runtime.batches.axes import batch_shapes
from dqjax.runtime.blas import is_main_thread, one_blas_thread
from dqjax.runtime.direct import as_numpy
from dqjax.runtime.namespace import on_host

T = TypeVar("T")
R = TypeVar("R")

# Between its calls to NumPy a thread holds Python's lock, so more would only wait for it.
_MOST_THREADS = 4


class NumpyBatch(Generic[T]):
    """A pytree whose leaves have ``ndims`` axes after their batch axes, which broadcast.

    Its members are numbered in a row. Results have that one batch axis until they are `shaped`.
    """

    def __init__(self, arguments: T, ndims: list[int]) -> None:
        leaves, self._tree = jax.tree.flatten(arguments)
        self.shape, shapes = batch_shapes(leaves, ndims)
        self.count = math.prod(self.shape)
        self._arrays = [
            np.broadcast_to(x, self.shape + x.shape[len(shape) :])
            for x, shape in zip(as_numpy(leaves), shapes, strict=True)
        ]

    def take(self, members: int | np.ndarray) -> T:
        """One member, or an array of them."""
        index: Any = *np.unravel_index(members, self.shape), ...
        return jax.tree.unflatten(self._tree, (x[index] for x in self._arrays))

    def one_by_one(self, function: Callable[[T], R]) -> R:
        """The results of a function of one member."""
        if self.count == 0:  # a member of zeros tells the shapes
            zeros = (np.zeros(x.shape[len(self.shape) :], x.dtype) for x in self._arrays)
            return _empty(0, function(jax.tree.unflatten(self._tree, zeros)), 0)
        members = range(self.count)
        return self._gathered(members, (function(self.take(i)) for i in members))

    def in_chunks(self, function: Callable[[T], R], size: int) -> R:
        """The results of a function that broadcasts, from chunks of at most that size.

        The chunks share the cores, through threads that end with the call. Only the main thread
        starts any, since a caller with threads of its own is already sharing out the cores.
        """
        chunks = np.array_split(np.arange(self.count), -(-self.count // size))
        threads = min(len(chunks), _cores(), _MOST_THREADS) if is_main_thread() else 1

        def run(members: np.ndarray) -> R:
            with on_host():
                return function(self.take(members))

        pool = ThreadPoolExecutor(threads)
        try:
            with one_blas_thread(scipy=False):
                return self._gathered(chunks, (pool.map if threads > 1 else map)(run, chunks))
        finally:
            pool.shutdown(cancel_futures=True)

    def shaped(self, results: R) -> R:
        return jax.tree.map(lambda x: x.reshape(self.shape + x.shape[1:]), results)

    def _gathered(self, places: Iterable[Any], pieces: Iterable[R]) -> R:
        results: Any = None
        for place, piece in zip(places, pieces, strict=True):
            results = _empty(self.count, piece, np.ndim(place)) if results is None else results
            store(results, place, piece)
        return results


def store(results: R, members: int | np.ndarray, new: R) -> None:
    """Write the results of some members among those of the batch."""
    for x, y in zip(jax.tree.leaves(results), jax.tree.leaves(new), strict=True):
        x[members] = y


def _empty(count: int, piece: R, batch_axes: int) -> R:
    return jax.tree.map(lambda x: np.empty((count, *x.shape[batch_axes:]), x.dtype), piece)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
