"""Pictures of what a solver found: residuals and spectra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from dqjax.algebra.dual import Dual, DualQuaternion
from dqjax.algebra.storage import Plain
from dqjax.plot.axes import axes_for
from dqjax.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_RANGE = 1000  # of the residuals' axis
_TIED = 1e-6  # the relative difference of moduli that are ringed together


def history(
    solution: Solution,
    *,
    rate: SupportsFloat | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The residual at each step of a power method that ran with ``history=True``.

    A batch gives a curve for each element. ``rate``, such as ``diagnose(A).rate``, adds a
    dashed line that falls by this factor a step. It is a prediction for late steps, so the line
    meets the longest curve where that stops falling. It holds only for a method that converges.

    Args:
        solution: a result with ``history`` of shape (..., steps).
        rate: the factor by which the residual is expected to fall in a step.
        label: the curves' name in the legend.
        ax: the axes to draw on, which are returned; by default those of a new figure.

    >>> import dqjax as dq
    >>> A = dq.DualQuaternion(np.diag([2.0, 1.0])[..., None] * [1, 0, 0, 0])
    >>> history(dq.power_method(A, history=True), rate=0.5).get_ylabel()
    'residual'
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    if solution.history is None:
        raise ValueError("the solution has no history: call a power method with history=True")
    ax = axes_for(ax)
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
        longest = np.argmax((visible * steps).max(1))
        curve = np.where(visible[longest], curves[longest], np.inf)
        last = np.argmin(curve)
        if np.argmax(visible[longest] * steps) > last:  # it levelled off: use the end of the fall
            last = np.argmax(curve <= 100 * curve[last])
        logs = np.log(curves[longest, last]) + (np.arange(last + 1) - last) * np.log(factor)
        inside = logs <= np.log(10 * curves[visible].max())
        prediction: dict[str, Any] = {
            "color": "black",
            "linewidth": 1,
            "label": f"predicted rate {factor:.4g}",
        }
        if inside.sum() > 1:
            ax.plot(steps[: last + 1][inside], np.exp(logs[inside]), "--", **prediction)
    ax.set(yscale="log", xlabel="iteration", ylabel="residual")
    if visible.any():  # a residual that only wavers would otherwise fill the axes
        ax.update_datalim([(1, curves[visible].max() / _LEAST_RANGE)])
        ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def spectrum(values: Solution | Dual | Plain, *, ax: Axes | None = None) -> Axes:
    """The standard parts of eigenvalues in the complex plane, the largest on a dashed circle.

    ``values`` is a `Solution`, of which the converged pairs are drawn, a dual array, or complex
    numbers such as ``diagnose(A).spectrum``. A quaternion q is drawn at Re q + |Im q| i.
    It may have any shape. The result is ``ax``, or else the axes of a new figure.

    >>> spectrum([1, 3 + 4j, 3 - 4j]).get_xlabel()
    'real part'
    """
    points = _complex_points(values)
    ax = axes_for(ax)
    size = 30 if len(points) < 50 else 10
    ax.scatter(points.real, points.imag, s=size, label="eigenvalues", zorder=2)
    if len(points):
        radius = np.abs(points).max()
        largest = points[np.abs(points) >= radius * (1 - _TIED)]
        ring: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": "C3",
            "linewidths": 1.5,
            "zorder": 3,
        }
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


def _complex_points(values: Solution | Dual | Plain) -> np.ndarray:
    keep = np.array(True)
    if isinstance(values, Solution):
        keep, values = np.asarray(values.status) == 0, values.value
    points = np.asarray(values.standard if isinstance(values, Dual) else values)
    if points.dtype.kind not in "iufc":
        raise TypeError(
            f"values must be a Solution, a dual array or numbers, got {type(values).__name__}"
        )
    if isinstance(values, DualQuaternion):
        points = points[..., 0] + 1j * np.linalg.norm(points[..., 1:], axis=-1)
    return np.asarray(points, complex)[keep & np.isfinite(points)]
