"""The right pairs of a matrix matched with its left ones, and grouped into equal eigenvalues.

For any right pair with the residual r, and any left one with l, (μ̄ - λ) w* v = w* r - l* v. So the
residuals bound each value's error. They are taken entry by entry, so that neither another block nor
a scaling of the nodes adds to it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.arrays import isfinite, where
from dqjax.algebra.dual import Dual, DualComplex, DualNumber, convert
from dqjax.algebra.similarity import standardize
from dqjax.operators.protocol import LinearMap
from dqjax.solvers.rules.equality import coincide, copies
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import safe_length
from dqjax.solvers.rules.starts import scattered
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution

# The entries of A, and a product with them, each carry about half this many rounding errors.
_ROUNDINGS = 4


def standard_values(value: Dual) -> DualComplex:
    return standardize(value, rtol=0) if value.ring.tail else convert(value, DualComplex)


def finite_vectors(solution: Solution) -> Dual:
    return where(isfinite(solution.vector), solution.vector, 0)


class Matching(NamedTuple):
    standard: Array  # which right pairs have one standard part
    dual: Array  # and one dual part too
    partner: Array  # for each, a left pair of its cluster
    regular: Array  # whether all of its cluster was found and converged, on both sides


def match(
    A: LinearMap, rule: Rule, target: Target, right: Solution, left: Solution | None
) -> Matching:
    """``left`` holds pairs of the conjugate transpose, or is None if A is Hermitian."""
    left = right if left is None else left
    own = standard_values(right.value)
    index = jnp.arange(len(own))
    largest = jnp.nanmax(jnp.abs(own.standard))
    bound_s, bound_d = _distances(A, right, left, jnp.where(largest > 0, largest, 1))
    usable = bound_s <= rule.precision.bound * jnp.fmax(rule.unit_s, largest)
    usable &= left.converged[:, None] & right.converged
    bound_s = jnp.where(usable, bound_s, np.inf)
    error_s, error_d = (
        jnp.where(usable.any(0), x[jnp.argmin(bound_s, 0), index], 0) for x in (bound_s, bound_d)
    )
    standard = copies(own.standard, error_s)

    belongs = standard[:, jnp.argmin(bound_s, 1)] & usable.any(1)
    rank = (standard & (index <= index[:, None])).sum(1)
    partner = jnp.argmax(belongs & (jnp.cumsum(belongs, 1) == rank[:, None]), 1)
    regular = (belongs.sum(1) == standard.sum(1)) & (right.converged | ~standard).all(1)
    if len(index) < A.n:  # a tie for the last place may go on
        merit, error = target.merit(own.standard / rule.unit_s), error_s / rule.unit_s
        regular &= ~coincide(merit, error, merit[-1], error[-1]) & (merit > merit[-1])
    return Matching(standard, copies(own.dual, error_d, standard), partner, regular)


def _distances(A: LinearMap, right: Solution, left: Solution, unit: Array) -> tuple[Array, Array]:
    """For each part, a bound on the distance from each left value to each right one."""
    V, W, r = finite_vectors(right), finite_vectors(left), _residuals(A, right) * (1 / unit)
    if left is right:
        terms = _magnitudes(V).T @ r
        terms = terms + terms.T
    else:
        terms = _magnitudes(W).T @ r + (_residuals(A.adjoint(), left) * (1 / unit)).T @ _magnitudes(
            V
        )
    overlap = _magnitudes(W.H @ V)
    standard = terms.standard / overlap.standard
    return unit * standard, unit * ((terms.dual + standard * overlap.dual) / overlap.standard)


def _residuals(A: LinearMap, solution: Solution) -> DualNumber:
    """The magnitudes of A V - V Λ, with those of the rounding errors in A V.

    The size of a sum's terms shows when each is turned by a random phase, so that none cancel.
    """
    V, value = finite_vectors(solution), where(isfinite(solution.value), solution.value, 0)
    phases = scattered((3, A.n), jnp.result_type(A.real_dtype, 1j))
    turns = convert(DualComplex((phases / jnp.abs(phases)).at[0].set(1)), A.kind)
    images = jax.vmap(A.apply_columns)(V * turns[..., None])
    terms = _magnitudes(images).map_parts(lambda x: x.max(0))
    return _magnitudes(images[0] - V * value) + terms * (_ROUNDINGS * np.finfo(A.real_dtype).eps)


def _magnitudes(x: Dual) -> DualNumber:
    """The magnitude of each part of each entry."""
    parts = (safe_length(x.ring.components(part)) for part in (x.standard, x.dual))
    return DualNumber.from_parts(*parts)
