"""Vectors with their real components held apart.

Each pass over a vector is a kernel for XLA to compile and to launch, and on small matrices they
cost more than the product. In this form a whole formula and its sums make one pass.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.dual import D, Dual
from dqjax.algebra.products import dual_product
from dqjax.algebra.quaternion import hamilton
from dqjax.algebra.rings import Ring

# How many terms may be added in sequence, in float64 and in float32: the error grows with their
# number, and must stay well below the solvers' default tolerance.
_PIECE_64, _PIECE_32 = 2048, 64


def joint_sums(arrays: Sequence[Array], axis: int) -> tuple[Array, ...]:
    """The sums along an axis of real arrays of one shape, in one pass that adds in sequence."""
    zeros = tuple(np.zeros((), x.dtype) for x in arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(operator.add, a, b)), (axis,))


def totals(*arrays: Array) -> tuple[Array, ...]:
    """The sums of real arrays of one shape along their last axis; in pieces, to stay accurate."""
    *batch, n = arrays[0].shape
    piece, last = _PIECE_64 if jnp.finfo(arrays[0].dtype).bits == 64 else _PIECE_32, len(batch)
    if n <= piece:
        return joint_sums(arrays, last)
    widths = [(0, 0)] * last + [(0, -n % piece)]
    pieces = [jnp.pad(x, widths).reshape(*batch, -(-n // piece), piece) for x in arrays]
    return totals(*joint_sums(pieces, last + 1))


class Components:
    """Real, complex or quaternion entries, as one, two or four real arrays."""

    def __init__(self, arrays: Iterable[Array]) -> None:
        self.arrays = tuple(arrays)

    @classmethod
    def of(cls, ring: Ring, x: Array) -> Components:
        return cls(jnp.unstack(ring.components(x), axis=-1))

    def joined(self, ring: Ring) -> Array:
        return ring.from_components(jnp.stack(self.arrays, axis=-1))

    def __add__(self, other: Components) -> Components:
        return Components(map(operator.add, self.arrays, other.arrays))

    def __sub__(self, other: Components) -> Components:
        return Components(map(operator.sub, self.arrays, other.arrays))

    def __mul__(self, other: Components | Array) -> Components:
        if isinstance(other, Components):
            return Components(hamilton(self.arrays, other.arrays))
        return Components(x * other for x in self.arrays)

    def conj(self) -> Components:
        return Components([self.arrays[0], *map(operator.neg, self.arrays[1:])])

    def dot(self, other: Components) -> Array:
        """The real inner product of each entry with the other's."""
        return functools.reduce(operator.add, map(operator.mul, self.arrays, other.arrays))

    def squares(self) -> Array:
        return self.dot(self)


@dataclass(frozen=True)
class Apart:
    """A dual value or vector whose parts are `Components`."""

    standard: Components
    dual: Components

    @classmethod
    def of(cls, x: Dual) -> Apart:
        return cls(Components.of(x.ring, x.standard), Components.of(x.ring, x.dual))

    def from_parts(self, standard: Components, dual: Components) -> Apart:
        return Apart(standard, dual)

    def joined(self, kind: type[D]) -> D:
        return kind.from_parts(self.standard.joined(kind.ring), self.dual.joined(kind.ring))

    def __sub__(self, other: Apart) -> Apart:
        return Apart(self.standard - other.standard, self.dual - other.dual)

    def __mul__(self, other: Apart) -> Apart:
        parts = (self.standard, self.dual), (other.standard, other.dual)
        return Apart(*dual_product(operator.mul, *parts))

    def conj(self) -> Apart:
        return Apart(self.standard.conj(), self.dual.conj())
