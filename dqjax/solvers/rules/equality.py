"""The one rule for equal eigenvalues: two are equal only if rounding cannot part them.

Each value brings its own error, which follows its condition and the size of its own block. No error
is a share of the whole matrix, whose largest entry may lie in another block.
"""

from jax import Array
from jax.typing import ArrayLike

from dqjax.operators.structure import connected_labels
from dqjax.runtime.backend import xp


def roundings(order: int) -> float:
    """The most rounding errors by which a factorisation may move a well-conditioned eigenvalue."""
    return 8 + 2 * order**0.5


def coincide(a: Array, error_a: ArrayLike, b: ArrayLike, error_b: ArrayLike) -> Array:
    """Whether either value lies within the other's error. All four broadcast."""
    return xp.abs(a - b) <= xp.maximum(error_a, error_b)


def copies(values: Array, errors: Array, among: Array | bool = True) -> Array:
    """Which values are one eigenvalue: those that coincide, directly or through others."""
    label = connected_labels(coincide(values[:, None], errors[:, None], values, errors) & among)
    return label[:, None] == label
