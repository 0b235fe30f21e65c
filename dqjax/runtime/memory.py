"""Refusing dense work that cannot fit, before anything is allocated."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import jax

from dqjax.runtime.batches.devices import Device, default_device, home


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups, of either version, and their parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for level in group, *group.parents:
            with suppress(OSError, ValueError):  # a level may be hidden, or say "max"
                yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())


@functools.cache
def _capacity(device: Device) -> float:
    limits = [(device.memory_stats() or {}).get("bytes_limit", math.inf)]
    if device.platform == "cpu":
        with suppress(AttributeError, OSError, ValueError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += container_limits()
    return min(limits)


def capacity(arrays: object = None) -> float:
    """The bytes of memory where the arrays live, or else on the default device; or infinity."""
    return _capacity((arrays is not None and home(arrays)) or default_device())


def accelerator_memory(platform: str) -> int | None:
    """The bytes that JAX may use on the first such device, if there is one and it tells."""
    try:
        device = jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None
    return (device.memory_stats() or {}).get("bytes_limit")


def size_of(tree: object) -> int:
    """The bytes in the arrays of a pytree."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def fits(size: float, arrays: object = None) -> bool:
    """Whether ``size`` bytes fit beside the arrays."""
    return size <= capacity(arrays)


def require_memory(size: float, what: str, arrays: object = None) -> None:
    """Raise MemoryError if ``what`` needs more bytes than the device of the arrays has."""
    if not fits(size, arrays):
        raise MemoryError(
            f"{what} needs about {size / 2**30:.3g} GiB, and the device has "
            f"{capacity(arrays) / 2**30:.3g} GiB. Solve fewer at once; or keep the matrix sparse, "
            "and use dominant_eig or eigs."
        )
