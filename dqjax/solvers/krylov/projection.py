"""Leading eigenpairs of a large matrix, through a small one.

An invariant subspace V of A_s extends to one of A, V + X ε, by a linear solve for each column.
On it A acts as a small dual matrix, whose pairs the dense solver finds.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.runtime.devices import fori_loop
from dqjax.runtime.loop import when
from dqjax.solvers.dense.spectrum import Spectrum, leading_vectors
from dqjax.solvers.krylov.raised import Raised
from dqjax.solvers.krylov.subspace import Search, Subspace, find_subspace
from dqjax.solvers.linear.correction import (
    DAMPING,
    DEGREE,
    Standard,
    inverse_near,
    neumann,
    solve_iterative,
)
from dqjax.solvers.linear.gmres import Map, length, matmul, project_out
from dqjax.solvers.rules.certify import blank_solution, certify_columns, code
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import probe, unit_length
from dqjax.solvers.solution import Solution, Status


def _preconditioner(search: Search, space: Subspace, t: Array, b: Array) -> tuple[Map, Any]:
    """The preconditioner for A_s - t, and the shortcut of `solve_iterative`."""
    if search.inverse is not None:
        return search.transform(space, b, 1), None
    if not search.dominant:
        return lambda z: z, None
    if search.raised is None:
        return neumann(search.standard, t), None
    # With every tie projected away the series needs no damping, and it telescopes.
    power, radius, trusted = search.raised
    formed = trusted & ~space.full & (4 * jnp.abs(t) > radius)
    precondition = neumann(search.standard, t, jnp.where(formed, 1, DAMPING).astype(radius.dtype))
    return precondition, (formed, lambda z: z - power(z) * (radius / t) ** DEGREE)


def _extend(search: Search, space: Subspace) -> tuple[Any, Any, Array, Array]:
    """V + X ε as rows, the small matrix, the products so far, and whether every solve worked."""
    standard, rule, rows = search.standard, search.rule, space.flat
    A, ring, capacity = standard.A, standard.A.ring, len(space.values)
    V = ring.from_complex_vector(space.rows[:, 0])
    cost = DEGREE if search.dominant else 1

    def coordinates(z: Array) -> Array:
        """V* z, over A's ring."""
        return ring.from_complex_vector(matmul(rows, z.conj()).conj().reshape(capacity, -1))[:, 0]

    def column(j: Array, state: Any) -> Any:
        X, small, products, solved = state
        t, triangle = space.values[j], coordinates(standard(space.rows[j, 0]))
        place = ring.spread(jnp.arange(capacity))
        triangle = jnp.where(place < j, triangle, jnp.where(place == j, ring.embed(t), 0))
        change = ring.to_complex_vector(A.apply_dual(V[j]) / rule.unit_d)
        b = ring.to_complex_vector(ring.multiply(X, triangle[:, None]).sum(0)) - change
        precondition, shortcut = _preconditioner(search, space, t, b)
        rtol = rule.accuracy / 10 / jnp.maximum(1, length(b))
        steps = (search.max_products - products) // cost
        x, _, steps = solve_iterative(standard, rows, t, b, precondition, rtol, steps, shortcut)
        y = standard(x)
        error = length(project_out(rows, y - t * x - b)[0])
        solved &= error <= rule.precision.ceiling * jnp.maximum(1, length(b))
        small = small.at[:, j].set(A.kind.from_parts(triangle, coordinates(change + y)))
        return X.at[j].set(ring.from_complex_vector(x)), small, products + cost * steps, solved

    # The unused part of the small matrix is a diagonal far from every eigenvalue.
    far = 2 + 2 * jnp.where(space.inside, jnp.abs(space.values), 0).max()
    padding = ring.embed(jnp.diag(jnp.where(space.inside, 0, far)))
    start = jnp.zeros_like(V), A.kind.from_parts(padding, jnp.zeros_like(padding)), space.products
    X, small, products, solved = fori_loop(0, space.size, column, (*start, jnp.ones((), bool)))
    return A.kind.from_parts(V, X), small, products, solved


def _solve(k: int, which: str, max_products: int, problem: Problem, _: Solution) -> Solution:
    A = problem.A
    rule = Rule.of(A, problem.tol, probe(A))
    standard, target = Standard(A, rule.unit_s), Target.of(which, problem, rule)
    inverse = inverse_near(standard, target.shift) if which == "near" else None
    search = Search(standard, rule, target, inverse, None, k, max_products)
    if search.dominant:  # a formed power drowns the smaller eigenvalues in rounding error
        search = search._replace(raised=Raised.of(standard))
    space = find_subspace(search, problem.key)
    basis, small, products, solved = _extend(search, space)

    eps = search.eps
    y, claims = leading_vectors(Spectrum.of(small, eps, space.inside), target, k, eps)
    vectors = jax.vmap(unit_length, 1, 1)((basis[:, :, None] * y[:, None, :]).sum(0))
    # A wrong dual part would not only fail its own pair: it could hand a tie to another.
    claims = jnp.where(
        ~solved & (claims == Status.CONVERGED.value), code(Status.INACCURATE), claims
    )
    claims = jnp.where(space.status == Status.CONVERGED.value, claims, space.status)
    solution = certify_columns(A, rule, rule.unscaled_vector(vectors), claims)

    cause = jnp.where(products >= max_products, code(Status.MAX_ITER), solution.status)
    cause = jnp.where(space.full, code(Status.UNRESOLVED), cause)
    status = jnp.where(solution.status == Status.INACCURATE.value, cause, solution.status)
    return replace(solution, status=status, iterations=products)


def krylov_pairs(k: int, which: str, max_products: int, problem: Problem) -> Solution:
    """The first k pairs of one matrix, which is touched only through products and solves."""
    solve = partial(_solve, k, which, max_products)
    # `when` takes the members of a batch one at a time, each for only as long as it needs.
    return when(jnp.ones((), bool), solve, problem, blank_solution(problem.A, k))
