"""How well each arc agrees with the rest, found with no guess of the poses or of the noise.

This is graduated non-convexity (Yang, Antonante, Tzoumas and Carlone), first on the rotations and
then on the translations, so each round solves with the graph's real Laplacian alone. A round
weighs each arc down by its last residual, on a scale that shrinks to that of the best arcs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import Forest, cheapest_forest, forest_poses, spanning_forest
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.signs import chordal_rotations
from dqjax.graphs.systems import Solve, Systems, difference
from dqjax.sync.weights import Weights

_RIGHT_SHARE = 0.25  # of the loop closures: the least that are taken to be right
_SHRINK, _ROUNDS = 2, 40  # of the scale in a round; faster, and wrong arcs settle in
_ARRIVED = 1.1  # a scale this close to its floor has arrived
_FAINT = 1e-9  # the least share of an arc's weight, which keeps the Laplacian definite
_EXACT = 1e-8  # a relative residual for conjugate gradients, under which faint arcs still count
_TILT = 0.01  # later arcs weigh up to this much less, so that rounding does not decide a tie
_TURNS = 3  # steps on the rotations with one factorisation


class _Round(NamedTuple):
    estimate: np.ndarray  # rotations or translations
    squares: np.ndarray  # each arc's weighted squared residual
    share: np.ndarray  # of its weight, that each arc has kept
    scale: float


_Refit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def agreement_shares(
    arcs: Arcs, forest: Forest, weights: Weights, trusted: np.ndarray
) -> np.ndarray:
    """For each arc, from 0 if it contradicts the rest to 1 if it fits as well as any."""
    systems, unit = Systems(arcs, forest), np.ones((len(arcs), 1, 1))
    across = difference(arcs, unit, np.ones(len(arcs)))
    tilt = np.linspace(1, 1 - _TILT, len(arcs))
    weights = Weights(tilt * weights.kappa, tilt * weights.tau)

    def least_squares(weight: np.ndarray) -> Solve:
        """The map from values on the arcs to the nodes' values whose differences fit them."""
        solve = systems.solver(difference(arcs, unit, np.sqrt(weight)), tol=_EXACT)
        return lambda values: solve(across.T @ (weight[:, None] * values))

    def refit_rotations(q: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit, misturn = least_squares(share * weights.kappa), _misturns(arcs, q)
        for _ in range(_TURNS):
            q = numpy_arcs.unit(
                numpy_arcs.multiply(numpy_arcs.from_rotation_vectors(-fit(misturn)), q)
            )
            misturn = _misturns(arcs, q)
        return q, weights.kappa * numpy_arcs.dot(misturn, misturn)

    # Odometry is free of wrong arcs but drifts, and the chordal estimate is the reverse.
    tree = arcs.select(cheapest_forest(arcs, ~trusted))
    starts = (
        forest_poses(tree, spanning_forest(tree)).rotation,
        chordal_rotations(arcs, weights.kappa, systems),
    )
    cycles = len(arcs) - arcs.n + len(forest.roots)
    runs = [_graduate(refit_rotations, start, trusted, cycles) for start in starts]
    scale = max(run.scale for run in runs)
    turns = min(runs, key=lambda run: _robust_cost(run.squares, trusted, scale))
    lever = numpy_arcs.rotate(turns.estimate[arcs.source], arcs.translation)

    def refit_translations(_: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = least_squares(share * turns.share * weights.tau)(lever)
        offset = across @ t - lever
        return t, weights.tau * numpy_arcs.dot(offset, offset)

    shifts = _graduate(refit_translations, np.zeros((arcs.n, 3)), trusted, cycles)
    return turns.share * shifts.share


def _misturns(arcs: Arcs, q: np.ndarray) -> np.ndarray:
    """The turn in the world frame from where each arc puts its target to where that is."""
    predicted = numpy_arcs.multiply(q[arcs.source], arcs.rotation)
    return numpy_arcs.to_rotation_vectors(
        numpy_arcs.multiply(q[arcs.target], numpy_arcs.conjugate(predicted))
    )


def _robust_cost(squares: np.ndarray, trusted: np.ndarray, scale: float) -> float:
    """Geman and McClure's cost, which levels off at the scale, on the arcs in doubt."""
    return np.sum(np.where(trusted, squares, squares / (1 + squares / scale)))


def _graduate(refit: _Refit, estimate: np.ndarray, trusted: np.ndarray, cycles: int) -> _Round:
    share, scale = np.ones(len(trusted)), np.inf
    for _ in range(_ROUNDS):
        estimate, squares = refit(estimate, share)
        # A spanning forest can always be met exactly, so only the other residuals tell the noise.
        telling = np.sort(squares[~trusted])[-cycles:]
        floor = max(telling[int(_RIGHT_SHARE * len(telling))], np.finfo(float).tiny)
        if scale <= _ARRIVED * floor:
            break
        scale = max(min(scale / _SHRINK, telling[-1]), floor)
        share = np.where(trusted, 1, np.maximum((1 + squares / scale) ** -2, _FAINT))
    return _Round(estimate, squares, share, scale)
