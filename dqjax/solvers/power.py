"""The paper's Algorithms 1 and 2.

J(A) F(v) = F(A v), so Algorithm 2 has the iterates of Algorithm 1, and differs only in taking the
complex part of the Rayleigh quotient. One loop serves both, and J(A) is never formed.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dqjax.algebra.dual import Dual
from dqjax.operators.dense import MatrixLike, as_operator
from dqjax.runtime.backend import materialized, select, while_loop
from dqjax.runtime.members import iterate
from dqjax.runtime.promotion import lenient
from dqjax.solvers.derivative import Strategy
from dqjax.solvers.driver import solve
from dqjax.solvers.iterates import RUNNING, Iterate, Iterates, first_iterate
from dqjax.solvers.routes import Route
from dqjax.solvers.rules.certify import Candidate, blank_solution, certify, code
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.rules.rows import Parts
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.stages import Stage


@lenient
def power_method(
    A: MatrixLike,
    v0: Dual | ArrayLike | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: int = 1000,
    key: Array | None = None,
    history: bool = False,
) -> Solution:
    """The dominant eigenpair by the power method, the paper's Algorithm 1 (PM).

    It converges at the rate |λ₂ / λ₁| if one eigenvalue is largest in magnitude, and is simple or a
    dual number. That is the paper's Assumption 2 (3 for dual complex and dual real input), which
    `diagnose` tests. `dominant_eig` needs no such assumption.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        v0: the start (..., n); by default Gaussian, drawn from ``key`` or from a fixed key.
        tol: a bound on √(‖r_s‖² + ‖r_d‖²) for r = A v − v λ. The default follows the dtype and the
            scale of each part of A.
        max_iter: the most steps. It is static under jit.
        key: for the start, if there is no ``v0``.
        history: whether to record the residual at each step.

    Returns:
        A `Solution` with ``value`` (...), ``vector`` (..., n), ``iterations``, ``status`` and, if
        asked for, ``history`` (..., max_iter). Leading axes of A, v0, tol and key broadcast. After
        a failure it holds the last iterate.

    >>> from dqjax import DualNumber
    >>> A = DualNumber([[2.0, 1.0], [0.0, 1.0]], [[3.0, 0.0], [0.0, 0.0]])
    >>> print(f"{power_method(A).value:.6f}")
    2.000000 + 3.000000ε
    """
    return _run(Problem.checked(as_operator(A), tol, key, v0=v0), max_iter, history, adjoint=False)


@lenient
def adjoint_power_method(
    A: MatrixLike,
    v0: Dual | ArrayLike | None = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: int = 1000,
    key: Array | None = None,
    history: bool = False,
) -> Solution:
    """The power method on the dual complex adjoint, the paper's Algorithm 2 (DCAM-PM).

    On dual quaternions it converges only when the dominant eigenvalue is a dual number; on the
    other types it is `power_method`.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        v0, tol, max_iter, key, history: as in `power_method`.

    Returns:
        A `Solution` with ``value`` (...) and ``vector`` (..., n), as from `power_method`.

    >>> from dqjax import DualNumber
    >>> A = DualNumber([[2.0, 1.0], [0.0, 1.0]], [[3.0, 0.0], [0.0, 0.0]])
    >>> print(f"{adjoint_power_method(A).value:.3f}")
    2.000 + 3.000ε
    """
    return _run(Problem.checked(as_operator(A), tol, key, v0=v0), max_iter, history, adjoint=True)


class _State(NamedTuple):
    v: Iterate
    steps: Array
    status: Array
    history: Array | None


def _run(problem: Problem, max_iter: int, history: bool, adjoint: bool) -> Solution:
    steps = checked_count("max_iter", max_iter)
    request = Request(max_products=steps, single=True, history=bool(history))
    stage = Stage(_algorithm_2 if adjoint and problem.A.ring.tail else _algorithm_1)
    return solve(problem, request, Route((stage,), direct=False), Strategy.DOMINANT)


def _step(adjoint: bool, max_iter: int, fixed: tuple[Iterates, Array], state: _State) -> _State:
    """One step of Algorithm 1, or with the complex part of the quotient, of Algorithm 2."""
    (A, earliest), v = fixed, state.v
    y = A.product(v)
    value, scale = A.quotient_and_scale(v, y)  # v* y, and 1 / ‖y‖
    sizes = A.residual(v, y, A.complex_part(value) if adjoint else value)
    following = A.normalised(y, scale)

    status = jnp.where(state.steps + 1 < max_iter, RUNNING, code(Status.MAX_ITER))
    status = materialized(A.status(status, sizes, scale, may_stop=state.steps >= earliest))
    history = state.history
    if history is not None:
        history = history.at[state.steps].set(A.rule.residual(sizes))
    return _State(select(status == RUNNING, following, v), state.steps + 1, status, history)


class _Attempt(NamedTuple):
    state: _State
    solution: Solution
    wait: Array  # the steps before the iteration may stop


def _power(adjoint: bool, request: Request, problem: Problem) -> Solution:
    max_iter, history = request.max_products, request.history
    rule, matrix = problem.mapped()
    A = Iterates.of(problem.A, rule)

    def attempt(last: _Attempt) -> _Attempt:
        earliest = jnp.minimum(last.state.steps + last.wait, max_iter - 1)
        step = partial(_step, adjoint, max_iter)
        state = iterate(lambda state: state.status == RUNNING, step, (A, earliest), last.state)
        candidate, restrict = (
            Candidate(A.rows(state.v), state.status),
            _complex_part if adjoint else None,
        )
        solution = certify(matrix, rule, candidate, Status.MAX_ITER, restrict)
        return _Attempt(_after_gauge(A, state, solution, max_iter), solution, 2 * last.wait + 1)

    def unfinished(last: _Attempt) -> Array:
        return (last.wait == 0) | (last.state.status == RUNNING)

    (v, status), zero = first_iterate(A, problem), jnp.zeros((), jnp.int32)
    record = jnp.full(max_iter, jnp.nan, rule.unit_s.dtype) if history else None
    blank = blank_solution(matrix.kind, matrix.n, rule.unit_s.dtype)
    state, solution, _ = while_loop(
        unfinished, attempt, _Attempt(_State(v, zero, status, record), blank, zero)
    )
    return replace(solution, iterations=state.steps, history=state.history)


_algorithm_1, _algorithm_2 = partial(_power, False), partial(_power, True)


def _after_gauge(A: Iterates, state: _State, solution: Solution, max_iter: int) -> _State:
    """Fixing the gauge moves the residual. If it no longer passes, the last step resumes."""
    record = state.history
    if record is not None:
        record = jnp.where(jnp.arange(max_iter) == state.steps - 1, solution.residual, record)
    again = (
        (state.status == Status.CONVERGED.value) & ~solution.converged & (state.steps < max_iter)
    )
    status = jnp.where(again, RUNNING, solution.status)
    return _State(A.iterate(solution.vector), state.steps - again, status, record)


def _complex_part(value: Parts) -> Parts:
    """The gauge turns λ out of the complex plane, so only a failed run reports its complex part."""
    return value.map(lambda scalar: jnp.where(np.array([True, False]), scalar, 0))
