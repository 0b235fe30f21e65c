"""The dominant pair of a stored matrix, from matrix products and one LU factorisation.

k squarings of A_s are 2^k power steps, so a gap of 1e-4 costs few more than a gap of 1/2. The
iterate ends in the span of the dominant class and its copies, and yields an eigenvector. One LU of
the deflated matrix then gives the dual part, and the left vector that tells the condition of λ.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import (
    branch,
    complex_of,
    for_any,
    fori_loop,
    select,
    until_all_done,
    while_loop,
    xp,
)
from dqjax.runtime.factorizations import solve_once
from dqjax.solvers.dense.acyclic import acyclic_pair
from dqjax.solvers.dense.powers import Planes, act, square, squared_norm
from dqjax.solvers.linear.correction import deflated
from dqjax.solvers.rules.certify import Candidate, certify, code, verdict
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    complex_form,
    dot,
    inner,
    length,
    overlap,
    times,
    to_rows,
)
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# The squarings before the first test. Up to order 32, a test costs more than one.
_FIRST, _FIRST_SMALL, _SMALL = 4, 7, 32
# The residual to reach, as a share of the tolerance: the dual residual inherits it times ‖v_d‖.
_MARGIN = 1 / 16
# Squaring stops at this exponent times the rounding error. Beyond it, rounding would break ties.
_LONGEST = 1 / 8
# A copy of λ would make the deflated matrix singular. A shift of this many rounding errors is
# clear of wherever they have moved that copy.
_CLEAR = 3
_SOLVES = 3  # for the dual vector, at most
_ROUNDINGS = 8  # of the dual vector, which the default tolerance allows its residual
# The exponent N bounds the gap to the next magnitude. At a Jordan block, the error in λ times N
# is 1 or more however long the iteration runs.
_SEPARATED = 0.1
# Below this condition number, a Jordan block would be within the tolerance of none.
_NEARLY_NORMAL = 4
# An error above this many times the tolerance is left to the dense stage, whose use of the
# matrix's structure may avoid it.
_LARGEST_ERROR = 8


def squaring(request: Request, problem: Problem) -> Solution:
    """The dominant pair of one matrix. Its iterations are the squarings, if it needs any."""
    dense = problem.dense()
    rule, matrix = problem.measured(Planes.of(dense))
    acyclic = acyclic_pair(matrix, rule, dense)
    claim = verdict(~acyclic.defective | request.allow_defective, Status.DEFECTIVE)
    one, zero = xp.ones_like(rule.unit_s), xp.zeros((), np.int32)

    def by_squaring(known: Squared) -> Squared:
        found = squared(matrix, rule, problem.start())
        return select(acyclic.found, known, found)

    found = branch(
        for_any(~acyclic.found), by_squaring, Squared(acyclic.vector, claim, one, one, zero)
    )
    candidate = found.candidate._replace(exact=(acyclic.found, acyclic.value))
    return replace(certify(matrix, rule, candidate, sure=False), iterations=found.squarings)


class Squared(NamedTuple):
    vector: Parts
    claim: Array
    condition: Array
    radius: Array  # how far λ_s may be from the true one
    squarings: Array

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.vector, self.claim, condition=self.condition)


def squared(matrix: Planes, rule: Rule, start: Array) -> Squared:
    """The dominant pair, before it is certified."""
    ring, search = matrix.ring, _search(matrix, rule, start)
    v, _, residual = search.pair
    t = overlap(v, matrix.standard(v))  # a root of the quadratic is less accurate
    found = residual <= rule.precision.tolerance
    rounding = rule.precision.eps * xp.maximum(rule.scale_s, xp.abs(t))
    change = xp.maximum(residual * xp.abs(t), rounding)
    shift = change + _CLEAR * rounding
    K = deflated(ring, matrix.adjoint_of_standard(), v, t + shift)
    dual, condition = _corrections(K, shift, v, -matrix.dual(v), rule, found)
    error = condition * change / xp.abs(t)
    trusted = (condition <= _NEARLY_NORMAL) | (error * search.exponent <= _SEPARATED)
    trusted &= error <= _LARGEST_ERROR * rule.precision.tolerance
    claim = xp.where(found, verdict(trusted, Status.INACCURATE), code(Status.MAX_ITER))
    return Squared(Parts(v, dual), claim, condition, condition * change, search.squarings)


class _Pair(NamedTuple):
    """A unit row and a complex value, with their residual relative to that value."""

    vector: Array
    value: Array
    residual: Array


class _Search(NamedTuple):
    pair: _Pair
    squarings: Array
    exponent: Array  # the power of A_s that has acted on the start
    due: Array  # the squarings before the next test, or -1 at the end


def _steps(n: int) -> int:
    """The products with a vector after each test, which cost a fraction of a squaring."""
    return 2 + n // 16


def _search(matrix: Planes, rule: Rule, z: Array) -> _Search:
    """Under vmap the members square in step, but each is tested only when it asks to be."""
    ring, (_, eps, tolerance, *_) = matrix.ring, rule.precision
    real, steps = rule.unit_s.dtype, _steps(matrix.n)
    target = xp.maximum(_MARGIN * rule.accuracy, eps)

    def squared(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, square(ring, state[1]) * (1 / squared_norm(state[1]))

    def advance(state: tuple[Array, Array, _Search]) -> tuple[Any, Array]:
        old, before = state[2], state[2].pair.residual
        k, power = while_loop(lambda x: ~for_any(old.due == x[0]), squared, state[:2])
        z = _iterated(ring, power, old.pair.vector)
        pair = _eigenpair(matrix, z, before, eps)
        exponent = old.exponent + steps * xp.exp2(k.astype(real))
        stalled = (pair.residual <= tolerance / 2) & (2 * pair.residual > before)
        ended = ~(pair.residual > target) | stalled | (2 * exponent * eps > _LONGEST)
        more = xp.minimum(_plan(before, pair.residual, target), xp.log2(_LONGEST / eps / exponent))
        due = xp.where(ended, -1, k + more.astype(np.int32))
        new = select(old.due == k, _Search(pair, k, exponent, due), old)
        return (k, power, new), new.due >= 0

    power, row, zero = matrix.parts.standard, to_rows(ring, z), xp.zeros((), np.int32)
    first = zero + (_FIRST_SMALL if matrix.n <= _SMALL else _FIRST)
    start = _Search(_Pair(row, row[0], xp.ones((), real)), zero, xp.zeros((), real), first)
    return until_all_done(advance, (zero, power, start))[2]


def _plan(before: Array, residual: Array, target: Array) -> Array:
    """The squarings to come next, going by how the residual has fallen."""
    left, fallen = xp.log(residual / target), xp.log(before / residual)
    return xp.clip(xp.log2(left / xp.maximum(fallen, left / 8)) + 0.5, 0, 3)


def _iterated(ring: Ring, power: Array, z: Array) -> Array:
    """The unit row after `_steps` products. Each is divided by the length of the one before."""
    z = fori_loop(0, _steps(len(power)), lambda _, z: act(ring, power, z) * (1 / length(z)), z)
    return z * (1 / length(z))


def _eigenpair(matrix: Planes, z: Array, before: Array, eps: float) -> _Pair:
    """The best eigenpair in the span of a unit row z and its product."""
    ring, y = matrix.ring, matrix.standard(z)
    quotient = inner(ring, z, y)
    t, turn = complex_form(ring, quotient)
    simple = _Pair(times(ring, z, turn), t, length(y - times(ring, z, quotient)) / xp.abs(t))
    if not ring.tail:
        return simple
    # Copies of a class that is not real leave z a sum of vectors for λ and for its conjugate. The
    # real quadratic with those roots annihilates z, and one of its factors leaves an eigenvector.
    p = y - t.real * z
    size = length(p)
    w = matrix.standard(p)
    above, corner = dot(z, w), dot(p, w) / size**2
    half = (corner - t.real) / 2
    root = complex_of(t.real + half, xp.copysign(xp.sqrt(-above - half**2), t.imag))
    u = y - root.conj() * z
    rest = length(w - above * z - corner * p)
    repeated = _Pair(u / length(u), root, rest / (length(u) * xp.abs(root)))
    # Near the real axis that leaves some of the conjugate, which no power removes. Doing it again
    # does, and adds only noise that the next power will remove.
    stuck = (2 * simple.residual > before) & (simple.residual < eps**0.5)
    return select(
        repeated.residual < xp.where(stuck, 4, 1 / 4).astype(size.dtype) * simple.residual,
        repeated,
        simple,
    )


def _corrections(
    K: Array, shift: Array, v: Array, b: Array, rule: Rule, found: Array
) -> tuple[Array, Array]:
    """The x with (K + shift) x = b, and the length of the left eigenvector that pairs with v."""
    rounding = _ROUNDINGS * rule.precision.eps * (rule.tol is None)

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Any, Array]:
        x, _, b, count = state
        step, left = solve_once(K, b, v)
        x, b = x + step, -shift * step  # what the shift leaves unsolved, which is seldom much
        again = found & (count < _SOLVES) & (length(b) > rule.accuracy / 2 + rounding * length(x))
        return (x, length(left), xp.where(again, b, 0), count + 1), again

    return until_all_done(refine, (xp.zeros_like(b), shift, b, xp.ones((), np.int32)))[:2]
