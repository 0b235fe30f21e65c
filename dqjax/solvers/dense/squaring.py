"""The dominant pair of a stored matrix, from matrix products and one LU factorisation.

k squarings of A_s are 2^k power steps, so a gap of 1e-4 costs few more than a gap of 1/2. The
iterate ends in the span of the dominant class and its copies, and yields an eigenvector. One LU of
the deflated matrix then gives the dual part, and the left vector that tells the condition of λ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.eightfold import from_products, left_sums, right_sums, squared_by_rows
from dqjax.algebra.quaternion import INDEX, SIGN, TABLE
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import (
    branch,
    complex_of,
    for_any,
    fori_loop,
    is_hosted,
    matmul,
    select,
    while_loop,
    xp,
)
from dqjax.runtime.factorizations import Factors, one_by_one
from dqjax.solvers.dense.acyclic import acyclic_pair
from dqjax.solvers.linear.correction import deflated
from dqjax.solvers.rules.certify import Candidate, certify, code, verdict
from dqjax.solvers.rules.matrix import Matrix
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    complex_form,
    components,
    dot,
    from_rows,
    inner,
    length,
    times,
    to_matrix,
    to_rows,
)
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# Up to this order one wide product is quicker than the eight that take half the flops.
_WIDE_PRODUCT = 20
# The squarings before the first test. Up to that order, a test costs as much as several.
_FIRST, _FIRST_SMALL = 4, 7
# The residual to reach, as a share of the tolerance: the dual residual inherits it times ‖v_d‖.
_MARGIN = 1 / 16
# Squaring stops at this exponent times the rounding error. Beyond it, rounding would break ties.
_LONGEST = 1 / 8
# A copy of λ would make the deflated matrix singular. A shift of this many rounding errors is
# clear of wherever they have moved that copy.
_CLEAR = 3
_SOLVES = 3  # for the dual vector, at most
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
    problem = problem.densified()
    dense, (rule, matrix) = problem.dense(), problem.mapped()
    acyclic = acyclic_pair(matrix, rule, dense)
    claim = verdict(~acyclic.defective | request.allow_defective, Status.DEFECTIVE)
    one, zero = xp.ones_like(rule.unit_s), xp.zeros((), np.int32)

    def by_squaring(known: Squared) -> Squared:
        found = squared(matrix, rule, dense.standard * (1 / rule.unit_s), problem.start())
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


def squared(matrix: Matrix, rule: Rule, standard: Array, start: Array) -> Squared:
    """The dominant pair, before it is certified. ``standard`` is A_s over its own ring."""
    search = _search(matrix, rule, standard, start)
    v, _, residual = search.pair
    t = (v.conj() * matrix.standard(v)).sum()  # a root of the quadratic is less accurate
    found = residual <= rule.precision.tolerance

    rounding = rule.precision.eps * xp.maximum(rule.scale_s, xp.abs(t))
    change = xp.maximum(residual * xp.abs(t), rounding)
    shift = change + _CLEAR * rounding
    K = deflated(matrix.ring, to_matrix(matrix.ring, standard), v, t + shift)
    dual, condition = one_by_one(_corrections)(K, shift, v, -matrix.dual(v), rule.accuracy)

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
    power: Array  # of A_s, scaled, with its components side by side: (n, 4n) for quaternions
    pair: _Pair
    squarings: Array
    degree: Array  # of the power
    exponent: Array  # the power of A_s that has acted on the start
    planned: Array  # the squarings before the next test, or -1 at the end


def _search(matrix: Matrix, rule: Rule, standard: Array, z: Array) -> _Search:
    ring, n, (_, eps, tolerance, *_) = matrix.ring, matrix.n, rule.precision
    real, steps = rule.unit_s.dtype, 2 + n // 16  # steps that cost a fraction of a squaring
    first = _FIRST_SMALL if n <= _WIDE_PRODUCT else _FIRST
    target = xp.maximum(_MARGIN * rule.accuracy, eps)

    def advance(state: _Search) -> _Search:
        power = fori_loop(0, state.planned, lambda _, M: _unit(_square(M)), state.power)
        x = components(ring, from_rows(ring, state.pair.vector))
        x = fori_loop(0, steps, lambda _, x: _unit(matmul(power, _right(x, x.shape[1]))), x)
        pair = _eigenpair(matrix, _as_row(ring, x), state.pair.residual, eps)
        squarings = state.squarings + state.planned
        degree = state.degree * (1 << state.planned).astype(real)
        exponent = state.exponent + steps * degree

        stalled = (pair.residual <= tolerance / 2) & (2 * pair.residual > state.pair.residual)
        ended = ~(pair.residual > target) | stalled | (2 * exponent * eps > _LONGEST)
        planned = _plan(state.pair.residual, pair.residual, target)
        planned = xp.minimum(planned, xp.log2(_LONGEST / eps / exponent)).astype(np.int32)
        return _Search(power, pair, squarings, degree, exponent, xp.where(ended, -1, planned))

    power = components(ring, standard)
    row, zero = to_rows(ring, z), xp.zeros((), np.int32)
    pair = _Pair(row, row[0], xp.ones((), real))
    start = _Search(
        power.swapaxes(1, 2).reshape(n, -1),
        pair,
        zero,
        pair.residual,
        xp.zeros((), real),
        zero + first,
    )
    return while_loop(lambda state: state.planned >= 0, advance, start)


def _plan(before: Array, residual: Array, target: Array) -> Array:
    """The squarings to come next, going by how the residual has fallen."""
    left, fallen = xp.log(residual / target), xp.log(before / residual)
    return xp.clip(xp.log2(left / xp.maximum(fallen, left / 8)) + 0.5, 0, 3)


def _unit(x: Array) -> Array:
    return x * (1 / xp.sqrt((x * x).sum()))


def _as_row(ring: Ring, x: Array) -> Array:
    return to_rows(ring, x) if ring.tail else complex_of(x[:, 0], x[:, 1])


def _right(x: Array, count: int) -> Array:
    """The real matrix that multiplies by x on the right. Components lie side by side."""
    if is_hosted() and x.shape[1] == count:  # one call to NumPy in place of twenty
        return (x @ TABLE[:count, :count, :count].astype(x.dtype)).reshape(-1, count)
    if is_hosted():
        blocks = x.reshape(len(x), count, -1)[:, INDEX[:count, :count]] * SIGN[:count, :count, None]
        return xp.swapaxes(blocks, 0, 1).reshape(count * len(x), -1)
    parts = xp.split(x, count, 1)
    signed = [[parts[INDEX[p, c]] * int(SIGN[p, c]) for c in range(count)] for p in range(count)]
    return xp.concatenate([xp.concatenate(row, 1) for row in signed])


def _square(M: Array) -> Array:
    n = len(M)
    if n <= _WIDE_PRODUCT or M.shape[1] == 2 * n:
        return matmul(M, _right(M, M.shape[1] // n))
    if isinstance(M, np.ndarray):
        return squared_by_rows(M.reshape(n, 4, n)).reshape(n, -1)
    parts = xp.split(M, 4, 1)
    products = matmul(xp.stack(left_sums(*parts)), xp.stack(right_sums(*parts)))
    return xp.concatenate(from_products(products), 1)


def _eigenpair(matrix: Matrix, z: Array, before: Array, eps: float) -> _Pair:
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
    K: Array, shift: Array, v: Array, b: Array, accuracy: Array
) -> tuple[Array, Array]:
    """The x with (K + shift) x = b, and the length of the left eigenvector that pairs with v."""
    factors = Factors.of(K)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = factors.solve(state[1])
        return state[0] + step, -shift * step, state[2] + 1  # what the shift leaves unsolved

    def rough(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] == 0) | ((state[2] < _SOLVES) & (length(state[1]) > accuracy / 2))

    x = while_loop(rough, refine, (xp.zeros_like(b), b, xp.zeros((), np.int32)))[0]
    return x, length(factors.solve(v, adjoint=True))
