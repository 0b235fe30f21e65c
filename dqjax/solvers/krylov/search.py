"""What a Krylov search is for, and the transform that suits it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import xp
from dqjax.solvers.krylov.transforms import Power, ShiftInvert, Transform
from dqjax.solvers.linear.gmres import Map
from dqjax.solvers.rules.matrix import Matrix
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.stopping import Rule

# Eigenvectors are found to this share of the tolerance, since the dual parts inherit their errors.
_MARGIN = 1 / 100


def needs_room(k: int) -> int:
    """The order up to which a search for k pairs would fill most of the space."""
    return max(48, 6 * k + 30)


class Inverse(NamedTuple):
    """z -> (A_s - shift)⁻¹ z."""

    shift: Array
    solve: Map


# Given t and a number of products, a solve close to that with A_s - t, if it costs no more.
Factorise = Callable[[Array, Array | int], Inverse | None]


class Search(NamedTuple):
    """What stays fixed from round to round."""

    matrix: Matrix
    rule: Rule
    target: Target
    hermitian: Array
    inverse: Inverse | None
    seed: Array | int
    factorise: Factorise | None = None  # only the sparse stage has one

    @property
    def k(self) -> int:
        return self.target.request.k

    @property
    def dominant(self) -> bool:
        return self.target.which == "LM" and self.k == 1 and self.inverse is None

    @property
    def accuracy(self) -> Array:
        return xp.maximum(_MARGIN * self.rule.accuracy, 2 * np.finfo(self.rule.unit_s.dtype).eps)

    @property
    def eps(self) -> float:
        """The accuracy of the subspace, which stands in for rounding error in its small matrix."""
        return max(_MARGIN * self.rule.precision.tolerance / 4, 2 * self.rule.precision.eps)

    def transform(self, rows: Array, start: Array, degree: Array | int) -> Transform:
        """The map beyond the locked rows. A polynomial has about this degree."""
        fields = self.matrix.standard, self.target, rows, start
        if self.inverse is not None:
            return ShiftInvert(*fields, 1, *self.inverse)
        return Power(*fields, degree) if self.target.which == "LM" else Transform(*fields, 1)
