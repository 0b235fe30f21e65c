"""Arnoldi's method with thick restarts, for the leading eigenvalues of a complex linear map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import branch, matmul, put, while_loop, xp
from dqjax.runtime.factorizations import eig_inside
from dqjax.solvers.krylov.transforms import Transform
from dqjax.solvers.linear.gmres import arnoldi_step, project_out

# The span is invariant when what a step adds is within this many rounding errors.
_INVARIANT = 8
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


class Run(NamedTuple):
    arnoldi: Arnoldi
    ritz: Ritz
    settled: Array
    least: Array  # the least that the search has had left to do
    mark: Array  # the same at the end of the last spell
    stalled: Array


def arnoldi(
    transform: Transform,
    remaining: Callable[[Ritz], Array],
    m: int,
    stride: Array | int,
    max_steps: Array,
) -> Run:
    """Iterate until what is ``remaining`` of the Ritz pairs is at most 1, or there is no hope.

    The basis holds up to m vectors orthogonal to the transform's rows. A restart keeps the Ritz
    values of highest merit, and the pairs are examined every ``stride`` steps.
    """
    spell = xp.maximum(max_steps // _SPELLS, 4 * m)

    def examine(run: Run) -> Run:
        state = branch(run.arnoldi.size == m, lambda full: _restart(full, run.ritz), run.arnoldi)
        end = xp.minimum(state.size + stride, m)
        state = while_loop(
            lambda s: (s.size < end) & ~s.invariant, lambda s: _extend(transform, s), state
        )
        ritz = _ritz(transform, state)
        left = remaining(ritz)
        least, due = xp.minimum(run.least, left), state.steps // spell > run.arnoldi.steps // spell
        stalled = (due & ~(least * _LEAST_GAIN < run.mark)) | (state.steps >= max_steps)
        return Run(
            state,
            ritz,
            (left <= 1) | state.invariant,
            least,
            xp.where(due, least, run.mark),
            stalled,
        )

    start, zero, no = transform.start, xp.zeros((), np.int32), xp.zeros((), bool)
    basis = put(xp.zeros((m + 1, len(start)), start.dtype), 0, start)
    images, far = xp.zeros((m, m + 1), start.dtype), xp.asarray(np.inf, start.real.dtype)
    blank = Ritz(images[:, 0], images[:, 1:], images[:, 0].real, xp.zeros(m, bool))
    first = Run(Arnoldi(basis, images, zero, zero, no), blank, no, far, far, no)
    return while_loop(lambda run: ~run.settled & ~run.stalled, examine, first)


def _extend(transform: Transform, state: Arnoldi) -> Arnoldi:
    basis, images, j, steps, _ = state
    vector, image, below = arnoldi_step(basis, j + 1, transform(basis[j]))
    invariant = ~(below > _INVARIANT * np.finfo(below.dtype).eps * xp.abs(image).max())
    image = xp.where(xp.arange(len(basis)) == j + 1, xp.where(invariant, 0, below), image)
    vector = project_out(transform.rows, vector)[0]
    return Arnoldi(put(basis, j + 1, vector), put(images, j, image), j + 1, steps + 1, invariant)


def _ritz(transform: Transform, state: Arnoldi) -> Ritz:
    square, m = state.images[:, :-1].T, len(state.images)
    inside = xp.arange(m) < state.size
    value, vectors = eig_inside(square, inside)
    order = xp.argsort(xp.where(inside, -transform.merit(value), np.inf))
    residual = xp.abs(matmul(state.images[:, state.size], vectors))
    return Ritz(value[order], vectors[:, order], residual[order], inside)


def _restart(state: Arnoldi, ritz: Ritz) -> Arnoldi:
    """Shrink the basis to the span of the better half of the Ritz vectors, and the residual."""
    m = len(state.images)
    keep = m // 2
    kept = xp.linalg.qr(ritz.coefficients[:, :keep])[0].T.astype(state.basis.dtype)
    last = xp.eye(1, m + 1, m, dtype=kept.dtype)
    change = xp.concatenate([xp.pad(kept, ((0, 0), (0, 1))), last])
    images = matmul(matmul(kept, state.images), change.conj().T)
    return state._replace(
        basis=xp.pad(matmul(change, state.basis), ((0, m - keep), (0, 0))),
        images=xp.pad(images, (0, m - keep)),
        size=xp.asarray(keep, np.int32),
    )
