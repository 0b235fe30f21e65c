"""Which nodes keep the poses that a graph came with, and moving the others to suit them."""

from typing import NamedTuple

import numpy as np

from dqjax.graphs.numpy_arcs import Arcs, Poses, identities


class Frame(NamedTuple):
    """Each component is solved as its anchor sees it, which keeps map coordinates' digits."""

    given: Poses  # (n,)
    held: np.ndarray  # the nodes that stay at their given poses
    anchor: np.ndarray  # (n,), the first held node of each node's component
    stray: np.ndarray  # (n,) flags on the nodes without arcs
    tied: bool  # whether the arcs and the fixed nodes settle where every other node lies

    @property
    def pinned(self) -> bool:
        """Whether some component is held at several nodes, which changes its shape."""
        return bool(np.any(self.anchor[self.held] != self.held))

    def local(self, poses: Poses) -> Poses:
        """The poses as their anchors see them, with the held ones put in place."""
        local = poses.take(self.anchor).relative(poses)
        anchors = self.given.take(self.anchor[self.held])
        held = anchors.relative(self.given.take(self.held))
        local.rotation[self.held], local.translation[self.held] = held
        return local

    def world(self, poses: Poses) -> Poses:
        """The poses with each component moved rigidly, to put its anchor in place."""
        return self.given.take(self.anchor).times(poses.take(self.anchor).relative(poses))


def find_frame(
    arcs: Arcs, labels: np.ndarray, given: Poses | None, fixed: np.ndarray | None
) -> Frame:
    """Hold the fixed nodes of each component, or else its first one."""
    n = arcs.n
    fixed = np.zeros(n, bool) if fixed is None else fixed
    by_priority = np.argsort(~fixed, kind="stable")
    anchors = by_priority[np.unique(labels[by_priority], return_index=True)[1]]
    stray = np.bincount(np.append(arcs.source, arcs.target), minlength=n) == 0
    placed = anchors[~stray[anchors]]
    return Frame(
        identities(n) if given is None else given,
        np.union1d(anchors, np.flatnonzero(fixed)),
        anchors[labels],
        stray,
        tied=len(placed) <= 1 or bool(fixed[placed].all()),
    )
