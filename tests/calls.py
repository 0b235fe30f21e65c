"""A direct call runs in NumPy, and one under jit is compiled. Most tests want both."""

import os
from contextlib import contextmanager, nullcontext
from functools import cache
from unittest import mock

import jax

from dqjax.runtime import lowering
from tests import reference as ref

# Tests that keep to this order and this batch share one compiled program for each solver.
ORDER, BATCH = 12, 12


@cache
def compiled(solver):
    return jax.jit(jax.vmap(solver))


def start_with_spare_threads():
    """Call this before JAX has started, in any process that uses `as_on`.

    An accelerator's program gives LAPACK whole batches and may call back. On a CPU each such call
    holds a thread of XLA's while it waits for others, so with two cores they could wait for ever.
    """
    with mock.patch.dict(os.environ, PJRT_NPROC=str(max(8, os.cpu_count()))):
        jax.devices()


# It is part of the key of every trace that JAX keeps, so no trace passes to another platform.
_PLATFORM = jax.make_user_context()


@contextmanager
def as_on(platform, memory=None):
    """What is traced and lowered here is the program of a "gpu" or a "tpu", but runs on the CPU."""
    real = lowering.Destination
    with (
        _PLATFORM((platform, memory)),
        mock.patch.object(lowering, "Destination", lambda *x: real(platform, x[1], memory)),
        mock.patch.object(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x)),
    ):
        yield


def compiled_as_on(platform, function, *arguments):
    with nullcontext() if platform == "cpu" else as_on(platform):
        return jax.jit(lambda *x: function(*x)).lower(*arguments).compile()


@cache
def _accelerated(platform, solver, tree, types, x64):
    return compiled_as_on(platform, jax.vmap(solver), tree.unflatten(types))


def run(solver, batch, platform=None):
    if platform is None:
        return compiled(solver)(batch)
    leaves, tree = jax.tree.flatten(batch)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return _accelerated(platform, solver, tree, types, jax.config.jax_enable_x64)(batch)


def batched(solver, members, platform=None, size=BATCH):
    """The solutions, in NumPy arrays, from batches of one size."""
    results = []
    for start in range(0, len(members), size):
        own = members[start : start + size]
        result = run(solver, ref.stacked(own + own[:1] * (size - len(own))), platform)
        results += [ref.member(result, i) for i in range(len(own))]
    return ref.stacked(results)


def both_ways(solver, members):
    return ref.stacked([solver(A) for A in members]), batched(solver, members)


def work_space(lowered):
    """In bytes. The passes over loops that `conftest.py` turns off move buffers, so they run."""
    return lowered.compile({"xla_disable_hlo_passes": ""}).memory_analysis().temp_size_in_bytes
