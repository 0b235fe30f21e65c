"""The chordal cost as a function of the rotations alone, on the host.

For given rotations the best translations solve a linear system. A step turns each rotation by
a vector in the world frame, and the model of the curvature is a factorised Gauss-Newton matrix.
"""

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import Forest
from dqjax.graphs.numpy_arcs import Arcs
from dqjax.graphs.systems import Solve, Systems, difference
from dqjax.sync.descent import Fit
from dqjax.sync.weights import Weights

_TOLERANCE = 1e-6  # on the decrease that the model still expects, relative to the cost
_EXACT = 1e-12  # residual of the translations, which the gradient takes to be optimal
MODEL_DAMPING = 1e-14  # lever arms cancel in a Gauss-Newton matrix, which costs a digit


class ChordalProblem:
    """The chordal cost on one graph. The nodes ``held``, or else the forest's roots, stay put."""

    model_life = 20

    def __init__(
        self, arcs: Arcs, forest: Forest, weights: Weights, held: np.ndarray | None = None
    ) -> None:
        from scipy.sparse import csr_array

        self.arcs, self.forest, self.weights, self.planar = arcs, forest, weights, arcs.planar
        self.kappa, self.tau = weights.kappa, weights.tau
        self.systems = Systems(arcs, forest, held)
        self.latest_model: Solve | None = None
        m = len(arcs)
        self.across = difference(arcs, np.ones((m, 1, 1)), np.ones(m))
        self.onto_ends = self.across.T
        self.onto_source = csr_array((np.ones(m), (arcs.source, np.arange(m))), (arcs.n, m))
        weighted = difference(arcs, np.ones((m, 1, 1)), np.sqrt(self.tau))
        self.place = self.systems.solver(weighted, tol=_EXACT)

    def translations(self, lever: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Least squares on t_j - t_i = lever, as a correction to t, which rounds less."""
        return t + self.place(self.onto_ends @ (self.tau[:, None] * (lever - self.across @ t)))

    def fit(self, q: np.ndarray, t: np.ndarray) -> Fit:
        """The fit of rotations q, given translations t that are near the best."""
        arcs, tau = self.arcs, self.tau[:, None]
        if self.planar:
            q = numpy_arcs.unit(q * [1, 0, 0, 1])
        first = q.take(arcs.source, 0)
        lever = numpy_arcs.rotate(first, arcs.translation)
        t = self.translations(lever, t)
        if self.planar:
            t[:, 2] = 0
        offset = self.across @ t - lever
        predicted = numpy_arcs.multiply(first, arcs.rotation)
        error = numpy_arcs.multiply(q.take(arcs.target, 0), numpy_arcs.conjugate(predicted))
        sine = error[:, 1:]
        cost = np.sum(
            8 * self.kappa * numpy_arcs.dot(sine, sine) + self.tau * numpy_arcs.dot(offset, offset)
        )
        gradient = self.onto_ends @ (4 * self.kappa[:, None] * error[:, :1] * sine)
        gradient += self.onto_source @ np.cross(tau * offset, lever)
        if self.planar:
            gradient[:, :2] = 0
        return Fit(q, t, cost, gradient)

    def model(self, fit: Fit) -> Solve:
        """The map from a gradient to the Gauss-Newton step in the rotations, up to its sign."""
        # Steps ω and s change an arc's errors by ω_j - ω_i and by s_j - s_i + lever × ω_i.
        blocks = np.tile(np.eye(6), (len(self.arcs), 1, 1))
        lever = numpy_arcs.rotate(fit.rotation[self.arcs.source], self.arcs.translation)
        blocks[:, 3:, :3] = np.cross(lever[:, None], np.eye(3))
        scale = np.repeat(np.sqrt(np.stack([2 * self.kappa, self.tau], -1)), 3, -1)
        moving = slice(2, 5) if self.planar else slice(0, 6)
        D = difference(self.arcs, blocks[:, moving, moving], scale[:, moving])
        solve = self.systems.solver(D, damping=MODEL_DAMPING)

        def step(gradient: np.ndarray) -> np.ndarray:
            both = np.pad(gradient, ((0, 0), (0, 3)))
            both[:, moving] = solve(both[:, moving].reshape(-1, 1)).reshape(len(both), -1)
            return both[:, :3]

        self.latest_model = step
        return step

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        turn = np.concatenate([np.ones((len(step), 1)), step / 2], -1)
        return self.fit(numpy_arcs.unit(numpy_arcs.multiply(turn, fit.rotation)), fit.translation)

    def negligible(self, fit: Fit) -> float:
        return _TOLERANCE * fit.cost + self.weights.rounding(fit.translation)
