"""The paper's Jordan-like form: P⁻¹ A P = diag(J_i + H_i ε), a block for each eigenvalue of A_s.

The work is in the complex adjoint, in a basis that makes the standard part triangular, so that
each Sylvester equation is a run of triangular solves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import where
from dqjax.algebra.dual import Dual, convert
from dqjax.algebra.matrices import solve
from dqjax.algebra.norms import part_norms
from dqjax.operators.dense import MatrixLike, as_operator, complexified
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import fori_loop, matmul
from dqjax.runtime.batches.devices import each_member
from dqjax.runtime.batches.members import Cost, bounded
from dqjax.runtime.factorizations import finite
from dqjax.runtime.promotion import fused, lenient
from dqjax.runtime.records import Waitable, is_concrete, record
from dqjax.solvers.dense.eigensolver import decompose
from dqjax.solvers.dense.schur import Blocks
from dqjax.solvers.routes import require_factorisation, work_space
from dqjax.solvers.rules.matrix import shifted
from dqjax.solvers.rules.ordering import equal_groups, roundings
from dqjax.solvers.rules.problem import Problem, scattered
from dqjax.solvers.rules.rows import all_spanned, from_rows, to_adjoint, width
from dqjax.solvers.rules.stopping import precision

_Arguments = tuple[LinearMap, Array | None]


@record
@dataclass(frozen=True, eq=False)
class JordanForm(Waitable):
    """A decomposition ``A @ P = P @ form``.

    Attributes:
        P: the basis, (..., n, n).
        form: the block diagonal matrix, exactly zero outside its blocks.
        labels: (..., n), the number of the block that each row and column belongs to.
        residual: the larger of the two parts of ‖P⁻¹ A P - form‖, each relative to its part of A.
        converged: whether that is at most the square root of the machine precision.
    """

    P: Dual
    form: Dual
    labels: Array
    residual: Array
    converged: Array

    @property
    def blocks(self) -> list[Dual]:
        """The blocks J_i + H_i ε of one matrix. Not under jit."""
        labels = np.asarray(self.labels)
        if labels.ndim > 1:
            raise ValueError(f"blocks is for one matrix, got a batch of shape {labels.shape[:-1]}")
        members = (np.flatnonzero(labels == label) for label in np.unique(labels))
        return [_block(self.form, rows) for rows in members]


@fused()
def _block(form: Dual, rows: np.ndarray) -> Dual:
    return form[rows[:, None], rows]


@lenient
def jordan_form(A: MatrixLike, P_s: Dual | ArrayLike | None = None) -> JordanForm:
    """Block diagonalise a dense matrix, with a block for each distinct standard eigenvalue.

    Floating point cannot find a Jordan basis. So by default each block has a basis that is
    orthonormal in the complex adjoint, the blocks come by decreasing magnitude, and J_i is only
    similar to a Jordan matrix. Dual real input gives a dual complex form.

    Args:
        A: a dual array (..., n, n).
        P_s: a known basis that puts A_s in Jordan form, as a dual array whose standard part is used
            or as one plain part. The result is then the paper's, with H_i = W_i* A_d V_i.

    Returns:
        A `JordanForm` with ``P`` and ``form`` (..., n, n), such that ``A @ P = P @ form``, and with
        ``blocks``, ``labels``, ``residual`` and ``converged``. Its derivative is NaN.

    >>> import dqjax as dq
    >>> A = dq.DualNumber([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 3.0]], 1.0)
    >>> [block.shape for block in dq.jordan_form(A).blocks]
    [(1, 1), (2, 2)]
    """
    A = complexified(as_operator(A))
    require_factorisation(A, results=2)
    if P_s is not None:
        P_s = convert(P_s, A.kind) if isinstance(P_s, Dual) else _from_part(A, jnp.asarray(P_s))
        if P_s.shape[-2:] != A.shape[-2:]:
            raise ValueError(f"P_s must have the shape of A, {A.shape}; got {P_s.shape}")
        P_s = P_s.astype(A.real_dtype).standard
    result = _decompose_batch(A, P_s)
    if P_s is not None and is_concrete(result) and not np.all(result.converged):
        raise ValueError(
            "P_s does not put the standard part of A in Jordan form with complex eigenvalues: "
            f"the relative residual is {np.max(result.residual):.1e}"
        )
    return result


def _from_part(A: LinearMap, part: Array) -> Dual:
    quaternions = A.ring.tail and part.shape[-3:] == (A.n, A.n, 4) and not jnp.iscomplexobj(part)
    return A.kind(part) if quaternions else convert(part, A.kind)


@jax.custom_jvp
@jax.jit
@lenient
def _decompose_batch(A: LinearMap, P_s: Array | None) -> JordanForm:
    ndims = A.core_ndims() + [2 + len(A.ring.tail)] * (P_s is not None)
    one = partial(bounded, _decompose, Cost(work_space(A), rare=False))
    return each_member(one, (A, P_s), ndims)


@_decompose_batch.defjvp
@lenient
def _(primals: _Arguments, tangents: _Arguments) -> tuple[JordanForm, JordanForm]:
    """A basis of a cluster is arbitrary, so it has no derivative."""
    result = _decompose_batch(*primals)

    def undefined(*inputs: object) -> JordanForm:
        floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.inexact)]
        nan = sum(x.sum().real for x in floats) * jnp.nan
        return jax.tree.map(
            lambda x: x + nan if jnp.issubdtype(x.dtype, jnp.inexact) else x, result
        )

    return result, jax.jvp(undefined, primals, tangents)[1]


_upper_solve = partial(lax.linalg.triangular_solve, left_side=True)


def _decouple(T: Array, same: Array) -> tuple[Array, Array]:
    """Upper triangular X and S with T X = X S, where S joins only entries of the same cluster."""
    index = jnp.arange(len(T))

    def column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The unknown in row i is S[i, j] within the cluster, and X[i, j] outside it.
        (X, S), above = state, index < j
        system = jnp.where(same[j] | ~above, -X, shifted(T, T[j, j]))
        z = _upper_solve(system, jnp.where(above, -T[:, j], 0))
        return X.at[:, j].add(jnp.where(same[j], 0, z)), S.at[:, j].add(jnp.where(same[j], z, 0))

    return fori_loop(0, len(T), column, (jnp.eye(len(T), dtype=T.dtype), jnp.diag(jnp.diag(T))))


def _sylvester(S: Array, G: Array, same: Array) -> Array:
    """The D, zero within clusters, with S D - D S = -G between them."""

    def column(j: Array, D: Array) -> Array:
        system = jnp.where(same[j], jnp.eye(len(S), dtype=S.dtype), shifted(S, S[j, j]))
        right = jnp.where(same[j], 0, matmul(D, S[:, j]) - G[:, j])
        return D.at[:, j].set(_upper_solve(system, right))

    return fori_loop(0, len(S), column, jnp.zeros_like(S))


def _own_basis(A: LinearMap) -> tuple[Array, Array, Array, Array, Array]:
    """(P_s, its labels, a triangularising complex basis, its matrix, its labels)."""
    rule, matrix = Problem(A).stored()
    n, standard = A.n, finite(matrix.parts.standard)
    whole = Blocks.of(standard, jnp.ones(standard.shape, bool), bool(A.ring.tail))
    found = decompose(whole, rule.precision.eps)
    T, Z, clusters = found.T, found.Q, found.clusters
    inner, upper = clusters.label, clusters.real | clusters.upper
    X, S = _decouple(T, (inner[:, None] == inner) & (upper[:, None] == upper))
    Y = matmul(Z, X)

    # Generic sums of a cluster's columns are independent, over the quaternions too. Off the real
    # axis the upper half alone spans it, which keeps J_i complex.
    order = jnp.lexsort((inner, -jnp.abs(clusters.centre), ~clusters.upper))[:n]
    labels, weights = inner[order], scattered((len(T), n), T.dtype)
    V = matmul(
        Y / jnp.linalg.norm(Y, axis=0),
        jnp.where((inner[:, None] == labels) & upper[:, None], weights, 0),
    )

    rank, wide = A.ring.rank, jnp.repeat(labels, A.ring.rank)
    # Only a real cluster is orthogonalised against F(v j) too, which would mix the halves.
    half = jnp.where(jnp.repeat(clusters.real[order], rank), 0, jnp.arange(len(T)) % rank)
    joined = (wide[:, None] == wide) & (half[:, None] == half)
    for _ in range(2):  # Cholesky QR within each block, twice for full accuracy
        rows = all_spanned(A.ring, V.T)
        lower = jnp.linalg.cholesky(jnp.where(joined, matmul(rows, rows.conj().T), 0))
        V = _upper_solve(lower, rows, lower=True)[::rank].T
    P_s = from_rows(A.ring, V.T).swapaxes(0, 1)
    return P_s, labels, Y, S * rule.unit_s, inner


def _given_basis(
    A: LinearMap, matrix: Dual, P_s: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The same as `_own_basis`, for a basis that puts A_s in Jordan form."""
    Y, standard, step = to_adjoint(A.ring, P_s), to_adjoint(A.ring, matrix.standard), width(A.ring)
    solved = jnp.linalg.solve(Y, jnp.hstack([matmul(standard, Y), jnp.eye(len(Y), dtype=Y.dtype)]))
    T, inverse = jnp.split(solved, 2, 1)
    values, eps = jnp.diag(T)[::step], precision(A.real_dtype).eps
    values = lax.complex(values.real, jnp.abs(values.imag)) if A.ring.tail else values
    # What lies below the diagonal is error too. Along a Jordan chain it moves a value by its root.
    terms = (jnp.abs(inverse) * matmul(jnp.abs(standard), jnp.abs(Y)).T).sum(1)
    below, above = (
        jnp.maximum(x.max(0), x.max(1)) for x in (jnp.tril(abs(T), -1), jnp.triu(abs(T), 1))
    )
    noise = roundings(len(T)) * (eps * terms + below)
    most = eps**0.5 * jnp.abs(T).max()  # a basis that is further off does not converge
    error = jnp.minimum(noise + jnp.sqrt(noise) * jnp.sqrt(above), most)
    labels = jnp.argmax(equal_groups(values, error[::step]), 1)
    inner = jnp.repeat(labels, step)
    return P_s, labels, Y, jnp.where(inner[:, None] == inner, jnp.triu(T), 0), inner


def _decompose(A: LinearMap, P_s: Array | None) -> JordanForm:
    matrix, ring = A.todense(), A.ring
    P_s, labels, Y, S, inner = _own_basis(A) if P_s is None else _given_basis(A, matrix, P_s)
    G = jnp.linalg.solve(Y, matmul(to_adjoint(ring, matrix.dual), Y))
    D = _sylvester(S, G, inner[:, None] == inner)
    # Y D Y⁻¹ does not depend on the basis within each cluster.
    P_d = matmul(Y, matmul(D, jnp.linalg.solve(Y, to_adjoint(ring, P_s))))
    P = A.kind.from_parts(P_s, from_rows(ring, P_d.T[:: width(ring)]).swapaxes(0, 1))

    full, same = solve(P, matrix @ P), labels[:, None] == labels
    form = where(same, full, 0)
    gaps, sizes = part_norms(full - form), part_norms(matrix)
    residual = jnp.max(jnp.stack(gaps) / jnp.where(jnp.stack(sizes) > 0, jnp.stack(sizes), 1))
    first = jnp.argmax(same, 1)
    numbers = jnp.cumsum(first == jnp.arange(A.n))[first] - 1
    return JordanForm(P, form, numbers, residual, residual <= precision(A.real_dtype).eps ** 0.5)
