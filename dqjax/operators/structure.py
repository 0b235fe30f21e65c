"""The block structure of a dense matrix, and the scaling that balances each block.

In the order of its strongly connected components a matrix is block triangular, so its eigenvalues
are those of the diagonal blocks, whatever couples them.
"""

import numpy as np
from jax import Array

from dqjax.runtime.backend import (
    matmul,
    matvec,
    power_of_two,
    until_all_done,
    while_loop,
    xp,
)

# Balancing stops when no sweep moves a node by more than this over the order. Along a chain the
# imbalances of neighbours add up.
_BALANCED = 0.2
_MOST_SWEEPS = 4000
# All the nodes move at once, so each goes two thirds of the way, or two neighbours would swap.
_STEP = 1 / 3


def reachable(pattern: Array) -> Array:
    """Whether node i reaches node j along the entries that are set, or is that node."""

    def double(reach: Array) -> tuple[Array, Array]:
        paths = reach.astype(np.float32)
        longer = matmul(paths, paths) > 0
        return longer, xp.any(longer != reach)

    return until_all_done(double, pattern | xp.eye(len(pattern), dtype=bool))


def levels(arcs: Array) -> Array:
    """The length of the longest path from each node, or -1 for a node that reaches a cycle.

    Leading axes broadcast.
    """

    weights = arcs.astype(np.float32)

    def peel(level: Array) -> tuple[Array, Array]:
        waiting = level < 0
        ready = waiting & (matvec(weights, waiting.astype(np.float32)) == 0)
        return xp.where(ready, level.max(-1, keepdims=True) + 1, level), ready.any()

    return until_all_done(peel, xp.full(arcs.shape[:-1], -1, np.int32))


def block_labels(reach: Array) -> Array:
    """A label for each node's component, lower than that of any other component that it reaches."""
    n = len(reach)
    return (xp.argmax(reach & reach.T, 1) + n * (~reach).sum(1)).astype(np.int32)


def connected_labels(linked: Array) -> Array:
    """The lowest index that each node of a symmetric graph can reach."""
    size = len(linked)

    def spread(old: Array) -> tuple[Array, Array]:
        label = xp.minimum(old, xp.where(linked, old, size).min(1))
        return label[label], xp.any(label != old)

    return until_all_done(spread, xp.arange(size, dtype=np.int32))


def balancing(sizes: Array, most_sweeps: int = _MOST_SWEEPS) -> Array:
    """Powers of two d, such that each row of D⁻¹ A D weighs about as much as its column.

    ``sizes`` holds the magnitudes of the entries between distinct nodes of one component. On the
    host it may be sparse. The method is Osborne's.
    """
    n, transposed = sizes.shape[0], sizes.T
    widest = float(np.finfo(sizes.dtype).max) ** 0.45  # so that a ratio of two is finite

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = state
        row, column = matmul(sizes, d) / d, matmul(transposed, 1 / d) * d
        step = xp.where((row > 0) & (column > 0), _STEP * (xp.log(row) - xp.log(column)), 0)
        moved = xp.clip(d * xp.exp(step), 1 / widest, widest)
        return moved, xp.abs(moved / d - 1).max() * n > _BALANCED, count + 1

    start = xp.ones(n, sizes.dtype), xp.ones((), bool), xp.zeros((), np.int32)
    d = while_loop(lambda state: state[1] & (state[2] < most_sweeps), sweep, start)[0]
    return power_of_two(d * 2**0.5)
