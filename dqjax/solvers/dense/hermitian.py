"""Every eigenpair of a Hermitian matrix, with a unitary basis."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import convert
from dqjax.algebra.matrices import is_hermitian
from dqjax.operators.protocol import LinearMap
from dqjax.solvers.dense.clusters import mixing_matrix
from dqjax.solvers.linear.correction import spanned_rows
from dqjax.solvers.linear.gmres import matmul
from dqjax.solvers.rules.certify import certify_columns, code
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import probe
from dqjax.solvers.solution import Solution, Status


def _labels(apart: Array) -> Array:
    """Labels for sorted entries, given which neighbours differ."""
    return jnp.cumulative_sum(apart, dtype=jnp.int32, include_initial=True)


def _quaternion_basis(A: LinearMap, U: Array, group: Array) -> Array:
    """[F(v_i), F(v_i j)] for orthonormal v_i, from a basis whose groups are eigenspaces."""
    n = A.n
    weights = jnp.where(group[:, None] == group[::2], mixing_matrix(2 * n, n, U.dtype), 0)
    paired = jax.vmap(partial(spanned_rows, A), 1)
    basis = jnp.linalg.qr(paired(matmul(U, weights)).reshape(2 * n, 2 * n).T)[0]
    return paired(basis[:, ::2]).reshape(2 * n, 2 * n).T


def _real(value: Any, _: Array) -> Any:
    return convert(value.real, type(value))


def hermitian_pairs(problem: Problem) -> Solution:
    """The pairs of one matrix, ascending by the standard part and then by the dual part."""
    A, ring, matrix = problem.A, problem.A.ring, problem.A.todense()
    rule = Rule.of(A, problem.tol, probe(A))
    parts = rule.scaled((matrix + matrix.H) * 0.5).map_parts(
        lambda x: jnp.where(jnp.isfinite(x), x, 0)
    )
    adjoint = ring.to_complex_matrix if ring.tail else lambda part: part
    standard, dual = adjoint(parts.standard), adjoint(parts.dual)

    w, U = jnp.linalg.eigh(standard)
    radius = jnp.maximum(1, jnp.abs(w).max())
    noise = rule.precision.eps**0.8
    label = _labels(jnp.diff(w) > noise * radius)
    same = label[:, None] == label

    # In each eigenspace of A_s, the basis that makes A_d diagonal too. The blocks are not
    # coupled, so each eigenvector of their direct sum lies in one of them.
    slopes, Y = jnp.linalg.eigh(jnp.where(same, matmul(U.conj().T, matmul(dual, U)), 0))
    order = jnp.argsort(label[jnp.argmax(jnp.abs(Y), 0)], stable=True)
    slopes, U = slopes[order], matmul(U, jnp.where(same, Y[:, order], 0))
    if ring.tail:
        differ = jnp.diff(slopes) > noise * jnp.maximum(1, jnp.abs(slopes).max())
        U = _quaternion_basis(A, U, _labels((jnp.diff(label) > 0) | differ))

    # The dual part is U D with D skew-Hermitian, which keeps the basis unitary.
    own = slice(None, None, 2 if ring.tail else 1)
    G = matmul(U.conj().T, matmul(dual, U[:, own]))
    steps = matmul(U, jnp.where(same[:, own], 0, G / (w[own] - w[:, None])))
    vectors = A.kind.from_parts(*(ring.from_complex_vector(x.T) for x in (U[:, own], steps))).T

    claim = jnp.where(is_hermitian(matrix), code(Status.CONVERGED), code(Status.NOT_HERMITIAN))
    wide = rule.covering(radius * rule.unit_s)
    return certify_columns(
        A, wide, rule.unscaled_vector(vectors), jnp.full(A.n, claim), restrict=_real
    )
