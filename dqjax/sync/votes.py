"""Parts of a map that dropped arcs, which agree with each other, would put somewhere else.

A part is one node, or all that hangs on a bridge: a kept arc that is on no cycle of kept arcs.
Each dropped arc that leaves the part says where to move it as a rigid body.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqjax.graphs import numpy_arcs
from dqjax.graphs.forest import parent_arcs, spanning_forest
from dqjax.graphs.numpy_arcs import Arcs, Poses
from dqjax.sync.weights import Weights

# Two arcs agree if meeting either leaves the other under the first share of its cost, or under the
# second share and within the noise of two arcs.
_AGREEMENT, _NOISY_AGREEMENT = 0.1, 0.5
_EXACT = 0.01  # the share of the limit under which closer agreement means nothing more


class Challenge(NamedTuple):
    """Indices of arcs."""

    holding: np.ndarray  # the kept arcs that hold a part
    rivals: np.ndarray  # the two best of a larger number of dropped arcs that agree


def challenges(
    arcs: Arcs, weights: Weights, poses: Poses, kept: np.ndarray, votes: np.ndarray, limit: float
) -> Iterator[Challenge]:
    """The parts whose kept arcs are outvoted. ``limit`` is the most that one arc may cost."""
    m, (ends, wanted) = len(arcs), _ends(arcs, poses)
    for holding, leaving in _parts(arcs, kept):
        rivals, needed = leaving % m, votes[holding].sum()
        if len(rivals) < 2 or votes[rivals].sum() <= needed:
            continue
        now, movers = poses.take(ends[leaving]), np.arange(len(rivals))
        left, near = _agreement(now, wanted.take(leaving), weights, rivals, movers, limit)
        agree = near & near.T
        left = np.where(agree, np.maximum(left, left.T), 1)
        enough = votes[rivals] + agree @ votes[rivals] > needed
        support = enough * -np.log(left).sum(1)
        if support[best := np.argmax(support)] > 0:
            yield Challenge(holding, rivals[[best, np.argmin(left[best])]])


def agreeing_groups(
    arcs: Arcs, weights: Weights, poses: Poses, kept: np.ndarray, limit: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each dropped arc with those that the same rigid motion would meet, the closest first.

    With the arcs come the nodes that would move, and those at their other ends.
    """
    m, (ends, wanted) = len(arcs), _ends(arcs, poses)
    loose = np.flatnonzero(np.tile(~kept & (arcs.source != arcs.target), 2))
    now, wanted = poses.take(ends[loose]), wanted.take(loose)
    for k in range(len(loose) // 2):
        (left,), (near,) = _agreement(now, wanted, weights, loose % m, np.array([k]), limit)
        partners = np.flatnonzero(near & (loose % m != loose[k]))
        if len(partners):
            group = loose[np.r_[k, partners[np.argsort(left[partners])]]]
            yield group % m, ends[group], ends[group - m]


def across_bridges(arcs: Arcs, kept: np.ndarray) -> np.ndarray:
    """Flags on the dropped arcs that a single kept arc contradicts, which is on no cycle."""
    flags = np.zeros(len(arcs), bool)
    for holding, leaving in _parts(arcs, kept):
        flags[leaving % len(arcs)] |= len(holding) == 1
    return flags


def _ends(arcs: Arcs, poses: Poses) -> tuple[np.ndarray, Poses]:
    """The arcs' targets and then their sources, and where its arc puts each."""
    inverse = arcs.weight.relative(numpy_arcs.identities(len(arcs)))
    sides = poses.take(arcs.source).times(arcs.weight), poses.take(arcs.target).times(inverse)
    wanted = Poses(*map(np.concatenate, zip(*sides, strict=True)))
    return np.append(arcs.target, arcs.source), wanted


def _agreement(
    now: Poses, wanted: Poses, weights: Weights, arcs: np.ndarray, movers: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each arc's chordal cost that is left once a mover is met, and if that is little.

    Both have a row for each mover, which is one of the arcs.
    """
    k, count = len(arcs), len(movers)
    mover, other = movers.repeat(k), np.tile(np.arange(k), count)
    moved = wanted.take(mover).times(now.take(mover).relative(now.take(other)))
    q, t = (np.concatenate(x).reshape(count + 1, k, -1) for x in zip(moved, now, strict=True))
    offset, cosine = t - wanted.translation, numpy_arcs.dot(q, wanted.rotation)
    costs = 8 * weights.kappa[arcs] * (1 - cosine**2)
    costs += weights.tau[arcs] * numpy_arcs.dot(offset, offset)
    left = np.maximum(costs[:-1], _EXACT * limit) / costs[-1]
    left[np.arange(count), movers] = 1
    return left, left <= np.clip(2 * limit / costs[-1], _AGREEMENT, _NOISY_AGREEMENT)


def _parts(arcs: Arcs, kept: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The kept arcs that leave each part, and the dropped ones, plus m if it holds their source."""
    m, ends = len(arcs), np.append(arcs.target, arcs.source)
    joining = np.tile(arcs.source != arcs.target, 2)
    held, loose = (np.flatnonzero(joining & np.tile(x, 2)) for x in (kept, ~kept))
    holders, rivals = (np.bincount(ends[x], minlength=arcs.n) for x in (held, loose))
    for node in np.flatnonzero(rivals >= np.maximum(holders, 2)):
        yield held[ends[held] == node] % m, loose[ends[loose] == node]

    position, bridges = _bridges(arcs.select(kept))
    near, far, seen = position[ends[loose]], position[ends[loose - m]], set()
    for bridge, first, last in bridges:
        leaving = loose[(first <= near) & (near <= last) & ((far < first) | (last < far))]
        if (key := leaving.tobytes()) not in seen:  # bridges in series have the same rivals
            seen.add(key)
            yield np.flatnonzero(kept)[[bridge]], leaving


def _bridges(arcs: Arcs) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
    """The nodes' positions in preorder, and each bridge with the first and last beyond it.

    This is Tarjan's method. Later arcs come first, since files list loop closures after odometry.
    """
    forest = spanning_forest(arcs)
    nodes, link = parent_arcs(arcs, forest)
    downward = [(v, int(forest.parent[v])) for v in forest.order.tolist() if forest.depth[v]]
    size, position = np.ones(arcs.n, int), np.zeros(arcs.n, int)
    for node, parent in reversed(downward):
        size[parent] += size[node]
    position[forest.roots] = np.cumsum(size[forest.roots]) - size[forest.roots]
    vacant = position + 1
    for node, parent in downward:
        position[node], vacant[node] = vacant[parent], vacant[parent] + 1
        vacant[parent] += size[node]

    # The lowest and highest positions that arcs outside the forest reach from each subtree.
    low, high = position.copy(), position.copy()
    source, target = np.delete([arcs.source, arcs.target], link, 1)
    for reach, extreme in (low, np.minimum), (high, np.maximum):
        extreme.at(reach, np.r_[source, target], position[np.r_[target, source]])
    for node, parent in reversed(downward):
        low[parent], high[parent] = min(low[parent], low[node]), max(high[parent], high[node])
    first, last = position[nodes], (position + size - 1)[nodes]
    found = np.column_stack([link, first, last])[(low[nodes] >= first) & (high[nodes] <= last)]
    return position, sorted(map(tuple, found.tolist()), reverse=True)
