"""The last step of every solver: test the true residual of the very pair that is returned."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import zeros
from dqjax.algebra.components import Apart, totals
from dqjax.algebra.dual import convert
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.loop import select
from dqjax.solvers.rules.gauge import gauge_factor
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import inner_and_scale
from dqjax.solvers.solution import Solution, Status


def code(status: Status) -> Array:
    """A status as it is stored."""
    return jnp.asarray(status.value, jnp.int32)


def certify(
    A: LinearMap,
    rule: Rule,
    v: Any,
    claim: Array,
    otherwise: Status = Status.INACCURATE,
    restrict: Callable[[Any, Array], Any] | None = None,
) -> Solution:
    """The solution for one vector of unit length, with no iterations counted.

    ``claim`` is the method's own status. A claim to have converged puts v in the gauge, and
    stands only if the residual then passes; ``otherwise`` replaces it. Any other claim stands.
    ``restrict(value, claimed)`` may narrow the Rayleigh quotient before it is tested.
    """
    v = _in_gauge(rule, v, claim)
    return _tested(rule, otherwise, restrict, v, A.apply(v), claim)


def _in_gauge(rule: Rule, v: Any, claim: Array) -> Any:
    claimed = claim == Status.CONVERGED.value
    v = v * select(claimed, gauge_factor(v), v[0].identity())
    # Without a dual part in A there is none in the pair, whatever the start held.
    return v.from_parts(v.standard, jnp.where(claimed & ~rule.has_dual, 0, v.dual))


def _tested(
    rule: Rule, otherwise: Status, restrict: Any, v: Any, product: Any, claim: Array
) -> Solution:
    claimed = claim == Status.CONVERGED.value
    x, y = rule.scaled_vector(Apart.of(v)), rule.scaled(Apart.of(product))
    value = inner_and_scale(x, y)[0].joined(type(v))
    value = select(claimed, _without_noise(rule, x, value), value)
    value = value if restrict is None else restrict(value, claimed)
    sizes = rule.measure(x, y, Apart.of(value))

    status = jnp.where(claimed & ~rule.passes(sizes), code(otherwise), claim)
    stalled = (status == Status.MAX_ITER.value) | (status == Status.INACCURATE.value)
    status = jnp.where(stalled & rule.unreachable(sizes), code(Status.TOL_UNREACHABLE), status)
    status = jnp.where(rule.finite, status, code(Status.NOT_FINITE))
    value = value.from_parts(value.standard * rule.unit_s, value.dual * rule.unit_d)
    return Solution(value, v, rule.residual(sizes), jnp.zeros((), jnp.int32), status)


def _without_noise(rule: Rule, v: Apart, value: Any) -> Any:
    """The value, less imaginary parts too small to move the residual past the tolerance.

    The standard form of λ jumps where λ_s becomes real, so noise there would spoil it.
    """
    if value.ring.rank == 0:
        return value
    real = convert(value.real, type(value))
    noise = Apart.of(value - real)
    standard, dual = noise.standard.squares(), noise.dual.squares()
    (vector_dual,) = totals(v.dual.squares())
    limit = rule.accuracy**2
    drop = standard * (1 + vector_dual) <= limit / 4
    return value.from_parts(
        jnp.where(drop, real.standard, value.standard),
        jnp.where(drop & (dual <= limit / 400), real.dual, value.dual),
    )


def certify_columns(
    A: LinearMap, rule: Rule, vectors: Any, claims: Array, restrict: Any = None
) -> Solution:
    """`certify` for each column of (n, k) vectors."""
    axes = Solution(0, 1, 0, None, 0)  # type: ignore[arg-type]
    vectors = jax.vmap(partial(_in_gauge, rule), (1, 0), 1)(vectors, claims)
    test = jax.vmap(partial(_tested, rule, Status.INACCURATE, restrict), (1, 1, 0), axes)
    return test(vectors, A.apply_columns(vectors), claims)


def blank_solution(A: LinearMap, *k: int) -> Solution:
    """A placeholder with the shapes of a solution, for one pair or for k."""
    value, vector = (zeros(shape, A.real_dtype, kind=A.kind) for shape in (k, (A.n, *k)))
    status = jnp.full(k, Status.MAX_ITER.value, jnp.int32)
    return Solution(value, vector, jnp.zeros(k, A.real_dtype), jnp.zeros((), jnp.int32), status)


def take_pairs(solution: Solution, index: Any) -> Solution:
    """Some of the k pairs of one matrix, or with an integer just one."""
    value, vector = solution.value[index], solution.vector[:, index]
    residual, status = solution.residual[index], solution.status[index]
    return Solution(value, vector, residual, solution.iterations, status)
