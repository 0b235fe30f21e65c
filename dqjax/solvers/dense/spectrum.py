"""Eigenpairs of a dense matrix, from LAPACK's decomposition of its standard part."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.algebra.dual import DualComplex
from dqjax.algebra.similarity import standardize
from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.devices import while_loop
from dqjax.runtime.loop import iterate
from dqjax.runtime.memory import require_memory
from dqjax.solvers.dense.clusters import Clusters, find_clusters, independent_vectors
from dqjax.solvers.dense.reduction import cluster_pairs
from dqjax.solvers.linear.correction import solve_direct, spanned_rows
from dqjax.solvers.linear.gmres import matmul
from dqjax.solvers.rules.certify import blank_solution, certify_columns, code, take_pairs
from dqjax.solvers.rules.ordering import Target, order_values
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import probe, unit_length
from dqjax.solvers.solution import Solution, Status


def require_factorisation(A: LinearMap) -> None:
    """Raise MemoryError if the work arrays of a dense eigensolver cannot fit."""
    order = A.n * max(1, A.ring.rank)
    require_memory(32 * A.real_dtype.itemsize * order**2, f"a dense eigensolve of order {A.n}")


class Spectrum(NamedTuple):
    """A matrix in a rule's units, its complex adjoint, and the clusters of the standard part."""

    A: Dense
    standard: Array
    dual: Array
    clusters: Clusters

    @classmethod
    def of(cls, matrix: Any, eps: float, inside: Array | None = None) -> Spectrum:
        """``inside`` marks the rows of a matrix that is padded with a diagonal."""
        # LAPACK must not see NaN; the rule reports it.
        A = Dense(matrix.map_parts(lambda part: jnp.where(jnp.isfinite(part), part, 0)))
        standard, dual = map(A.ring.to_complex_matrix, (A.matrix.standard, A.matrix.dual))
        inside = None if inside is None else jnp.tile(inside, A.ring.rank)
        return cls(A, standard, dual, find_clusters(standard, bool(A.ring.tail), eps, inside))

    @property
    def classes(self) -> Clusters:
        """One entry for each eigenvalue of A."""
        return self.clusters.first(self.A.n)


class Pairs(NamedTuple):
    """For each eigenvalue of a `Spectrum`: the dual part, and the vector as a complex column."""

    value_d: Array  # an entry of A's ring
    vector_s: Array
    vector_d: Array
    defective: Array


def _all_at_once(spectrum: Spectrum) -> Pairs:
    """Every pair by first-order perturbation in the eigenvector basis.

    This is right unless that basis is ill-conditioned, or a cluster's dual parts differ.
    """
    A, classes, n = spectrum.A, spectrum.classes, spectrum.A.n
    vectors = independent_vectors(spectrum.clusters, n)
    basis, values, coupled = vectors, classes.centre, classes.same
    if A.ring.tail:
        basis = jnp.hstack([vectors, jax.vmap(partial(spanned_rows, A), 1, 2)(vectors)[1]])
        values = jnp.concatenate([values, values.conj()])
        coupled = jnp.vstack([coupled, (coupled & classes.real) | np.eye(n, dtype=bool)])
    G = jnp.linalg.solve(basis, matmul(spectrum.dual, vectors))
    steps = jnp.where(coupled, 0, G / (classes.centre - values[:, None]))
    diagonal = jnp.diagonal(G.reshape(-1, n, n), axis1=1, axis2=2).T
    value_d = A.ring.from_complex_vector(diagonal)[:, 0]
    return Pairs(value_d, vectors, matmul(basis, steps), jnp.zeros(n, bool))


def _simple(spectrum: Spectrum, cluster: Clusters, members: Array) -> Pairs:
    """The pair of a simple eigenvalue, as a single column."""
    (A, standard, dual, _), v = spectrum, cluster.vectors
    rows, change = spanned_rows(A, v), matmul(dual, v)
    x = solve_direct(standard, rows, cluster.centre, -change)
    value_d = A.ring.from_complex_vector(matmul(rows.conj(), change + matmul(standard, x)))
    return Pairs(value_d, v[:, None], x[:, None], jnp.zeros((), bool))


def _repeated(eps: float, spectrum: Spectrum, cluster: Clusters, members: Array) -> Pairs:
    """The pairs of a repeated eigenvalue, in the columns of its members."""
    A, standard, dual, _ = spectrum
    value_d, v, x, defective = cluster_pairs(standard, dual, cluster, eps, A.n)
    place = jnp.cumsum(members) - 1
    return Pairs(A.ring.embed(value_d[place]), v[:, place], x[:, place], defective)


def _solve_clusters(spectrum: Spectrum, eps: float, pending: Array, pairs: Pairs) -> Pairs:
    """Solve each pending cluster by itself, whatever the rest of the spectrum is like."""

    def step(method: Any, spectrum: Spectrum, state: tuple[Array, Pairs]) -> Any:
        (pending, pairs), classes = state, spectrum.classes
        cluster = classes.entry(jnp.argmax(pending))
        members = classes.label == cluster.label
        masks = spectrum.A.ring.spread(members), members, members, members
        new = method(spectrum, cluster, members)
        return pending & ~members, Pairs(*map(jnp.where, masks, new, pairs))

    several = spectrum.classes.size > 1
    for method, mine in (_simple, ~several), (partial(_repeated, eps), several):
        start = pending & mine, pairs
        _, pairs = iterate(lambda state: state[0].any(), partial(step, method), spectrum, start, 1)
    return pairs


def merits(spectrum: Spectrum, target: Target, eps: float) -> Array:
    """A cluster's merit is its centre's, unless it is so scattered that a member may be real."""
    classes = spectrum.classes
    outermost = jnp.where(classes.same, target.merit(classes.value), -jnp.inf).max(1)
    merit = jnp.maximum(target.merit(classes.centre), outermost - eps**0.25)
    return jnp.where(classes.chosen, merit, -jnp.inf)


def _order(spectrum: Spectrum, pairs: Pairs, target: Target, eps: float) -> Array:
    classes, kind = spectrum.classes, spectrum.A.kind
    value = DualComplex.from_parts(classes.centre, pairs.value_d)
    if kind.ring.tail:
        standard = jnp.where(classes.real, classes.centre.real, classes.centre)
        value = standardize(kind.from_parts(kind.ring.embed(standard), pairs.value_d))
    merit = merits(spectrum, target, eps)
    return order_values(target, merit, value, ~pairs.defective, classes.error, eps)


def _columns(A: LinearMap, pairs: Pairs, index: Any) -> tuple[Any, Array]:
    """The vectors over A's ring, (n, k), and what they claim."""
    parts = (A.ring.from_complex_vector(x[:, index].T) for x in (pairs.vector_s, pairs.vector_d))
    claims = jnp.where(pairs.defective[index], code(Status.DEFECTIVE), code(Status.CONVERGED))
    return jax.vmap(unit_length, 0, 1)(A.kind.from_parts(*parts)), claims


def leading_vectors(spectrum: Spectrum, target: Target, k: int, eps: float) -> tuple[Any, Array]:
    """The first k eigenvectors, (n, k), and their claimed statuses. Only their clusters, and
    those that tie with them, are solved."""
    classes, n = spectrum.classes, spectrum.A.n
    merit = merits(spectrum, target, eps)
    last = jnp.argsort(-merit)[k - 1]
    wanted = classes.chosen & (merit >= merit[last] - classes.error - classes.error[last])
    value_d = spectrum.A.ring.embed(jnp.full_like(classes.value, jnp.nan))
    blank = Pairs(value_d, classes.vectors, jnp.zeros_like(classes.vectors), jnp.zeros(n, bool))
    pairs = _solve_clusters(spectrum, eps, wanted, blank)
    return _columns(spectrum.A, pairs, _order(spectrum, pairs, target, eps)[:k])


def scaled_spectrum(A: LinearMap, tol: Any) -> tuple[Rule, Spectrum]:
    """The rule for a dense solve, and the spectrum in its units."""
    rule = Rule.of(A, tol, probe(A))
    return rule, Spectrum.of(rule.scaled(A.todense()), rule.precision.eps)


def _certified(A: LinearMap, rule: Rule, spectrum: Spectrum, vectors: Any, claims: Array) -> Any:
    wide = rule.covering(jnp.abs(spectrum.clusters.value).max() * rule.unit_s)
    return certify_columns(A, wide, rule.unscaled_vector(vectors), claims)


def leading_pairs(k: int, which: str, problem: Problem) -> Solution:
    """The first k pairs of one matrix."""
    A = problem.A
    rule, spectrum = scaled_spectrum(A, problem.tol)
    target = Target.of(which, problem, rule)
    return _certified(A, rule, spectrum, *leading_vectors(spectrum, target, k, rule.precision.eps))


def all_pairs(problem: Problem) -> Solution:
    """Every pair of one matrix: all at once, and then by themselves the clusters that failed."""
    A = problem.A
    rule, spectrum = scaled_spectrum(A, problem.tol)
    eps, everything = rule.precision.eps, slice(None)

    def attempt(state: Any) -> Any:
        count, pending, pairs, _ = state
        pairs = _solve_clusters(spectrum, eps, pending, pairs)
        solution = _certified(A, rule, spectrum, *_columns(A, pairs, everything))
        failed = solution.status == Status.INACCURATE.value
        return count + 1, failed & ~pending, pairs, solution

    pairs = _all_at_once(spectrum)
    start = 0, spectrum.classes.suspect, pairs, blank_solution(A, A.n)
    _, _, pairs, solution = while_loop(
        lambda state: (state[0] == 0) | ((state[0] == 1) & state[1].any()), attempt, start
    )
    return take_pairs(solution, _order(spectrum, pairs, Target(), eps))
