"""The dominant pair of a stored matrix, from matrix products and one LU factorisation.

k squarings of A_s are 2^k power steps, so a gap of 1e-4 costs few more than a gap of 1/2. The
iterate ends in the span of the dominant class and its copies, and yields an eigenvector. One LU of
the deflated matrix then gives the dual part, and the left vector that tells the condition of λ.

Leading axes broadcast, so NumPy takes a chunk of a batch through this text as it takes one matrix.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.eightfold import from_products, left_sums, right_sums
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import (
    complex_of,
    fori_loop,
    is_hosted,
    matmul,
    power_of_two,
    select,
    until_each_done,
    where_needed,
    xp,
)
from dqjax.runtime.factorizations import solve_once
from dqjax.solvers.dense.acyclic import acyclic_pair
from dqjax.solvers.rules.certify import Pairs, certify, code, verdict
from dqjax.solvers.rules.matrix import Stored, deflated, planar_product, row_product
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    completed,
    complex_form,
    dot,
    inner,
    length,
    overlap,
    times,
    to_adjoint,
    to_rows,
    width,
)
from dqjax.solvers.rules.stopping import REFINEMENTS, Rule
from dqjax.solvers.solution import Solution, Status

# Up to each order, the squarings before the first test and between tests. On a small matrix a test
# costs more than a squaring.
_TESTS = (16, 7, 2), (32, 5, 1), (np.inf, 4, 1)
# Squaring stops at this exponent times the rounding error. Beyond it, rounding would break ties.
_LONGEST = 1 / 8
# A copy of λ would make the deflated matrix singular. A shift of this many rounding errors is
# clear of wherever they have moved that copy.
_CLEARANCE = 3
_DUAL_ROUNDINGS = 8  # of the dual vector, which the default tolerance allows its residual
# The exponent N bounds the gap to the next magnitude. At a Jordan block, the error in λ times N
# is 1 or more however long the iteration runs.
_JORDAN_SIGN = 0.1
# Below this condition number, a Jordan block would be within the tolerance of none.
_NEARLY_NORMAL = 4
# Up to this order one product with all 16 terms is quicker than the eight that take half the flops.
WIDE_PRODUCT = 32
_RANGE = 128  # a squared norm within this power of two can be squared again in float64


def squaring(request: Request, problem: Problem) -> Solution:
    """The dominant pair. Its iterations are the squarings, if it needs any."""
    dense = problem.dense()
    rule, matrix = problem.measured(Stored.of(dense, for_squaring=True))
    vector, claim, value, *_ = acyclic_pair(matrix, rule, dense, request.allow_defective)
    acyclic, one = claim != Status.MAX_ITER.value, xp.ones_like(rule.unit_s)
    known = Pairs(vector, claim, condition=Parts(one, 0 * one), radius=one, iterations=0 * claim)
    start = xp.broadcast_to(to_rows(matrix.ring, problem.start()), vector.dual.shape)
    pair = where_needed(~acyclic, lambda x, _: squared(*x), (matrix, rule, start), known)
    return certify(matrix, rule, pair, sure=False, exact=(acyclic, value))


def squared(matrix: Stored, rule: Rule, start: Array) -> Pairs:
    """The dominant pair from a random row, before it is certified."""
    ring, progress = matrix.ring, _dominant_vector(matrix, rule, start)
    v, _, residual = progress.pair
    t = overlap(v, matrix.standard(v))  # a root of the quadratic is less accurate
    found = residual <= rule.precision.tolerance
    rounding = rule.precision.eps * xp.maximum(rule.scale_s, xp.abs(t))
    change = xp.maximum(residual * xp.abs(t), rounding)
    shift = change + _CLEARANCE * rounding
    standard = matrix.parts.standard
    K = deflated(ring, to_adjoint(ring, standard.mT) if matrix.planar else standard, v, t + shift)
    dual, condition = _corrections(K, shift, v, -matrix.dual(v), rule, found)
    error = condition * change / xp.abs(t)
    trusted = (condition <= _NEARLY_NORMAL) | (error * progress.exponent <= _JORDAN_SIGN)
    trusted &= rule.is_sharp(error)
    claim = xp.where(found, verdict(trusted, Status.INACCURATE), code(Status.MAX_ITER))
    # Another mode leaves a residual of about gap × exp(-gap × exponent), over the condition.
    exponent, least = progress.settled
    inverse_gap = exponent / xp.abs(t) / xp.maximum(1, -xp.log(condition * least * exponent))
    along = inner(ring, v, dual)  # the deflation puts -λ_d there
    sizes = length(along), length(dual - times(ring, v, along))
    left = rule.dominant_condition(condition, inverse_gap, *sizes)
    radius, count = condition * change, progress.squarings
    return Pairs(Parts(v, dual), claim, condition=left, radius=radius, iterations=count)


class _Estimate(NamedTuple):
    """A unit row and a complex value, with their residual relative to that value."""

    vector: Array
    value: Array
    residual: Array


class _Progress(NamedTuple):
    pair: _Estimate
    squarings: Array
    exponent: Array  # the power of A_s that has acted on the start
    settled: tuple[Array, Array]  # the exponent and the residual at the test that bounds the gap
    running: Array


def _dominant_vector(matrix: Stored, rule: Rule, z: Array) -> _Progress:
    """The members of a batch square in step, and are tested after the same squarings."""
    zero, one = xp.zeros((), np.int32), xp.ones_like(rule.unit_s)
    pair, squarings = _Estimate(z, z[..., 0], one), xp.zeros(one.shape, np.int32)
    progress = _Progress(pair, squarings, 0 * one, (one, one), one > 0)
    return until_each_done(_advance, (matrix, rule), (zero, matrix.parts.standard, progress))[2]


def _advance(
    fixed: tuple[Stored, Rule], state: tuple[Array, Array, _Progress]
) -> tuple[Any, Array]:
    """From the power after k squarings to the next test."""
    (matrix, rule), (k, power, old) = fixed, state
    ring, (_, eps, tolerance, *_), before = matrix.ring, rule.precision, old.pair.residual
    first, stride = next((first, stride) for most, first, stride in _TESTS if matrix.n <= most)
    due = xp.maximum(first, k + stride)
    power = fori_loop(k, due, lambda _, power: square(ring, power), power)
    # These products cost about one squaring. Each is divided by the length of the one before.
    steps = round(2 * matrix.n**0.5)
    z = fori_loop(
        0, steps, lambda _, z: _over(row_product(ring, power, z), length(z)), old.pair.vector
    )
    pair = _eigenpair(matrix, _over(z, length(z)), before, eps)
    exponent = old.exponent + steps * xp.exp2(due.astype(before.dtype))
    stalled = (pair.residual <= tolerance / 2) & (2 * pair.residual > before)
    running = (pair.residual > xp.maximum(rule.vector_accuracy, eps)) & ~stalled
    running &= 2**stride * exponent * eps <= _LONGEST
    # A mode that the last test could not see has a gap below that residual. If it has not decayed
    # since either, this test rules it out, and the earlier bound stands.
    settled = select(before * exponent < 1, old.settled, (exponent, xp.maximum(pair.residual, eps)))
    new = select(old.running, _Progress(pair, due, exponent, settled, running), old)
    return (due, power, new), new.running


def _over(z: Array, size: Array) -> Array:
    return z * (1 / size)[..., None]


def _eigenpair(matrix: Stored, z: Array, before: Array, eps: float) -> _Estimate:
    """The best eigenpair in the span of a unit row z and its product."""
    ring, y = matrix.ring, matrix.standard(z)
    quotient = inner(ring, z, y)
    t, turn = complex_form(ring, quotient)
    simple = _Estimate(times(ring, z, turn), t, length(y - times(ring, z, quotient)) / xp.abs(t))
    if not ring.tail:
        return simple
    # Copies of a class that is not real leave z a sum of vectors for λ and for its conjugate. The
    # real quadratic with those roots annihilates z, and one of its factors leaves an eigenvector.
    p = y - t.real[..., None] * z
    size = length(p)
    w = matrix.standard(p)
    above, corner = dot(z, w), dot(p, w) / size**2
    half = (corner - t.real) / 2
    root = complex_of(t.real + half, xp.copysign(xp.sqrt(-above - half**2), t.imag))
    u = y - root.conj()[..., None] * z
    rest = length(w - above[..., None] * z - corner[..., None] * p)
    repeated = _Estimate(_over(u, length(u)), root, rest / (length(u) * xp.abs(root)))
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
    rounding = _DUAL_ROUNDINGS * rule.precision.eps * (rule.tol is None)

    def refine(fixed: tuple[Array, ...], state: tuple[Array, ...]) -> tuple[Any, Array]:
        (K, shift, v, accuracy, found), (x, _, b, count) = fixed, state
        step, left = solve_once(K, b, v)
        x, b = x + step, -shift[..., None] * step  # what the shift leaves, which is seldom much
        again = found & (count < REFINEMENTS) & (length(b) > accuracy + rounding * length(x))
        return (x, length(left), select(again, b, xp.zeros_like(b)), count + 1), again

    start = xp.zeros_like(b), shift, b, xp.ones((), np.int32)
    return until_each_done(refine, (K, shift, v, rule.solve_accuracy, found), start)[:2]


def square(ring: Ring, M: Array) -> Array:
    """M², times a factor that keeps its own square in range."""
    if not is_hosted():
        return _square(ring, M) * (1 / (M.real**2 + M.imag**2 if ring.rank == 1 else M * M).sum())
    result: Any = np.empty_like(M, order="C")
    rows = np.s_[..., :: width(ring), :]
    np.matmul(M[rows], M, out=result[rows])
    entries = completed(ring, result).reshape(*M.shape[:-2], -1)
    if (np.abs(np.log2(size := dot(entries, entries))) > _RANGE).any():
        result.view(float)[...] *= 1 / power_of_two(xp.sqrt(size))[..., None, None]
    return result


def _square(ring: Ring, M: Array) -> Array:
    if not ring.tail:
        return matmul(M, M)
    if len(M) <= WIDE_PRODUCT:
        return planar_product(M, M)
    parts = [M[:, p] for p in range(4)]
    products = matmul(xp.stack(left_sums(*parts)), xp.stack(right_sums(*parts)))
    return xp.stack(from_products(products), 1)
