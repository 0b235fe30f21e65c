"""What each arc's errors weigh, under the chordal cost and under a whole information matrix."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.information import precisions
from dqjax.graphs.numpy_arcs import Arcs

Cost = Literal["chordal", "g2o", "gtsam"]

_ROUNDING = 1e-28  # the square of some tens of roundings in float64
# Printing a singular matrix to six digits can leave it an eigenvalue this far below 0, once its
# diagonal is scaled to 1. A diagonal entry is scaled up by no more than the second number.
_PRINTING, _FAINTEST = 1e-4, 1e-9
# For the chordal start, a block whose precision is under the first share of its trace counts as
# singular, and gets the second. A block of zeros gets the third share of the others' median.
_SINGULAR, _STAND_IN, _UNMEASURED = 1e-11, 1e-2, 1e-6


def check_cost(cost: str) -> None:
    if cost not in get_args(Cost):
        raise ValueError(f"cost must be 'chordal', 'g2o' or 'gtsam', got {cost!r}")


class Weights(NamedTuple):
    """The weights of each arc, gain included."""

    kappa: np.ndarray
    tau: np.ndarray
    root: np.ndarray | None = None  # (m, b, b), with rootᵀ root the information; None if chordal

    def select(self, mask: np.ndarray) -> Weights:
        return Weights(*(x if x is None else x[mask] for x in self))  # type: ignore[arg-type]

    def chordal(self, planar: bool) -> np.ndarray:
        """The chordal weights as information matrices: a small angle θ costs 2κθ²."""
        diagonal = np.repeat(np.column_stack([self.tau, 2 * self.kappa]), _sizes(planar), 1)
        return diagonal[..., None] * np.eye(diagonal.shape[1])

    def roots(self, planar: bool) -> np.ndarray:
        """The matrices that turn errors into residuals, whose squares are the arcs' costs."""
        if self.root is not None:
            return self.root
        # The chordal error holds a quaternion's vector part, which is half the angle.
        return np.sqrt(self.chordal(planar)) * np.repeat([1, 2], _sizes(planar))

    def rounding(self, translation: np.ndarray) -> float:
        """The cost that rounding alone can give poses with these translations."""
        extent = numpy_arcs.dot(translation, translation).max()
        return _ROUNDING * (8 * self.kappa.sum() + extent * self.tau.sum())


def _sizes(planar: bool) -> tuple[int, int]:
    """The coordinates of a shift, and of a turn."""
    return (2, 1) if planar else (3, 3)


def arc_weights(arcs: Arcs, cost: Cost) -> tuple[Weights, np.ndarray]:
    """The weights, and flags on the arcs whose information matrix does not suit the cost."""
    kappa, tau = precisions(arcs.gain, arcs.information, np)
    if cost == "chordal":
        return Weights(kappa, tau), ~(np.isfinite(kappa + tau) & (kappa > 0) & (tau > 0))
    given = np.eye(6) if arcs.information is None else arcs.information
    information = arcs.gain[:, None, None] * (given + given.mT) / 2
    finite = np.isfinite(information).all((1, 2))
    root, indefinite = _square_roots(np.where(finite[:, None, None], information, 0))
    diagonal, d = np.diagonal(information, 0, 1, 2), _sizes(arcs.planar)[0]
    kappa, tau = _positive(kappa, diagonal[:, d:].sum(1)), _positive(tau, diagonal[:, :d].sum(1))
    return Weights(kappa, tau, root), indefinite | ~finite


def _square_roots(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots, and flags on the matrices that are not positive semidefinite."""
    try:
        return np.linalg.cholesky(information).mT, np.zeros(len(information), bool)
    except np.linalg.LinAlgError:
        pass
    largest = np.abs(information).max((1, 2))[:, None]
    scale = np.sqrt(np.maximum(np.diagonal(information, 0, 1, 2), _FAINTEST * largest))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / scale[:, None] / scale[..., None])
    root = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * scale[:, None]
    return root, values[:, 0] < -_PRINTING


def _positive(precision: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """The precisions, with stand-ins for those of singular blocks."""
    precision = np.where(precision > _SINGULAR * trace, precision, _STAND_IN * trace)
    measured = precision > 0
    typical = np.median(precision[measured]) if measured.any() else 1
    return np.where(measured, precision, _UNMEASURED * typical)
