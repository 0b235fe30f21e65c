"""The one stopping rule: when the residual r = A v - v λ of a unit vector is small enough.

An explicit ``tol`` bounds the 2^R norm of r, as in the paper. The default bounds each part of r
by the scale of that part of A, so that no answer depends on the units of either.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.runtime.backend import power_of_two, xp
from dqjax.solvers.rules.matrix import Mapped, Stored
from dqjax.solvers.rules.rows import Parts, length, safe_length

M = TypeVar("M", Stored, Mapped)

# A product or a residual has about this many rounding errors, each the size of its largest term.
ROUNDINGS = 32
# The dual part of λ may be this much less accurate than its standard part.
_DUAL_SLACK = 10
# What a pair leaves out on purpose may take this share of the tolerance.
NEGLIGIBLE = 1 / 4
# A solve beside its eigenvalue is made up to so often, each time for what the last has left.
REFINEMENTS = 3


@jax.tree_util.register_static
class Precision(NamedTuple):
    """The relative sizes that the solvers take from the dtype of the input."""

    dtype: np.dtype
    eps: float
    tolerance: float  # the default, on the residual
    ceiling: float  # the most that a large eigenvector may stretch it to
    bound: float  # on the error in an eigenvalue


def precision(dtype: DTypeLike) -> Precision:
    info = np.finfo(dtype)
    limits = (1e-11, 1e-9, 1e-8) if info.bits == 64 else (1e-5, 1e-3, 1e-3)
    return Precision(info.dtype, float(info.eps), *limits)


class Sizes(NamedTuple):
    """The norms of the parts of r, λ and v, in the units of a `Rule`."""

    residual_s: Array
    residual_d: Array
    value_s: Array
    value_d: Array
    vector_d: Array


class Rule(NamedTuple):
    """A tolerance, or None for the default, and the root-mean-square gain of each part of A.

    A gain is a unit times a scale. The unit is a power of two, in which the methods work so that
    no square overflows or vanishes.
    """

    precision: Precision
    tol: Array | None
    unit_s: Array
    unit_d: Array
    scale_s: Array
    scale_d: Array
    has_dual: Array
    finite: Array  # any entry of A that is NaN or infinite reaches the gains

    @classmethod
    def of(cls, matrix: M, dtype: DTypeLike, tol: Array | None, z: Array) -> tuple[Rule, M]:
        """The rule, measured with a random unit row z, and the matrix in its units."""
        standard, dual = safe_length(xp.stack([matrix.standard(z), matrix.dual(z)]))
        finite = xp.isfinite(standard + dual) & (True if tol is None else ~xp.isnan(tol))
        standard = xp.where(standard > 0, standard, xp.where(dual > 0, dual, 1))
        tiny = np.finfo(dual.dtype).tiny  # a subnormal unit would have no finite inverse
        gains = xp.stack([standard, xp.maximum(xp.where(dual > 0, dual, standard), tiny)])
        units = power_of_two(xp.maximum(gains, tiny))
        (unit_s, unit_d), (scale_s, scale_d) = units, gains / units
        rule = cls(precision(dtype), tol, unit_s, unit_d, scale_s, scale_d, dual > 0, finite)
        return rule, matrix.over(unit_s, unit_d)

    @property
    def accuracy(self) -> Array:
        """The tolerance, relative to each part of A."""
        default = xp.asarray(self.precision.tolerance, self.unit_s.dtype)
        if self.tol is None:
            return default
        return xp.minimum(default, self.tol / (2 * xp.hypot(self.unit_s, self.unit_d)))

    @property
    def vector_accuracy(self) -> Array:
        """Where an iteration for v_s stops. The dual residual inherits its error times ‖v_d‖."""
        return xp.maximum(self.accuracy / 100, 3 * np.finfo(self.unit_s.dtype).eps)

    @property
    def solve_accuracy(self) -> Array:
        """Where a linear solve for v_d stops, which leaves room for the gauge and for v_s."""
        return self.accuracy / 10

    @property
    def negligible_dual(self) -> Array:
        """The size up to which a term of A_d may be left out."""
        return NEGLIGIBLE * self.accuracy * self.scale_d

    def is_sharp(self, error: Array) -> Array:
        """Whether a λ_s with this relative error is not worth another attempt.

        The dense method, which uses the matrix's structure and can balance it, may do better.
        """
        return error <= 8 * self.precision.tolerance

    @property
    def dual_bound(self) -> float:
        """The most relative error in λ_d."""
        return _DUAL_SLACK * self.precision.bound

    def covering(self, radius: Array) -> Rule:
        """The rule with a standard scale of at least ``radius``, the size of some eigenvalue."""
        return self._replace(scale_s=xp.fmax(self.scale_s, radius))

    def sizes_at(self, residual: Array, value: Parts, growth: Array) -> Sizes:
        """The sizes of a pair with this standard residual, ‖v_d‖ and no dual residual."""
        return Sizes(residual, 0 * residual, *value.map(length), growth)

    def residual(self, sizes: Sizes) -> Array:
        """The 2^R norm of the residual."""
        return xp.hypot(sizes.residual_s * self.unit_s, sizes.residual_d * self.unit_d)

    def passes(self, sizes: Sizes, capped: bool = True, hermitian: Array | bool = False) -> Array:
        """Whether the residual is small enough; uncapped, whether it may be in the gauge."""
        if self.tol is not None:
            return self.residual(sizes) <= self.tol
        _, eps, tolerance, ceiling, _ = self.precision
        scale = xp.maximum(self.scale_s, sizes.value_s)
        # Forming r_d rounds at the size of its terms, which grow as the gap closes. They grow
        # without limit near a matrix that has no eigenpair, and the ceiling refuses those.
        dual = tolerance * self.scale_d + ROUNDINGS * eps * (scale * sizes.vector_d + sizes.value_d)
        dual = xp.minimum(dual, ceiling * self.scale_d) if capped else dual
        # Every Hermitian matrix has its pairs, so there a change of A_s within the tolerance will
        # do, for as long as λ_d stays within its bound.
        loose = xp.minimum(tolerance * scale * sizes.vector_d, self.dual_bound * self.scale_d)
        dual = xp.where(hermitian, xp.maximum(dual, tolerance * self.scale_d + loose), dual)
        return (sizes.residual_s <= tolerance * scale) & (sizes.residual_d <= dual)

    def trusts(self, sizes: Sizes, condition: Parts) -> Array:
        """Whether λ is within the bounds, to first order.

        Its error is w* r for the left vector with w* v = 1, and ``condition`` holds the lengths of
        the two parts of w. What may have changed A_s acts on v_d too, and so adds to r_d.
        """
        scale, bound = xp.maximum(self.scale_s, sizes.value_s), self.precision.bound
        change = xp.maximum(sizes.residual_s, self.precision.eps * scale)
        most_s, most_d = bound * scale, self.dual_bound * (self.scale_d + sizes.value_d)
        if self.tol is not None:
            most_s = xp.maximum(most_s, self.tol / self.unit_s)
            most_d = xp.maximum(most_d, self.tol / self.unit_d)
        change_d = sizes.residual_d + change * sizes.vector_d
        error_d = condition.standard * change_d + condition.dual * change
        return (condition.standard * change <= most_s) & (error_d <= most_d)

    def dominant_condition(
        self, condition: Array, inverse_gap: Array, value_d: Array, vector_d: Array
    ) -> Parts:
        """Both lengths of w, from that of w_s, for a method that makes no solve for w_d.

        With S the inverse of A_s - λ_s away from v, w_d* = -w_s* (A_d - λ_d) S - (w_s* v_d) w_s*.
        An iteration that converged shows the size of S, which is about one over the gap.
        """
        terms = (self.scale_d + value_d) * inverse_gap + condition * vector_d
        return Parts(condition, condition * terms)

    def harmless_dual(self, condition: Array, residual: Array) -> Array:
        """The length up to which w_d, over that of w_s, keeps λ_d within its bound."""
        change = xp.maximum(residual, self.precision.eps)
        return self.dual_bound / (xp.maximum(1, condition) * change)

    def unreachable(self, sizes: Sizes) -> Array:
        """Whether a pair that failed did so only because ``tol`` is below rounding error."""
        if self.tol is None:
            return xp.zeros((), bool)
        scale = xp.maximum(self.scale_s, sizes.value_s)
        floor = self.precision.eps * (scale * self.unit_s + (self.scale_d + scale) * self.unit_d)
        accurate = self._replace(tol=None).passes(sizes) & ~self.passes(sizes)
        rounding = ROUNDINGS * floor * (1 + sizes.vector_d)
        return accurate & ((self.residual(sizes) <= rounding) | (self.tol < floor))
