"""Eigenvalues without their vectors, which keep a derivative where they repeat.

With right and left bases V and W of a cluster, a change E of A moves its mean by the mean diagonal
entry of (W* V)⁻¹ W* E V.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import eye, isfinite, where
from dqjax.algebra.derivatives import movement, undefined
from dqjax.algebra.dual import Dual, DualComplex, DualNumber, convert
from dqjax.algebra.matrices import inv
from dqjax.algebra.similarity import standardize
from dqjax.algebra.storage import Plain
from dqjax.operators.dense import Dense, MatrixLike, as_operator, complexified
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime import lapack
from dqjax.runtime.backend import stop_gradient, xp
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.direct import direct
from dqjax.runtime.promotion import lenient
from dqjax.runtime.records import is_concrete
from dqjax.solvers.dense.schur import mean
from dqjax.solvers.dense.stage import ONLY_STANDARD
from dqjax.solvers.driver import each_directly, in_turn, solve, solve_frozen
from dqjax.solvers.eigen import checked_request
from dqjax.solvers.krylov.projection import asymmetry
from dqjax.solvers.routes import SPARE, Route, is_factorised, route
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.ordering import Request, Target, coincide, equal_groups
from dqjax.solvers.rules.problem import Problem, scattered
from dqjax.solvers.rules.rows import safe_length
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status, solution_ndims

# The entries of A, and a product with them, each carry about half this many rounding errors.
_PRODUCT_ROUNDINGS = 4


@lenient
def eigvals(
    A: MatrixLike,
    k: int | None = None,
    *,
    which: str = "LM",
    sigma: Dual | ArrayLike | None = None,
    mask: Plain | None = None,
) -> DualComplex:
    """The eigenvalues alone, in standard form and in the order of `eig` and `eigs`.

    Unlike a pair, they have a derivative where they repeat: that of the mean of the equal values.
    It is exact for any change that does not split them, such as one to the gains of a balanced
    graph, and for any symmetric function of them. A defective eigenvalue has NaN.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        k: how many; by default all n.
        which, sigma: which come first, as in `eigs`.
        mask: flags (..., n), for the submatrix of those nodes. The values beyond their count come
            last. They are NaN, but pass none to a gradient.

    Returns:
        A `DualComplex` (..., k). A value that did not converge is NaN, and a call outside jit warns
        of the cause. It keeps its standard part where only the dual part is in doubt. A defective
        one keeps its standard part, and its dual part too if it has a true pair.

    >>> import jax, dqjax as dq
    >>> print(f"{eigvals(dq.laplacian(dq.random.cycle(jax.random.key(0), 3)), 1):.3f}")
    [1.500 + 0.866i + (0.000 + 0.000i)ε]
    """
    A = complexified(as_operator(A))
    request = checked_request(A, A.n if k is None else k, which, sigma, None, False)
    request = request._replace(values_only=True)
    return _values(_Job(request, False), Problem.checked(A, shift=sigma, mask=mask))


@lenient
def eigvalsh(
    A: MatrixLike, k: int | None = None, *, which: str = "SR", mask: Plain | None = None
) -> DualNumber:
    """The eigenvalues of a Hermitian matrix, ascending, with derivatives as in `eigvals`.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        k: how many; by default all n.
        which: "SR" for the k smallest, "LR" for the largest, or "LM" for the largest magnitudes.
        mask: as in `eigvals`.

    Returns:
        A `DualNumber` (..., k). A value that did not converge is NaN, as are all if A is not
        Hermitian, and a call outside jit warns of the cause.

    >>> import dqjax as dq
    >>> print(f"{dq.eigvalsh(dq.DualNumber([[2.0, 1.0], [1.0, 2.0]], 1.0)):.1f}")
    [1.0 + 0.0ε, 3.0 + 2.0ε]
    """
    A = complexified(as_operator(A))
    request = checked_request(A, A.n if k is None else k, which, None, None, False)
    values = _values(_Job(request, True), Problem.checked(A, mask=mask))
    return _real_values(values, which == "SR")


@direct(1)
def _real_values(values: DualComplex, ascending: bool) -> DualNumber:
    standard, dual = values.standard.real, values.dual.real
    if ascending:
        return DualNumber.from_parts(standard, dual)
    order = xp.lexsort((dual, standard))
    return DualNumber.from_parts(*(xp.take_along_axis(x, order, -1) for x in (standard, dual)))


class _Job(NamedTuple):
    request: Request
    hermitian: bool

    def route(self, problem: Problem) -> Route:
        return route(problem, self.request, "eigvalsh" if self.hermitian else "pairs")


def _values(job: _Job, problem: Problem) -> DualComplex:
    if not is_concrete(problem):
        return _each_traced(job, problem)
    if (way := job.route(problem)).direct:
        values, status = each_directly(
            lambda x: _read(job, x, in_turn(way.methods, job.request, x)), problem
        )
    else:
        values, status = _each_read(job, problem, solve_frozen(problem, job.request, way))
    warn_of_nan(values, status, 5)
    return values


def warn_of_nan(values: Dual, status: Array, stacklevel: int) -> None:
    """Outside jit, say why values that come with no status are NaN."""
    if not (is_concrete(values) and values.standard.is_fully_addressable):
        return
    for cause in map(Status, np.unique(np.asarray(status)[np.isnan(np.asarray(values.dual))])):
        if cause != Status.ABSENT:
            message = f"some eigenvalues are NaN. {cause.name}: {cause.message}"
            warnings.warn(message, RuntimeWarning, stacklevel)


def _read(job: _Job, problem: Problem, solution: Solution) -> tuple[DualComplex, Array]:
    """The values of one matrix that can be trusted, and their statuses."""
    (rule, matrix), status = stop_gradient(problem).mapped(), solution.status
    if job.hermitian and not is_factorised(problem.A, job.request):
        status = xp.where(
            asymmetry(matrix, rule) > rule.precision.eps**0.5, code(Status.NOT_HERMITIAN), status
        )
    half = status == ONLY_STANDARD
    status = xp.where(half, code(Status.INACCURATE), status)
    converged, defective = status == Status.CONVERGED.value, status == Status.DEFECTIVE.value
    true = solution.residual <= rule.precision.ceiling * xp.hypot(rule.unit_s, rule.unit_d)
    value, nan = _standard_values(solution.value), complex(np.nan, np.nan)
    # Of a Hermitian matrix, only a dual part can be ill-conditioned.
    close = (status == Status.INACCURATE.value) & (
        job.hermitian and is_factorised(problem.A, job.request)
    )
    standard = xp.where(converged | defective | close | half, value.standard, nan)
    return DualComplex.from_parts(
        standard, xp.where(converged | (defective & true), value.dual, nan)
    ), status


@partial(jax.jit, static_argnums=0)
@lenient
def _each_read(job: _Job, problem: Problem, solution: Solution) -> tuple[DualComplex, Array]:
    return each_member(
        partial(_read, job), (problem, solution), problem.core_ndims() + solution_ndims(solution)
    )


@partial(jax.jit, static_argnums=0)
@lenient
def _each_traced(job: _Job, problem: Problem) -> DualComplex:
    return each_member(lambda x: _traced(job, varying(x)), (problem,), problem.core_ndims())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(job: _Job, problem: Problem) -> DualComplex:
    return _read(job, problem, solve_frozen(problem, job.request, job.route(problem)))[0]


@_traced.defjvp
@lenient
def _traced_jvp(
    job: _Job, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[DualComplex, DualComplex]:
    (problem,), k, A = primals, job.request.k, primals[0].A
    whole = is_factorised(A, job.request)
    wide = job._replace(request=job.request._replace(k=A.n if whole else min(A.n, k + SPARE)))
    right, left = _both_sides(wide, problem)
    values = _read(wide, problem, right)[0][:k] if whole else _traced(job, problem)
    rule = (frozen := lax.stop_gradient(problem)).mapped()[0]
    sides = lax.stop_gradient(right), None if job.hermitian else lax.stop_gradient(left)
    clusters = _matched(frozen.A, rule, Target.of(job.request, frozen, rule), *sides)

    V = _finite_vectors(right)
    W = where(clusters.regular, _finite_vectors(left)[:, clusters.partner], V).H
    if not job.hermitian:
        overlap = where(
            clusters.standard & clusters.regular, W @ V, eye(len(W), dtype=A.dtype, kind=A.kind)
        )
        inverse = lapack.one_by_one(inv)(lax.stop_gradient(overlap))
        W = (2 * inverse - inverse @ overlap @ inverse) @ W  # the same, but with its derivative
    change = (W * jax.jvp(lambda A: A.apply_columns(V), (A,), (tangents[0].A,))[1].T).sum(1)
    change = _standard_change(where(clusters.regular, right.value, 1), change)
    means = (
        mean(*pair) for pair in ((clusters.standard, change.standard), (clusters.dual, change.dual))
    )
    change = DualComplex.from_parts(
        *(x[:k] + undefined(~clusters.regular[:k], movement(x[:k]), x[:k]) for x in means)
    )
    return values, where(right.status[:k] == Status.ABSENT.value, 0, change)


def _standard_change(value: Dual, change: Dual) -> DualComplex:
    """The change of the standard form.

    Where λ_s is real that has a kink. Its imaginary part then counts along that of λ_d, with a
    sign, which is exact for every smooth function of the eigenvalue, such as its magnitude.
    """
    if not value.ring.tail:
        return convert(change, DualComplex)
    (b, d), (db, dd) = ((x.standard[:, 1:], x.dual[:, 1:]) for x in (value, change))

    def inner(x: Array, y: Array) -> Array:
        return (x * y).sum(1, keepdims=True)

    real = (b == 0).all(1, keepdims=True)
    axis = jnp.where(real, d, b)
    peak = lax.stop_gradient(jnp.abs(axis).max(1, keepdims=True))
    axis = axis / jnp.where(peak > 0, peak, 1)
    size = jnp.sqrt(jnp.where(peak > 0, inner(axis, axis), 1))
    u = axis / size
    turning = jnp.where(real, 0, d - u * inner(u, d)) / jnp.where(real, 1, size * peak)
    return DualComplex.from_parts(
        lax.complex(change.standard[:, 0], inner(u, db)[:, 0]),
        lax.complex(change.dual[:, 0], (inner(u, dd) + inner(turning, db))[:, 0]),
    )


def _both_sides(job: _Job, problem: Problem) -> tuple[Solution, Solution]:
    """The pairs of A and of its conjugate transpose."""

    def pairs(problem: Problem) -> Solution:
        return solve(problem, job.request, job.route(problem))

    if job.hermitian:
        return (pairs(problem),) * 2
    A, shift = problem.A, None if problem.shift is None else problem.shift.conj()
    if is_factorised(A, job.request):  # as a batch of two, they are compiled once
        A = Dense(A.todense())
        sides = problem._replace(A=A), problem._replace(A=A.adjoint(), shift=shift)
        both = pairs(jax.tree.map(lambda *x: jnp.stack(x), *sides))
        return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)
    return pairs(problem), pairs(problem._replace(A=conjugate_transpose(A), shift=shift))


def conjugate_transpose(A: LinearMap) -> LinearMap:
    """In the storage of A, so that it takes the same route."""
    return A.H if isinstance(A, SparseMatrix) else A.adjoint()


def _standard_values(value: Dual) -> DualComplex:
    return standardize(value, rtol=0) if value.ring.tail else convert(value, DualComplex)


def _finite_vectors(solution: Solution) -> Dual:
    return where(isfinite(solution.vector), solution.vector, 0)


class _Matching(NamedTuple):
    standard: Array  # which right pairs have one standard part
    dual: Array  # and one dual part too
    partner: Array  # for each, a left pair of its cluster
    regular: Array  # whether all of its cluster was found and converged, on both sides


def _matched(
    A: LinearMap, rule: Rule, target: Target, right: Solution, left: Solution | None
) -> _Matching:
    """The right pairs matched with the left ones, and grouped into equal eigenvalues.

    ``left`` holds pairs of the conjugate transpose, or is None if A is Hermitian.
    """
    left = right if left is None else left
    own = _standard_values(right.value)
    index = jnp.arange(len(own))
    largest = jnp.nanmax(jnp.abs(own.standard))
    bound_s, bound_d = _distances(A, right, left, jnp.where(largest > 0, largest, 1))
    usable = bound_s <= rule.precision.bound * jnp.fmax(rule.unit_s, largest)
    usable &= left.converged[:, None] & right.converged
    bound_s = jnp.where(usable, bound_s, np.inf)
    error_s, error_d = (
        jnp.where(usable.any(0), x[jnp.argmin(bound_s, 0), index], 0) for x in (bound_s, bound_d)
    )
    absent = right.status == Status.ABSENT.value
    standard = equal_groups(own.standard, error_s, absent[:, None] == absent)

    belongs = standard[:, jnp.argmin(bound_s, 1)] & usable.any(1)
    rank = (standard & (index <= index[:, None])).sum(1)
    partner = jnp.argmax(belongs & (jnp.cumsum(belongs, 1) == rank[:, None]), 1)
    regular = (belongs.sum(1) == standard.sum(1)) & (right.converged | ~standard).all(1)
    if len(index) < A.n:  # a tie for the last place may go on
        sort_key, error = target.sort_key(own.standard / rule.unit_s), error_s / rule.unit_s
        ahead = ~coincide(sort_key, error, sort_key[-1], error[-1]) & (sort_key > sort_key[-1])
        regular &= ahead | absent[-1]
    return _Matching(standard, equal_groups(own.dual, error_d, standard), partner, regular)


def _distances(A: LinearMap, right: Solution, left: Solution, unit: Array) -> tuple[Array, Array]:
    """For each part, a bound on the distance from each left value to each right one.

    For any right pair with the residual r, and any left one with l, (μ̄ - λ) w* v = w* r - l* v. The
    residuals are taken entry by entry, so that neither another block nor a scaling adds to them.
    """
    V, W, r = _finite_vectors(right), _finite_vectors(left), _residuals(A, right) * (1 / unit)
    if left is right:
        terms = _magnitudes(V).T @ r
        terms = terms + terms.T
    else:
        terms = _magnitudes(W).T @ r + (_residuals(A.adjoint(), left) * (1 / unit)).T @ _magnitudes(
            V
        )
    overlap = _magnitudes(W.H @ V)
    standard = terms.standard / overlap.standard
    return unit * standard, unit * ((terms.dual + standard * overlap.dual) / overlap.standard)


def _residuals(A: LinearMap, solution: Solution) -> DualNumber:
    """The magnitudes of A V - V Λ, with those of the rounding errors in A V.

    The size of a sum's terms shows when each is turned by a random phase, so that none cancel.
    """
    V, value = _finite_vectors(solution), where(isfinite(solution.value), solution.value, 0)
    phases = scattered((3, A.n), jnp.result_type(A.real_dtype, 1j))
    turns = convert(DualComplex((phases / jnp.abs(phases)).at[0].set(1)), A.kind)
    images = jax.vmap(A.apply_columns)(V * turns[..., None])
    terms = _magnitudes(images).map_parts(lambda x: x.max(0))
    return _magnitudes(images[0] - V * value) + terms * (
        _PRODUCT_ROUNDINGS * np.finfo(A.real_dtype).eps
    )


def _magnitudes(x: Dual) -> DualNumber:
    """The magnitude of each part of each entry."""
    parts = (safe_length(x.ring.components(part)) for part in (x.standard, x.dual))
    return DualNumber.from_parts(*parts)
