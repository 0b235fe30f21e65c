"""From a trajectory on the command line to poses in metres."""

import warnings

import numpy as np

from dqjax.cli.terminal import progress
from dqjax.graphs import numpy_arcs
from dqjax.io.trajectory_reader import Log, read_log_and_unit
from dqjax.io.trajectory_units import METRES


def read_in_metres(path: str, given: str | None, option: str) -> Log:
    """The log, in the unit that the option has ``given``, or else in its header's, or in metres."""
    with progress("reading") as advance:
        (times, (q, t)), stated = read_log_and_unit(path, np.dtype(np.float64), advance)
    size = METRES.get(given or stated or "m", 1.0)
    if given and stated in METRES and METRES[stated] != size:
        warnings.warn(
            f"{path}: the header gives the lengths in {stated}, but took them in {given}, as "
            f"{option} says",
            stacklevel=1,
        )
    elif stated and not given and stated not in METRES:
        warnings.warn(
            f"{path}: the header's {stated!r} is no known unit of length, so took metres. Give the "
            f"unit with {option}",
            stacklevel=1,
        )
    return Log(times, numpy_arcs.Poses(q, t * size))
