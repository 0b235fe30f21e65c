"""The spectral radius, which keeps a derivative where the dominant eigenvalue repeats.

With P the spectral projector on its m copies, a change E of A moves the mean of log |λ| by the real
part of trace(P A⁻¹ E) / m. That holds for dual matrices too.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.arrays import where
from dqjax.algebra.derivatives import movement, no_derivative, undefined
from dqjax.algebra.dual import Dual, DualNumber
from dqjax.algebra.storage import Plain
from dqjax.operators.dense import MatrixLike, as_operator, complexified
from dqjax.runtime.backend import matmul, until_all_done, xp
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.batches.members import Cost, bounded
from dqjax.runtime.direct import direct
from dqjax.runtime.lapack import LU
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.solvers.driver import solve_frozen
from dqjax.solvers.eigen import checked_request
from dqjax.solvers.routes import SMALL, cpu_chunk, route, work_space
from dqjax.solvers.rules.matrix import Stored, shifted
from dqjax.solvers.rules.ordering import roundings, standard_form
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import Parts, length, times, to_adjoint, to_rows
from dqjax.solvers.rules.stopping import precision
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.values import eigvals, warn_of_nan

# The resolvent is taken this power of λ's error away from it: clear of that error, and far nearer
# than most gaps.
_ASIDE = 2 / 3
_MOST_PURIFICATIONS = 8


@lenient
def spectral_radius(A: MatrixLike, *, mask: Plain | None = None) -> DualNumber:
    """The magnitude of the dominant eigenvalue.

    Unlike ``abs(dominant_eig(A).value)``, it has a derivative where that eigenvalue repeats, as on
    many balanced graphs. As in `eigvals`, it is that of the mean of the copies.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        mask: flags (..., n), for the submatrix of those nodes.

    Returns:
        A `DualNumber` (...). It is NaN if the solve did not converge, and a call outside jit warns
        of the cause. A defective eigenvalue keeps its standard part, but has no derivative.

    >>> import jax, dqjax as dq
    >>> L = dq.laplacian(dq.random.cycle(jax.random.key(0), 3))
    >>> print(f"{dq.spectral_radius(L).standard:.3f}")
    1.732
    """
    problem = Problem.checked(complexified(as_operator(A)), mask=mask)
    if not is_concrete(problem):
        return _each_traced(problem)
    solution = _dominant(problem)
    radius = _magnitude(solution.value, solution.status)
    warn_of_nan(radius, solution.status, 4)
    return radius


def _dominant(problem: Problem) -> Solution:
    request = checked_request(problem.A, 1, "LM", None, None, True)._replace(single=True)
    return solve_frozen(problem, request, route(problem, request, "dominant pair"))


@direct()
def _magnitude(value: Dual, status: Array) -> DualNumber:
    size, slope = abs(value).parts
    converged = status == Status.CONVERGED.value
    return DualNumber.from_parts(
        xp.where(converged | (status == Status.DEFECTIVE.value), size, np.nan),
        xp.where(converged, slope, np.nan),
    )


@jax.jit
@lenient
def _each_traced(problem: Problem) -> DualNumber:
    return each_member(lambda x: _traced(varying(x)), (problem,), problem.core_ndims())


@jax.custom_jvp
def _traced(problem: Problem) -> DualNumber:
    solution = _dominant(problem)
    return _magnitude(solution.value, solution.status)


@_traced.defjvp
@lenient
def _traced_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[DualNumber, DualNumber]:
    (problem,), A, dA = primals, primals[0].A, tangents[0].A
    if A.n > SMALL:  # a projector would cost far more than a few pairs on each side
        return jax.jvp(lambda A: abs(eigvals(A, 1, mask=problem.mask)[0]), (A,), (dA,))
    matrix, change = jax.jvp(lambda A: A.todense(), (A,), (dA,))
    solution = _dominant(lax.stop_gradient(problem))
    radius, frozen = _magnitude(solution.value, solution.status), lax.stop_gradient(matrix)
    # In two calls, so that a program that does not use the dual part leaves the second out.
    cost = Cost(work_space(A) // 2, False, cpu_chunk(A))
    cluster = bounded(_cluster, cost, frozen, solution)
    dual_weights, alike = bounded(_dual_weights, cost, frozen, cluster)

    # The rule has no derivative of its own, and must not seem to have one of zero.
    entries = jnp.stack(matrix.parts).ravel()
    rho, G, G_d = jax.tree.map(
        lambda x: no_derivative(x, jnp.ones((), bool), entries, (0,)),
        (radius, cluster.weights, dual_weights),
    )
    E, E_d = (to_adjoint(A.ring, x).T for x in change.parts)
    slope, slope_d = (G * E).real.sum(), (G * E_d + G_d * E).real.sum()
    size, size_d = map(jnp.nan_to_num, rho.parts)
    moved = movement(jnp.stack(change.parts).ravel(), (0,))
    parts = (size * slope, cluster.regular), (size * slope_d + size_d * slope, alike)
    tangent = DualNumber.from_parts(*(x + undefined(~known, moved, x) for x, known in parts))
    return rho, where(solution.status == Status.ABSENT.value, 0, tangent)


class _Cluster(NamedTuple):
    """The copies of the dominant eigenvalue in the adjoint."""

    P: Array
    value: Array
    single: Array  # whether they are one eigenvalue of A
    regular: Array  # whether P was found, and holds no other eigenvalue and no Jordan block
    weights: Array  # P A_s⁻¹ / m, or zero unless regular


def _cluster(dense: Dual, solution: Solution) -> _Cluster:
    ring, eps = dense.ring, precision(dense.dtype).eps
    value = Parts(*solution.value.parts).map(lambda x: to_rows(ring, x[None]))
    t = standard_form(ring, value).standard
    unit = jnp.abs(t)
    S, t, v = (
        to_adjoint(ring, dense.standard / unit),
        t / unit,
        to_rows(ring, solution.vector.standard),
    )
    scale = jnp.maximum(_size(S) / len(S) ** 0.5, 1)
    error = jnp.maximum(length(matmul(S, v) - times(ring, v, value.standard / unit)) / scale, eps)

    # Near the real axis, λ and its conjugate are one class that the projector takes together.
    aside, height = scale * error**_ASIDE, jnp.abs(t.imag)
    together = bool(ring.tail) & (height <= 2 * aside)
    aside = jnp.where(together, jnp.maximum(aside, 8 * height), aside)
    P = _projector(S, jnp.where(together, t.real, t), aside, eps)
    count, image = jnp.trace(P).real, matmul(S, P)
    t, single = jnp.trace(image) / count, jnp.round(count) == 1 + together
    slack = roundings(len(S)) * scale * error + jnp.where(together & single, 2 * height, 0)
    regular = solution.converged & (count > 1 / 2) & (_size(image - t * P) <= slack * _size(P))
    weights = (2 * P - image * (1 / t)) * (1 / (t * count * unit))
    return _Cluster(P, t * unit, single, regular, jnp.where(regular, weights, 0))


def _dual_weights(dense: Dual, cluster: _Cluster) -> tuple[Array, Array]:
    """The dual part of P A⁻¹ / m, and whether the copies share the dual part of their radius."""
    P, count = cluster.P, jnp.trace(cluster.P).real
    S, D = Stored.of(dense).parts.map(lambda x: x * (1 / cluster.value))
    reduced = _inverse(shifted(S, jnp.ones((), S.dtype)) + P) - P
    left, right = matmul(P, D), matmul(D, P)
    R = matmul(left, P)
    weights = -(matmul(left, reduced) + matmul(reduced, right) + R) * (1 / (cluster.value * count))
    spread, tolerance = _size(R - jnp.trace(R) / count * P), precision(S.dtype).tolerance
    alike = cluster.regular & (cluster.single | (spread <= tolerance * _size(D) * _size(P) ** 2))
    return jnp.where(alike, weights, 0), alike


def _projector(S: Array, t: Array, aside: Array, eps: float) -> Array:
    """Beside t, the resolvent is nearly a multiple of the projector. McWeeny's steps finish it."""

    def purify(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        P, count = state
        square = matmul(P, P)
        again = (_size(square - P) > eps**0.5 * _size(P)) & (count < _MOST_PURIFICATIONS)
        return (3 * square - 2 * matmul(square, P), count + 1), again

    start = _inverse(shifted(S, t * (1 + aside))) * (-t * aside)
    return until_all_done(purify, (start, jnp.zeros((), np.int32)))[0]


def _inverse(matrix: Array) -> Array:
    return LU(matrix).solve(jnp.eye(len(matrix), dtype=matrix.dtype))


def _size(matrix: Array) -> Array:
    return length(matrix.ravel())
