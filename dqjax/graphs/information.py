"""Information matrices, flattened to one weight for rotation and one for translation."""

from typing import Any


def _precision(block: Any, xp: Any) -> Any:
    """d / tr(block⁻¹) for d × d blocks, from cofactors; NaN unless they are positive definite."""
    d = block.shape[-1]
    scale = sum(block[..., i, i] for i in range(d))

    def entry(i: int, j: int) -> Any:
        return (block[..., i, j] + block[..., j, i]) / (2 * scale)

    if d == 1:
        return xp.where(scale > 0, scale, xp.nan)
    a, b, c = entry(0, 0), entry(0, 1), entry(1, 1)
    minor = a * c - b * b
    determinant, cofactors = minor, a + c
    if d == 3:
        e, f, g = entry(0, 2), entry(1, 2), entry(2, 2)
        determinant = g * minor - (a * f * f - 2 * b * e * f + c * e * e)
        cofactors = minor + (a + c) * g - e * e - f * f
    definite = (scale > 0) & (a > 0) & (minor > 0) & (determinant > 0)
    return xp.where(definite, scale * (d * determinant / cofactors), xp.nan)


def precisions(information: Any, xp: Any) -> tuple[Any, Any]:
    """κ and τ, the weights of rotation and translation errors; ``xp`` is NumPy or jax.numpy."""
    if information is None:
        return 0.5, 1.0
    d = 3 if information.shape[-1] == 6 else 2
    kappa, tau = _precision(information[..., d:, d:], xp), _precision(information[..., :d, :d], xp)
    return kappa / 2 if d == 3 else kappa, tau
