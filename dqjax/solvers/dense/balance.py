"""Balance: the blocks of a stored matrix, and the diagonal similarity that evens out each.

Both come from the entries as they were given. In a rule's units the small ones may underflow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.operators.structure import balancing, reachable
from dqjax.runtime.backend import exponent_of, two_to, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.rules.certify import Pairs, code
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.rows import Parts, per_node, rough_abs, safe_length, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Status

WORTH_BALANCING = 4  # a scaling that changes a matrix by less than this factor is not used


class Structure(NamedTuple):
    """The pattern of a stored matrix, by its nodes."""

    sizes: Array  # of the standard entries
    reach: Array

    @classmethod
    def of(cls, matrix: Stored) -> Structure:
        step = width(matrix.ring)
        standard, dual = matrix.parts.map(
            lambda x: per_node(xp.maximum, rough_abs(x[::step]), step)
        )
        return cls(standard, reachable((standard != 0) | (dual != 0)))

    def rows_reach(self, matrix: Stored) -> Array:
        """``reach`` between the rows of the adjoint."""
        return xp.repeat(xp.repeat(self.reach, width(matrix.ring), 0), width(matrix.ring), 1)

    def scaling(self, matrix: Stored) -> Array:
        """For each row of the adjoint, the power of two that balances its block."""
        inside = self.reach & self.reach.T & ~xp.eye(matrix.n, dtype=bool)
        sizes = xp.where(inside, self.sizes, 0)
        most = sizes.max()
        middle = (exponent_of(most) + exponent_of(xp.where(sizes > 0, sizes, most).min())) // 2
        return xp.repeat(balancing(_times_two_to(sizes, -middle)), width(matrix.ring))


def balance(matrix: Stored, rule: Rule, scaling: Array | None) -> tuple[Rule, Stored]:
    """The rule for D⁻¹ A D, and that matrix in its units. A comes as it was given.

    The units move with the largest entry of each part, and the gains stay those of A.
    """
    if scaling is None:
        return rule, matrix
    steps = exponent_of(scaling) - exponent_of(scaling)[:, None]

    def part(x: Array, unit: Array, scale: Array) -> tuple[Array, Array, Array]:
        sizes = rough_abs(x)
        before, after = (
            xp.where(sizes > 0, exponent_of(sizes) + e, np.iinfo(np.int16).min).max()
            for e in (0, steps)
        )
        own = _times_two_to(unit, after - before)
        return _times_two_to(x, steps - exponent_of(own)), own, _times_two_to(scale, before - after)

    standard, unit_s, scale_s = part(matrix.parts.standard, rule.unit_s, rule.scale_s)
    dual, unit_d, scale_d = part(matrix.parts.dual, rule.unit_d, rule.scale_d)
    rule = rule._replace(unit_s=unit_s, unit_d=unit_d, scale_s=scale_s, scale_d=scale_d)
    return rule, matrix._replace(parts=Parts(standard, dual).map(finite))


def unbalanced(
    pairs: Pairs, given: Stored, matrix: Stored, reach: Array, scaling: Array, units: Parts
) -> Pairs:
    """The pairs of A, from those of the balanced matrix, whose units are larger by these ratios."""
    pairs, info, inside = pairs.times_units(*units), np.finfo(scaling.dtype), reach & reach.T
    factor = scaling / safe_length(pairs.vector.standard * scaling)[:, None]
    # Beside far larger entries, the eigenvalues themselves may underflow in the rule's units.
    size = xp.where(inside, rough_abs(matrix.parts.standard), 0).max() * units.standard
    kept = (size >= info.tiny / info.eps) | ~xp.any(inside & (given.parts.standard != 0))
    claim = xp.where(kept, pairs.claim, code(Status.INACCURATE))
    return pairs._replace(vector=pairs.vector.map(lambda z: z * factor), claim=claim)


def unit_ratios(own: Rule, rule: Rule) -> Parts:
    """The units of a balanced matrix over those of A. XLA would make a quotient overflow."""
    pairs = (own.unit_s, rule.unit_s), (own.unit_d, rule.unit_d)
    return Parts(
        *(_times_two_to(xp.ones_like(a), exponent_of(a) - exponent_of(b)) for a, b in pairs)
    )


def _times_two_to(x: Array, exponent: Array) -> Array:
    """x 2^e in two steps, since 2^e itself may be out of range."""
    most = 2 * (np.finfo(x.dtype).maxexp - 2)
    exponent = xp.clip(exponent, -most, most)
    return x * two_to(exponent // 2) * two_to(exponent - exponent // 2)
