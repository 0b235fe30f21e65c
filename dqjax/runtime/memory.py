"""Refusing dense work that cannot fit, before anything is allocated."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import jax


@functools.cache
def capacity() -> float:
    """The bytes of memory on the default device, or infinity where that is unknown."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", float("inf"))]
    if jax.default_backend() == "cpu":
        with suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with suppress(OSError, ValueError):  # a container's own limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def fits(size: float) -> bool:
    """Whether ``size`` bytes fit on the device."""
    return size <= capacity()


def require_memory(size: float, what: str) -> None:
    """Raise MemoryError if ``what`` needs more bytes than the device has."""
    if not fits(size):
        raise MemoryError(
            f"{what} needs about {size / 2**30:.3g} GiB, and the device has "
            f"{capacity() / 2**30:.3g} GiB. Keep the matrix sparse, and use dominant_eig or eigs."
        )
