"""Arnoldi's method with thick restarts, and the transforms of A_s that it runs on.

A transform makes the wanted eigenvalues outermost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import branch, fori_loop, matmul, put, while_loop, xp
from dqjax.runtime.factorizations import eig_inside, orthonormal
from dqjax.solvers.krylov.gmres import DEGREE, Map, arnoldi_step
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import length, project_out
from dqjax.solvers.rules.stopping import ROUNDINGS

# A run stops unless its residual falls threefold in each eighth of its budget.
_INTERVALS, _LEAST_GAIN = 8, 3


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

    def sort_key(self, theta: Array, slack: Array | float = 0.0) -> Array:
        """The highest sort key of an eigenvalue of A_s whose image lies within ``slack`` of θ."""
        return self.target.sort_key(theta) + slack

    def point(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        """θ and its uncertainty, in a plane where conjugate eigenvalues are conjugates."""
        return theta, slack

    def scale(self, theta: Array) -> Array:
        """What the residual of a Ritz value is measured against."""
        return xp.maximum(1, xp.abs(theta))


@dataclass
class PowerOf(Transform):
    """A power of A_s, which keeps the order of the magnitudes and widens their gaps."""

    def __post_init__(self) -> None:
        def warm(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = self.deflated(state[0])
            size = length(y)
            alive = size > ROUNDINGS * np.finfo(size.dtype).eps
            return xp.where(alive, y / size, state[0]), xp.where(alive, size, 1)

        # A few power steps give the radius to divide by, so that the powers stay in range.
        self.start, self.radius = fori_loop(0, DEGREE, warm, (self.start, length(self.start)))

    def __call__(self, z: Array) -> Array:
        return fori_loop(0, self.cost, lambda _, y: self.deflated(y) * (1 / self.radius), z)

    def sort_key(self, theta: Array, slack: Array | float = 0.0) -> Array:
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

    def sort_key(self, theta: Array, slack: Array | float = 0.0) -> Array:
        # From the target's shift, as for the locked values, and not from the nudged one.
        return -xp.abs(1 + theta * (self.shift - self.target.shift)) / (xp.abs(theta) + slack)

    def point(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        return self.shift + 1 / theta, slack / xp.abs(theta) ** 2

    def scale(self, theta: Array) -> Array:
        return xp.abs(theta)


class Ritz(NamedTuple):
    """Ritz pairs, best first. Those beyond the size of the basis are not ``valid``."""

    value: Array
    coefficients: Array  # of the basis rows, a column for each pair
    residual: Array
    valid: Array


class Arnoldi(NamedTuple):
    """transform(basis[i]) = Σ_j images[i, j] basis[j] for each i below ``size``."""

    basis: Array
    images: Array
    size: Array
    steps: Array
    invariant: Array

    @classmethod
    def of(cls, start: Array, m: int) -> "Arnoldi":
        """Before the first step, with room for m."""
        basis, zero = (
            put(xp.zeros((m + 1, len(start)), start.dtype), 0, start),
            xp.zeros((), np.int32),
        )
        return cls(basis, xp.zeros((m, m + 1), start.dtype), zero, zero, zero > 0)


class Progress(NamedTuple):
    """What a search makes of the Ritz pairs."""

    wanted: Array
    cutoff: Array  # the sort key that they must have
    left: Array  # their largest residual, over what it may be. NaN ends the run


class Run(NamedTuple):
    arnoldi: Arnoldi
    ritz: Ritz
    progress: Progress
    converged: Array
    least: Array  # the least that the search has had left to do
    mark: Array  # the same at the end of the last interval
    stalled: Array


def arnoldi(
    transform: Transform,
    assess: Callable[[Arnoldi, Ritz], Progress],
    room: Callable[[Array | int], int],
    stride: Array | int,
    max_steps: Array,
) -> Run:
    """Iterate until the wanted Ritz pairs have converged, or there is no hope.

    After so many steps the basis has ``room`` for so many vectors, orthogonal to the transform's
    rows. Only NumPy's can grow. A restart keeps the better half of the Ritz values, and the pairs
    are assessed every ``stride`` steps.
    """
    m = room(0)
    interval = xp.maximum(max_steps // _INTERVALS, 4 * m)

    def examine(run: Run) -> Run:
        full = run.arnoldi.size == len(run.arnoldi.images)
        state = branch(full, lambda x: _restarted(x, run.ritz, room(x.steps)), run.arnoldi)
        end = xp.minimum(state.size + stride, len(state.images))
        state = while_loop(
            lambda s: (s.size < end) & ~s.invariant, lambda s: _extended(transform, s), state
        )
        ritz = _ritz_pairs(transform, state)
        left = (progress := assess(state, ritz)).left
        least, due = (
            xp.minimum(run.least, left),
            state.steps // interval > run.arnoldi.steps // interval,
        )
        stalled = (
            (due & ~(least * _LEAST_GAIN < run.mark)) | (state.steps >= max_steps) | xp.isnan(left)
        )
        return Run(
            state,
            ritz,
            progress,
            (left <= 1) | state.invariant,
            least,
            xp.where(due, least, run.mark),
            stalled,
        )

    empty, no = Arnoldi.of(transform.start, m), xp.zeros((), bool)
    images, far = empty.images, xp.asarray(np.inf, transform.start.real.dtype)
    blank = Ritz(images[:, 0], images[:, 1:], images[:, 0].real, xp.zeros(m, bool))
    first = Run(empty, blank, Progress(blank.valid, far, far), no, far, far, no)
    return while_loop(lambda run: ~run.converged & ~run.stalled, examine, first)


def _extended(transform: Transform, state: Arnoldi) -> Arnoldi:
    basis, images, j, steps, _ = state
    vector, image, below = arnoldi_step(basis, j + 1, transform(basis[j]))
    rounding = ROUNDINGS * np.finfo(below.dtype).eps * xp.asarray(transform.cost, below.dtype)
    invariant = ~(below > rounding * xp.abs(image).max())
    image = xp.where(xp.arange(len(basis)) == j + 1, xp.where(invariant, 0, below), image)
    vector = project_out(transform.rows, vector)[0]
    return Arnoldi(put(basis, j + 1, vector), put(images, j, image), j + 1, steps + 1, invariant)


def _ritz_pairs(transform: Transform, state: Arnoldi) -> Ritz:
    inside = xp.arange(len(state.images)) < state.size
    value, vectors = eig_inside(state.images[:, :-1].T, inside)
    residual = xp.abs(matmul(state.images[:, state.size], vectors))
    order = xp.argsort(xp.where(inside, -transform.sort_key(value), np.inf))
    return Ritz(value[order], vectors[:, order], residual[order], inside)


def _restarted(state: Arnoldi, ritz: Ritz, room: int) -> Arnoldi:
    """The span of the better half of the Ritz vectors and the residual, with room to grow."""
    half = len(state.images) // 2
    kept, images = orthonormal(ritz.coefficients[:, :half]).T, state.images
    square, last = matmul(matmul(kept, images[:, :-1]), kept.conj().T), matmul(kept, images[:, -1:])
    rows = matmul(kept, state.basis[:-1]), state.basis[-1:]
    return state._replace(
        basis=xp.concatenate([*rows, xp.zeros((room - half, len(rows[0].T)), kept.dtype)]),
        images=xp.pad(xp.concatenate([square, last], 1), (0, room - half)),
        size=xp.asarray(half, np.int32),
    )
