"""Evidence that a run of Arnoldi's method has missed no eigenvalue.

The last row of the basis is p(B) z, for the operator B, the random unit start z and a known
polynomial p. If w is a unit left eigenvector for μ, then |p(μ)| |w* z| ≤ 1. So where p is large, an
eigenvalue can lie only if z was nearly orthogonal to w. This holds for any B, normal or not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dqjax.solvers.krylov.search import Inverse, Search
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.rows import width

Vector = Any  # a NumPy array

# A random vector has less than this share of its usual component along a given one, once in a
# million draws.
UNLIKELY = 1e-3
_BOTH = 2.5e-4  # the product of two such shares is below this as rarely
# p vanishes at the eigenvalues that were found, and says nothing within this share of them.
BLIND = 1e-8

# The regions narrow to a point at either end of the real axis, so the samples crowd there.
_QUARTER = np.exp(1j * np.append(np.geomspace(1e-6, 0.2, 36), np.linspace(0.27, np.pi / 2, 16)))
_CIRCLE = np.concatenate([[1, -1], _QUARTER, -_QUARTER, _QUARTER.conj(), -_QUARTER.conj()])
_CLOSE = 16  # roots are also sampled to either side, where the others may move the least value


class Disc(NamedTuple):
    """One that holds the whole spectrum."""

    centre: float
    radius: float

    @classmethod
    def around(cls, centres: Vector, radii: Vector) -> Disc:
        middle = ((centres.real - radii).min() + (centres.real + radii).max()) / 2
        return cls(middle, (np.abs(centres - middle) + radii).max())

    def distance(self, points: Vector) -> Vector:
        return np.maximum(np.abs(points - self.centre) - self.radius, 0)


class Plane(NamedTuple):
    """That of the operator's eigenvalues θ. It is A_s, or else the inverse of A_s - shift."""

    shift: complex | None

    @classmethod
    def of(cls, inverse: Inverse | None) -> Plane:
        return cls(None if inverse is None else complex(inverse.shift))

    def image(self, value: Vector) -> Vector:
        return value if self.shift is None else 1 / (value - self.shift)

    def value(self, theta: Vector) -> Vector:
        return theta if self.shift is None else self.shift + 1 / theta

    def scale(self, theta: Vector) -> Vector:
        """What a residual or a distance at θ is measured against."""
        return np.maximum(np.abs(theta), self.shift is None)

    def blind(self, value: Vector) -> Vector:
        """How far from an eigenvalue of A_s another could hide."""
        near = np.maximum(np.abs(value), 1) if self.shift is None else np.abs(value - self.shift)
        return BLIND * near


class Polynomial(NamedTuple):
    """p, by its roots and the logarithm of its leading coefficient."""

    found: Vector
    others: Vector
    log_lead: float


def shortfall(p: Polynomial, plane: Plane, disc: Disc, search: Search, bar: float) -> float:
    """By how much log |p| has yet to grow, to rule out other eigenvalues with a merit of ``bar``.

    A quaternion matrix has each with its conjugate, and their left vectors are orthogonal. Where
    the merit is the same for both, z must have missed both, which is as unlikely for a smaller p.
    """
    matrix, target = search.matrix, search.target
    paired = bool(matrix.ring.tail) and not np.imag(target.shift)
    needed = (matrix.n * width(matrix.ring)) ** 0.5 / (_BOTH**0.5 if paired else UNLIKELY)
    return np.log(needed) - least_growth(p, plane, disc, target, bar, paired)


def least_growth(
    p: Polynomial, plane: Plane, disc: Disc, target: Target, bar: float, paired: bool = False
) -> float:
    """The least log |p| where an eigenvalue with a merit of ``bar`` or more could be.

    If ``paired``, it is the mean over a point and its conjugate. Where p has no root, it is least
    on the boundary; and there, beside a root.
    """
    found, others = plane.value(p.found), plane.value(p.others)
    if np.any((target.merit(others) >= bar) & (disc.distance(others) == 0)):
        return -np.inf
    roots = np.append(found, others)
    rim = disc.centre + disc.radius * np.append(_CIRCLE, _direction(roots - disc.centre))
    feet = _at_merit(target, bar, roots)
    close = np.abs(feet - roots).argsort()[:_CLOSE]
    aside = feet[close] + [[0.5j], [-0.5j]] * (feet - roots)[close]
    level = _at_merit(target, bar, np.concatenate([rim, feet, *aside]))
    points = np.concatenate(
        [found, rim[target.merit(rim) >= bar], level[disc.distance(level) == 0]]
    )
    theta = plane.image(np.stack([points, points.conj()]) if paired else points[None])[..., None]
    own = np.maximum(np.abs(theta - p.found), BLIND * plane.scale(p.found))
    logs = np.log(own).sum(-1) + np.log(np.abs(theta - p.others)).sum(-1)
    return logs.mean(0).min() + p.log_lead


def _direction(z: Vector) -> Vector:
    return np.exp(1j * np.angle(z))


def _at_merit(target: Target, merit: float, points: Vector) -> Vector:
    """For each point, the nearest with this merit."""
    if target.which in ("LR", "SR"):
        return (merit if target.which == "LR" else -merit) + 1j * points.imag
    return target.shift + abs(merit) * _direction(points - target.shift)
