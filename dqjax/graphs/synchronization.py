"""The result of `synchronize`. Pickles name its class by this module, so it stays here."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.runtime.records import Waitable, is_concrete, record


class Obstacle(IntEnum):
    """Why a minimum has no certificate."""

    NONE = 0
    NOT_TIGHT = 1
    ROUNDING = 2
    HELD_NODES = 3
    INEXACT = 4


_UNFINISHED = (
    "The cost had not reached a minimum when the descent ended. Raise max_iter; if the iterations "
    "are below it, the information matrices differ too widely in scale."
)
_UNCERTIFIED = (
    "The cost is at a minimum that could not be certified as the global one{}. No poses cost less "
    "than the lower bound."
)
_OBSTACLES = {
    Obstacle.NONE: "",  # a result that was pickled without the cause
    Obstacle.NOT_TIGHT: (
        ", because the relaxation behind the proof is not tight: it costs less than any poses that "
        "were found. Very noisy rotations do this, and so do wrong arcs, which robust=True drops"
    ),
    Obstacle.ROUNDING: (
        ", because rounding in the proof is too large beside a part in 10⁵ of the cost. The arcs "
        "are very precise for the size of the map, or their weights differ very widely"
    ),
    Obstacle.HELD_NODES: (
        ", because the proof failed with several nodes held, and no lower minimum is sought then. "
        "Hold one node to learn whether the noise or the held poses are the cause"
    ),
    Obstacle.INEXACT: (
        ", because the proof needs the minimum more exactly than the descents found it, although "
        "the relaxation found nothing lower. Raise max_iter; if that does not help, the "
        "information matrices differ too widely in scale"
    ),
}
_MESSAGES = {
    "stationary": "The cost has stopped falling, as it does at a minimum.",
    "certified": "The cost is certified to be the global minimum.",
    **{obstacle.name: _UNCERTIFIED.format(cause) for obstacle, cause in _OBSTACLES.items()},
    "unfinished": _UNFINISHED,
    "no minimum": f"{_UNFINISHED} Only a minimum can be certified.",
    "disconnected": "The graph is disconnected, so each component has been placed on its own.",
    "undecided": (
        "The data cannot decide against some of the dropped arcs, which undecided flags. They may "
        "be right, and the few kept arcs that contradict them wrong, which would move a part of "
        "the map. Check them, or measure another arc there."
    ),
    "invalid": (
        "An arc has an invalid weight, gain or information matrix, a held node has no pose, or the "
        "cost overflowed. Call synchronize on this graph alone, outside jit, for an error that "
        "names the cause."
    ),
}


@record
@dataclass(frozen=True, eq=False, repr=False)
class Synchronization(Waitable):
    """The result of `synchronize`. Batch axes lead in every field.

    Attributes:
        poses: unit poses (n,) with w >= 0, and without ``keep_frame`` the first at the identity;
            NaN for an invalid graph.
        cost: `pose_cost` at those poses, over the inliers.
        converged: whether the graph is valid and connected, and the cost is stationary.
        connected: whether the arcs join all the nodes. With ``keep_frame`` it is enough that
            each component has a fixed node, and nodes without arcs do not count.
        iterations: the steps of the descent that ended at these poses.
        inliers: (m,), false on the arcs that ``robust`` dropped.
        certified: with ``certify``, whether the cost is proved to be the least; otherwise None.
            If it is not, ``message`` says why.
        lower_bound: with ``certify``, a cost that no poses go below; otherwise None.
        undecided: with ``robust``, (m,), true on the dropped arcs that may as well be right as the
            kept arcs that contradict them; otherwise None.
    """

    poses: DualQuaternion
    cost: Array
    converged: Array
    connected: Array
    iterations: Array
    inliers: Array | None = None
    certified: Array | None = None
    lower_bound: Array | None = None
    _obstacle: Array | None = None  # with ``certify``, an `Obstacle`, which `message` explains
    undecided: Array | None = None

    @property
    def message(self) -> str:
        """Each outcome that occurs, with what to try next. Not under jit."""
        causes = [~np.isfinite(self.cost), ~np.asarray(self.connected), ~np.asarray(self.converged)]
        success, unfinished = np.array("stationary"), "unfinished"
        if self.certified is not None:
            obstacle = np.asarray(Obstacle.NONE if self._obstacle is None else self._obstacle)
            failure = np.array([x.name for x in Obstacle])[obstacle]
            success, unfinished = np.where(self.certified, "certified", failure), "no minimum"
        outcomes = np.select(causes, ["invalid", "disconnected", unfinished], success)
        counts = {outcome: np.count_nonzero(outcomes == outcome) for outcome in _MESSAGES}
        if self.undecided is not None:
            counts["undecided"] = np.count_nonzero(np.any(np.asarray(self.undecided), axis=-1))
        return "\n".join(
            f"{count} of {outcomes.size}: " * (outcomes.ndim > 0) + message
            for outcome, message in _MESSAGES.items()
            if (count := counts[outcome])
        )

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.cost, (Array, np.ndarray))):
            return f"Synchronization(cost={self.cost!r}, converged={self.converged!r})"
        facts = [f"poses of shape {self.poses.shape}", f"cost {_digits(self.cost)}"]
        if self.lower_bound is not None:
            facts.append(f"lower bound {_digits(self.lower_bound)}")
        if self.inliers is not None and (dropped := np.count_nonzero(~np.asarray(self.inliers))):
            facts.append(f"{dropped} arc{'s' if dropped > 1 else ''} dropped")
        if self.undecided is not None and (undecided := np.count_nonzero(self.undecided)):
            facts.append(f"{undecided} undecided")
        lines = [", ".join(facts), *self.message.splitlines()]
        return "\n  ".join(["Synchronization(", *lines]) + "\n)"


def _digits(values: Array) -> str:
    return np.array2string(np.asarray(values), formatter={"float": "{:.6g}".format})
