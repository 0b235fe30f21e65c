"""One thread for BLAS, while a direct call takes turns between NumPy and SciPy.

Each loads its own BLAS, whose idle threads spin. Two such pools slow each other many times over.
"""

import contextlib
import functools
import importlib
import threading
from typing import Any


@functools.cache
def _controller(scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    if scipy:
        importlib.import_module("scipy.linalg")  # the controller sees only what is loaded
    return ThreadpoolController()


def is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def one_blas_thread(scipy: bool = True) -> contextlib.AbstractContextManager[object]:
    """The count belongs to the process, so only the main thread sets it.

    A callback or a worker could overlap a limit of the user's own, and one of the two would then
    restore the other's setting for good. Work that needs no ``scipy`` is spared its import.
    """
    if not is_main_thread():
        return contextlib.nullcontext()
    return _controller(scipy).limit(limits=1, user_api="blas")
