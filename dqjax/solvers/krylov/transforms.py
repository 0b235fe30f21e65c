"""The maps that Arnoldi's method runs on, so that the wanted eigenvalues of A_s are outermost."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dqjax.runtime.devices import either, fori_loop
from dqjax.solvers.krylov.raised import Raised
from dqjax.solvers.linear.correction import DEGREE, Standard, nudge
from dqjax.solvers.linear.gmres import Map, length, project_out
from dqjax.solvers.rules.ordering import Target


class Transform:
    """A_s itself, deflated by the locked rows: for the largest or smallest real parts.

    ``start`` is the unit vector to begin with, and ``cost`` the products in one application.
    """

    def __init__(self, standard: Standard, target: Target, rows: Array, start: Array) -> None:
        self.standard, self.target, self.rows, self.start = standard, target, rows, start
        self.cost: Any = 1

    def __call__(self, z: Array) -> Array:
        return project_out(self.rows, self.standard(z))[0]

    def merit(self, theta: Array, slack: Any = 0.0) -> Array:
        """The highest merit of an eigenvalue of A_s whose image lies within ``slack`` of θ."""
        return self.target.merit(theta) + slack

    def scale(self, theta: Array) -> Array:
        """What the residual of a Ritz value is measured against."""
        return jnp.maximum(1, jnp.abs(theta))


class Power(Transform):
    """A power of A_s, which keeps the order of the magnitudes and widens their gaps."""

    def __init__(
        self,
        standard: Standard,
        target: Target,
        rows: Array,
        start: Array,
        degree: Array,
        raised: Raised | None,
    ) -> None:
        def warm(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = Transform.__call__(self, state[0])
            size = length(y)
            alive = size > 64 * jnp.finfo(size.dtype).eps
            return jnp.where(alive, y / size, state[0]), jnp.where(alive, size, 1)

        super().__init__(standard, target, rows, start)
        # A few power steps give the radius to divide by, so that the powers stay in range.
        self.start, self.radius = fori_loop(0, DEGREE, warm, (start, length(start)))
        self.cost, self.raised = degree, raised
        if raised is not None:
            self.formed = raised.trusted & (degree == DEGREE)
            self.radius = jnp.where(self.formed, raised.radius, self.radius)

    def _by_steps(self, z: Array) -> Array:
        return fori_loop(0, self.cost, lambda _, y: Transform.__call__(self, y) / self.radius, z)

    def __call__(self, z: Array) -> Array:
        if (raised := self.raised) is None:
            return self._by_steps(z)
        return either(
            self.formed, lambda y: project_out(self.rows, raised.power(y))[0], self._by_steps, z
        )

    def merit(self, theta: Array, slack: Any = 0.0) -> Array:
        return self.radius * (jnp.abs(theta) + slack) ** (1 / self.cost.astype(self.radius.dtype))

    def scale(self, theta: Array) -> Array:
        return jnp.abs(theta)


class ShiftInvert(Transform):
    """(A_s - σ)⁻¹, whose largest eigenvalues are those nearest σ."""

    def __init__(
        self, standard: Standard, target: Target, rows: Array, start: Array, inverse: Map
    ) -> None:
        super().__init__(standard, target, rows, start)
        self.inverse = inverse

    def __call__(self, z: Array) -> Array:
        # Projecting a locked eigenvalue at σ out of the solution cancels half of its digits.
        # A second solve, for the residual, restores them.
        def correct(_: Any, x: Array) -> Array:
            rest = z - Transform.__call__(self, x) + nudge(self.target.shift) * x
            return x + project_out(self.rows, self.inverse(rest))[0]

        return fori_loop(0, 1 + jnp.any(self.rows[0] != 0), correct, jnp.zeros_like(z))

    def merit(self, theta: Array, slack: Any = 0.0) -> Array:
        return -1 / (jnp.abs(theta) + slack)

    def scale(self, theta: Array) -> Array:
        return jnp.abs(theta)
