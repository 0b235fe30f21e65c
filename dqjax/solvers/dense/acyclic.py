"""The dominant pair of a graph without cycles, such as leaders and their followers.

Its matrix is triangular in some order of the nodes. So the eigenvalues are the diagonal entries,
and an eigenvector spreads from one node to those that reach it, a level at a time. Leading axes
broadcast.
"""

from functools import reduce
from operator import or_

import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.operators.structure import levels
from dqjax.runtime.backend import fori_loop, power_of_two, where_needed, xp
from dqjax.runtime.namespace import unstack
from dqjax.solvers.rules.certify import Pairs, code, verdict
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import roundings
from dqjax.solvers.rules.rows import Parts, rough_abs, scalar_of, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Status


def acyclic_pair(matrix: Stored, rule: Rule, dense: Dual, allow_defective: bool) -> Pairs:
    """The pair, if the diagonal holds dual numbers and any tie is plainly a defective one.

    Otherwise its claim is MAX_ITER.
    """
    ring, nodes, batch = matrix.ring, xp.arange(matrix.n), rule.unit_s.shape
    entries = Parts(dense.standard, dense.dual).map(lambda x: x if ring.tail else x[..., None])
    arcs = entries.map(lambda x: reduce(or_, unstack(x != 0, axis=-1)) & (nodes[:, None] != nodes))
    level = levels(arcs.standard | arcs.dual)
    diagonal = entries.map(lambda x: x[..., nodes, nodes, :])

    dtype = np.result_type(rule.unit_s.dtype, np.complex64)
    scalar, row = (xp.zeros((*batch, size * width(ring)), dtype) for size in (1, matrix.n))
    blank = Pairs(Parts(row, row), xp.full(batch, code(Status.MAX_ITER)), Parts(scalar, scalar))
    fixed = matrix, rule, diagonal, arcs.standard, level
    return where_needed((level >= 0).all(-1), lambda x, _: _pair(*x, allow_defective), fixed, blank)


def _pair(
    matrix: Stored, rule: Rule, diagonal: Parts, arcs: Array, level: Array, allow_defective: bool
) -> Pairs:
    ring, places = matrix.ring, xp.arange(width(matrix.ring) * matrix.n)
    imaginary = diagonal.map(lambda x: x[..., 1:] if ring.tail else x.imag)
    real = xp.all((imaginary.standard == 0) & (imaginary.dual == 0), (-2, -1))
    standard, dual = diagonal.map(lambda x: x[..., 0].real)
    standard, dual = standard / rule.unit_s[..., None], dual / rule.unit_d[..., None]

    # No tied node reaches the one on the highest level, which therefore has an eigenvector.
    sizes = xp.abs(standard)
    tied = sizes >= sizes.max(-1, keepdims=True) * (1 - roundings(matrix.n) * rule.precision.eps)
    top = xp.argmax(xp.where(tied, level, -1), -1, keepdims=True)
    value = Parts(standard, dual).map(lambda x: xp.take_along_axis(x, top, -1))
    copies = ~tied | ((standard * value.standard >= 0) & (dual == value.dual))
    # An arc that goes down one level is the only path between its ends, so nothing cancels it.
    source, target = xp.where(tied, level, -2), xp.where(tied, level + 1, -1)
    defective = xp.any(arcs & (source[..., None] == target[..., None, :]), (-2, -1))
    # Beside far larger arcs, the diagonal may have underflowed in the rule's units.
    kept = xp.all((sizes > 0) == (diagonal.standard[..., 0] != 0), -1) | (sizes.max(-1) > 0)
    found = real & kept & copies.all(-1) & (defective | (tied.sum(-1) == 1))

    inverse = xp.where(tied, 0, 1 / xp.where(tied, 1, value.standard - standard))
    above = xp.where(found[..., None], level - xp.take_along_axis(level, top, -1), 0)
    level_of, gain, slope = (
        xp.repeat(x, width(ring), -1) for x in (above, inverse, value.dual - dual)
    )

    def spread(step: Array, v: Parts) -> Parts:
        """(λ - a_ii) v_i is the sum over the arcs of node i, whose ends are all known."""
        y, factor = matrix.both(v), xp.where(level_of == step, gain, 0)
        new = factor * y.standard
        v = Parts(v.standard + new, v.dual + factor * (y.dual - slope * new))
        scale = 1 / power_of_two(rough_abs(v.standard).max(-1))  # entries may outgrow the dtype
        return v.map(lambda z: z * scale[..., None])

    dtype = np.result_type(standard.dtype, np.complex64)
    start = (places == width(ring) * top).astype(dtype)
    vector = fori_loop(1, above.max() + 1, spread, Parts(start, xp.zeros_like(start)))
    value = value.map(lambda x: scalar_of(ring, x[..., 0].astype(dtype)))
    claim = verdict(~defective | allow_defective, Status.DEFECTIVE)
    return Pairs(vector, xp.where(found, claim, code(Status.MAX_ITER)), value)
