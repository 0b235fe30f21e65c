"""The one order of eigenvalues."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.dual import DualComplex
from dqjax.runtime.devices import varying
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.stopping import Rule


class Target(NamedTuple):
    """Which eigenvalues come first: "LM", "LR", "SR", or "near" those nearest ``shift``."""

    which: str = "LM"
    shift: Any = 0.0

    @classmethod
    def of(cls, which: str, problem: Problem, rule: Rule) -> "Target":
        """The target in the rule's units. A quaternion class is as near σ as its conjugate."""
        if problem.shift is None:
            return cls(which)
        shift = problem.shift / rule.unit_s
        return cls(
            which, lax.complex(shift.real, jnp.abs(shift.imag)) if problem.A.ring.tail else shift
        )

    def merit(self, standard: Array) -> Array:
        """The larger, the sooner an eigenvalue with this standard part comes."""
        if self.which in ("LR", "SR"):
            return standard.real if self.which == "LR" else -standard.real
        return jnp.abs(standard) if self.which == "LM" else -jnp.abs(standard - self.shift)

    def dual_merit(self, value: DualComplex, error: Array) -> Array:
        """The dual part of the merit, for standard parts known within ``error``."""
        if self.which in ("LR", "SR"):
            return self.merit(value.dual)
        offset = value.standard - self.shift
        size = jnp.abs(offset)
        slope = jnp.where(
            size > error, (offset.conj() * value.dual).real / size, jnp.abs(value.dual)
        )
        return slope if self.which == "LM" else -slope


def ranking(keys: list[Array], errors: list[Array]) -> Array:
    """Indices by decreasing keys, where each key decides only the ties of those before it.

    Neighbours tie when they differ by no more than the larger of their errors.
    """

    def refine(group: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        key, error = level
        order = jnp.lexsort((-key, group))
        key, error, before = key[order], error[order], group[order]
        apart = (key[:-1] - key[1:] > jnp.maximum(error[:-1], error[1:])) | (jnp.diff(before) > 0)
        after = jnp.cumulative_sum(apart, dtype=group.dtype, include_initial=True)
        return group.at[order].set(after), order

    start = jnp.zeros(len(keys[0]), jnp.int32)
    return lax.scan(refine, varying(start), (jnp.stack(keys), jnp.stack(errors)))[1][-1]


def order_values(
    target: Target, merit: Array, value: DualComplex, known: Array, error: Array, eps: float
) -> Array:
    """Indices by merit, then by its dual part, then by the real and the imaginary parts.

    Within a tie, values whose dual part is not ``known`` come last.
    """
    known &= jnp.isfinite(value.dual)
    value = DualComplex.from_parts(value.standard, jnp.where(known, value.dual, 0))
    dual_error = eps**0.55 * (1 + jnp.abs(value.dual))
    dual_merit = jnp.where(known, target.dual_merit(value, error), -jnp.inf)
    standard, dual = value.standard, value.dual
    return ranking(
        [merit, dual_merit, standard.real, dual.real, standard.imag, dual.imag],
        [error, dual_error] * 3,
    )
