"""One thread for BLAS, while a direct call takes turns between NumPy and SciPy.

Each loads its own BLAS, whose idle threads spin. Two such pools slow each other many times over.
"""

import contextlib
import functools
import threading
from typing import Any


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only what is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """The count belongs to the process, so only the main thread sets it.

    A callback or a worker could overlap a limit of the user's own, and one of the two would then
    restore the other's setting for good.
    """
    if threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return _controller().limit(limits=1, user_api="blas")
