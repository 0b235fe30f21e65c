"""The axes to draw on. Only drawing imports matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def axes_for(ax: Axes | None, projection: str | None = None) -> Axes:
    require_matplotlib()
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)
