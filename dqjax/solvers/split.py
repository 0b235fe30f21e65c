"""The power method for the standard part, and then the same iteration for the dual part.

Each step multiplies by A_s alone, a third of the work of a dual product, and residuals are tested
once a block. It is for well separated eigenvalues, and gives up soon on any other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import while_loop, xp
from dqjax.solvers.rules.certify import Pairs, certify, verdict
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    complex_form,
    inner,
    length,
    safe_length,
    times,
    to_rows,
)
from dqjax.solvers.solution import Solution, Status

_BLOCK = 8
# After a head start, the residual must fall by this factor in each block. The slow approach to a
# defective eigenvalue falls short, so it never passes for convergence.
_FALL, _HEAD_START = 3.0, 30.0


class _State(NamedTuple):
    x: Array
    residual: Array
    allowed: Array  # the residual above which the iteration gives up
    running: Array
    blocks: Array
    growth: Array  # the logarithm of the start's growth


def split_power(_: Request, problem: Problem) -> Solution:
    """The dominant pair of one matrix, or the status MAX_ITER."""
    rule, matrix = problem.mapped()
    A, ring, tolerance = problem.A, problem.A.ring, rule.precision.tolerance

    def beyond(v: Array, y: Array) -> Array:
        return y - times(ring, v, inner(ring, v, y))

    def run(
        block: Callable[[Array], tuple[Array, Array, Array]],
        x: Array,
        allowed: Array,
        target: Array,
    ) -> _State:
        def advance(state: _State) -> _State:
            x, residual, growth = block(state.x)
            stalled = (residual <= tolerance) & (2 * residual > state.residual)  # at rounding error
            running = (residual > target) & (residual <= state.allowed) & ~stalled
            return _State(
                x, residual, state.allowed / _FALL, running, state.blocks + 1, state.growth + growth
            )

        zero = xp.zeros_like(allowed)
        start = _State(x, zero + xp.inf, allowed, allowed > 0, xp.zeros((), np.int32), zero)
        return while_loop(lambda state: state.running, advance, start)

    def standard_block(z: Array) -> tuple[Array, Array, Array]:
        z = matrix.iterated(z, _BLOCK - 1, None, None)
        size = safe_length(z)
        z = z / size
        y = matrix.standard(z)
        gain = length(y)
        return y / gain, length(beyond(z, y)) / gain, xp.log(size * gain)

    allowed = xp.where(rule.finite, _HEAD_START, 0).astype(rule.unit_s.dtype)
    first = run(standard_block, to_rows(ring, problem.start()), allowed, rule.vector_accuracy)
    found = first.residual <= tolerance
    t, turn = complex_form(ring, inner(ring, first.x, matrix.standard(first.x)))
    v = times(ring, first.x, turn)
    forcing = matrix.dual(v)

    def dual_block(z: Array) -> tuple[Array, Array, Array]:
        before = matrix.iterated(z, _BLOCK - 1, 1 / t, forcing)
        x = (matrix.standard(before) + forcing) / t
        x, moved = beyond(v, xp.stack([x, x - before]))
        return x, length(moved) * xp.abs(t), xp.zeros_like(allowed)

    allowed = xp.where(found, _HEAD_START**2 * (1 + length(forcing)), 0)
    second = run(dual_block, xp.zeros_like(v), allowed, rule.solve_accuracy)

    # The start grows by λ at each step, and once by the condition number times its own share.
    steps = _BLOCK * first.blocks.astype(rule.unit_s.dtype)
    condition = xp.maximum(1, xp.exp(first.growth - steps * xp.log(xp.abs(t))) * A.n**0.5)
    change = xp.maximum(first.residual, rule.precision.eps * rule.scale_s / xp.abs(t))
    found &= rule.is_sharp(condition * change)
    # A loose tol is no reason to stop early: only full convergence shows that λ is dominant.
    found &= second.residual <= rule.precision.ceiling
    inverse_gap = _BLOCK / math.log(_FALL) / xp.abs(t)  # or the residual would not have fallen
    left = rule.dominant_condition(condition, inverse_gap, length(forcing), length(second.x))
    claim, products = verdict(found, Status.MAX_ITER), _BLOCK * (first.blocks + second.blocks)
    pair = Pairs(Parts(v, second.x), claim, condition=left, iterations=products)
    return certify(matrix, rule, pair, sure=False)
