"""The one derivative rule for pairs: differentiate the eigen-equation, never the loop.

For a simple pair and a change E of A, the changes x of v and μ of λ solve A x - x λ - v μ = -E v
over dual values, with x in the gauge. That is two solves with one standard matrix, which is regular
just when λ_s is simple. Any other pair has NaN for its derivative, unless what comes in (a tangent,
or a cotangent after masking) is exactly zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.dual import Dual
from dqjax.algebra.storage import Plain
from dqjax.operators.dense import MatrixLike, as_operator
from dqjax.operators.entries import entries_on_host
from dqjax.operators.masks import filled
from dqjax.operators.protocol import LinearMap, matched
from dqjax.runtime.backend import select
from dqjax.runtime.batches.devices import each_member, varying
from dqjax.runtime.batches.members import Cost, batched_cond
from dqjax.runtime.callbacks import through_host, widened
from dqjax.runtime.promotion import lenient
from dqjax.solvers.deflation import (
    Deflated,
    Eigenpair,
    Solver,
    by_factors,
    by_iteration,
    by_sparse_factors,
    dual_solve,
    is_isolated,
    which_isolated,
)
from dqjax.solvers.krylov.gmres import MOST_STEPS, neumann
from dqjax.solvers.routes import (
    DENSE_LU,
    GMRES,
    SPARSE_LU,
    Method,
    cpu_chunk,
    derivative_route,
    work_space,
)
from dqjax.solvers.rules.certify import leading_entry
from dqjax.solvers.rules.masks import trimmed
from dqjax.solvers.rules.matrix import Mapped, Matrix, Stored, sparse_adjoint
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem, probe, probe_row
from dqjax.solvers.rules.rows import (
    Parts,
    from_rows,
    length,
    safe_length,
    to_rows,
)
from dqjax.solvers.rules.stopping import Precision, precision
from dqjax.solvers.solution import Solution, solution_ndims

State = TypeVar("State")


class _Equation(NamedTuple):
    """One pair of A, in units where the larger of A_s and λ_s is about 1."""

    A: LinearMap
    unit: Array
    pair: Eigenpair

    @classmethod
    def of(cls, A: LinearMap, v: Dual, value: Dual, simple: Array | None) -> _Equation:
        vector, scalar = _rows(v), _rows(value[None])
        unit = jnp.maximum(_gain(A), safe_length(scalar.standard))
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        return cls(A, unit, Eigenpair(vector, scalar.map(lambda x: x / unit), simple))


def _rows(x: Dual) -> Parts:
    return Parts(x.standard, x.dual).map(partial(to_rows, x.ring))


def _gain(A: LinearMap) -> Array:
    return safe_length(Mapped(A).standard(probe_row(A.ring, A.n, A.real_dtype)))


_Task = Callable[[Deflated, Solver, Eigenpair, Precision, State], State]


def _using(
    task: _Task[State],
    matrix: Matrix,
    solver: Callable[[Deflated], Solver],
    equation: _Equation,
    state: State,
) -> State:
    system = Deflated.of(matrix.over(equation.unit, equation.unit), equation.pair)
    return task(system, solver(system), equation.pair, precision(equation.A.real_dtype), state)


def _on_host(task: _Task[State], equation: _Equation, state: State) -> State:
    equation = _Equation(equation.A, *widened((equation.unit, equation.pair)))
    matrix = sparse_adjoint(equation.A.n, entries_on_host(equation.A))
    return _using(task, matrix, by_sparse_factors, equation, state)


def _run(
    dominant: bool,
    task: _Task[State],
    failed: Callable[[State], Array],
    needed: Array,
    equation: _Equation,
    state: State,
) -> State:
    """The task where it is needed, with the solver that suits the matrix."""
    A, using = equation.A, partial(_using, task)

    def by_lu(equation: _Equation, state: State) -> State:
        return using(Stored.of(equation.A.todense()), by_factors, equation, state)

    def by_gmres(equation: _Equation, state: State) -> State:
        solver = partial(
            by_iteration,
            precondition=lambda product, t, _: neumann(product, t) if dominant else lambda z: z,
            max_steps=MOST_STEPS,
        )
        return using(Mapped(equation.A), solver, equation, state)

    factorising = Cost(work_space(A) // 4, rare=False, on_cpu=cpu_chunk(A))
    solvers: dict[Method, tuple[Callable[[_Equation, State], State], Cost]] = {
        DENSE_LU: (by_lu, factorising),
        SPARSE_LU: (partial(through_host, partial(_on_host, task), by_gmres), Cost(alone=True)),
        GMRES: (by_gmres, Cost(1024 * A.n * A.real_dtype.itemsize, rare=False)),
    }
    first, *fallbacks = (solvers[method] for method in derivative_route(A, dominant))
    result = batched_cond(needed, first[0], equation, state, first[1])
    for solver, cost in fallbacks:
        again = needed & failed(result)
        start = select(again, state, result)
        result = batched_cond(again, solver, equation, start, cost._replace(rare=True))
    return result


def _known_simple(A: LinearMap, solution: Solution) -> Array | None:
    """For a whole spectrum, which eigenvalues are simple, from the gaps themselves."""
    if solution.status.shape != (A.n,):
        return None
    vectors, values = _rows(solution.vector.T), _rows(solution.value[:, None])
    unit = jnp.fmax(_gain(A), jnp.nanmax(safe_length(values.standard)))
    unit = jnp.where(unit > 0, unit, 1)
    pairs = Eigenpair(vectors, values.map(lambda x: x / unit))
    return which_isolated(Mapped(A, unit, unit), pairs, solution.status, precision(A.real_dtype))


def _differentiable(dominant: bool, problem: Problem, solution: Solution) -> Array:
    A = problem.A
    if (simple := _known_simple(A, solution)) is not None:
        return solution.converged & simple

    def one(v: Dual, value: Dual, converged: Array) -> Array:
        return _run(
            dominant,
            lambda system, solve, _, limits, __: is_isolated(system, solve, limits),
            jnp.logical_not,
            converged,
            _Equation.of(A, v, value, None),
            converged,
        )

    each = jax.vmap(one, (1, 0, 0)) if solution.status.ndim else one
    return each(solution.vector, solution.value, solution.converged)


def _second(function: Callable[[Parts], Parts], _: object, b: Parts) -> Parts:
    return function(b)


def _tangents(
    dominant: bool,
    A: LinearMap,
    dA: LinearMap,
    anchor: Dual | None,
    v: Dual,
    value: Dual,
    ok: Array,
    simple: Array | None,
) -> tuple[Dual, Dual]:
    """The changes of one vector and its value, in the gauge of any ``anchor``."""
    kind, ring = type(v), v.ring
    A, dA, v, value, ok, simple = varying((A, dA, v, value, ok, simple))
    # Pairs that failed are replaced by finite ones, since 0 * NaN would defeat a mask.
    spare = probe(ring, A.n, A.real_dtype, seed=1)
    v = select(ok, v, kind.from_parts(spare, jnp.zeros_like(spare)))
    value = select(ok, value, value.map_parts(jnp.ones_like))
    equation = _Equation.of(*lax.stop_gradient((A, v, value)), simple)

    def real(x: Dual) -> Parts:  # JAX transposes a complex map without conjugating it
        return Parts(x.standard, x.dual).map(ring.components)

    def dual(x: Parts) -> Dual:
        return kind.from_parts(*x.map(ring.from_components))

    def along(x: Dual) -> Dual:
        return (v.conj() * x).sum()

    def system(components: Parts) -> Parts:
        x = dual(components)
        # A product is its own tangent, and in that form JAX can transpose any of them.
        zero = v.map_parts(jnp.zeros_like)
        product = select(ok, jax.jvp(A.apply, (zero,), (select(ok, x, zero),))[1], x)
        return real(product - x * value + v * along(x) * equation.unit)

    @lenient
    def inverse(adjoint: bool, b: Parts) -> Parts:
        wanted = jnp.any(b.standard != 0) | jnp.any(b.dual != 0)
        x = _run(
            dominant,
            partial(dual_solve, adjoint),
            lambda x: jnp.isnan(length(x.dual)),
            ok & wanted,
            equation,
            _rows(dual(b)),
        )
        x = x.map(lambda z: from_rows(ring, jnp.where(wanted & ~ok, jnp.nan, z / equation.unit)))
        return x.map(ring.components)

    change = jax.jvp(lambda A: A.apply(v), (A,), (dA,))[1]
    # Inside shard_map, JAX mistypes any constant that these close over, unless a jit holds it.
    product = jax.jit(lenient(system))
    solves = (partial(_second, jax.jit(partial(inverse, adjoint))) for adjoint in (False, True))
    x = dual(lax.custom_linear_solve(product, real(-change), *solves))

    # x - v g leaves the leading entry alone, and a real multiple of v restores the length.
    lead = leading_entry(ring, equation.pair.vector.standard, precision(A.real_dtype).eps)

    def entry(x: Dual) -> Dual:
        if anchor is not None:
            return (select(ok, anchor, lax.stop_gradient(v)).conj() * x).sum()
        return x.map_parts(lambda y: jnp.where(ring.spread(jnp.arange(A.n) == lead), y, 0).sum(0))

    share, g = along(x), entry(x) * entry(v).real.inverse()
    return x - v * (g + (share - g).real), g * value - value * g - share * equation.unit


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(dominant: bool, A: LinearMap, solution: Solution, anchor: Dual | None) -> Solution:
    return solution


@_attach.defjvp
@lenient
def _attach_jvp(dominant: bool, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    A, solution, anchor = primals
    simple = _known_simple(*lax.stop_gradient((A, solution)))
    solution = _attach(dominant, *primals)  # so that the rule can be differentiated in turn
    one = partial(_tangents, dominant, A, tangents[0], anchor)
    each = jax.vmap(one, (1, 0, 0, 0), (1, 0)) if solution.status.ndim else one
    vector, value = each(solution.vector, solution.value, solution.converged, simple)
    return solution, replace(tangents[1], vector=vector, value=value)


def _attached(dominant: bool, problem: Problem, solution: Solution) -> Solution:
    return trimmed(_attach(dominant, problem.A, solution, problem.v0), problem.mask)


@partial(jax.jit, static_argnums=(0, 1))
@lenient
def _each(
    function: Callable[..., State], dominant: bool, problem: Problem, solution: Solution
) -> State:
    def one(problem: Problem, solution: Solution) -> State:
        if problem.mask is not None:  # the zeros of the other nodes must not count as copies
            A, value = lax.stop_gradient((problem.A, solution.value))
            far = _gain(A) + 2 * jnp.nanmax(value.ring.magnitude(value.standard))
            far = jnp.where(far > 0, far, 1)
            problem = problem._replace(A=filled(problem.A, problem.mask, far))
        return function(dominant, problem, varying(solution))

    return each_member(one, (problem, solution), problem.core_ndims() + solution_ndims(solution))


def with_derivative(request: Request, problem: Problem, solution: Solution) -> Solution:
    """The solution, unchanged, as a differentiable function of A."""
    near = request.which == "near"
    anchor = lax.stop_gradient(problem.v0) if near else None
    problem = Problem(problem.A, v0=anchor, mask=problem.mask)
    return _each(_attached, request.single and not near, problem, solution)


@lenient
def has_derivative(
    A: MatrixLike, solution: Solution, *, factorize: bool = False, mask: Plain | None = None
) -> Array:
    """Which pairs of a solution for A have derivatives: those that converged and are simple.

    The others have NaN derivatives, and this is the mask that leaves them out of a loss.

    Args:
        A: the matrix (..., n, n) that was solved.
        solution: the result of any solver for A.
        factorize: whether to test a single pair as `eigs` would, and not as a dominant one.
        mask: the one that the solver was given, if any.

    Returns:
        Booleans with the shape of ``solution.status``.

    >>> import dqjax as dq
    >>> A = dq.diag(dq.DualNumber([2.0, 1.0, 1.0]))
    >>> dq.has_derivative(A, dq.eig(A)).tolist()
    [True, False, False]
    """
    problem = Problem.checked(solved_matrix(A, solution), mask=mask)
    dominant = not factorize and solution.status.ndim == solution.iterations.ndim
    return _each(_differentiable, dominant, *lax.stop_gradient((problem, solution)))


def solved_matrix(A: MatrixLike, solution: Solution) -> LinearMap:
    """A in the type of its solution, or an error if the two do not belong together."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    A, vector = as_operator(A), solution.vector
    if vector.shape[solution.iterations.ndim] != A.n:
        raise ValueError(f"A has shape {A.shape}, but the solution's vector has {vector.shape}")
    return matched(A, vector)[0]
