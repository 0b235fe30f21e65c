"""A lower bound on the chordal cost, by the duality of SE-Sync (Rosen, Carlone, Bandeira, Leonard).

The cost is tr(XᵀMX), with M = DᵀD. For any symmetric blocks Λ_i on the rotations' rows it equals
tr(Xᵀ(M - Λ)X) + tr Λ, as rotations are orthogonal. Eliminating the translations from M - Λ gives
the certificate matrix S. So no poses cost less than tr Λ + d n λ_min(S), and with the multipliers
Λ of a stationary point tr Λ is that point's cost.

λ_min(S) > -η just if M - Λ, with η added on the rotations' rows, is positive definite. The pivots
of one sparse factorisation prove that, where an iterative eigensolver could miss an eigenvalue.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqjax.graphs.frames import Frame
from dqjax.graphs.synchronization import Obstacle
from dqjax.graphs.systems import Solve, factorise
from dqjax.sync.chordal import ChordalProblem
from dqjax.sync.descent import Descent, Fit, descend
from dqjax.sync.relaxation import composition_blocks, error_map, node_rows, relax
from dqjax.sync.starts import from_relaxation, lower_of

_GAP = 1e-5  # a cost is certified if the bound comes within this share of it
# Where the arcs all but agree, rounding is above that share. This cost then serves, scaled down by
# the least κ if that is below 1: it is far under both the noise and the cost of any twist.
_SLIGHT = 1e-6
# The bound falls short by up to a thousand times what a descent leaves, so that goes on to these
# relative tolerances in turn, for at most so many steps. The relaxation is solved to the third.
_POLISHES, _POLISH_STEPS, _RELAXED = (1e-8, 1e-11), 50, 1e-9
_ROUNDING_SHARE = 0.5  # of the allowance, above which rounding is blamed for a failed proof
_BISECTIONS = 8  # of log η, which leave the distance to the bound a twentieth too large


class Certificate(NamedTuple):
    descent: Descent  # the one given, unless a lower minimum turned up
    certified: bool = False
    lower_bound: float = 0.0
    obstacle: Obstacle = Obstacle.NONE  # if the descent ended at a minimum that is not certified


def certify(problem: ChordalProblem, frame: Frame, descent: Descent, max_iter: int) -> Certificate:
    """Prove the descent's end to be the global minimum, or else bound that as well as may be."""
    if not np.isfinite(descent.fit.cost):
        return Certificate(descent)
    if descent.stationary and (bound := _tight_bound(problem, frame, descent.fit)) is not None:
        return Certificate(descent, True, bound)
    rows = node_rows(descent.fit.poses, problem.planar)
    obstacle = Obstacle.HELD_NODES if frame.pinned else Obstacle.INEXACT
    if descent.stationary and not frame.pinned:
        # Either there is a lower minimum, or the relaxation's own lies below them all.
        relaxed = relax(problem, descent.fit, max_iter, _RELAXED)
        other = lower_of(descent, from_relaxation(problem, relaxed, max_iter))
        if other.stationary and other.fit.cost < descent.fit.cost - _allowance(problem, other.fit):
            descent = other
            if (bound := _tight_bound(problem, frame, descent.fit)) is not None:
                return Certificate(descent, True, bound)
        rows = np.concatenate([relaxed.rotation, relaxed.translation[:, None]], 1)
        if relaxed.cost < descent.fit.cost - _allowance(problem, descent.fit):
            obstacle = Obstacle.NOT_TIGHT
    dual = _Dual(problem, frame, rows)
    hidden = dual.rounding > _ROUNDING_SHARE * _allowance(problem, descent.fit)
    if hidden and obstacle != Obstacle.NOT_TIGHT:
        obstacle = Obstacle.ROUNDING
    return Certificate(descent, False, dual.best_bound(), obstacle)


def _allowance(problem: ChordalProblem, fit: Fit) -> float:
    return max(_GAP * fit.cost, _SLIGHT * min(1, problem.kappa.min()))


def _tight_bound(problem: ChordalProblem, frame: Frame, fit: Fit) -> float | None:
    """A bound within the allowance of the fit's cost, if one can be proved."""
    wanted = fit.cost - _allowance(problem, fit)
    if wanted <= 0:
        return 0.0
    for tolerance in _POLISHES:
        fit = descend(_Polishing(problem, tolerance), fit, _POLISH_STEPS).fit
        if _Dual(problem, frame, node_rows(fit.poses, problem.planar)).proves(wanted):
            return wanted
    return None


class _Polishing:
    """The problem to a finer tolerance: the multipliers have to be more exact than the cost."""

    model_life = _POLISH_STEPS + 1

    def __init__(self, problem: ChordalProblem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance

    def model(self, fit: Fit) -> Solve:
        return self.problem.latest_model or self.problem.model(fit)

    def move(self, fit: Fit, step: np.ndarray) -> Fit:
        return self.problem.move(fit, step)

    def negligible(self, fit: Fit) -> float:
        return self.tolerance * fit.cost


class _Dual:
    """M - Λ for the multipliers at the `node_rows` given, which may have extra columns."""

    def __init__(self, problem: ChordalProblem, frame: Frame, rows: np.ndarray) -> None:
        from scipy.sparse import bsr_array

        n, b, _ = rows.shape
        D, unknown = error_map(problem), ~frame.stray
        if frame.pinned:  # the held nodes move as one body with their anchor
            owner, blocks = np.arange(n), np.tile(np.eye(b), (n, 1, 1))
            owner[frame.held] = frame.anchor[frame.held]
            body = frame.given.take(owner[frame.held]).relative(frame.given.take(frame.held))
            blocks[frame.held] = composition_blocks(body, problem.planar)
            D = D @ bsr_array((blocks, owner, np.arange(n + 1)), shape=(n * b, n * b)).tocsr()
            unknown &= owner == np.arange(n)
        X = rows.reshape(n * b, -1)
        multipliers = (D.T @ (D @ X)).reshape(rows.shape) @ rows.mT
        multipliers[:, -1] = multipliers[:, :, -1] = 0
        M = D.T.tocsr() @ D
        self.value = np.linalg.trace(multipliers).sum()
        # What the rounding of the matrix and of its factors can do to tr(XᵀMX).
        self.rounding = np.finfo(float).eps * (M.diagonal() * np.sum(X * X, 1)).sum()

        free = np.tile(unknown[:, None], b)
        free[frame.anchor, -1] = False  # moving a whole component changes nothing
        order = np.arange(n) if problem.systems.order is None else problem.systems.order
        indices = (b * order[:, None] + np.arange(b))[free[order]]
        self.ordered, self.is_rotation = problem.systems.order is not None, indices % b < b - 1
        diagonal = (multipliers + multipliers.mT) / 2, np.arange(n), np.arange(n + 1)
        matrix = M - bsr_array(diagonal, shape=M.shape).tocsr()
        self.matrix = matrix[indices][:, indices].tocsc()

    def proves(self, bound: float) -> bool:
        """Whether no poses cost less than the bound."""
        from scipy.sparse import diags_array

        shift = (self.value - self.rounding - bound) / self.is_rotation.sum()
        if not shift > 0:
            return False
        try:
            factors = factorise(self.matrix + diags_array(shift * self.is_rotation), self.ordered)
        except RuntimeError:  # a zero pivot
            return False
        return np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0

    def best_bound(self) -> float:
        """tr Λ + d n λ_min(S) from below, by bisection; 0 if that is less."""
        short, enough = _GAP * self.value, self.value
        for _ in range(_BISECTIONS * (self.value > 0)):
            gap = np.sqrt(short * enough)
            short, enough = (short, gap) if self.proves(self.value - gap) else (gap, enough)
        return self.value - enough
