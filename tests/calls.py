"""A direct call runs in NumPy, and one under jit is compiled. Most tests want both."""

from contextlib import contextmanager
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


@contextmanager
def as_on(platform):
    """Whatever is lowered here takes the branch of "gpu" or of "tpu", and still runs on the CPU."""
    real = lowering.Destination
    with mock.patch.object(lowering, "Destination", lambda _, exported: real(platform, exported)):
        yield


def compiled_as_on(platform, function, *arguments):
    with as_on(platform):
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
