"""The one derivative rule for pairs: differentiate the eigen-equation, never the loop.

For a simple pair and a change E of A, the changes x of v and μ of λ solve A x - x λ - v μ = -E v
over dual values, with x in the gauge. Any other pair has NaN for its derivative, unless what comes
in (a tangent, or a cotangent after masking) is exactly zero.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.dual import Dual
from dqjax.operators.dense import Dense, MatrixLike, as_operator
from dqjax.operators.entries import entries_on_host
from dqjax.operators.protocol import LinearMap, matched
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.backend import select
from dqjax.runtime.callbacks import through_host, widened
from dqjax.runtime.devices import each_member, varying
from dqjax.runtime.members import Cost, batched_cond
from dqjax.runtime.promotion import lenient
from dqjax.solvers.dense.limits import SMALL, can_fall_back, cpu_chunk, work_space
from dqjax.solvers.linear.correction import neumann
from dqjax.solvers.linear.tangents import (
    Deflated,
    Pair,
    Solver,
    by_factors,
    by_iteration,
    dual_solve,
    is_isolated,
    which_isolated,
)
from dqjax.solvers.rules.adjoint import sparse_adjoint
from dqjax.solvers.rules.gauge import leading_entry
from dqjax.solvers.rules.matrix import Mapped, Matrix, Stored
from dqjax.solvers.rules.rows import Parts, from_rows, length, safe_length, to_rows
from dqjax.solvers.rules.starts import probe, probe_row
from dqjax.solvers.rules.stopping import Precision, precision
from dqjax.solvers.solution import Solution, solution_ndims
from dqjax.solvers.sparse.factors import by_sparse_factors

State = TypeVar("State")

_MAX_STEPS = 5000


class Strategy(enum.Enum):
    """What is known of the eigenvalues whose equation is solved."""

    DOMINANT = enum.auto()  # none is larger
    ANY = enum.auto()


class _Equation(NamedTuple):
    """One pair of A, in units where the larger of A_s and λ_s is about 1."""

    A: LinearMap
    unit: Array
    pair: Pair

    @classmethod
    def of(cls, A: LinearMap, v: Dual, value: Dual, simple: Array | None) -> _Equation:
        vector, scalar = _rows(v), _rows(value[None])
        unit = jnp.maximum(_gain(A), safe_length(scalar.standard))
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        return cls(A, unit, Pair(vector, scalar.map(lambda x: x / unit), simple))


def _rows(x: Dual) -> Parts:
    return Parts(x.standard, x.dual).map(partial(to_rows, x.ring))


def _gain(A: LinearMap) -> Array:
    return safe_length(Mapped(A).standard(probe_row(A.ring, A.n, A.real_dtype)))


Task = Callable[[Deflated, Solver, Pair, Precision, State], State]


def _using(
    task: Task[State],
    matrix: Matrix,
    solver: Callable[[Deflated], Solver],
    equation: _Equation,
    state: State,
) -> State:
    system = Deflated.of(matrix.over(equation.unit, equation.unit), equation.pair)
    return task(system, solver(system), equation.pair, precision(equation.A.real_dtype), state)


def _on_host(task: Task[State], equation: _Equation, state: State) -> State:
    equation = _Equation(equation.A, *widened((equation.unit, equation.pair)))
    matrix = sparse_adjoint(equation.A.n, entries_on_host(equation.A))
    return _using(task, matrix, by_sparse_factors, equation, state)


def _dual_solve(
    adjoint: bool, system: Deflated, solve: Solver, pair: Pair, limits: Precision, b: Parts
) -> Parts:
    return dual_solve(system, solve, pair, b, adjoint, limits)


def _is_isolated(system: Deflated, solve: Solver, _: Pair, limits: Precision, __: Array) -> Array:
    return is_isolated(system, solve, limits)


def _run(
    strategy: Strategy,
    task: Task[State],
    failed: Callable[[State], Array],
    needed: Array,
    equation: _Equation,
    state: State,
) -> State:
    """The task where it is needed, with the solver that suits the matrix."""
    A, using = equation.A, partial(_using, task)

    def direct(equation: _Equation, state: State) -> State:
        return using(Stored.of(equation.A.todense()), by_factors, equation, state)

    def iterative(equation: _Equation, state: State) -> State:
        dominant = strategy is Strategy.DOMINANT
        solver = partial(
            by_iteration,
            precondition=lambda product, t, _: neumann(product, t) if dominant else lambda z: z,
            max_steps=_MAX_STEPS,
        )
        return using(Mapped(equation.A), solver, equation, state)

    hosted = partial(_on_host, task)
    factorising = Cost(work_space(A) // 4, rare=False, on_cpu=cpu_chunk(A))
    if A.n <= SMALL or (isinstance(A, Dense) and strategy is Strategy.ANY):
        return batched_cond(needed, direct, equation, state, factorising)
    if isinstance(A, SparseMatrix) and strategy is Strategy.ANY:
        return batched_cond(
            needed, partial(through_host, hosted, iterative), equation, state, Cost(alone=True)
        )
    result = batched_cond(
        needed, iterative, equation, state, Cost(1024 * A.n * A.real_dtype.itemsize, rare=False)
    )
    if not can_fall_back(A):
        return result
    again = needed & failed(result)
    return batched_cond(
        again, direct, equation, select(again, state, result), factorising._replace(rare=True)
    )


def _known_simple(A: LinearMap, solution: Solution) -> Array | None:
    """For a whole spectrum, which eigenvalues are simple, from the gaps themselves."""
    if solution.status.shape != (A.n,):
        return None
    vectors, values = _rows(solution.vector.T), _rows(solution.value[:, None])
    unit = jnp.fmax(_gain(A), jnp.nanmax(safe_length(values.standard)))
    unit = jnp.where(unit > 0, unit, 1)
    pairs = Pair(vectors, values.map(lambda x: x / unit))
    return which_isolated(Mapped(A, unit, unit), pairs, solution.converged, precision(A.real_dtype))


def _differentiable(strategy: Strategy, A: LinearMap, solution: Solution) -> Array:
    if (simple := _known_simple(A, solution)) is not None:
        return solution.converged & simple

    def one(v: Dual, value: Dual, converged: Array) -> Array:
        return _run(
            strategy,
            _is_isolated,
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
    strategy: Strategy,
    A: LinearMap,
    dA: LinearMap,
    v: Dual,
    value: Dual,
    ok: Array,
    simple: Array | None,
) -> tuple[Dual, Dual]:
    """The changes of one vector and its value."""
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
            strategy,
            partial(_dual_solve, adjoint),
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
    entry = partial(
        jax.tree.map, lambda part: jnp.where(ring.spread(jnp.arange(A.n) == lead), part, 0).sum(0)
    )
    share, g = along(x), entry(x) * entry(v).real.inverse()
    return x - v * (g + (share - g).real), g * value - value * g - share * equation.unit


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(strategy: Strategy, A: LinearMap, solution: Solution) -> Solution:
    return solution


@_attach.defjvp
@lenient
def _attach_jvp(
    strategy: Strategy, primals: tuple[LinearMap, Solution], tangents: tuple[LinearMap, Solution]
) -> tuple[Solution, Solution]:
    A, solution = primals
    simple = _known_simple(*lax.stop_gradient(primals))
    solution = _attach(strategy, A, solution)  # so that the rule can be differentiated in turn
    one = partial(_tangents, strategy, A, tangents[0])
    each = jax.vmap(one, (1, 0, 0, 0), (1, 0)) if solution.status.ndim else one
    vector, value = each(solution.vector, solution.value, solution.converged, simple)
    return solution, replace(tangents[1], vector=vector, value=value)


@partial(jax.jit, static_argnums=(0, 1))
@lenient
def _each(
    function: Callable[..., State], strategy: Strategy, A: LinearMap, solution: Solution
) -> State:
    return each_member(
        lambda A, solution: function(strategy, A, varying(solution)),
        (A, solution),
        A.core_ndims() + solution_ndims(solution),
    )


def with_derivative(strategy: Strategy, A: LinearMap, solution: Solution) -> Solution:
    """The solution, unchanged, as a differentiable function of A."""
    return _each(_attach, strategy, A, solution)


@lenient
def has_derivative(A: MatrixLike, solution: Solution, *, factorize: bool = False) -> Array:
    """Which pairs of a solution for A have derivatives: those that converged and are simple.

    The others have NaN derivatives, and this is the mask that leaves them out of a loss.

    Args:
        A: the matrix (..., n, n) that was solved.
        solution: the result of any solver for A.
        factorize: whether to test a single pair as `eigs` would, and not as a dominant one.

    Returns:
        Booleans with the shape of ``solution.status``.

    >>> import dqjax as dq
    >>> A = dq.diag(dq.DualNumber([2.0, 1.0, 1.0]))
    >>> dq.has_derivative(A, dq.eig(A)).tolist()
    [True, False, False]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    A, vector, batch = as_operator(A), solution.vector, solution.iterations.ndim
    if vector.shape[batch] != A.n:
        raise ValueError(f"A has shape {A.shape}, but the solution's vector has {vector.shape}")
    strategy = Strategy.ANY if factorize or solution.status.ndim > batch else Strategy.DOMINANT
    return _each(_differentiable, strategy, *lax.stop_gradient((matched(A, vector)[0], solution)))
