"""The last step of every solver: fix the gauge, and test the residual of the pair that is returned.

(v u, u* λ u) is as good a pair as (v, λ) for any unit u. The gauge is the choice of u.
"""

from collections.abc import Callable
from operator import add
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.dual import Dual
from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import materialized, may_hold, select, xp
from dqjax.solvers.rules.matrix import Matrix, Stored
from dqjax.solvers.rules.ordering import Target, order_values, standard_form
from dqjax.solvers.rules.rows import (
    Parts,
    conjugate,
    dot,
    dual_product,
    from_rows,
    inner,
    length,
    normalised,
    per_node,
    scalar_of,
    times,
    width,
)
from dqjax.solvers.rules.stopping import Rule, Sizes
from dqjax.solvers.solution import Solution, Status

# An imaginary part is noise if dropping it moves the residual by this share of the tolerance.
_NOISE_S, _NOISE_D = 1 / 2, 1 / 20
_ABSENT: Any = None  # a field that a method leaves out


def code(status: Status) -> Array:
    """A status as it is stored."""
    return xp.asarray(status.value, np.int32)


def verdict(passed: Array, otherwise: Status) -> Array:
    return xp.where(passed, code(Status.CONVERGED), code(otherwise))


class Pairs(NamedTuple):
    """What a method offers, in a rule's units: one pair, or several on a leading axis."""

    vector: Parts
    claim: Array  # the method's own status. Only a claim to have converged is tested
    value: Parts = _ABSENT  # without one, the certificate takes the Rayleigh quotient
    condition: Parts = _ABSENT  # as in `Rule.trusts`. A claim for a given value allows for it
    radius: Array = _ABSENT  # how far rounding may have moved λ_s
    sort_key: Array = _ABSENT
    hermitian: Array = _ABSENT
    iterations: Array = _ABSENT  # of the whole method
    cause: Array = _ABSENT  # the status that replaces INACCURATE, if the method knows a better one

    @classmethod
    def blank(cls, matrix: Stored, k: int) -> "Pairs":
        step = width(matrix.ring)
        rows = xp.zeros((k, step * matrix.n), matrix.parts.standard.dtype)
        scalars, real, claim = rows[:, :step], rows[:, 0].real, xp.zeros(k, np.int32)
        vector, value, condition = (Parts(x, x) for x in (rows, scalars, real))
        return cls(vector, claim, value, condition, real, real, claim > 0)

    def times_units(self, unit_s: Array, unit_d: Array) -> "Pairs":
        """The pairs of a matrix whose parts are larger by these factors."""
        value = Parts(self.value.standard * unit_s, self.value.dual * unit_d)
        ratio = unit_d / unit_s
        vector, condition = (Parts(s, d * ratio) for s, d in (self.vector, self.condition))
        return self._replace(
            vector=vector,
            value=value,
            condition=condition,
            radius=self.radius * unit_s,
            sort_key=self.sort_key * unit_s,
        )

    def take(self, index: Array) -> "Pairs":
        return jax.tree.map(lambda x: x[index] if x.ndim else x, self)

    def first(self, ring: Ring, target: Target, rule: Rule) -> "Pairs":
        """The pairs that the target asks for, in order."""
        value, known = standard_form(ring, self.value), self.claim != Status.DEFECTIVE.value
        order = order_values(target, self.sort_key, value, known, self.radius, rule)
        return self.take(order[: target.request.k])


def certify(
    matrix: Matrix,
    rule: Rule,
    pairs: Pairs,
    sure: bool = True,
    restrict: Callable[[Parts], Parts] | None = None,
    exact: tuple[Array, Parts] | None = None,
    anchor: Parts | None = None,
) -> Solution:
    """The solution. A claim to have converged stands only if the pair passes in the gauge.

    Args:
        pairs: on their leading axis, those of one matrix or else one for each of the rule's batch.
        sure: whether the method knows the eigenvalue when it fails. If not, it cannot tell that
            only ``tol`` stood in its way.
        restrict: narrows the value of a pair that does not claim to have converged.
        exact: whether the value is a known dual number, and which.
        anchor: a vector whose product with v is to be a positive dual number, in place of v's
            leading entry. That is the gauge nearest to it.
    """
    ring, claim = matrix.ring, pairs.claim
    v, value = _in_gauge(ring, rule, pairs, anchor)
    v, value = materialized((v.map(lambda z: _as_stored(rule, z)), value))
    product = matrix.both(v)
    claimed = claim == Status.CONVERGED.value
    value = dual_product(inner, ring, v, product) if value is None else value
    failed = value if restrict is None else restrict(value)
    value = select(claimed, _without_noise(ring, rule, v, value, pairs.value is None), failed)
    value = value if exact is None else select(*exact, value)
    value = materialized(value.map(lambda z: _as_stored(rule, z)))

    expected = dual_product(times, ring, v, value)
    residual = Parts(product.standard - expected.standard, product.dual - expected.dual)
    sizes = Sizes(*residual.map(length), *value.map(length), length(v.dual))
    passed = rule.passes(sizes, hermitian=pairs.hermitian is not None and pairs.hermitian)
    if pairs.value is None and pairs.condition is not None:
        passed &= rule.trusts(sizes, pairs.condition)
    elif pairs.hermitian is not None:
        itself = Parts(xp.ones_like(sizes.vector_d), sizes.vector_d)  # w is v
        passed &= rule.trusts(sizes, itself) | ~pairs.hermitian
    # Where A_d is vastly larger than A_s, v_d may not fit in the dtype.
    ratio, largest = rule.unit_d / rule.unit_s, np.finfo(rule.precision.dtype).max
    passed &= ~(sizes.vector_d * ratio > largest)
    status = xp.where(claimed & ~passed, code(Status.INACCURATE), claim)
    stalled = (status == Status.MAX_ITER.value) | (status == Status.INACCURATE.value)
    stalled &= sure | claimed
    status = xp.where(stalled & rule.unreachable(sizes), code(Status.TOL_UNREACHABLE), status)
    status = xp.where(rule.finite, status, code(Status.NOT_FINITE))
    if pairs.cause is not None:
        status = xp.where(status == Status.INACCURATE.value, pairs.cause, status)

    unit_s, unit_d = rule.unit_s[..., None], rule.unit_d[..., None]
    value = Parts(value.standard * unit_s, value.dual * unit_d)
    v = Parts(v.standard, v.dual * xp.minimum(ratio, np.finfo(ratio.dtype).max)[..., None])
    # In a solution, the axis of the entries comes after the batch's and before that of the pairs.
    first, last = rule.unit_s.ndim, claim.ndim
    return Solution(
        _dual(matrix, rule, value).map_parts(lambda x: xp.squeeze(x, last)),
        _dual(matrix, rule, v).map_parts(lambda x: xp.swapaxes(x, first, last)),
        rule.residual(sizes).astype(rule.precision.dtype),
        xp.zeros(rule.unit_s.shape, np.int32) if pairs.iterations is None else pairs.iterations,
        status,
    )


def _in_gauge(
    ring: Ring, rule: Rule, pairs: Pairs, anchor: Parts | None
) -> tuple[Parts, Parts | None]:
    """The unit vector and any given value. Those of a failure stay as the method left them."""
    v, claim = pairs.vector, pairs.claim
    turned = (claim == Status.CONVERGED.value) | (claim == Status.DEFECTIVE.value)
    u = gauge_factor(ring, v, rule.precision.eps)
    if anchor is not None:
        shared = dual_product(inner, ring, v, anchor)
        u = select(length(shared.standard) > rule.precision.eps**0.5, normalised(shared), u)
    if may_hold(~turned):
        one = scalar_of(ring, xp.ones(claim.shape, u.dual.dtype))
        u = select(turned, u, Parts(one, 0 * u.dual))
    size = length(v.standard)[..., None]
    slope = dot(v.standard, v.dual)[..., None] / size**2
    factor = Parts(u.standard, u.dual - u.standard * slope).map(lambda x: x * (1 / size))
    v, u, factor = materialized((v, u, factor))
    v = dual_product(times, ring, v, factor)
    # Without a dual part in A there is none in the pair, whatever the start held.
    if may_hold(~rule.has_dual):
        v = Parts(v.standard, select(turned & ~rule.has_dual, xp.zeros_like(v.dual), v.dual))
    if pairs.value is None or not ring.tail:
        return v, pairs.value
    # The real part commutes with u, and stays exact.
    real = _real_part(ring, pairs.value)
    rest = Parts(pairs.value.standard - real.standard, pairs.value.dual - real.dual)
    if not may_hold((rest.standard != 0) | (rest.dual != 0)):
        return v, real
    rest = dual_product(inner, ring, u, dual_product(times, ring, rest, u))
    rest = rest.map(lambda scalar: (scalar - conjugate(ring, scalar)) / 2)
    return v, Parts(real.standard + rest.standard, real.dual + rest.dual)


def _real_part(ring: Ring, value: Parts) -> Parts:
    return value.map(lambda scalar: scalar_of(ring, scalar[..., 0].real).astype(scalar.dtype))


def _without_noise(ring: Ring, rule: Rule, v: Parts, value: Parts, quotient: bool) -> Parts:
    """The value, less imaginary parts too small to move the residual past the tolerance.

    The standard form of λ jumps where λ_s becomes real, so noise there would spoil it. A method
    that gives a value, and not a ``quotient``, has decided itself whether λ_s is real.
    """
    real = _real_part(ring, value)
    drop_s = xp.all(value.standard == real.standard, -1)
    if quotient:
        noise_s = length(value.standard - real.standard) * xp.hypot(1, length(v.dual))
        drop_s = noise_s <= _NOISE_S * rule.accuracy * rule.scale_s
    drop_d = length(value.dual - real.dual) <= _NOISE_D * rule.accuracy * rule.scale_d
    return Parts(
        select(drop_s, real.standard, value.standard),
        select(drop_s & drop_d, real.dual, value.dual),
    )


def _rounded(rule: Rule, z: Array) -> Array:
    real = rule.precision.dtype
    return z.astype(np.result_type(real, np.complex64) if z.dtype.kind == "c" else real, copy=False)


def _as_stored(rule: Rule, z: Array) -> Array:
    """The host works in float64, and must test what is left after rounding to the input's dtype."""
    return _rounded(rule, z).astype(z.dtype, copy=False)


def _dual(matrix: Matrix, rule: Rule, rows: Parts) -> Dual:
    parts = rows.map(lambda z: from_rows(matrix.ring, _rounded(rule, z)))
    return matrix.kind.from_parts(*parts)


def blank_solution(kind: type[Dual], n: int, real: DTypeLike, *k: int) -> Solution:
    """A placeholder with the shapes of a solution, for one pair or for k."""
    dtype = np.result_type(real, np.complex64) if kind.ring.rank == 1 else real
    value, vector = (xp.zeros((*shape, *kind.ring.tail), dtype) for shape in (k, (n, *k)))
    return Solution(
        kind.from_parts(value, value),
        kind.from_parts(vector, vector),
        xp.zeros(k, real),
        xp.zeros((), np.int32),
        xp.full(k, Status.MAX_ITER.value, np.int32),
    )


def not_finite(matrix: Matrix, rule: Rule, k: int) -> Solution:
    """The k pairs of a matrix that no method should be given."""
    blank = blank_solution(matrix.kind, matrix.n, rule.precision.dtype, k)
    value, vector = (x.map_parts(lambda part: part * np.nan) for x in (blank.value, blank.vector))
    status = xp.full(k, code(Status.NOT_FINITE))
    return Solution(value, vector, blank.residual * np.nan, blank.iterations, status)


def first_pair(solution: Solution) -> Solution:
    """The first of the k pairs of one matrix."""
    value = solution.value.map_parts(lambda x: x[0])
    vector = solution.vector.map_parts(lambda x: x[:, 0])
    return Solution(value, vector, solution.residual[0], solution.iterations, solution.status[0])


def leading_entry(ring: Ring, z: Array, eps: float) -> Array:
    """The index of the first entry with at least half the largest magnitude.

    That choice survives balanced graphs, where all the magnitudes tie.
    """
    squares = per_node(add, z.real**2 + z.imag**2, width(ring))
    # The slack keeps rounding from deciding about an entry of exactly half.
    large = squares >= (1 - eps**0.5) / 4 * squares.max(-1, keepdims=True)
    return xp.argmax(large, -1)


def gauge_factor(ring: Ring, v: Parts, eps: float) -> Parts:
    """The unit u that makes the leading entry of v u a positive dual number."""
    lead = leading_entry(ring, v.standard, eps)
    place = lead[..., None] * width(ring) + np.arange(width(ring), dtype=np.int32)
    entry = v.map(lambda z: xp.take_along_axis(z, place, -1))
    return normalised(entry.map(lambda scalar: conjugate(ring, scalar)))
