"""Pictures of residuals, spectra and poses. Drawing needs matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new pyplot figure, and returns the axes.
"""

from typing import Any, SupportsFloat

import numpy as np

from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.graphs.graph import Graph
from dqjax.io.poses import to_rows
from dqjax.solvers.solution import Solution

__all__ = ["history", "poses", "spectrum"]

_MAX_FRAMES = 30  # with more poses, their frames hide the shape


def require_matplotlib() -> None:
    """Raise an ImportError that says how to install matplotlib, unless it is there."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "plotting needs matplotlib: install the plot extra, dqjax[plot], "
            'from a checkout with pip install ".[plot]"',
            name="matplotlib",
        ) from error


def _axes(ax: Any, projection: str | None = None) -> Any:
    require_matplotlib()
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def history(
    solution: Solution,
    *,
    rate: SupportsFloat | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The residual at each step of a power method that ran with ``history=True``.

    A batch gives one curve for each member. ``rate``, such as ``diagnose(A).rate``, adds a
    dashed line that falls by this factor a step. It is a prediction for late steps, so the line
    meets the longest curve where that stops falling.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    if solution.history is None:
        raise ValueError("the solution has no history: call a power method with history=True")
    ax = _axes(ax)
    from matplotlib.ticker import MaxNLocator

    curves = np.asarray(solution.history, float)
    curves = curves.reshape(np.prod(curves.shape[:-1], dtype=int), curves.shape[-1])
    visible = np.isfinite(curves) & (curves > 0)  # a logarithmic axis has no place for 0
    steps = np.arange(1, curves.shape[1] + 1)
    style: dict[str, Any] = {"label": label or "residual", "alpha": 1 if len(curves) < 2 else 0.5}
    for curve, shown in zip(curves, visible, strict=True):
        marker = "o" if shown.sum() < 20 else None
        (line,) = ax.plot(steps[shown], curve[shown], marker=marker, markersize=4, **style)
        style.update(label=None, color=line.get_color())
    if not visible.any():
        ax.text(0.5, 0.5, "no positive residual to show", ha="center", transform=ax.transAxes)
    elif rate is not None and 0 < (factor := float(rate)) < np.inf:
        member = np.argmax((visible * steps).max(1))
        curve = np.where(visible[member], curves[member], np.inf)
        last = np.argmin(curve)
        if np.argmax(visible[member] * steps) > last:  # it levelled off: use the end of the fall
            last = np.argmax(curve <= 100 * curve[last])
        logs = np.log(curves[member, last]) + (np.arange(last + 1) - last) * np.log(factor)
        inside = logs <= np.log(10 * curves[visible].max())
        prediction = {"color": "black", "linewidth": 1, "label": f"predicted rate {factor:.4g}"}
        ax.plot(steps[: last + 1][inside], np.exp(logs[inside]), "--", **prediction)
    ax.set(yscale="log", xlabel="iteration", ylabel="residual")
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def spectrum(values: Any, *, ax: Any = None) -> Any:
    """The standard parts of eigenvalues in the complex plane, the largest on a dashed circle.

    ``values`` is a `Solution`, of which the converged pairs are drawn, a dual array, or complex
    numbers such as ``diagnose(A).spectrum``. A quaternion q is drawn at Re q + |Im q| i.
    """
    points = _complex_points(values)
    ax = _axes(ax)
    size = 30 if len(points) < 50 else 10
    ax.scatter(points.real, points.imag, s=size, label="eigenvalues", zorder=2)
    if len(points):
        radius = np.abs(points).max()
        largest = points[np.abs(points) >= radius * (1 - 1e-6)]
        ring = {"facecolors": "none", "edgecolors": "C3", "linewidths": 1.5, "zorder": 3}
        ax.scatter(largest.real, largest.imag, s=110, label="largest modulus", **ring)
        ax.update_datalim([(0, 0)])
        from matplotlib.patches import Circle

        ax.add_artist(Circle((0, 0), radius, fill=False, linestyle="--", color="C3", alpha=0.5))
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=1)
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=1)
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.legend()
    return ax


def _complex_points(values: Any) -> np.ndarray:
    keep: Any = True
    if isinstance(values, Solution):
        values, keep = values.value, np.asarray(values.status) == 0
    points = np.asarray(values.standard if isinstance(values, Dual) else values)
    if points.dtype.kind not in "iufc":
        raise TypeError(
            f"values must be a Solution, a dual array or numbers, got {type(values).__name__}"
        )
    if isinstance(values, DualQuaternion):
        points = points[..., 0] + 1j * np.linalg.norm(points[..., 1:], axis=-1)
    return np.asarray(points, complex)[keep & np.isfinite(points)]


def poses(
    x: DualQuaternion, graph: Graph | None = None, *, cycle: Any = None, ax: Any = None
) -> Any:
    """Poses (n,) in 3D: a formation with the arcs of ``graph``, or else a trajectory in order.

    Up to 30 poses show their frames, with x red, y green and z blue. ``cycle``, a sequence of
    nodes such as ``check_balance(graph).cycle``, is drawn as a closed loop. Poses that all lie in
    the xy plane are seen from above. ``ax`` needs ``projection="3d"``.
    """
    if not isinstance(x, DualQuaternion):
        raise TypeError(f"x must be a DualQuaternion, got {type(x).__name__}")
    if x.ndim != 1 or len(x) == 0 or (graph is not None and len(x) != graph.num_nodes):
        count = "n" if graph is None else graph.num_nodes
        raise ValueError(f"x must have shape ({count},), got {x.shape}")
    with np.errstate(all="ignore"):
        rows = to_rows(x)
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise ValueError(f"x[{finite.argmin()}] is no pose: it is zero, or holds NaN or infinity")
    ax = _axes(ax, "3d")
    if ax.name != "3d":
        raise ValueError('ax must be made with projection="3d"')

    points, few = rows[:, :3], len(rows) <= _MAX_FRAMES
    extent = np.ptp(points, axis=0).max() or 1.0
    if graph is None:
        ax.plot(*points.T, color="C0", linewidth=1, label="trajectory")
        ax.plot(*points[:1].T, "o", color="black", markersize=5, label="start")
    else:
        ends = np.stack([np.asarray(graph.source), np.asarray(graph.target)], axis=1)
        ends = ends if graph.gain is None else ends[np.asarray(graph.gain) != 0]
        arcs = _polyline(points[ends[:, 0]], points[ends[:, 1]])
        ax.plot(*arcs, color="0.55", linewidth=1 if few else 0.4, label="arcs")
        ax.plot(*points.T, "o", color="C0", markersize=5 if few else 1.5, label="poses")
    if few:
        _frames(ax, rows, 0.12 * extent)
    if few and graph is not None:
        for point, name in zip(points, graph.node_ids, strict=True):
            ax.text(*point, f"  {name}", va="top", fontsize=9, zorder=5)
    if cycle is not None and len(nodes := np.asarray(cycle)):
        loop = points[np.append(nodes, nodes[0])]
        ax.plot(*loop.T, color="C1", linewidth=2.5, zorder=1.9 if few else 3, label="cycle")
    _frame_view(ax, points, extent, 0.12 if few else 0.03)
    ax.legend(loc="upper center", ncols=3, frameon=False, borderaxespad=0)
    return ax


def _polyline(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Coordinates (3, 3m) of m segments as one line with gaps, which draws far faster."""
    return np.stack([starts, ends, np.full_like(starts, np.nan)], axis=1).reshape(-1, 3).T


def _frames(ax: Any, rows: np.ndarray, length: float) -> None:
    from scipy.spatial.transform import Rotation

    rotations = Rotation.from_quat(rows[:, 3:]).as_matrix()
    for k, color in enumerate(["red", "green", "blue"]):
        tips = rows[:, :3] + length * rotations[:, :, k]
        ax.plot(*_polyline(rows[:, :3], tips), color=color, linewidth=1.5)


def _frame_view(ax: Any, points: np.ndarray, extent: float, margin: float) -> None:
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
    planar = np.abs(points[:, 2]).max() <= 1e-6 * extent
    ax.set_box_aspect(sides, zoom=1.15 if planar else 0.88)
    if planar:
        ax.view_init(90, -90)
        ax.set_proj_type("ortho")
        ax.set(zticks=[], zlabel="")
