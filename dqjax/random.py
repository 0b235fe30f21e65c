"""Keyed generators of values, matrices and graphs."""

from dqjax.algebra.generators import (
    hermitian,
    normal,
    similar,
    unit,
    with_jordan_blocks,
    with_spectrum,
)
from dqjax.graphs.families import cycle, digraph, wheel

__all__ = [
    "cycle",
    "digraph",
    "hermitian",
    "normal",
    "similar",
    "unit",
    "wheel",
    "with_jordan_blocks",
    "with_spectrum",
]
