"""The paper's Algorithms 1 and 2.

J(A) F(v) = F(A v), so Algorithm 2 has the iterates of Algorithm 1, and differs only in taking the
complex part of the Rayleigh quotient. One loop serves both, and J(A) is never formed.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.arrays import isfinite
from dqjax.algebra.dual import Dual, as_dual
from dqjax.algebra.norms import part_norms
from dqjax.operators.dense import as_operator
from dqjax.operators.protocol import LinearMap, matched
from dqjax.solvers.certify import certify, code
from dqjax.solvers.driver import checked_count, checked_key, solve
from dqjax.solvers.gauge import inner, unit_length
from dqjax.solvers.loop import iterate, select
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.stopping import Rule, checked_tol, gaussian, probe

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
    A = as_operator(A)
    if v0 is not None:
        if not isinstance(v0, (Dual, Array, np.ndarray)):
            raise TypeError(f"v0 must be a dual vector, got {type(v0).__name__}")
        if v0.shape[-1:] != (A._n,):
            raise ValueError(f"v0 must have shape (..., {A._n}) to match A, got {v0.shape}")
        A, v0 = matched(A, as_dual(v0).astype(A._real))
    options = checked_count("max_iter", max_iter), bool(history), adjoint and bool(A._ring.tail)
    return solve(A, [(_power, options)], checked_tol(tol, A), checked_key(key), v0)


class _State(NamedTuple):
    v: Any
    steps: Array
    status: Array
    history: Array | None


def _complex_quotient(v: Any, y: Any) -> Any:
    """F(v)* F(y), which is the complex part of v* y."""
    return inner(v, y)._map(lambda part: part * np.array([1, 1, 0, 0], part.dtype))


def _norms(x: Any, standard: Any, dual: Any) -> tuple[Array, Array]:
    """`part_norms` in one pass, for parts whose rough sizes are known."""
    first, second = (
        jnp.sqrt(jnp.sum(jnp.square(x._ring.components(part) * (1 / unit)))) * unit
        for part, unit in ((x.standard, standard), (x.dual, dual))
    )
    return first, second


def _step(max_iter: int, quotient: Any, fixed: tuple[LinearMap, Rule], state: _State) -> _State:
    (A, rule), v = fixed, state.v
    unit_s, unit_d = rule.units

    y = A._apply(v)
    value = quotient(v, y)
    residual = _norms(y - v * value, unit_s, unit_d)
    passed = rule.passes(residual, _norms(value, unit_s, unit_d), _norms(v, 1, unit_d / unit_s)[1])
    following = unit_length(y * (1 / unit_s))

    status = jnp.where(state.steps + 1 < max_iter, _RUNNING, code(Status.MAX_ITER))
    vanished = _norms(y * (1 / unit_s), 1, 1)[0] <= rule.precision.eps
    status = jnp.where(vanished, code(Status.BREAKDOWN), status)
    status = jnp.where(jnp.isfinite(residual[0] + residual[1]), status, code(Status.NOT_FINITE))
    status = jnp.where(passed, code(Status.CONVERGED), status)
    history = state.history
    if history is not None:
        history = history.at[state.steps].set(jnp.hypot(*residual))
    return _State(select(status == _RUNNING, following, v), state.steps + 1, status, history)


def _power(
    max_iter: int, history: bool, adjoint: bool, A: LinearMap, tol: Any, key: Any, v0: Any
) -> Solution:
    quotient = _complex_quotient if adjoint else inner
    z = probe(A) if key is None else gaussian(A, key)
    rule = Rule.of(A, tol, z)
    v, status = A.kind._of(z, jnp.zeros_like(z)), jnp.asarray(_RUNNING, jnp.int32)
    if v0 is not None:
        length = part_norms(v0)[0]
        status = jnp.where(length == 0, code(Status.ZERO_START), status)
        status = jnp.where(isfinite(v0).all(), status, code(Status.NOT_FINITE))
        v = select(status == _RUNNING, unit_length(v0._map(lambda part: part / length)), v)
        if tol is None:  # the start's dual part then sets the only scale that r_d has
            v = v._of(v.standard, jnp.where(rule.dual == 0, 0, v.dual))
    status = jnp.where(rule.finite, status, code(Status.NOT_FINITE))
    record = jnp.full(max_iter, jnp.nan, A._real) if history else None
    state = _State(v, jnp.zeros((), jnp.int32), status, record)

    def attempt(carry: tuple[_State, Solution]) -> tuple[_State, Solution]:
        step = partial(_step, max_iter, quotient)
        state = iterate(lambda state: state.status == _RUNNING, step, (A, rule), carry[0])
        solution = certify(A, rule, state.v, state.status, Status.MAX_ITER, quotient)
        record = state.history
        if record is not None:
            last = jnp.arange(max_iter) == state.steps - 1
            record = jnp.where(last, solution.residual, record)
        # Fixing the gauge moves the residual a little. If that takes it past the tolerance,
        # the iteration goes on.
        again = (state.status == Status.CONVERGED.value) & ~solution.converged
        status = jnp.where(again & (state.steps < max_iter), _RUNNING, solution.status)
        return _State(solution.vector, state.steps, status, record), solution

    blank = Solution(v[0], v, rule.standard, state.steps, jnp.asarray(_RUNNING, jnp.int32))
    state, solution = lax.while_loop(
        lambda carry: (carry[0].status == _RUNNING) | (carry[1].status == _RUNNING),
        attempt,
        (state, blank),
    )
    return replace(solution, iterations=state.steps, history=state.history)
