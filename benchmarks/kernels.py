"""What each solve would launch on an NVIDIA A100, from XLA's CUDA compiler with no device.

These are counts, and no GPU timing. `launches` has the method.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import dqjax as dq
from benchmarks import device_cases as cases
from benchmarks import launches
from benchmarks.harness import Row
from tests.calls import as_on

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
_MEMORY = _DEVICE["device_memory_size"] * 3 // 4  # what JAX takes of it
_TIED = "dominant_eig with one tied matrix"
# The targets at n = 10.
_MOST_LAUNCHES = {"dominant_eig": 500, _TIED: 3500, "eig": 3500}
_MOST_IN_A_SWEEP = 40
_MOST_KERNELS = {
    "squaring alone": 106,
    "dominant_eig": 433,
    "its gradient": 504,
    "eig": 370,
    "eigh": 204,
    "power_method": 75,
}


def _a100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info {major: 9 minor: 8} '
        f"gpu_device_info {{cuda_compute_capability {{major: 8}} {fields}}}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def _rows(name: str, x: np.ndarray, n: int, text: str, turns: launches.Turns) -> Iterator[Row]:
    found, label = launches.count(text, turns), f"{name}, {len(x)} × n = {n}"
    aimed = (lambda limit: limit) if n == 10 else lambda _: None
    detail = f"{found.launches:,.0f} launches, {found.waits:,.0f} waits"
    yield Row(label, found.launches, "launches", detail, at_most=aimed(_MOST_LAUNCHES.get(name)))
    if name == "eig":
        limit, detail = aimed(_MOST_IN_A_SWEEP), f"{found.turns:.0f} sweeps"
        yield Row(f"a QR sweep, n = {n}", found.per_turn, "launches", detail, at_most=limit)
    if n == 10 and name != _TIED:
        kernels = text.count(" fusion(")
        yield Row(f"the program of {name}", kernels, "kernels", at_most=_MOST_KERNELS.get(name))


def _batch(count: int, n: int) -> Iterator[Row]:
    def compiled(function: Callable[[Any], Any], x: np.ndarray) -> tuple[str, Any]:
        with jax.enable_x64(False), as_on("gpu", _MEMORY):
            lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(x.shape, "f", sharding=_a100()))
            text, run = launches.tagged_text(lowered), launches.with_turns(function, x.astype("f"))
        return text, lambda x: run(x.astype("f"))

    def on_parts(solver: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda parts: solver(cases.matrix(parts))

    parts = cases.gaussian(count, n)
    text, run = compiled(on_parts(partial(dq.dominant_eig, method="squaring")), parts)
    solved = np.asarray(run(parts)[0].converged)
    parts[~solved] = parts[solved.argmax()]  # so that none falls back
    yield from _rows("squaring alone", parts, n, text, run(parts)[1])

    radius = on_parts(lambda A: abs(dq.dominant_eig(A).value).standard.sum())
    for function, inputs in (
        (on_parts(dq.dominant_eig), {"dominant_eig": parts, _TIED: cases.with_one_tie(parts)}),
        (jax.grad(radius), {"its gradient": parts}),
        (on_parts(dq.eig), {"eig": parts}),
        (on_parts(dq.eigh), {"eigh": cases.symmetrised(parts)}),
        (jax.vmap(cases.rate), {"formation_rate": cases.random_gains(count, n)}),
        (on_parts(dq.power_method), {"power_method": cases.symmetrised(cases.spiked(count, n))}),
    ):
        text, run = compiled(function, next(iter(inputs.values())))
        for name, x in inputs.items():
            yield from _rows(name, x, n, text, run(x)[1])


def run(quick: bool) -> Iterator[Row]:
    for count, n in [(8, 4)] if quick else [(4096, 10), (512, 30), (64, 64)]:
        yield from _batch(count, n)
