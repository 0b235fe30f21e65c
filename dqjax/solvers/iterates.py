"""The arithmetic of a power step, laid out so that it fuses into a few kernels.

An iterate is a dual vector in the rule's units, where no square overflows or vanishes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.arrays import isfinite
from dqjax.algebra.components import Apart, Components, totals
from dqjax.algebra.dual import Dual, DualNumber
from dqjax.algebra.norms import part_norms
from dqjax.algebra.quaternion import right_matrix
from dqjax.operators.dense import SHARED_BLOCKS, Dense
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import materialized, matmul, select
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import Parts, from_rows, normalised, to_rows
from dqjax.solvers.rules.stopping import Rule, Sizes
from dqjax.solvers.solution import Status

RUNNING = -1

Iterate = Dual


class Iterates(NamedTuple):
    """The iterates of one matrix."""

    A: LinearMap | Array  # or the rows of a small A_s above those of A_d, in the rule's units
    rule: Rule

    @classmethod
    def of(cls, A: LinearMap, rule: Rule) -> "Iterates":
        if not (isinstance(A, Dense) and A.ring.tail and A.n <= SHARED_BLOCKS):
            return cls(A, rule)
        parts = A.matrix.standard * (1 / rule.unit_s), A.matrix.dual * (1 / rule.unit_d)
        return cls(jnp.concatenate(parts).reshape(2 * A.n, 4 * A.n), rule)

    def iterate(self, v: Dual) -> Iterate:
        return v.from_parts(v.standard, v.dual * (self.rule.unit_s / self.rule.unit_d))

    def rows(self, v: Iterate) -> Parts:
        return Parts(v.standard, v.dual).map(lambda x: to_rows(v.ring, x))

    def product(self, v: Iterate) -> Iterate:
        rule, n = self.rule, len(v.standard)
        if not isinstance(self.A, LinearMap):  # one product in place of two, and no scaling
            terms = matmul(self.A, right_matrix(v.standard, v.dual).reshape(4 * n, 8))
            return v.from_parts(terms[:n, :4], terms[:n, 4:] + terms[n:, :4])
        y = self.A.apply(v.from_parts(v.standard, v.dual * (rule.unit_d / rule.unit_s)))
        return materialized(
            y.from_parts(y.standard * (1 / rule.unit_s), y.dual * (1 / rule.unit_d))
        )

    def quotient_and_scale(self, v: Iterate, y: Iterate) -> tuple[Apart, DualNumber]:
        """v* y and 1 / ‖y‖, in one pass."""
        image = Apart.of(y)
        terms = Apart.of(v).conj() * image
        square, slope, *inner = totals(
            image.standard.squares(),
            image.standard.dot(image.dual),
            *terms.standard.arrays,
            *terms.dual.arrays,
        )
        half, scale = len(inner) // 2, lax.rsqrt(square)
        value = Apart(Components(inner[:half]), Components(inner[half:]))
        return value, DualNumber.from_parts(scale, -slope * scale**3)

    def complex_part(self, value: Apart) -> Apart:
        """F(v)* F(y), given v* y."""
        zero = jnp.zeros_like(value.standard.arrays[0])
        return Apart(
            *(Components([*x.arrays[:2], zero, zero]) for x in (value.standard, value.dual))
        )

    def residual(self, v: Iterate, y: Iterate, value: Apart) -> Sizes:
        """The sizes of y - v λ, and of what it is measured against."""
        x = Apart.of(v)
        r = Apart.of(y) - x * value
        r_s, r_d, v_d = totals(r.standard.squares(), r.dual.squares(), x.dual.squares())
        return Sizes(
            *map(jnp.sqrt, (r_s, r_d, value.standard.squares(), value.dual.squares(), v_d))
        )

    def normalised(self, y: Iterate, scale: DualNumber) -> Iterate:
        return y.from_parts(
            y.standard * scale.standard, y.dual * scale.standard + y.standard * scale.dual
        )

    def status(self, otherwise: Array, sizes: Sizes, scale: DualNumber, may_stop: Array) -> Array:
        """How a step ends the iteration, if it does."""
        rule = self.rule
        alive = scale.standard * rule.scale_s < 1 / rule.precision.eps
        status = jnp.where(alive, otherwise, code(Status.BREAKDOWN))
        status = jnp.where(
            jnp.isfinite(sizes.residual_s + sizes.residual_d), status, code(Status.NOT_FINITE)
        )
        return jnp.where(
            rule.passes(sizes, capped=False) & may_stop, code(Status.CONVERGED), status
        )


def first_iterate(A: Iterates, problem: Problem) -> tuple[Iterate, Array]:
    """The unit start, and the status: RUNNING, or what is wrong with the arguments."""
    z, v0, kind = problem.start(), problem.v0, problem.A.kind
    v, status = kind.from_parts(z, jnp.zeros_like(z)), jnp.asarray(RUNNING, jnp.int32)
    if v0 is not None:
        size = part_norms(v0)[0]
        status = jnp.where(size == 0, code(Status.ZERO_START), status)
        status = jnp.where(isfinite(v0).all(), status, code(Status.NOT_FINITE))
        unit = normalised(A.rows(A.iterate(v0.map_parts(lambda part: part / size))))
        v = select(
            status == RUNNING, kind.from_parts(*unit.map(lambda x: from_rows(kind.ring, x))), v
        )
        if problem.tol is None:  # the start's dual part then sets the only scale that r_d has
            v = v.from_parts(v.standard, jnp.where(A.rule.has_dual, v.dual, 0))
    return v, jnp.where(A.rule.finite, status, code(Status.NOT_FINITE))
