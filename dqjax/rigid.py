"""Rigid motions as unit dual quaternions: conversions, action on points, exp and log.

The pose that rotates by the unit quaternion q and then translates by t is q + (t q / 2)ε.
``a * b`` applies b first, ``x.conj()`` is the inverse, and x and -x are one pose.
"""

from dqjax.algebra.rigid import (
    apply,
    from_matrix,
    from_rotation_translation,
    from_scipy,
    mean,
    to_matrix,
    to_rotation_translation,
    to_scipy,
    translation,
)
from dqjax.algebra.screws import exp, from_twist, log, sclerp, to_twist

__all__ = [
    "apply",
    "exp",
    "from_matrix",
    "from_rotation_translation",
    "from_scipy",
    "from_twist",
    "log",
    "mean",
    "sclerp",
    "to_matrix",
    "to_rotation_translation",
    "to_scipy",
    "to_twist",
    "translation",
]
