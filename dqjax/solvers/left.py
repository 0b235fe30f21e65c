"""Left eigenvectors that match given right ones.

Let Y hold eigenvectors of A*, and M = Y* V. M joins only equal eigenvalues, so Y M holds a left
eigenvector for each right one, in its gauge. A small solve then makes W* V the identity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.arrays import eye, where
from dqjax.algebra.dual import Dual, DualNumber, convert
from dqjax.algebra.matrices import inv
from dqjax.algebra.storage import Plain
from dqjax.operators.dense import MatrixLike, complexified
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import matmul
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.promotion import lenient
from dqjax.solvers.derivative import solved_matrix
from dqjax.solvers.eigen import eig, inverse_iteration
from dqjax.solvers.routes import is_factorised
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import safe_length
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, solution_ndims
from dqjax.solvers.values import conjugate_transpose


@lenient
def left_eigenvectors(A: MatrixLike, solution: Solution, *, mask: Plain | None = None) -> Dual:
    """The left eigenvectors W of a solution's pairs, with W* A = λ W* and W* V = I.

    They follow its order and gauge, also where an eigenvalue repeats. The right vectors have unit
    length, so the lengths of these are the condition numbers of the eigenvalues.

    Args:
        A: the matrix (..., n, n) that was solved.
        solution: the result of any solver for A.
        mask: the one that the solver was given, if any.

    Returns:
        W, of the shape and type of ``solution.vector``. A column is NaN if its pair did not
        converge or has no left vector, as when it is defective.

    >>> import dqjax as dq
    >>> A = dq.DualNumber([[2.0, 3.0], [0.0, -2.0]])
    >>> W = dq.left_eigenvectors(A, dq.dominant_eig(A))
    >>> print(f"{dq.linalg.norm(W):.2f}")
    1.25 + 0.00ε
    """
    problem = Problem.checked(complexified(solved_matrix(A, solution)), mask=mask)
    kind, single = type(solution.vector), solution.status.ndim == solution.iterations.ndim
    value, V = (convert(x, problem.A.kind) for x in solution)
    right = replace(solution, value=value, vector=V, history=None)
    if single:
        pairs = {x: getattr(right, x)[..., None] for x in ("value", "vector", "residual", "status")}
        right = replace(right, **pairs)
    W = _each(problem, right, _of_adjoint(problem, right))
    W = W[..., 0] if single else W
    return W.real if kind is DualNumber else W


def _of_adjoint(problem: Problem, right: Solution) -> tuple[Dual, Array]:
    """Eigenvectors of A* in columns, with all that the right ones need; and which converged."""
    A, k = conjugate_transpose(problem.A), right.status.shape[-1]
    if is_factorised(A, Request(k)):
        left = eig(A, mask=problem.mask)
        return left.vector, left.converged
    # The pairs lead the batch here, so that A broadcasts against them.
    first = (right.status.ndim - 1, *range(right.status.ndim - 1))
    value, V = lax.stop_gradient(
        (right.value.transpose(first), right.vector.mT.transpose(*first, -1))
    )
    shift = where(jnp.moveaxis(right.converged, -1, 0), value.conj(), 0)
    left = inverse_iteration(A, V, sigma=shift)
    back = (*range(1, len(first)), -1, 0)
    return left.vector.transpose(back), jnp.moveaxis(left.converged, 0, -1)


@jax.jit
@lenient
def _each(problem: Problem, right: Solution, left: tuple[Dual, Array]) -> Dual:
    ndims = problem.core_ndims() + solution_ndims(right) + [2 + len(left[0].ring.tail)] * 2 + [1]
    return each_member(lambda *x: _matched(*varying(x)), (problem, right, left), ndims)


def _matched(problem: Problem, right: Solution, left: tuple[Dual, Array]) -> Dual:
    rule = lax.stop_gradient(problem).mapped()[0]
    Y, V = where(left[1], left[0], 0), where(right.converged, right.vector, 0)
    _, eps, tolerance, *_ = rule.precision
    M, least = Y.H @ V, eps**0.5
    y, v, sizes = (lax.stop_gradient(x.ring.magnitude(x.standard)) for x in (Y, V, M))
    # What is small beside its own terms, or beside its column, is rounding error. It would bring in
    # the derivatives of other eigenvectors, which may not exist.
    sizes = jnp.where(sizes > least * matmul(y.T, v), sizes, 0)
    largest = sizes.max(0)
    joined, usable = sizes > least * largest, largest > 0
    Z = Y @ (where(joined, M, 0) * (1 / jnp.where(usable, largest, 1)))
    usable &= _is_left(problem.A, rule, *lax.stop_gradient((Z, right.value)))
    # Between other eigenvalues V* Z is nearly zero. Where that is only by cancelling large terms,
    # as along a chain, what is left would mix them.
    shared, terms = joined.astype(y.dtype), matmul(matmul(v.T, y), sizes)
    accurate = eps * terms < tolerance * largest * jnp.minimum(largest, largest[:, None])
    kept = (matmul(shared.T, shared) > 0) | accurate
    identity = eye(len(usable), dtype=V.dtype, kind=type(V))
    W = where(usable, Z, 0) @ inv(where(kept & usable & usable[:, None], V.H @ Z, identity))
    usable &= _is_left(problem.A, rule, *lax.stop_gradient((W, right.value)))
    return where(usable, W, W.map_parts(lambda x: jnp.full_like(x, np.nan)))


def _is_left(A: LinearMap, rule: Rule, W: Dual, value: Dual) -> Array:
    """Whether each column has A* w = w λ̄, to the accuracy of a converged eigenvalue."""

    def lengths(x: Dual) -> Iterator[Array]:
        return (safe_length(x.ring.components(part).reshape(len(x), -1)) for part in x.parts)

    r_s, r_d = lengths((A.adjoint().apply_columns(W) - W * value.conj()).T)
    (w_s, w_d), (size_s, size_d) = lengths(W.T), lengths(value)
    scale_s, scale_d = rule.unit_s + size_s, rule.unit_d + size_d
    return (r_s <= rule.precision.bound * scale_s * w_s) & (
        r_d <= rule.dual_bound * (scale_d * w_s + scale_s * w_d)
    )
