"""The power method for the standard part, and then the same iteration for the dual part.

Each step multiplies by A_s alone, a third of the work of a dual product, and residuals are tested
once a block. It is for well separated eigenvalues, and gives up soon on any other.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.components import Components, totals
from dqjax.algebra.rings import Ring, safe_norm
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.devices import fori_loop
from dqjax.runtime.loop import iterate
from dqjax.solvers.linear.correction import Standard
from dqjax.solvers.rules.certify import certify, code
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.stopping import Rule, precision
from dqjax.solvers.rules.vectors import probe
from dqjax.solvers.solution import Solution, Status

_BLOCK = 8
_HEAD_START = 30.0


def _fall(A: LinearMap) -> float:
    """The factor by which the residual must fall in a block, after a head start.

    The slow approach to a defective eigenvalue falls short, so it never passes for convergence.
    Float64 leaves room for patience, which pays where products cost far less than compiling the
    Krylov method does.
    """
    cheap = isinstance(A, SparseMatrix) and A.n <= 20_000
    return 1.15 if cheap and A.real_dtype.itemsize == 8 else 3.0


class _State(NamedTuple):
    x: Array
    residual: Array
    allowed: Array  # the residual above which the iteration gives up
    running: Array
    blocks: Array


def _length(ring: Ring, x: Array) -> Array:
    return jnp.sqrt(totals(Components.of(ring, x).squares())[0])


def _remainder(ring: Ring, v: Array, y: Array) -> tuple[Array, Array]:
    """y - v (v* y), and v* y."""
    terms = Components.of(ring, v).conj() * Components.of(ring, y)
    share = Components(totals(*terms.arrays)).joined(ring)
    return y - ring.multiply(v, share), share


def _advance(fall: float, state: _State, x: Array, residual: Array, target: Array) -> _State:
    near = residual <= precision(residual.dtype).tolerance
    stalled = near & (residual * (1 + fall) / 2 > state.residual)  # at rounding error
    running = (residual > target) & (residual <= state.allowed) & ~stalled
    return _State(x, residual, state.allowed / fall, running, state.blocks + 1)


def _standard_block(fixed: tuple[Standard, Array], state: _State) -> _State:
    (standard, target), ring = fixed, fixed[0].A.ring
    v = fori_loop(1, _BLOCK, lambda _, x: standard.on_ring(x), state.x)
    v = v / safe_norm(ring.components(v), None)
    y = standard.on_ring(v)
    rest, value = _remainder(ring, v, y)
    size = jnp.sqrt(jnp.sum(jnp.square(ring.components(value))))
    residual = _length(ring, rest) / jnp.maximum(1, size)
    return _advance(_fall(standard.A), state, y / size, residual, target)


def _dual_block(fixed: tuple[Standard, Array, Array, Array, Array], state: _State) -> _State:
    standard, target, v, value, change = fixed
    ring = standard.A.ring
    inverse = ring.inverse(value)

    def step(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
        return ring.multiply(standard.on_ring(last[0]) + change, inverse), last[0]

    x, before = fori_loop(0, _BLOCK, step, (state.x, state.x))
    residual = _length(ring, _remainder(ring, v, x - before)[0]) * ring.magnitude(value)
    return _advance(_fall(standard.A), state, _remainder(ring, v, x)[0], residual, target)


def split_power(problem: Problem) -> Solution:
    """The dominant pair of one matrix, or the status MAX_ITER."""
    A, ring = problem.A, problem.A.ring
    z = probe(A, problem.key)
    rule = Rule.of(A, problem.tol, z)
    standard = Standard(A, rule.unit_s)

    def run(block: Any, fixed: Any, x: Array, allowed: Any, wanted: Array) -> _State:
        residual, allowed = jnp.asarray(jnp.inf, A.real_dtype), jnp.asarray(allowed, A.real_dtype)
        start = _State(x, residual, allowed, wanted, jnp.zeros((), jnp.int32))
        return iterate(lambda state: state.running, block, fixed, start)

    # The dual residual inherits the standard one times ‖v_d‖, hence the margin.
    first = run(_standard_block, (standard, rule.accuracy / 64), z, _HEAD_START, rule.finite)
    found = first.residual <= rule.precision.tolerance
    v = first.x / _length(ring, first.x)
    value = _remainder(ring, v, standard.on_ring(v))[1]
    change = A.apply_dual(v) / rule.unit_d
    fixed = standard, rule.accuracy / 2, v, value, change
    allowed = _HEAD_START**2 * (1 + _length(ring, change))
    second = run(_dual_block, fixed, jnp.zeros_like(v), allowed, found)

    # A loose tol is no reason to stop early: only full convergence shows that λ is dominant.
    found &= second.residual <= rule.precision.ceiling
    claim = jnp.where(found, code(Status.CONVERGED), code(Status.MAX_ITER))
    solution = certify(A, rule, rule.unscaled_vector(A.kind.from_parts(v, second.x)), claim)
    # Nor can this method tell that tol is out of reach unless it got that far.
    premature = ~found & (solution.status == Status.TOL_UNREACHABLE.value)
    return replace(
        solution,
        status=jnp.where(premature, claim, solution.status),
        iterations=_BLOCK * (first.blocks + second.blocks),
    )
