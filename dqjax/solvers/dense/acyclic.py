"""The dominant pair of a graph without cycles, such as leaders and their followers.

Its matrix is triangular in some order of the nodes. So the eigenvalues are the diagonal entries,
and an eigenvector spreads from one node to those that reach it, a level at a time.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.operators.structure import levels
from dqjax.runtime.backend import fori_loop, power_of_two, xp
from dqjax.solvers.dense.clusters import roundings
from dqjax.solvers.rules.matrix import Products
from dqjax.solvers.rules.rows import Parts, scalar_of, width
from dqjax.solvers.rules.stopping import Rule


class Acyclic(NamedTuple):
    """The pair means nothing unless it was ``found``."""

    found: Array
    defective: Array
    value: Parts
    vector: Parts


def acyclic_pair(matrix: Products, rule: Rule, dense: Dual) -> Acyclic:
    """The pair, if the diagonal holds dual numbers and any tie is plainly a defective one."""
    ring, nodes = matrix.ring, xp.arange(matrix.n)
    entries = Parts(dense.standard, dense.dual).map(lambda x: x if ring.tail else x[..., None])
    arcs = entries.map(lambda x: (x != 0).any(-1) & (nodes[:, None] != nodes))
    level = levels(arcs.standard | arcs.dual)
    diagonal = entries.map(lambda x: x[nodes, nodes])
    imaginary = diagonal.map(lambda x: x[:, 1:] if ring.tail else x.imag)
    real = xp.all((imaginary.standard == 0) & (imaginary.dual == 0), 1)
    standard, dual = diagonal.map(lambda x: x[:, 0].real)
    standard, dual = standard / rule.unit_s, dual / rule.unit_d

    # No tied node reaches the one on the highest level, which therefore has an eigenvector.
    tied = xp.abs(standard) >= xp.abs(standard).max() * (
        1 - roundings(matrix.n) * rule.precision.eps
    )
    top = xp.argmax(xp.where(tied, level, -1))
    value = Parts(standard[top], dual[top])
    copies = ~tied | ((standard * value.standard >= 0) & (dual == value.dual))
    # An arc that goes down one level is the only path between its ends, so nothing cancels it.
    defective = xp.any(arcs.standard & tied[:, None] & tied & (level[:, None] == level + 1))
    found = xp.all((level >= 0) & real & copies) & (defective | (tied.sum() == 1))

    inverse = xp.where(tied, 0, 1 / xp.where(tied, 1, value.standard - standard))
    level_of, gain, slope, own = (
        xp.repeat(x, width(ring)) for x in (level, inverse, value.dual - dual, nodes == top)
    )

    def spread(step: Array, v: Parts) -> Parts:
        """(λ - a_ii) v_i is the sum over the arcs of node i, whose ends are all known."""
        y, factor = matrix.both(v), xp.where(level_of == step, gain, 0)
        new = factor * y.standard
        v = Parts(v.standard + new, v.dual + factor * (y.dual - slope * new))
        scale = 1 / power_of_two(xp.abs(v.standard).max())  # the entries may outgrow the dtype
        return v.map(lambda z: z * scale)

    dtype = np.result_type(standard.dtype, np.complex64)
    start = (own & (xp.arange(len(own)) % width(ring) == 0)).astype(dtype)
    last = xp.where(found, level.max(), level[top])
    vector = fori_loop(level[top] + 1, last + 1, spread, Parts(start, xp.zeros_like(start)))
    return Acyclic(found, defective, value.map(lambda x: scalar_of(ring, x.astype(dtype))), vector)
