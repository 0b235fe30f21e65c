"""The maps that Arnoldi's method runs on, so that the wanted eigenvalues of A_s are outermost."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from dqjax.runtime.backend import fori_loop, xp
from dqjax.solvers.linear.correction import DEGREE
from dqjax.solvers.linear.gmres import Map, project_out
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import length

# A product within this many rounding errors of zero gives no direction.
_VANISHED = 64


@dataclass
class Transform:
    """A_s itself, deflated by the locked rows: for the largest or smallest real parts."""

    standard: Map
    target: Target
    rows: Array
    start: Array  # the unit row to begin with
    cost: Array | int  # the products in one application

    def deflated(self, z: Array) -> Array:
        return project_out(self.rows, self.standard(z))[0]

    def __call__(self, z: Array) -> Array:
        return self.deflated(z)

    def merit(self, theta: Array, slack: Array | float = 0.0) -> Array:
        """The highest merit of an eigenvalue of A_s whose image lies within ``slack`` of θ."""
        return self.target.merit(theta) + slack

    def point(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        """θ and its uncertainty, in a plane where conjugate eigenvalues are conjugates."""
        return theta, slack

    def scale(self, theta: Array) -> Array:
        """What the residual of a Ritz value is measured against."""
        return xp.maximum(1, xp.abs(theta))


@dataclass
class Power(Transform):
    """A power of A_s, which keeps the order of the magnitudes and widens their gaps."""

    def __post_init__(self) -> None:
        def warm(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self.deflated(state[0])
            size = length(y)
            alive = size > _VANISHED * np.finfo(size.dtype).eps
            return xp.where(alive, y / size, state[0]), xp.where(alive, size, 1)

        # A few power steps give the radius to divide by, so that the powers stay in range.
        self.start, self.radius = fori_loop(0, DEGREE, warm, (self.start, length(self.start)))

    def __call__(self, z: Array) -> Array:
        return fori_loop(0, self.cost, lambda _, y: self.deflated(y) * (1 / self.radius), z)

    def merit(self, theta: Array, slack: Array | float = 0.0) -> Array:
        return self.radius * (xp.abs(theta) + slack) ** (
            1 / xp.asarray(self.cost, self.radius.dtype)
        )

    def scale(self, theta: Array) -> Array:
        return xp.abs(theta)


@dataclass
class ShiftInvert(Transform):
    """(A_s - σ)⁻¹, whose largest eigenvalues are those nearest σ."""

    shift: Array
    inverse: Map

    def __call__(self, z: Array) -> Array:
        x = project_out(self.rows, self.inverse(z))[0]

        # Projecting a locked eigenvalue at σ out of the solution cancels half of its digits.
        # A second solve, for the residual, restores them.
        def correct(_: Array, x: Array) -> Array:
            return (
                x + project_out(self.rows, self.inverse(z - self.deflated(x) + self.shift * x))[0]
            )

        return fori_loop(0, xp.any(self.rows[:1] != 0).astype(np.int32), correct, x)

    def merit(self, theta: Array, slack: Array | float = 0.0) -> Array:
        # From the target's shift, as for the locked values, and not from the nudged one.
        return -xp.abs(1 + theta * (self.shift - self.target.shift)) / (xp.abs(theta) + slack)

    def point(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        return self.shift + 1 / theta, slack / xp.abs(theta) ** 2

    def scale(self, theta: Array) -> Array:
        return xp.abs(theta)
