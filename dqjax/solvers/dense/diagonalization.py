"""Every eigenpair of a matrix that is plainly diagonalisable, straight from LAPACK's eigenvectors.

Most matrices are, and need none of the dense stage's clusters. Any two eigenvalues must be clearly
apart or clearly copies. A matrix that leaves any doubt is not solved here at all.
"""

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import matmul, select, unless_idle, xp
from dqjax.runtime.factorizations import eig, eigh, finite, solve
from dqjax.solvers.dense.clusters import mean, most, roundings
from dqjax.solvers.dense.hermitian import nearly_hermitian
from dqjax.solvers.dense.pairs import Pairs, trusted_scale
from dqjax.solvers.dense.spectrum import Structure
from dqjax.solvers.rules.certify import certify, verdict
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import (
    Parts,
    all_spanned,
    applied,
    combined,
    length,
    per_node,
    rough_abs,
    scalar_of,
    width,
)
from dqjax.solvers.solution import Solution, Status

# Eigenvalues are clearly apart at this many times their uncertainty.
_CLEAR = 8
# Copies with a larger condition number than this may be a Jordan block.
_INDEPENDENT = 32


def diagonalized(request: Request, problem: Problem) -> Solution:
    """The first k pairs of one matrix, or a status that leaves it to the dense stage."""
    rule, matrix = problem.stored()
    matrix, ring, n, eps = matrix.mapped(finite), matrix.ring, matrix.n, rule.precision.eps
    target, step = Target.of(request, ring, problem.shift, rule), width(ring)
    hermitian = nearly_hermitian(matrix, eps)
    value, rows = _classes(ring, *_adjoint_pairs(matrix.parts.standard, hermitian))
    basis = all_spanned(ring, rows)
    left = solve(basis, xp.eye(step * n, dtype=basis.dtype)[:, ::step]).T
    condition = length(left)

    structure = Structure.of(matrix)
    block = structure.reach & structure.reach.T
    home = _homes(block, per_node(xp.add, (left * rows).real, step))
    size, whole = length(xp.where(block, structure.sizes, 0)), length(structure.sizes).max()
    rounding = roundings(step * n) * eps * condition
    radius = rounding * whole
    if request.k < n:  # the pairs that are not certified must not be wrong about the order
        radius += condition * length(matrix.standard(rows) - rows * value[:, None])

    # Each eigenvalue against those of the basis, which are the same ones and their conjugates.
    distance = rough_abs(value[:, None] - _of_basis(ring, value))
    tied = distance <= _larger(rounding * most(home, size), step)
    same = per_node(xp.logical_or, tied, step)
    plain = xp.all(tied | (distance > _CLEAR * _larger(radius, step)))
    # The dense stage gives the copies of a Hermitian matrix a unitary basis.
    plain &= xp.all((same.sum(1) == 1) | ((condition <= _INDEPENDENT) & ~hermitian))
    plain &= ~_reaches_a_copy(structure.reach & ~block, home, same)

    own = xp.repeat(xp.eye(n, dtype=bool), step, 1)
    value = mean(tied, _of_basis(ring, value))
    value = xp.where((tied & own).sum(1) == 2, value.real, value)
    G = applied(ring, left, matrix.dual(rows))
    gaps = value[:, None] - _of_basis(ring, value)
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


def _adjoint_pairs(standard: Array, hermitian: Array) -> tuple[Array, Array]:
    def symmetric(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        value, vectors = eigh(standard)
        return select(hermitian, (value.astype(standard.dtype), vectors), pairs)

    def general(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
        return select(hermitian, pairs, eig(standard))

    pairs = unless_idle(hermitian, symmetric, (standard[0], standard))
    return unless_idle(~hermitian, general, pairs)


def _classes(ring: Ring, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Of the adjoint's pairs, those above the real axis and every other one along it, as rows."""
    if not ring.tail:
        return values, vectors.T
    index = xp.arange(len(values))
    real = xp.abs(values.imag) <= np.finfo(values.dtype).eps ** 0.5 * rough_abs(values).max()
    x = values.real
    before = real & ((x < x[:, None]) | ((x == x[:, None]) & (index < index[:, None])))
    chosen = xp.where(real, before.sum(1) % 2 == 0, values.imag > 0)
    places = xp.argsort(~chosen, stable=True)[: len(values) // 2]
    return values[places], vectors.T[places]


def _of_basis(ring: Ring, value: Array) -> Array:
    return xp.stack([value, value.conj()], -1).ravel() if ring.tail else value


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
