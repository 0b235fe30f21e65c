"""One thread for BLAS, while NumPy and SciPy take turns at small operations.

Each loads its own BLAS, whose idle threads spin. Two such pools slow each other many times over.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_counts: list[list[int]] = []  # an entry for each caller inside, of which the first is restored


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (the controller sees only what is loaded)

    with contextlib.suppress(ImportError):  # it costs only speed
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas").lib_controllers
    return []


def _set(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=False):
        library.set_num_threads(count)
        # In newer threadpoolctl, a thread that has set a count locks the others out until then.
        getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _counts.append([] if _counts else [x.get_num_threads() for x in _libraries()])
        _set([1] * len(_counts[-1]))
    try:
        yield
    finally:
        with _lock:
            _set(_counts.pop())
