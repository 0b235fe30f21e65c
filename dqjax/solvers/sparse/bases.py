"""Arnoldi's step and GMRES straight on BLAS, for the host.

On a graph of a few thousand nodes, the portable ones spend more time in Python than in products.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dqjax.solvers.krylov.search import Inverse
from dqjax.solvers.linear.gmres import Map, basis_size, project_out

Vector = Any  # NumPy's, where the portable methods may have JAX's

# Most of a product lies along the last few rows. Without that part, one pass usually does.
_RECENT = 3
_SHORT = 600  # up to this dimension, a pass over all rows takes no longer than one over a few
_RESTART = 48
THREADED = 4000  # rows, from which a step is long enough for solves to run side by side
# A cycle that leaves this share of the residual has stalled.
_STALLED = 0.5
_AIM = 0.8  # at this share of the error allowed, since the true residual is a little larger


class Basis:
    """Orthonormal rows, and what an operator makes of each: Σ_j images[i, j] rows[j]."""

    def __init__(self, operator: Map, size: int, dimension: int) -> None:
        from scipy.linalg.blas import zdotc, zgemv

        self._operator, self._gemv, self._dot = operator, zgemv, zdotc
        self.rows = np.empty((size + 1, dimension), complex)
        self.images = np.zeros((size, size + 1), complex)

    def _remove(self, rows: Vector, y: Vector) -> Vector:
        shares = self._gemv(1, rows.T, y, 0, None, 0, 1, 0, 1, 2)  # by the conjugate transpose
        self._gemv(-1, rows.T, shares, 1, y, 0, 1, 0, 1, 0, True)  # in place
        return shares

    def extend(self, j: int) -> float:
        """Make row j + 1. The result is the length of what the product adds to the span."""
        y, rows = self._operator(self.rows[j]), self.rows[: j + 1]
        first = max(0, j + 1 - _RECENT) if len(y) > _SHORT else 0
        recent, shares = self._remove(rows[first:], y), self._remove(rows, y)
        square = self._dot(y, y).real
        if square < self._dot(shares, shares).real:
            shares += self._remove(rows, y)
            square = self._dot(y, y).real
        shares[first:] += recent
        size = math.sqrt(square)
        self.images[j, : j + 1], self.images[j, j + 1] = shares, size
        np.multiply(y, 1 / (size or 1), self.rows[j + 1])
        return size


class Complement:
    """Solves with A_s - t beyond orthonormal rows that span an invariant subspace.

    Those for one right side share their Krylov space, whatever t is.
    """

    def __init__(self, standard: Map, rows: Vector, inverse: Inverse | None) -> None:
        self._standard, self._rows, self._inverse = standard, rows, inverse
        size = len(rows) + basis_size(rows.shape[1] - len(rows), _RESTART)
        self._basis = Basis(standard if inverse is None else inverse.solve, size, rows.shape[1])
        self._basis.rows[: len(rows)] = rows
        self._made = 0  # the steps that the basis holds
        self.steps = 0

    def solve(self, t: complex, b: Vector, error: float, most: int) -> tuple[Vector, Vector] | None:
        """x, and b - (A_s - t) x, of which at most ``error`` is beyond the rows. Or None."""
        x, left, before, most = np.zeros_like(b), b, math.inf, self.steps + most
        while True:
            residual = project_out(self._rows, project_out(self._rows, left)[0])[0]
            size = math.sqrt(np.vdot(residual, residual).real)
            if size <= error:
                return x, left
            if not size < _STALLED * before or self.steps >= most:
                return None
            x, before = x + size * self._cycle(t, residual / size, error / size * _AIM), size
            left = b - self._standard(x) + t * x

    def _cycle(self, t: complex, start: Vector, share: float) -> Vector:
        from scipy.linalg.lapack import zgels

        # With an inverse on the right, (A_s - t) (A_s - σ)⁻¹ is a multiple of that inverse less θ.
        basis, first, inverse = self._basis, len(self._rows), self._inverse
        theta = t if inverse is None else 1 / complex(t - inverse.shift)
        if not (self._made and np.array_equal(basis.rows[first], start)):
            basis.rows[first], self._made = start, 0
        images = basis.images[first:, first:]
        # The vector that is orthogonal to the columns so far tells the least residual.
        normal, square, entry = np.ones(len(images) + 1, complex), 1.0, 1 + 0j
        for j in range(len(images)):
            size = basis.extend(first + j) if j >= self._made else float(images[j, j + 1].real)
            entry = (theta * entry - complex(images[j, : j + 1] @ normal[: j + 1])) / (
                size or 1e-99
            )
            normal[j + 1] = entry
            square += entry.real * entry.real + entry.imag * entry.imag
            if not square * share**2 < 1:
                break
        self.steps, self._made = self.steps + max(0, j + 1 - self._made) + 1, max(self._made, j + 1)
        shifted = images[: j + 1, : j + 2] - theta * np.eye(j + 1, j + 2)
        weights = zgels(shifted.T, np.eye(j + 2, 1, dtype=complex))[1][: j + 1, 0]
        if inverse is not None:  # the basis holds the solves with these rows already
            weights = -theta * (weights @ images[: j + 1, : j + 2])
        return weights @ basis.rows[first : first + len(weights)]
