"""Arnoldi's method with thick restarts, for the leading eigenvalues of a complex linear map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import branch, matmul, put, while_loop, xp
from dqjax.runtime.factorizations import eig_inside, orthonormal
from dqjax.solvers.krylov.transforms import Transform
from dqjax.solvers.linear.gmres import arnoldi_step, project_out

# The span is invariant when what a step adds is within this many rounding errors a product.
_INVARIANT = 16
# A search has some thirty e-folds to go. One that does not gain one in each of this many spells
# of its steps cannot finish.
_SPELLS, _LEAST_GAIN = 8, 3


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
    bar: Array  # the merit that they must have
    left: Array  # their largest residual, over what it may be


class Run(NamedTuple):
    arnoldi: Arnoldi
    ritz: Ritz
    progress: Progress
    converged: Array
    least: Array  # the least that the search has had left to do
    mark: Array  # the same at the end of the last spell
    stalled: Array


def arnoldi(
    transform: Transform,
    assess: Callable[[Ritz], Progress],
    m: int,
    stride: Array | int,
    max_steps: Array,
) -> Run:
    """Iterate until the wanted Ritz pairs have converged, or there is no hope.

    The basis holds up to m vectors orthogonal to the transform's rows. A restart keeps the Ritz
    values of highest merit, and the pairs are examined every ``stride`` steps.
    """
    spell = xp.maximum(max_steps // _SPELLS, 4 * m)

    def examine(run: Run) -> Run:
        state = branch(
            run.arnoldi.size == m, lambda full: restarted(full, run.ritz, m), run.arnoldi
        )
        end = xp.minimum(state.size + stride, m)
        state = while_loop(
            lambda s: (s.size < end) & ~s.invariant, lambda s: extended(transform, s), state
        )
        ritz = ritz_pairs(transform, state)
        left = (progress := assess(ritz)).left
        least, due = xp.minimum(run.least, left), state.steps // spell > run.arnoldi.steps // spell
        stalled = (due & ~(least * _LEAST_GAIN < run.mark)) | (state.steps >= max_steps)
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


def extended(transform: Transform, state: Arnoldi) -> Arnoldi:
    basis, images, j, steps, _ = state
    vector, image, below = arnoldi_step(basis, j + 1, transform(basis[j]))
    rounding = _INVARIANT * np.finfo(below.dtype).eps * xp.asarray(transform.cost, below.dtype)
    invariant = ~(below > rounding * xp.abs(image).max())
    image = xp.where(xp.arange(len(basis)) == j + 1, xp.where(invariant, 0, below), image)
    vector = project_out(transform.rows, vector)[0]
    return Arnoldi(put(basis, j + 1, vector), put(images, j, image), j + 1, steps + 1, invariant)


def ritz_pairs(transform: Transform, state: Arnoldi) -> Ritz:
    inside = xp.arange(len(state.images)) < state.size
    value, vectors = eig_inside(state.images[:, :-1].T, inside)
    residual = xp.abs(matmul(state.images[:, state.size], vectors))
    order = xp.argsort(xp.where(inside, -transform.merit(value), np.inf))
    return Ritz(value[order], vectors[:, order], residual[order], inside)


def restarted(state: Arnoldi, ritz: Ritz, room: int) -> Arnoldi:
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
