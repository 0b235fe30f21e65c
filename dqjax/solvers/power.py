"""The paper's Algorithms 1 and 2.

J(A) F(v) = F(A v), so Algorithm 2 has the iterates of Algorithm 1, and differs only in taking the
complex part of the Rayleigh quotient. One loop serves both, and J(A) is never formed.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import isfinite
from dqjax.algebra.components import Apart, Components
from dqjax.algebra.norms import part_norms
from dqjax.operators.dense import as_operator
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.devices import while_loop
from dqjax.runtime.loop import iterate, select
from dqjax.solvers.driver import solve
from dqjax.solvers.linear.correction import Strategy
from dqjax.solvers.rules.certify import blank_solution, certify, code
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import inner_and_scale, probe, unit_length
from dqjax.solvers.solution import Solution, Status

_RUNNING = -1


def power_method(
    A: Any,
    v0: Any = None,
    *,
    tol: Any = None,
    max_iter: int = 1000,
    key: Array | None = None,
    history: bool = False,
) -> Solution:
    """The dominant eigenpair by the power method, the paper's Algorithm 1.

    It converges when the paper's Assumption 2 holds (3 for dual complex and dual real input),
    at the rate |λ₂ / λ₁|. `dominant_eig` needs no such assumption.

    Args:
        A: a dual array (..., n, n), a `SparseMatrix` or an `Operator`.
        v0: the start (..., n); by default Gaussian, drawn from ``key`` or from a fixed key.
        tol: a bound on the 2^R norm of the residual. The default follows the dtype and the
            scale of each part of A.
        max_iter: the most steps. It is static under jit.
        history: whether to record the residual at each step.

    Leading axes of A, v0, tol and key broadcast. A failure is reported in ``status``, with
    the last iterate.

    >>> from dqjax import DualNumber
    >>> A = DualNumber([[2.0, 1.0], [0.0, 1.0]], [[3.0, 0.0], [0.0, 0.0]])
    >>> print(f"{power_method(A).value:.6f}")
    2.000000 + 3.000000ε
    """
    return _run(A, v0, tol, max_iter, key, history, adjoint=False)


def adjoint_power_method(
    A: Any,
    v0: Any = None,
    *,
    tol: Any = None,
    max_iter: int = 1000,
    key: Array | None = None,
    history: bool = False,
) -> Solution:
    """The power method on the dual complex adjoint, the paper's Algorithm 2.

    The arguments are those of `power_method`. On dual quaternions it converges only when the
    dominant eigenvalue is a dual number; on the other types it is `power_method`.
    """
    return _run(A, v0, tol, max_iter, key, history, adjoint=True)


def _run(A: Any, v0: Any, tol: Any, max_iter: int, key: Any, history: bool, adjoint: bool) -> Any:
    problem = Problem.checked(as_operator(A), tol, key, v0=v0)
    adjoint = adjoint and bool(problem.A.ring.tail)
    options = checked_count("max_iter", max_iter), bool(history), adjoint
    return solve(problem, [(_power, options)], Strategy.DOMINANT)


class _State(NamedTuple):
    v: Any
    steps: Array
    status: Array
    history: Array | None


def _complex_part(value: Apart) -> Apart:
    """F(v)* F(y), given v* y."""
    zero = jnp.zeros_like(value.standard.arrays[0])
    return Apart(*(Components([*x.arrays[:2], zero, zero]) for x in (value.standard, value.dual)))


def _adjoint_value(value: Any, in_gauge: Array) -> Any:
    """The gauge turns λ out of the complex plane, so only a failed run reports the complex part."""
    return select(in_gauge, value, _complex_part(Apart.of(value)).joined(type(value)))


def _step(
    max_iter: int, adjoint: bool, fixed: tuple[LinearMap, Rule, Array], state: _State
) -> _State:
    A, rule, earliest = fixed
    product = A.apply(state.v)
    v, y = rule.scaled_vector(Apart.of(state.v)), rule.scaled(Apart.of(product))
    value, scale = inner_and_scale(v, y)
    sizes = rule.measure(v, y, _complex_part(value) if adjoint else value)
    following = rule.unscaled_vector(rule.scaled(product) * scale)

    status = jnp.where(state.steps + 1 < max_iter, _RUNNING, code(Status.MAX_ITER))
    status = jnp.where(scale.standard < 1 / rule.precision.eps, status, code(Status.BREAKDOWN))
    finite = jnp.isfinite(sizes.residual_s + sizes.residual_d)
    status = jnp.where(finite, status, code(Status.NOT_FINITE))
    passed = rule.passes(sizes, capped=False) & (state.steps >= earliest)
    status = jnp.where(passed, code(Status.CONVERGED), status)
    history = state.history
    if history is not None:
        history = history.at[state.steps].set(rule.residual(sizes))
    return _State(select(status == _RUNNING, following, state.v), state.steps + 1, status, history)


def _power(max_iter: int, history: bool, adjoint: bool, problem: Problem) -> Solution:
    A, tol, key, _, v0 = problem
    z = probe(A, key)
    rule = Rule.of(A, tol, z)
    v, status = A.kind.from_parts(z, jnp.zeros_like(z)), jnp.asarray(_RUNNING, jnp.int32)
    if v0 is not None:
        length = part_norms(v0)[0]
        status = jnp.where(length == 0, code(Status.ZERO_START), status)
        status = jnp.where(isfinite(v0).all(), status, code(Status.NOT_FINITE))
        v = select(status == _RUNNING, unit_length(v0.map_parts(lambda part: part / length)), v)
        if tol is None:  # the start's dual part then sets the only scale that r_d has
            v = v.from_parts(v.standard, jnp.where(rule.has_dual, v.dual, 0))
    status = jnp.where(rule.finite, status, code(Status.NOT_FINITE))
    record = jnp.full(max_iter, jnp.nan, A.real_dtype) if history else None
    state = _State(v, jnp.zeros((), jnp.int32), status, record)

    def attempt(carry: tuple[_State, Solution, Array]) -> tuple[_State, Solution, Array]:
        state, _, wait = carry
        fixed = A, rule, jnp.minimum(state.steps + wait, max_iter - 1)
        step = partial(_step, max_iter, adjoint)
        state = iterate(lambda state: state.status == _RUNNING, step, fixed, state)
        restrict = _adjoint_value if adjoint else None
        solution = certify(A, rule, state.v, state.status, Status.MAX_ITER, restrict)
        record = state.history
        if record is not None:
            last = jnp.arange(max_iter) == state.steps - 1
            record = jnp.where(last, solution.residual, record)
        # Fixing the gauge moves the residual a little. If that takes it past the tolerance, the
        # iteration resumes at this step, and waits longer each time before it may stop again.
        again = (state.status == Status.CONVERGED.value) & ~solution.converged
        again &= state.steps < max_iter
        status = jnp.where(again, _RUNNING, solution.status)
        return _State(solution.vector, state.steps - again, status, record), solution, 2 * wait + 1

    blank = replace(blank_solution(A), status=jnp.asarray(_RUNNING, jnp.int32))
    state, solution, _ = while_loop(
        lambda carry: (carry[0].status == _RUNNING) | (carry[1].status == _RUNNING),
        attempt,
        (state, blank, state.steps),
    )
    return replace(solution, iterations=state.steps, history=state.history)
