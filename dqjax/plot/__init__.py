"""Pictures of residuals, spectra and poses. Drawing needs matplotlib, the ``plot`` extra.

Each function draws on ``ax``, or on a new pyplot figure, and returns the axes.
"""

from dqjax.plot.axes import require_matplotlib as require_matplotlib
from dqjax.plot.maps import is_planar as is_planar
from dqjax.plot.maps import poses
from dqjax.plot.solutions import history, spectrum

__all__ = ["history", "poses", "spectrum"]
