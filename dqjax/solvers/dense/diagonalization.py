"""Every eigenpair of a matrix that is plainly diagonalisable, straight from LAPACK's eigenvectors.

Most matrices are, and need none of the dense stage's clusters. Any two eigenvalues must be clearly
apart or clearly copies. A matrix that leaves any doubt is not solved here at all.
"""

from functools import partial

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import is_hosted, matmul, xp
from dqjax.runtime.factorizations import finite, solve
from dqjax.runtime.members import when
from dqjax.solvers.dense.clusters import mean, most, roundings
from dqjax.solvers.dense.eigenvectors import eigenvectors, of_basis
from dqjax.solvers.dense.hermitian import nearly_hermitian
from dqjax.solvers.dense.pairs import Pairs, trusted_scale
from dqjax.solvers.dense.spectrum import Structure
from dqjax.solvers.rules.certify import blank_solution, certify, verdict
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    applied,
    combined,
    is_large,
    length,
    per_node,
    rough_abs,
    scalar_of,
    width,
)
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status

# Eigenvalues are clearly apart at this many times their uncertainty.
_CLEAR = 8
# Copies with a larger condition number than this may be a Jordan block.
_INDEPENDENT = 32


def diagonalized(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, or a status that leaves it to the dense stage."""
    rule, matrix = problem.stored()
    matrix, target = matrix.mapped(finite), Target.of(request, matrix.ring, problem.shift, rule)
    structure = Structure.of(matrix)
    if is_large(matrix.ring, matrix.parts.standard[::2]) and _is_layered(structure):
        return blank_solution(matrix.kind, matrix.n, rule.precision.dtype, request.k)
    return _diagonalized(matrix, structure, rule, target)


def _is_layered(structure: Structure) -> bool:
    """Whether most nodes lie on no cycle, and follow others. Their vectors are nearly dependent."""
    block = structure.reach & structure.reach.T
    followers = (block.sum(1) == 1) & (structure.reach.sum(1) > 1)
    return bool(followers.mean() > 0.5)


def _diagonalized(matrix: Stored, structure: Structure, rule: Rule, target: Target) -> Solution:
    ring, n, eps, step = matrix.ring, matrix.n, rule.precision.eps, width(matrix.ring)
    hermitian = nearly_hermitian(matrix, eps)
    value, rows = eigenvectors(matrix, hermitian, eps)
    basis = all_spanned(ring, rows)
    left = solve(basis, xp.eye(step * n, dtype=basis.dtype)[:, ::step]).T
    condition = length(left)

    block = structure.reach & structure.reach.T
    home = _homes(block, per_node(xp.add, (left * rows).real, step))
    size, whole = length(xp.where(block, structure.sizes, 0)), length(structure.sizes).max()
    rounding = roundings(step * n) * eps * condition
    radius = rounding * whole
    if target.request.k < n:  # the pairs that are not certified must not be wrong about the order
        radius += condition * length(matrix.standard(rows) - rows * value[:, None])

    # Each eigenvalue against those of the basis, which are the same ones and their conjugates.
    size = most(home, size)
    if is_hosted():  # leaders tie only at zero itself, which Newton's method does not reach
        value = xp.where(home.any(1) & (size == 0), 0, value)
    distance = rough_abs(value[:, None] - of_basis(ring, value))
    near = _larger(rounding * size, step)
    tied = distance <= near
    same = per_node(xp.logical_or, tied, step)
    plain = xp.all(tied | (distance > _CLEAR * _larger(radius, step)))
    copies, own = same.sum(1) > 1, xp.repeat(xp.eye(n, dtype=bool), step, 1)
    doubtful = copies & ~(condition <= _INDEPENDENT)
    if is_hosted():
        gaps = xp.where(tied & ~own & (distance > 0), distance / near, 0)
        dependent = partial(_dependent, ring)
        doubtful = when(doubtful.any(), dependent, (rows, tied & ~own, gaps), doubtful)
    # The dense stage gives the copies of a Hermitian matrix a unitary basis.
    plain &= ~xp.any(doubtful | (copies & hermitian))
    plain &= ~_reaches_a_copy(structure.reach & ~block, home, same)

    value = mean(tied, of_basis(ring, value))
    value = xp.where((tied & own).sum(1) == 2, value.real, value)
    G = applied(ring, left, matrix.dual(rows))
    gaps = value[:, None] - of_basis(ring, value)
    free = tied | own
    inverse = xp.where(free, 0, 1 / xp.where(free, 1, gaps.real**2 + gaps.imag**2))
    vector = Parts(rows, combined(ring, G * gaps.conj() * inverse, rows))
    values = Parts(scalar_of(ring, value), xp.diagonal(G.reshape(n, n, step)).T)

    largest = xp.abs(value).max()
    sizes = rule.sizes_at(eps * whole, values, length(vector.dual))
    plain &= xp.all(rule._replace(scale_s=trusted_scale(rule, largest)).trusts(sizes, condition))
    claim = verdict(plain & xp.ones(n, bool), Status.INACCURATE)
    pairs = Pairs(values, vector, claim, target.merit(value), radius, condition, xp.zeros(n, bool))
    pairs = pairs.first(ring, target, eps)
    candidate = pairs.candidate._replace(condition=pairs.condition)
    return certify(matrix, rule.covering(largest), candidate, sure=False)


def _dependent(ring: Ring, fixed: tuple[Array, Array, Array], doubtful: Array) -> Array:
    """Those of the ``doubtful`` copies whose vectors may be a Jordan block's.

    In a large matrix any eigenvalue may have such a condition. Copies act on each other by their
    gap over the angle between them, which must be within the uncertainty of their eigenspace.
    """
    rows, copies, gaps = fixed
    cosines = xp.where(copies, xp.abs(matmul(rows.conj(), all_spanned(ring, rows).T)), 0)
    return doubtful & ~(1 - cosines.sum(1) >= xp.maximum(gaps.max(1), _INDEPENDENT**-2))


def _larger(radius: Array, step: int) -> Array:
    return xp.maximum(radius[:, None], xp.repeat(radius, step))


def _homes(block: Array, diagonals: Array) -> Array:
    """For each eigenvalue, the nodes of the blocks on which its projector has any trace."""
    traces = matmul(diagonals, block.astype(diagonals.dtype))
    return xp.abs(traces) > 1 / (4 * len(block))


def _reaches_a_copy(beyond: Array, home: Array, same: Array) -> Array:
    """Whether a block reaches a tied one. It then acts on it, perhaps too weakly to be seen."""
    nodes = matmul(same.astype(np.float32), home.astype(np.float32))
    return xp.any(matmul(nodes, beyond.astype(np.float32)) * nodes > 0)
