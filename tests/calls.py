"""A direct call on one matrix runs in NumPy, and a batch is compiled. Most tests want both."""

from functools import cache

import jax

from tests import reference as ref

# Tests that keep to this order and this batch share one compiled program for each solver.
ORDER, BATCH = 12, 12


@cache
def compiled(solver):
    return jax.jit(jax.vmap(solver))


def batched(solver, members):
    """The solutions, in NumPy arrays, from batches of one size."""
    results = []
    for start in range(0, len(members), BATCH):
        own = members[start : start + BATCH]
        result = compiled(solver)(ref.stacked(own + own[:1] * (BATCH - len(own))))
        results += [ref.member(result, i) for i in range(len(own))]
    return ref.stacked(results)


def both_ways(solver, members):
    return ref.stacked([solver(A) for A in members]), batched(solver, members)
