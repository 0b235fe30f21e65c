"""The size of each program for an NVIDIA A100, from XLA's CUDA compiler with no device.

Nothing runs, so there is no GPU timing here. A loop of unknown length makes the GPU wait for the
host at each turn, and so does a branch.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import dqjax as dq
from benchmarks.harness import Row

_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85100068864,
    "memory_bandwidth": 2039040000000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}
# Each call, the most kernels that it should have, and the aim.
_CALLS: dict[str, tuple[Callable[..., Any], int | None, int | None]] = {
    "power_method": (dq.power_method, None, None),
    "squaring alone": (partial(dq.dominant_eig, method="squaring"), 90, None),
    "eigh": (dq.eigh, None, None),
    "eig": (dq.eig, 400, 300),
    "dominant_eig": (dq.dominant_eig, 400, 300),
    "its gradient": (jax.grad(lambda A: abs(dq.dominant_eig(A).value).standard.sum()), None, None),
}


def _a100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info {major: 9 minor: 8} '
        f"gpu_device_info {{cuda_compute_capability {{major: 8}} {fields}}}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def run(quick: bool) -> Iterator[Row]:
    part = jax.ShapeDtypeStruct((4096, 10, 10, 4), np.float32, sharding=_a100())
    for name, (call, most, aim) in list(_CALLS.items())[: 1 if quick else None]:
        start = time.perf_counter()
        with jax.enable_x64(False):
            text = jax.jit(call).lower(dq.DualQuaternion.from_parts(part, part)).compile().as_text()
        detail = (
            f"{text.count(' while(')} loops, {text.count('known_trip_count')} of known length; "
            f"{text.count(' conditional(')} branches; {time.perf_counter() - start:.0f} s"
        )
        label = f"{name}, 4096 × n = 10 in float32, for an A100"
        yield Row(label, text.count(" fusion("), "kernels", detail, at_most=most, aim=aim)
