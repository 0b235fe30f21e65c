"""The result of `synchronize`. Pickles name its class by this module, so it stays here."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.records import is_concrete

_MESSAGES = (
    "The cost has stopped falling, as it does at a minimum.",
    "The cost had not reached a minimum when the descent ended. Raise max_iter; if the iterations "
    "are below it, the information matrices differ too widely in scale.",
    "The graph is disconnected, so each component has been placed on its own.",
    "An arc has an invalid weight, gain or information matrix, or the cost overflowed. "
    "Call synchronize on this graph alone, outside jit, for an error that names the arc.",
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Synchronization:
    """The result of `synchronize`. Batch axes lead in every field.

    Attributes:
        poses: unit poses (n,) with w >= 0, the first at the identity; NaN for an invalid graph.
        cost: `pose_cost` at those poses.
        converged: whether the graph is valid and connected, and the cost is stationary.
        connected: whether the arcs join all the nodes.
        iterations: the steps of the descent that ended at these poses.
    """

    poses: DualQuaternion
    cost: Array
    converged: Array
    connected: Array
    iterations: Array

    @property
    def message(self) -> str:
        """Each outcome that occurs, with what to try next. Not under jit."""
        causes = [~np.isfinite(self.cost), ~np.asarray(self.connected), ~np.asarray(self.converged)]
        codes = np.select(causes, [3, 2, 1])
        return "\n".join(
            f"{count} of {codes.size}: " * (codes.ndim > 0) + _MESSAGES[code]
            for code, count in zip(*np.unique(codes, return_counts=True), strict=True)
        )

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.cost, (Array, np.ndarray))):
            return f"Synchronization(cost={self.cost!r}, converged={self.converged!r})"
        cost = np.array2string(np.asarray(self.cost), formatter={"float": "{:.6g}".format})
        lines = [f"poses of shape {self.poses.shape}, cost {cost}", *self.message.splitlines()]
        return "\n  ".join(["Synchronization(", *lines]) + "\n)"
