"""How far a file's arcs may be from the truth, by the digits that they were printed with."""

import numpy as np

from dqjax.graphs.balance import Leeway
from dqjax.io.g2o_layouts import Layout
from dqjax.io.g2o_records import Table

# A number with fewer decimals than the first, such as 2 or 0.5, was more likely typed than rounded.
# It is still only taken to hold the second number of digits, as printf's %g drops trailing zeros.
_TYPED, _USUAL_DIGITS = 2, 6


def printed_leeway(layout: Layout, table: Table) -> Leeway:
    """Positions and rotations are judged apart, since programs often print them differently."""
    shift, turn = (
        _half_units(table.values[:, columns], table.decimals[:, columns])
        for columns in (slice(layout.dimensions), slice(layout.dimensions, layout.pose))
    )
    angle = 2 * np.linalg.norm(turn, axis=1) if layout.has_quaternion else turn.sum(1)
    return Leeway(angle, np.linalg.norm(shift, axis=1))


def _half_units(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """The error of each number, whether the format fixed its decimals or its significant digits."""
    with np.errstate(divide="ignore"):
        before_point = np.floor(np.log10(np.abs(values))) + 1
    least = np.where(decimals < _TYPED, _USUAL_DIGITS, 0)
    places = np.maximum(decimals.max(), least)
    significant = np.maximum((before_point + decimals).max(initial=0), least)
    return 0.5 * 10.0 ** np.maximum(-places, before_point - significant)
