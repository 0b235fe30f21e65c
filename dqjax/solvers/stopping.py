"""The one stopping rule: when the residual r = A v - v λ of a unit vector is small enough.

An explicit ``tol`` bounds the 2^R norm of r, as in the paper. The default bounds each part of r
by the scale of that part of A, so that no answer depends on the units of either.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.norms import part_norms
from dqjax.operators.protocol import LinearMap


class Precision(NamedTuple):
    """The relative sizes that the solvers take from a dtype."""

    eps: float
    tolerance: float  # the default
    ceiling: float  # the most that a large eigenvector may stretch it to

    @property
    def rounding(self) -> float:
        return 32 * self.eps


def precision(dtype: Any) -> Precision:
    eps = float(jnp.finfo(dtype).eps)
    return Precision(eps, 1e-11, 1e-9) if eps < 1e-10 else Precision(eps, 1e-5, 1e-3)


def probe(A: LinearMap, seed: int = 0) -> Array:
    """A fixed Gaussian vector of unit length, as one part of a vector for A."""
    return gaussian(A, jax.random.key(seed, impl="threefry2x32"))


def gaussian(A: LinearMap, key: Array) -> Array:
    """A random unit vector. Up to scale, its first entries do not depend on the order of A."""
    draws = jax.random.normal(key, (A._n, 2**A._ring.rank), jnp.float32).astype(A._real)
    return A._ring.from_components(draws / jnp.linalg.norm(draws))


class Rule(NamedTuple):
    """A tolerance, or None for the default, and the root-mean-square gain of each part of A."""

    tol: Array | None
    standard: Array
    dual: Array

    @classmethod
    def of(cls, A: LinearMap, tol: Array | None, z: Array) -> Rule:
        """The rule for A, measured with a random unit vector z."""
        return cls(tol, *part_norms(A._apply(A.kind._of(z, jnp.zeros_like(z)))))

    @property
    def precision(self) -> Precision:
        return precision(self.standard.dtype)

    @property
    def finite(self) -> Array:
        """False if any entry of A is NaN or infinite, since each one reaches the scales."""
        finite = jnp.isfinite(self.standard) & jnp.isfinite(self.dual)
        return finite if self.tol is None else finite & ~jnp.isnan(self.tol)

    @property
    def units(self) -> tuple[Array, Array]:
        """The scales with zero replaced, to divide by."""
        standard = jnp.where(self.standard > 0, self.standard, 1)
        return standard, jnp.where(self.dual > 0, self.dual, standard)

    @property
    def accuracy(self) -> Array:
        """The relative accuracy that an inner solver needs for its pair to pass."""
        default = jnp.asarray(self.precision.tolerance, self.standard.dtype)
        if self.tol is None:
            return default
        return jnp.minimum(default, self.tol / jnp.hypot(*self.units))

    def covering(self, radius: Array) -> Rule:
        """The rule with a standard scale of at least ``radius``, the size of some eigenvalue."""
        return self._replace(standard=jnp.fmax(self.standard, radius))

    def bounds(self, value: tuple[Array, Array], vector_dual: Array) -> tuple[Array, Array]:
        """The default bounds on ‖r_s‖ and ‖r_d‖, given |λ_s|, |λ_d| and ‖v_d‖."""
        relative, scale = self.precision, jnp.maximum(self.standard, value[0])
        # Forming r_d rounds at the size of its terms, which grow as the gap closes. They grow
        # without limit near a matrix that has no eigenpair, and the ceiling refuses those.
        terms = relative.rounding * (scale * vector_dual + value[1])
        dual = jnp.minimum(relative.tolerance * self.dual + terms, relative.ceiling * self.dual)
        return relative.tolerance * scale, dual

    def passes(
        self, residual: tuple[Array, Array], value: tuple[Array, Array], vector_dual: Array
    ) -> Array:
        """Whether a pair has converged, given the norms of the parts of r, λ and v."""
        if self.tol is not None:
            return jnp.hypot(*residual) <= self.tol
        standard, dual = self.bounds(value, vector_dual)
        return (residual[0] <= standard) & (residual[1] <= dual)

    def unreachable(
        self, residual: tuple[Array, Array], value: tuple[Array, Array], vector_dual: Array
    ) -> Array:
        """Whether a pair that failed did so only because ``tol`` is below rounding error."""
        if self.tol is None:
            return jnp.zeros((), bool)
        scale = jnp.maximum(self.standard, value[0]) * jnp.hypot(1, vector_dual) + self.dual
        floor = self.precision.eps * scale
        accurate = self._replace(tol=None).passes(residual, value, vector_dual)
        return (jnp.hypot(*residual) <= 32 * floor) | (accurate & (self.tol < floor))


def checked_tol(tol: Any, A: LinearMap) -> Any:
    """``tol`` as an array of A's precision. A known value must not be negative or NaN."""
    if tol is None:
        return None
    if isinstance(tol, jax.core.Tracer):
        return tol.astype(A._real)
    if not np.all(np.asarray(tol) >= 0):
        raise ValueError(f"tol must be zero or positive, got {tol}")
    return np.asarray(tol, A._real)
