"""Information matrices, flattened to one weight for rotation and one for translation."""

from types import ModuleType
from typing import TypeVar

import numpy as np
from jax import Array

A = TypeVar("A", Array, np.ndarray)

IDENTITY_KAPPA, IDENTITY_TAU = 0.5, 1.0  # what `precisions` gives for the 6 × 6 identity


def _precision(block: A, xp: ModuleType) -> A:
    """d / tr(block⁻¹) for d × d blocks, from cofactors; 0 unless they are positive definite."""
    d = block.shape[-1]
    trace = sum((block[..., i, i] for i in range(1, d)), block[..., 0, 0])
    if d == 1:
        return xp.where(trace > 0, trace, 0)
    scale = xp.where(trace > 0, trace, 1)

    def entry(i: int, j: int) -> A:
        return (block[..., i, j] + block[..., j, i]) / (2 * scale)

    a, b, c = entry(0, 0), entry(0, 1), entry(1, 1)
    minor = a * c - b * b
    determinant, cofactors = minor, a + c
    if d == 3:
        e, f, g = entry(0, 2), entry(1, 2), entry(2, 2)
        determinant = g * minor - (a * f * f - 2 * b * e * f + c * e * e)
        cofactors = minor + (a + c) * g - e * e - f * f
    definite = (trace > 0) & (a > 0) & (minor > 0) & (determinant > 0)
    return xp.where(definite, scale * (d * determinant / xp.where(definite, cofactors, 1)), 0)


def precisions(gain: A, information: A | None, xp: ModuleType) -> tuple[A, A]:
    """κ and τ, the weights of rotation and translation errors, times the gains.

    Each is 0 where its block is not positive definite. ``xp`` is NumPy or jax.numpy.
    """
    if information is None:
        return gain * IDENTITY_KAPPA, gain * IDENTITY_TAU
    d = 3 if information.shape[-1] == 6 else 2
    kappa, tau = _precision(information[..., d:, d:], xp), _precision(information[..., :d, :d], xp)
    return gain * (kappa / 2 if d == 3 else kappa), gain * tau
