"""Pictures of poses, with the arcs between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.storage import Plain
from dqjax.graphs import numpy_arcs
from dqjax.graphs.connectivity import odometry_arcs
from dqjax.graphs.graph import Graph
from dqjax.plot.axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D

_MAX_FRAMES = 30  # with more poses, their frames hide the shape
_MAX_LABELS = 40  # with more arcs, their gains written out hide each other
_FLAT = 0.05  # the thickness, relative to the extent, of a map that is drawn flat
_UNSEEN = 1e-3  # a length, relative to the extent, that a picture does not show
# Ids that jump by this many usual steps start another robot, unless an arc joins the two poses. A
# jump as large as the second number always does: GTSAM's keys hold a letter in their top byte.
_ID_JUMP, _KEY_JUMP = 100, 2**47
_ROBOT_COLORS = ["C0", "C2", "C4", "C9", "C5", "C6", "C7", "navy", "lime", "teal", "indigo", "C8"]
_BOLD_LENGTH = 10  # dropped arcs that add up to more than this many times the map's extent fade
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1}


def poses(
    x: DualQuaternion,
    graph: Graph | None = None,
    *,
    cycle: Plain | None = None,
    dropped: Plain | None = None,
    worst: int | None = None,
    trajectory: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Poses (n,) with the arcs of ``graph``, or else as a trajectory in order.

    Up to 30 poses show their frames, with x red, y green and z blue, and each arc has an arrow
    from its source to its target. The arrow's width grows with the arc's gain. Unless all gains
    are 1, up to 40 arrows have theirs written beside them; repeated arcs show their sum.

    A map whose thickness is at most 5% of its extent is drawn flat, in whatever plane it lies.
    Each robot of a multi-robot graph has its own colour, for up to 12 robots. They are told apart
    by ``graph.node_ids``: by the letters of GTSAM's keys, or by jumps of 100 usual steps.

    Args:
        x: the poses.
        graph: one graph of n nodes.
        cycle: nodes to draw as a closed loop, such as ``check_balance(graph).cycle``.
        dropped: arcs to draw in red, as indices or flags, such as ``~result.inliers``. If they
            add up to over 10 times the map's extent, they fade and go beneath it.
        worst: one arc to mark in red.
        trajectory: if arcs join the nodes in order, draw those as a line and the others as loop
            closures. False draws every arc alike, as suits a formation.
        ax: the axes to draw on, which are returned; by default those of a new figure. Unless the
            map is flat, they need ``projection="3d"``.

    >>> import dqjax as dq
    >>> corners = [[0.0, 0, 0], [1, 0, 0], [1, 0, 1], [0, 0, 1]]
    >>> x = dq.rigid.from_rotation_translation([1, 0, 0, 0], corners)
    >>> ax = poses(x, dq.Graph(4, [0, 1, 2], [1, 2, 3], x[:3].conj() * x[1:]))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x', 'z')
    """
    rotations, points = _checked_poses(x, graph)
    plane, frames = _plane(points), numpy_arcs.rotation_matrices(rotations)
    ax = axes_for(ax, None if plane else "3d")
    if ax.name != "3d":
        if plane is None:
            raise ValueError('the poses do not lie in a plane: make ax with projection="3d"')
        points, frames = points @ plane.basis.T, plane.basis @ frames
        ax.set(xlabel=plane.names[0], ylabel=plane.names[1])
        ax.set_aspect("equal", adjustable="datalim")
    few, extent = len(points) <= _MAX_FRAMES, np.ptp(points, axis=0).max() or 1.0
    if graph is not None:
        _arcs(ax, points, graph, dropped, worst, trajectory)
    elif dropped is not None or worst is not None:
        raise ValueError("dropped and worst name arcs, so they need the graph")
    else:
        _trajectory(ax, points.T, "trajectory", "C0")
        _starts(ax, points[:1])
    if few:
        _frames(ax, points, 0.12 * extent * frames)
    if few and graph is not None:
        for point, name in zip(points, graph.node_ids, strict=True):
            ax.text(*point, s=f"  {name}", va="top", fontsize=9, zorder=5)  # type: ignore[misc]
    if cycle is not None and len(nodes := np.asarray(cycle)):
        loop = points[np.append(nodes, nodes[0])]
        ax.plot(*loop.T, color="C1", linewidth=2.5, zorder=1.9 if few else 2.5, label="cycle")
    if ax.name == "3d":
        from_above = plane is not None and plane.names == ("x", "y")
        _frame_view(ax, points, extent, 0.12 if few else 0.03, from_above)
    height = 1 if ax.name == "3d" else -0.1  # a 3D box leaves its top free, a flat map does not
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, height), ncols=5, **_LEGEND)
    for line in legend.get_lines():
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 1))
    return ax


class _Plane(NamedTuple):
    basis: np.ndarray  # (2, 3), orthonormal rows
    names: tuple[str, str]


def _plane(points: np.ndarray) -> _Plane | None:
    """The plane that the points nearly lie in, if any. One of two coordinate axes is preferred."""
    spans = np.ptp(points, axis=0)
    extent = spans.max() or 1.0
    thinnest = 2 - np.argmin(np.maximum(spans, _UNSEEN * extent)[::-1])  # z, if it is a tie
    if spans[thinnest] <= _FLAT * extent:
        i, j = np.delete([0, 1, 2], thinnest)
        return _Plane(np.eye(3)[[i, j]], ("xyz"[i], "xyz"[j]))
    if len(points) <= 3:  # these always lie in a plane, which says nothing of them
        return None
    normal, _, along = np.linalg.eigh(np.cov(points.T))[1].T
    if np.ptp(points @ normal) > _FLAT * np.ptp(points @ along):
        return None
    normal, along = (v * np.sign(v[np.abs(v).argmax()]) for v in (normal, along))
    basis = np.array([along, np.cross(normal, along)])
    first, second = ("along ({:z.2f}, {:z.2f}, {:z.2f})".format(*v) for v in basis)
    return _Plane(basis, (first, second))


def is_planar(x: DualQuaternion) -> bool:
    """Whether `poses` can draw these on flat axes."""
    points = numpy_arcs.poses_of(x).translation
    return bool(np.isfinite(points).all()) and _plane(points) is not None


def _checked_poses(x: DualQuaternion, graph: Graph | None) -> numpy_arcs.Poses:
    if not isinstance(x, DualQuaternion):
        raise TypeError(f"x must be a DualQuaternion, got {type(x).__name__}")
    if x.ndim != 1 or len(x) == 0 or (graph is not None and len(x) != graph.num_nodes):
        count = "n" if graph is None else graph.num_nodes
        raise ValueError(f"x must have shape ({count},), got {x.shape}")
    with np.errstate(all="ignore"):
        placed = numpy_arcs.poses_of(x)
    if not (finite := np.isfinite(placed.translation).all(axis=1)).all():
        raise ValueError(f"x[{finite.argmin()}] is no pose: it is zero, or holds NaN or infinity")
    return placed


def _trajectory(ax: Axes, line: np.ndarray, name: str, color: str) -> None:
    ax.plot(*line, color=color, linewidth=1, zorder=2.2, label=name)


def _starts(ax: Axes, points: np.ndarray) -> None:
    ax.plot(*points.T, "o", color="black", markersize=6, zorder=4, label="start")


def _robots(graph: Graph, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The robot of each node, counted from 0, and their names, which a lone robot lacks."""
    ids, joined = graph.node_ids, np.minimum(source, target)[np.abs(source - target) == 1]
    steps = np.diff(ids).astype(float)
    jumps = steps >= _ID_JUMP * (np.median(steps) if len(steps) else 0)
    jumps[joined] &= steps[joined] >= _KEY_JUMP
    if not 0 < jumps.sum() < len(_ROBOT_COLORS):
        return np.zeros(len(ids), int), []
    firsts = ids[np.r_[True, jumps]].tolist()
    letters = [(first >> 48).to_bytes(2).rstrip(b"\0") for first in firsts]
    keyed = all(x.isalpha() for x in letters) and len(set(letters)) == len(letters)
    names = [x.decode() for x in letters] if keyed else range(1, len(firsts) + 1)
    return np.r_[0, np.cumsum(jumps)], [f"robot {name}" for name in names]


def _arcs(
    ax: Axes,
    points: np.ndarray,
    graph: Graph,
    dropped: Plain | None,
    worst: int | None,
    trajectory: bool,
) -> None:
    source, target = np.asarray(graph.source), np.asarray(graph.target)
    few = len(points) <= _MAX_FRAMES
    wrong = np.zeros(graph.num_arcs, bool)
    if dropped is not None and (chosen := np.asarray(dropped)).size:
        wrong[chosen] = True
    present = np.flatnonzero(wrong | (True if graph.gain is None else np.asarray(graph.gain) != 0))
    odometry = present[odometry_arcs(source[present], target[present]) & trajectory]
    robot, names = _robots(graph, source[present], target[present])
    odometry = odometry[robot[source[odometry]] == robot[target[odometry]]]
    kept, width = present[~wrong[present]], 1 if few else 0.5

    def segments(arcs: np.ndarray) -> np.ndarray:
        return _polyline(points[source[arcs]], points[target[arcs]])

    if len(odometry):
        steps = np.intersect1d(odometry, kept)
        for k, name in enumerate(names or ["trajectory"]):
            _trajectory(ax, segments(steps[robot[source[steps]] == k]), name, _ROBOT_COLORS[k])
        nodes = np.union1d(source[odometry], target[odometry])
        _starts(ax, points[nodes[np.unique(robot[nodes], return_index=True)[1]]])
        if len(closures := np.setdiff1d(kept, odometry)):
            ax.plot(*segments(closures), color="goldenrod", linewidth=width, label="loop closures")
    else:
        ax.plot(*segments(kept), color="0.55", linewidth=width, label="arcs")
        for k, name in enumerate(names or ["poses"]):
            own, size = points[robot == k].T, 5 if few else 1.5
            ax.plot(*own, "o", color=_ROBOT_COLORS[k], markersize=size, label=name)
    if few:
        gain = np.ones(graph.num_arcs) if graph.gain is None else np.asarray(graph.gain, float)
        _arrows(ax, points, source[kept], target[kept], gain[kept])
    if wrong.any():
        _dropped(ax, points[source[wrong]], points[target[wrong]], np.ptp(points, axis=0).max())
    if worst is not None:  # the rings show an arc that is too short to see
        line = segments(np.array([worst]))
        ax.plot(*line, "o-", color="C3", linewidth=2, fillstyle="none", zorder=3, label="worst arc")


def _dropped(ax: Axes, starts: np.ndarray, ends: np.ndarray, extent: float) -> None:
    """Red dashes over the map, or faint lines beneath it if those would bury it."""
    length = np.linalg.norm(ends - starts, axis=1).sum()
    style: dict[str, Any] = {"linestyle": "--", "linewidth": 1, "zorder": 2.6}
    if length > _BOLD_LENGTH * extent:
        alpha = max(0.7 * np.sqrt(_BOLD_LENGTH * extent / length), 0.1)
        style = {"linewidth": 0.5, "alpha": alpha, "zorder": 1.5}
    ax.plot(*_polyline(starts, ends), color="C3", label="dropped arcs", **style)


def _arrows(
    ax: Axes, points: np.ndarray, source: np.ndarray, target: np.ndarray, gain: np.ndarray
) -> None:
    """An arrow on the target's half of each arc, so that opposite arcs each have their own."""
    pairs, index = np.unique(np.stack([source, target], 1), axis=0, return_inverse=True)
    gains, extent = np.bincount(index.ravel(), gain), np.ptp(points, axis=0).max()
    labelled = len(pairs) <= _MAX_LABELS and np.any(gains != 1)
    largest = np.abs(gains[np.isfinite(gains)]).max(initial=0) or 1.0
    for (start, end), value in zip(points[pairs], gains, strict=True):
        if (length := np.linalg.norm(end - start)) <= _UNSEEN * extent:
            continue
        along, size = (end - start) / length, min(0.03 * extent, 0.12 * length)
        side = np.zeros_like(along)
        side[:2] = (along[1], -along[0]) if along[:2].any() else (1, 0)
        side /= np.linalg.norm(side)
        tip = start + 0.76 * length * along
        barbs = [tip - size * (along + sign * 0.45 * side) for sign in (1, -1)]
        tail = start + 0.56 * length * along
        line = _polyline(np.array([tail, *barbs]), np.array([tip] * 3))
        width = 0.6 + 1.9 * np.nan_to_num(abs(value) / largest, posinf=1) if np.ptp(gains) else 1.2
        ax.plot(*line, color="0.2", lw=width, solid_capstyle="round", zorder=2.4, gid="arrow")
        if labelled:
            place = tip - size * along + 0.055 * extent * side
            style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "zorder": 5}
            ax.text(*place, s=f"{value:.3g}", color="C4", gid="gain", **style)  # type: ignore[misc]


def _polyline(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Coordinates (d, 3m) of m segments as one line with gaps, which draws far faster."""
    return np.stack([starts, ends, np.full_like(starts, np.nan)], 1).reshape(-1, starts.shape[1]).T


def _frames(ax: Axes, points: np.ndarray, arrows: np.ndarray) -> None:
    for k, color in enumerate(["red", "green", "blue"]):
        tips = points + arrows[..., k]
        ax.plot(*_polyline(points, tips), color=color, linewidth=1.5)


def _frame_view(ax: Axes3D, points: np.ndarray, extent: float, margin: float, flat: bool) -> None:
    """One scale on all three axes, in a box that is never too thin to read."""
    from matplotlib.ticker import MaxNLocator

    spans, middle = np.ptp(points, axis=0), (points.min(axis=0) + points.max(axis=0)) / 2
    sides = np.maximum(spans + 2 * margin * extent, 0.3 * extent)
    low, high = middle - sides / 2, middle + sides / 2
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    for axis, name, side in zip((ax.xaxis, ax.yaxis, ax.zaxis), "xyz", sides, strict=True):
        axis.set_label_text(name)
        axis.labelpad = 8
        axis.set_major_locator(MaxNLocator(round(2 + 4 * side / sides.max()), steps=[1, 2, 5, 10]))
    ax.set_box_aspect(sides, zoom=0.88)
    if flat:
        ax.view_init(90, -90)
        ax.set_proj_type("ortho")
        ax.set(zticks=[], zlabel="")
