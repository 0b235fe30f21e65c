"""A direct call on one matrix runs in NumPy, and a batch is compiled. Most tests want both."""

from functools import cache

import jax

from tests import reference as ref

# Tests that keep to this order and this batch share one compiled program for each solver.
ORDER, BATCH = 12, 12


@cache
def compiled(solver):
    return jax.jit(jax.vmap(solver))


@cache
def exported(solver, tree, types):
    """An exported program leaves nothing to NumPy, as on an accelerator."""
    return jax.jit(jax.export.export(compiled(solver))(tree.unflatten(types)).call)


def run(solver, batch, portable):
    leaves, tree = jax.tree.flatten(batch)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    return (exported(solver, tree, types) if portable else compiled(solver))(batch)


def batched(solver, members, portable=False):
    """The solutions, in NumPy arrays, from batches of one size."""
    results = []
    for start in range(0, len(members), BATCH):
        own = members[start : start + BATCH]
        result = run(solver, ref.stacked(own + own[:1] * (BATCH - len(own))), portable)
        results += [ref.member(result, i) for i in range(len(own))]
    return ref.stacked(results)


def both_ways(solver, members):
    return ref.stacked([solver(A) for A in members]), batched(solver, members)


def work_space(lowered):
    """In bytes. The passes over loops that `conftest.py` turns off move buffers, so they run."""
    return lowered.compile({"xla_disable_hlo_passes": ""}).memory_analysis().temp_size_in_bytes
