"""Inverse iteration, with a fixed shift or with the Rayleigh quotient's.

Every shift lies a hair off its eigenvalue. Where that eigenvalue repeats, the solves then treat all
its eigenvectors alike, and both parts of the vector stay where they were in the eigenspace.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.operators.entries import entries_on_host
from dqjax.runtime.backend import fori_loop, select, while_loop, xp
from dqjax.runtime.callbacks import through_host, widened
from dqjax.runtime.lapack import LU
from dqjax.runtime.namespace import is_hosted
from dqjax.solvers.krylov.gmres import Map, nudge
from dqjax.solvers.rules.certify import Pairs, blank_solution, certify, code, verdict
from dqjax.solvers.rules.matrix import Stored, shifted, sparse_adjoint
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem, scattered
from dqjax.solvers.rules.rows import (
    Parts,
    complex_form,
    inner,
    length,
    normalised,
    overlap,
    partner,
    safe_length,
    times,
    to_rows,
)
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.sparse.factors import factorise

# Each solve for the dual part leaves the share hair / gap of its error.
_MOST_CORRECTIONS = 12

# Given a shift, the solve with A_s - shift; or, if its second argument is true, with the adjoint.
_Factorise = Callable[[Array], Callable[[Array, bool], Array]]


def dense_iteration(request: Request, problem: Problem) -> Solution:
    """The pair of one matrix, by dense factors."""
    rule, matrix = problem.stored()
    return _solve(
        request, problem, rule, matrix, lambda t: LU(shifted(matrix.parts.standard, t)).divide
    )


def sparse_iteration(request: Request, problem: Problem) -> Solution:
    """By sparse factors on the host. An exported program cannot call it, and has dense ones."""

    def on_host(problem: Problem, _: object) -> Solution:
        rule, matrix = problem.measured(sparse_adjoint(problem.A.n, entries_on_host(problem.A)))
        standard = matrix.parts.standard
        return _solve(request, problem, rule, matrix, lambda t: factorise(standard, t).solve)

    blank = blank_solution(problem.A.kind, problem.A.n, problem.A.real_dtype)
    return through_host(on_host, lambda x, _: dense_iteration(request, x), problem, blank)


def _solve(
    request: Request, problem: Problem, rule: Rule, matrix: Stored, factors: _Factorise
) -> Solution:
    ring, (start, status) = matrix.ring, _start(problem, rule)
    shift = None if problem.shift is None else xp.asarray(Target.of(request, problem, rule).shift)
    steps = xp.where(status == Status.CONVERGED.value, request.max_products, 0)
    last = _eigenvector(matrix, rule, factors, start.standard, shift, steps)
    found = last.residual <= rule.precision.tolerance

    v, t = last.pair
    solve = factors(_beside(rule, t))
    # The start's dual part in the gauge of v, unless v is far from the start.
    turn = inner(ring, start.standard, v)
    guess = xp.where(length(turn) > 1 / 2, times(ring, start.dual, turn), 0)
    dual = _dual_vector(matrix, rule, solve, v, t, guess, found)
    condition = _condition(matrix, solve, Parts(v, dual))
    claim = xp.where(status == Status.CONVERGED.value, verdict(found, Status.MAX_ITER), status)
    pair = Pairs(Parts(v, dual), claim, condition=condition, iterations=last.steps)
    return certify(matrix, rule, pair, sure=False, anchor=start)


def _beside(rule: Rule, t: Array) -> Array:
    """The hair follows the input's precision, whose rounding parts the copies of an eigenvalue."""
    return nudge(t.astype(np.result_type(rule.precision.dtype, np.complex64))).astype(t.dtype)


def _start(problem: Problem, rule: Rule) -> tuple[Parts, Array]:
    """The unit start in the rule's units, and CONVERGED unless it is of no use."""
    assert problem.v0 is not None
    ring, v0 = problem.A.ring, widened(problem.v0) if is_hosted() else problem.v0
    rows = Parts(v0.standard, v0.dual).map(partial(to_rows, ring))
    size = safe_length(rows.standard)
    status = verdict(size != 0, Status.ZERO_START)
    finite = xp.isfinite(size + safe_length(rows.dual)) & rule.finite
    status = xp.where(finite, status, code(Status.NOT_FINITE))
    ratio = xp.where(rule.has_dual, rule.unit_s / rule.unit_d, 0)
    unit = normalised(Parts(rows.standard / size, rows.dual / size * ratio))
    spare = to_rows(ring, problem.start())
    return select(status == Status.CONVERGED.value, unit, Parts(spare, 0 * spare)), status


class _Iterate(NamedTuple):
    z: Array
    pair: tuple[Array, Array]  # z, turned so that its quotient is complex; and that quotient
    residual: Array  # relative to the scale of A_s
    before: Array
    steps: Array


def _eigenvector(
    matrix: Stored, rule: Rule, factors: _Factorise, z: Array, shift: Array | None, most: Array
) -> _Iterate:
    ring, fixed = matrix.ring, None if shift is None else factors(_beside(rule, shift))

    def measured(z: Array, before: Array, steps: Array) -> _Iterate:
        y = matrix.standard(z)
        quotient = inner(ring, z, y)
        t, turn = complex_form(ring, quotient)
        residual = length(y - times(ring, z, quotient)) / xp.maximum(rule.scale_s, xp.abs(t))
        return _Iterate(z, (times(ring, z, turn), t), residual, before, steps)

    def step(last: _Iterate) -> _Iterate:
        v, t = last.pair
        x = factors(_beside(rule, t))(v, False) if fixed is None else fixed(last.z, False)
        return measured(x * (1 / safe_length(x)), last.residual, last.steps + 1)

    def running(last: _Iterate) -> Array:
        stalled = (last.residual <= rule.precision.tolerance / 2) & (last.residual >= last.before)
        return (last.residual > rule.vector_accuracy) & ~stalled & (last.steps < most)

    far, zero = xp.asarray(np.inf, z.real.dtype), xp.zeros((), np.int32)
    first = measured(z, far, zero)
    if shift is not None:
        # The start may be another pair's vector, and lack the wanted one altogether.
        v, t = first.pair
        v = xp.where(t.imag < 0, partner(v), v) if ring.tail else v
        first = first._replace(
            z=v + rule.precision.eps**0.5 * scattered(v.shape, v.dtype), residual=far
        )
    return while_loop(running, step, first)


def _projected(ring: Ring, solve: Map, v: Array) -> Map:
    """From a solve beside v's eigenvalue, the solve among the rows that are orthogonal to v."""

    def without(solve: Map, z: Array) -> Map:
        image = solve(z)
        image = image / overlap(z, image)
        return lambda b: (x := solve(b)) - image * overlap(z, x)

    return without(without(solve, v), partner(v)) if ring.tail else without(solve, v)


def _beyond(ring: Ring, v: Array, z: Array) -> Array:
    return z - times(ring, v, inner(ring, v, z))


def _dual_vector(
    matrix: Stored,
    rule: Rule,
    solve: Callable[[Array, bool], Array],
    v: Array,
    t: Array,
    guess: Array,
    wanted: Array,
) -> Array:
    """The x orthogonal to v with (A_s - t) x + A_d v = v λ_d, by corrections to a guess."""
    ring, change = matrix.ring, matrix.dual(v)
    inverse = _projected(ring, lambda b: solve(b, False), v)

    def residual(x: Array) -> Array:
        return _beyond(ring, v, matrix.standard(x) - t * x + change)

    def correct(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, r, _, count = state
        x = x - inverse(r)
        return x, residual(x), length(r), count + 1

    def running(state: tuple[Array, Array, Array, Array]) -> Array:
        size, before, count = length(state[1]), *state[2:]
        return wanted & (size > rule.solve_accuracy) & (size < before) & (count < _MOST_CORRECTIONS)

    x, far = _beyond(ring, v, guess), xp.asarray(np.inf, v.real.dtype)
    return while_loop(running, correct, (x, residual(x), far, xp.zeros((), np.int32)))[0]


def _condition(matrix: Stored, solve: Callable[[Array, bool], Array], v: Parts) -> Parts:
    """The lengths of the two parts of the left vector with w* v = 1."""
    ring = matrix.ring

    def step(_: Array, w: Array) -> Array:
        w = solve(w, True)
        return w * (1 / safe_length(w))

    w = fori_loop(0, 3, step, v.standard)
    change = _beyond(ring, w, matrix.adjoint().dual(w))
    dual = _projected(ring, lambda b: solve(b, True), w)(change)
    condition = 1 / length(inner(ring, w, v.standard))
    # The rest of w_d lies along w_s, and cancels the dual part of w* v.
    along = condition * length(inner(ring, w, v.dual) - inner(ring, dual, v.standard))
    return Parts(condition, condition * (length(dual) + along))
