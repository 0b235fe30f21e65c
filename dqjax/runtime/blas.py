"""One thread for BLAS, while NumPy and SciPy take turns at small operations.

Each loads its own BLAS, whose idle threads spin. Two such pools slow each other many times over.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # an entry for each caller inside, of which the first restores


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only what is loaded)

    with contextlib.suppress(ImportError):  # it costs only speed
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")
    return None


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits or _libraries() is None else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
