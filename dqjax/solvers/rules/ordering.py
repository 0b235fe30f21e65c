"""The one rule for when eigenvalues are equal, and the one order of those that are not.

Two are equal only if rounding cannot part them. Each value brings its own error, which follows its
condition and the size of its own block. No error is a share of the whole matrix, whose largest
entry may lie in another block.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.rings import Ring
from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import complex_of, materialized, xp
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import Parts
from dqjax.solvers.rules.stopping import Rule

# Dual parts tie within this power of the rounding error: they lose digits as a gap closes.
_DUAL_TIE = 0.55
# Values tie within this many times their uncertainty. Both are uncertain, and it is an estimate.
TIE = 4


def roundings(order: int) -> float:
    """The most rounding errors by which a factorisation may move a well-conditioned eigenvalue."""
    return 8 + 2 * order**0.5


def coincide(a: Array, error_a: ArrayLike, b: ArrayLike, error_b: ArrayLike) -> Array:
    """Whether either value lies within the other's error. All four broadcast."""
    return xp.abs(a - b) <= xp.maximum(error_a, error_b)


def equal_groups(values: Array, errors: Array, among: Array | bool = True) -> Array:
    """Which values are one eigenvalue: those that coincide, directly or through others."""
    label = connected_labels(coincide(values[:, None], errors[:, None], values, errors) & among)
    return label[:, None] == label


def folded(values: Array, paired: Array | bool) -> Array:
    """The values, with those that are paired with their conjugates in the upper half plane."""
    return xp.where(paired & (values.imag < 0), values.conj(), values)


@jax.tree_util.register_static
class Request(NamedTuple):
    """The static arguments of a solve."""

    k: int = 1
    which: str = "LM"  # or "LR", "SR", or "near" for those nearest a shift
    allow_defective: bool = False
    max_products: int = 0
    single: bool = False  # whether the solution has no axis of pairs
    history: bool = False
    values_only: bool = False


class Target(NamedTuple):
    """Which eigenvalues come first."""

    request: Request
    shift: Array | float = 0.0
    used: Array | None = None  # the rows of the adjoint that count; the others' values come last

    @classmethod
    def of(cls, request: Request, problem: Problem, rule: Rule) -> Target:
        """The target in the rule's units. A quaternion class is as near σ as its conjugate."""
        if problem.shift is None:
            return cls(request, used=problem.rows_used)
        shift = folded(problem.shift / rule.unit_s, bool(problem.A.ring.tail))
        return cls(request, shift, problem.rows_used)

    @property
    def which(self) -> str:
        return self.request.which

    def sort_key(self, standard: Array) -> Array:
        """The larger, the sooner an eigenvalue with this standard part comes."""
        if self.which in ("LR", "SR"):
            return standard.real if self.which == "LR" else -standard.real
        return xp.abs(standard) if self.which == "LM" else -xp.abs(standard - self.shift)

    def dual_sort_key(self, value: Parts, error: Array) -> Array:
        """The dual part of the sort key, for standard parts known within ``error``."""
        if self.which in ("LR", "SR"):
            return self.sort_key(value.dual)
        offset = value.standard - self.shift
        size = xp.abs(offset)
        slope = xp.where(size > error, (offset.conj() * value.dual).real / size, xp.abs(value.dual))
        return slope if self.which == "LM" else -slope


def standard_form(ring: Ring, value: Parts) -> Parts:
    """Dual scalars as the similar dual complex numbers, whose imaginary parts are not negative."""
    standard, dual = value.map(lambda scalar: scalar[..., 0])
    if not ring.tail:
        return Parts(standard, dual)
    second_s, second_d = value.map(lambda scalar: scalar[..., 1])
    size = xp.hypot(standard.imag, xp.abs(second_s))
    slope = (standard.imag * dual.imag + (second_s.conj() * second_d).real) / xp.where(
        size > 0, size, 1
    )
    slope = xp.where(size > 0, slope, xp.hypot(dual.imag, xp.abs(second_d)))
    return Parts(complex_of(standard.real, size), complex_of(dual.real, slope))


def tie_window(radius: Array, standard: Array, rule: Rule) -> Array:
    """How near a value must be to tie. It never exceeds the error that a converged one may have."""
    return xp.minimum(
        TIE * radius, rule.precision.bound * xp.maximum(rule.scale_s, xp.abs(standard))
    )


def order_values(
    target: Target, sort_key: Array, value: Parts, known: Array, radius: Array, rule: Rule
) -> Array:
    """Indices by sort key, then by its dual part, then by the real and the imaginary parts.

    The values are in standard form, and rounding may have moved them by ``radius``. Within a tie,
    those whose dual part is not ``known`` come last.
    """
    error, eps = tie_window(radius, value.standard, rule), rule.precision.eps
    known = known & xp.isfinite(value.dual)
    standard, dual = value.standard, xp.where(known, value.dual, 0)
    dual_error = eps**_DUAL_TIE * (1 + xp.abs(dual))
    dual_sort_key = xp.where(known, target.dual_sort_key(Parts(standard, dual), error), -xp.inf)
    keys = sort_key, dual_sort_key, standard.real, dual.real, standard.imag, dual.imag
    keys, dual_error, error = materialized((keys, dual_error, error))
    index = xp.arange(len(sort_key))
    beaten = index[:, None] > index
    for key, slack in zip(keys[::-1], (dual_error, error) * 3, strict=True):
        lead = key - key[:, None]
        beaten = xp.where(xp.abs(lead) > xp.maximum(slack[:, None], slack), lead > 0, beaten)
    return xp.argsort(beaten.sum(1), stable=True)
