"""The one stopping rule: when the residual r = A v - v λ of a unit vector is small enough.

An explicit ``tol`` bounds the 2^R norm of r, as in the paper. The default bounds each part of r
by the scale of that part of A, so that no answer depends on the units of either.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.components import Apart, totals
from dqjax.algebra.rings import safe_norm
from dqjax.operators.protocol import LinearMap


class Precision(NamedTuple):
    """The relative sizes that the solvers take from a dtype."""

    eps: float
    tolerance: float  # the default
    ceiling: float  # the most that a large eigenvector may stretch it to


def precision(dtype: Any) -> Precision:
    eps = float(jnp.finfo(dtype).eps)
    return Precision(eps, 1e-11, 1e-9) if eps < 1e-10 else Precision(eps, 1e-5, 1e-3)


class Sizes(NamedTuple):
    """The norms of the parts of r, λ and v, in the units of a `Rule`."""

    residual_s: Array
    residual_d: Array
    value_s: Array
    value_d: Array
    vector_d: Array


class Rule(NamedTuple):
    """A tolerance, or None for the default, and the root-mean-square gain of each part of A.

    The gains are the units in which the rule works, so that no square overflows or vanishes.
    """

    tol: Array | None
    unit_s: Array
    unit_d: Array
    has_dual: Array
    finite: Array  # any entry of A that is NaN or infinite reaches the gains

    @classmethod
    def of(cls, A: LinearMap, tol: Array | None, z: Array) -> Rule:
        """The rule for A, measured with a random unit vector z."""
        y = A.ring.components(jnp.stack([A.apply_standard(z), A.apply_dual(z)]))
        standard, dual = safe_norm(y, (1, 2))
        finite = jnp.isfinite(standard + dual) & (True if tol is None else ~jnp.isnan(tol))
        standard = jnp.where(standard > 0, standard, jnp.where(dual > 0, dual, 1))
        return cls(tol, standard, jnp.where(dual > 0, dual, standard), dual > 0, finite)

    @property
    def precision(self) -> Precision:
        return precision(self.unit_s.dtype)

    @property
    def accuracy(self) -> Array:
        """The relative accuracy that an inner solver needs for its pair to pass."""
        default = jnp.asarray(self.precision.tolerance, self.unit_s.dtype)
        if self.tol is None:
            return default
        return jnp.minimum(default, self.tol / jnp.hypot(self.unit_s, self.unit_d))

    def covering(self, radius: Array) -> Rule:
        """The rule with a standard unit of at least ``radius``, the size of some eigenvalue."""
        return self._replace(unit_s=jnp.fmax(self.unit_s, radius))

    def scaled(self, x: Any) -> Any:
        """A v, or an eigenvalue, in the rule's units."""
        return x.from_parts(x.standard * (1 / self.unit_s), x.dual * (1 / self.unit_d))

    def scaled_vector(self, v: Any) -> Any:
        """v with ε rescaled to match `scaled`."""
        return v.from_parts(v.standard, v.dual * (self.unit_s / self.unit_d))

    def unscaled_vector(self, v: Any) -> Any:
        return v.from_parts(v.standard, v.dual * (self.unit_d / self.unit_s))

    def measure(self, v: Apart, y: Apart, value: Apart) -> Sizes:
        """The sizes for a pair and y = A v, all three already in the rule's units."""
        r = y - v * value
        r_s, r_d, v_d = totals(r.standard.squares(), r.dual.squares(), v.dual.squares())
        squares = r_s, r_d, value.standard.squares(), value.dual.squares(), v_d
        return Sizes(*map(jnp.sqrt, squares))

    def residual(self, sizes: Sizes) -> Array:
        """The 2^R norm of the residual."""
        return jnp.hypot(sizes.residual_s * self.unit_s, sizes.residual_d * self.unit_d)

    def passes(self, sizes: Sizes, capped: bool = True) -> Array:
        """Whether the pair has converged; uncapped, whether it may have once it is in gauge."""
        if self.tol is not None:
            return self.residual(sizes) <= self.tol
        eps, tolerance, ceiling = self.precision
        scale = jnp.maximum(1, sizes.value_s)
        # Forming r_d rounds at the size of its terms, which grow as the gap closes. They grow
        # without limit near a matrix that has no eigenpair, and the ceiling refuses those.
        dual = tolerance + 32 * eps * (scale * sizes.vector_d + sizes.value_d)
        dual = jnp.minimum(dual, ceiling) if capped else dual
        return (sizes.residual_s <= tolerance * scale) & (sizes.residual_d <= dual)

    def unreachable(self, sizes: Sizes) -> Array:
        """Whether a pair that failed did so only because ``tol`` is below rounding error."""
        if self.tol is None:
            return jnp.zeros((), bool)
        scale = jnp.maximum(1, sizes.value_s)
        floor = self.precision.eps * (scale * self.unit_s + (1 + scale) * self.unit_d)
        accurate = self._replace(tol=None).passes(sizes)
        rounding = 32 * floor * (1 + sizes.vector_d)
        return accurate & ((self.residual(sizes) <= rounding) | (self.tol < floor))
