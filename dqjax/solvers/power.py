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
from jax import Array, lax
from jax.typing import ArrayLike

from dqjax.algebra.arrays import isfinite
from dqjax.algebra.components import Apart, Components, totals
from dqjax.algebra.dual import Dual, DualNumber
from dqjax.algebra.norms import part_norms
from dqjax.algebra.quaternion import right_matrix
from dqjax.operators.dense import SHARED_BLOCKS, Dense, MatrixLike, as_operator
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.backend import materialized, matmul, select, while_loop
from dqjax.runtime.batches.members import iterate
from dqjax.runtime.promotion import lenient
from dqjax.solvers.driver import solve
from dqjax.solvers.routes import Route
from dqjax.solvers.rules.certify import Pairs, blank_solution, certify, code
from dqjax.solvers.rules.matrix import Mapped
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem, checked_count
from dqjax.solvers.rules.rows import Parts, from_rows, normalised, to_rows
from dqjax.solvers.rules.stopping import Rule, Sizes
from dqjax.solvers.solution import Solution, Status

_RUNNING = -1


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


class _Iterates(NamedTuple):
    """The arithmetic of a power step, laid out so that it fuses into a few kernels.

    An iterate is a dual vector in the rule's units, where no square overflows or vanishes.
    """

    A: LinearMap | Array  # or the rows of a small A_s above those of A_d, in the rule's units
    rule: Rule

    @classmethod
    def of(cls, A: LinearMap, rule: Rule) -> _Iterates:
        if not (isinstance(A, Dense) and A.ring.tail and A.n <= SHARED_BLOCKS):
            return cls(A, rule)
        parts = A.matrix.standard * (1 / rule.unit_s), A.matrix.dual * (1 / rule.unit_d)
        return cls(jnp.concatenate(parts).reshape(2 * A.n, 4 * A.n), rule)

    def iterate(self, v: Dual) -> Dual:
        return v.from_parts(v.standard, v.dual * (self.rule.unit_s / self.rule.unit_d))

    def rows(self, v: Dual) -> Parts:
        return Parts(v.standard, v.dual).map(lambda x: to_rows(v.ring, x))

    def product(self, v: Dual) -> Dual:
        rule, n = self.rule, len(v.standard)
        if not isinstance(self.A, LinearMap):  # one product in place of two, and no scaling
            terms = matmul(self.A, right_matrix(v.standard, v.dual).reshape(4 * n, 8))
            return v.from_parts(terms[:n, :4], terms[:n, 4:] + terms[n:, :4])
        return materialized(Mapped(self.A, rule.unit_s, rule.unit_d).apply(v))

    def quotient_and_scale(self, v: Dual, y: Dual) -> tuple[Apart, DualNumber]:
        """v* y and 1 / ‖y‖, in one pass."""
        image = Apart.of(y)
        terms = Apart.of(v).conj() * image
        square, slope, *inner = totals(
            image.standard.squares(),
            image.standard.dot(image.dual),
            *terms.standard.arrays,
            *terms.dual.arrays,
        )
        half, scale = len(inner) // 2, lax.rsqrt(square)
        value = Apart(Components(inner[:half]), Components(inner[half:]))
        return value, DualNumber.from_parts(scale, -slope * scale**3)

    def complex_part(self, value: Apart) -> Apart:
        """F(v)* F(y), given v* y."""
        zero = jnp.zeros_like(value.standard.arrays[0])
        return Apart(
            *(Components([*x.arrays[:2], zero, zero]) for x in (value.standard, value.dual))
        )

    def residual(self, v: Dual, y: Dual, value: Apart) -> Sizes:
        """The sizes of y - v λ, and of what it is measured against."""
        x = Apart.of(v)
        r = Apart.of(y) - x * value
        r_s, r_d, v_d = totals(r.standard.squares(), r.dual.squares(), x.dual.squares())
        return Sizes(
            *map(jnp.sqrt, (r_s, r_d, value.standard.squares(), value.dual.squares(), v_d))
        )

    def normalised(self, y: Dual, scale: DualNumber) -> Dual:
        return y.from_parts(
            y.standard * scale.standard, y.dual * scale.standard + y.standard * scale.dual
        )

    def status(self, otherwise: Array, sizes: Sizes, scale: DualNumber, may_stop: Array) -> Array:
        """How a step ends the iteration, if it does."""
        rule = self.rule
        alive = scale.standard * rule.scale_s < 1 / rule.precision.eps
        status = jnp.where(alive, otherwise, code(Status.BREAKDOWN))
        status = jnp.where(
            jnp.isfinite(sizes.residual_s + sizes.residual_d), status, code(Status.NOT_FINITE)
        )
        return jnp.where(
            rule.passes(sizes, capped=False) & may_stop, code(Status.CONVERGED), status
        )


def _first_iterate(A: _Iterates, problem: Problem) -> tuple[Dual, Array]:
    """The unit start, and the status: _RUNNING, or what is wrong with the arguments."""
    z, v0, kind = problem.start(), problem.v0, problem.A.kind
    v, status = kind.from_parts(z, jnp.zeros_like(z)), jnp.asarray(_RUNNING, jnp.int32)
    if v0 is not None:
        size = part_norms(v0)[0]
        status = jnp.where(size == 0, code(Status.ZERO_START), status)
        status = jnp.where(isfinite(v0).all(), status, code(Status.NOT_FINITE))
        unit = normalised(A.rows(A.iterate(v0.map_parts(lambda part: part / size))))
        v = select(
            status == _RUNNING, kind.from_parts(*unit.map(lambda x: from_rows(kind.ring, x))), v
        )
        if problem.tol is None:  # the start's dual part then sets the only scale that r_d has
            v = v.from_parts(v.standard, jnp.where(A.rule.has_dual, v.dual, 0))
    return v, jnp.where(A.rule.finite, status, code(Status.NOT_FINITE))


class _State(NamedTuple):
    v: Dual
    steps: Array
    status: Array
    history: Array | None


def _run(problem: Problem, max_iter: int, history: bool, adjoint: bool) -> Solution:
    steps = checked_count("max_iter", max_iter)
    request = Request(max_products=steps, single=True, history=bool(history))
    algorithm = _algorithm_2 if adjoint and problem.A.ring.tail else _algorithm_1
    return solve(problem, request, Route((algorithm,), direct=False))


def _step(adjoint: bool, max_iter: int, fixed: tuple[_Iterates, Array], state: _State) -> _State:
    """One step of Algorithm 1, or with the complex part of the quotient, of Algorithm 2."""
    (A, earliest), v = fixed, state.v
    y = A.product(v)
    value, scale = A.quotient_and_scale(v, y)  # v* y, and 1 / ‖y‖
    sizes = A.residual(v, y, A.complex_part(value) if adjoint else value)
    following = A.normalised(y, scale)

    status = jnp.where(state.steps + 1 < max_iter, _RUNNING, code(Status.MAX_ITER))
    status = materialized(A.status(status, sizes, scale, may_stop=state.steps >= earliest))
    history = state.history
    if history is not None:
        history = history.at[state.steps].set(A.rule.residual(sizes))
    return _State(select(status == _RUNNING, following, v), state.steps + 1, status, history)


class _Certified(NamedTuple):
    state: _State
    solution: Solution
    wait: Array  # the steps before the iteration may stop


def _power(adjoint: bool, request: Request, problem: Problem) -> Solution:
    max_iter, history = request.max_products, request.history
    rule, matrix = problem.mapped()
    A = _Iterates.of(problem.A, rule)

    def attempt(last: _Certified) -> _Certified:
        earliest = jnp.minimum(last.state.steps + last.wait, max_iter - 1)
        step = partial(_step, adjoint, max_iter)
        state = iterate(lambda state: state.status == _RUNNING, step, (A, earliest), last.state)
        pair = Pairs(A.rows(state.v), state.status, cause=code(Status.MAX_ITER))
        solution = certify(matrix, rule, pair, restrict=_complex_part if adjoint else None)
        return _Certified(_after_gauge(A, state, solution, max_iter), solution, 2 * last.wait + 1)

    def unfinished(last: _Certified) -> Array:
        return (last.wait == 0) | (last.state.status == _RUNNING)

    (v, status), zero = _first_iterate(A, problem), jnp.zeros((), jnp.int32)
    record = jnp.full(max_iter, jnp.nan, rule.unit_s.dtype) if history else None
    blank = blank_solution(matrix.kind, matrix.n, rule.unit_s.dtype)
    state, solution, _ = while_loop(
        unfinished, attempt, _Certified(_State(v, zero, status, record), blank, zero)
    )
    return replace(solution, iterations=state.steps, history=state.history)


_algorithm_1, _algorithm_2 = partial(_power, False), partial(_power, True)


def _after_gauge(A: _Iterates, state: _State, solution: Solution, max_iter: int) -> _State:
    """Fixing the gauge moves the residual. If it no longer passes, the last step resumes."""
    record = state.history
    if record is not None:
        record = jnp.where(jnp.arange(max_iter) == state.steps - 1, solution.residual, record)
    again = (
        (state.status == Status.CONVERGED.value) & ~solution.converged & (state.steps < max_iter)
    )
    status = jnp.where(again, _RUNNING, solution.status)
    return _State(A.iterate(solution.vector), state.steps - again, status, record)


def _complex_part(value: Parts) -> Parts:
    """The gauge turns λ out of the complex plane, so only a failed run reports its complex part."""
    return value.map(lambda scalar: jnp.where(np.array([True, False]), scalar, 0))
