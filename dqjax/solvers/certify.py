"""The last step of every solver: test the true residual of the very pair that is returned."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import stack
from dqjax.algebra.dual import convert
from dqjax.algebra.norms import part_norms
from dqjax.operators.protocol import LinearMap
from dqjax.solvers.gauge import gauge_factor, inner, unit_length
from dqjax.solvers.loop import select
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.stopping import Rule


def code(status: Status) -> Array:
    """A status as it is stored."""
    return jnp.asarray(status.value, jnp.int32)


def certify(
    A: LinearMap,
    rule: Rule,
    v: Any,
    claim: Array,
    otherwise: Status = Status.INACCURATE,
    quotient: Callable[[Any, Any], Any] = inner,
) -> Solution:
    """The solution for one vector, with no iterations counted.

    ``claim`` is the method's own status. A claim to have converged puts v in the gauge, and
    stands only if the residual then passes; ``otherwise`` replaces it. Any other claim stands,
    and its value is ``quotient(v, A v)``.
    """
    claimed = claim == Status.CONVERGED.value
    v = unit_length(select(claimed, v * gauge_factor(v), v))
    # Without a dual part in A there is none in the pair, whatever the start held.
    v = v._of(v.standard, jnp.where(claimed & (rule.dual == 0), 0, v.dual))
    y = A._apply(v)
    value = inner(v, y)
    if quotient is not inner:
        value = select(claimed, value, quotient(v, y))

    # The standard form of λ jumps where λ_s becomes real. So an imaginary part that is mere
    # noise is dropped, from both parts or from λ_s alone, provided that the pair still passes.
    real = convert(value.real, type(value))
    candidates = stack([real, value._of(real.standard, value.dual), value])
    sizes = part_norms(stack([value, value - real]), ())
    size, vector_dual = (sizes[0][0], sizes[1][0]), part_norms(v)[1]
    noise = [x[1] <= bound for x, bound in zip(sizes, rule.bounds(size, vector_dual), strict=True)]
    residuals = jax.vmap(lambda candidate: part_norms(y - v * candidate))(candidates)
    allowed = jnp.stack([noise[0] & noise[1], noise[0], jnp.ones((), bool)])
    passed = claimed & allowed & rule.passes(residuals, size, vector_dual)
    choice = jnp.where(passed.any(), jnp.argmax(passed), 2)
    residual = residuals[0][choice], residuals[1][choice]

    status = jnp.where(claimed & ~passed.any(), code(otherwise), claim)
    stalled = (status == Status.MAX_ITER.value) | (status == Status.INACCURATE.value)
    stalled &= rule.unreachable(residual, size, vector_dual)
    status = jnp.where(stalled, code(Status.TOL_UNREACHABLE), status)
    status = jnp.where(rule.finite, status, code(Status.NOT_FINITE))
    return Solution(candidates[choice], v, jnp.hypot(*residual), jnp.zeros((), jnp.int32), status)


def certify_columns(A: LinearMap, rule: Rule, vectors: Any, claims: Array) -> Solution:
    """`certify` for each column of (n, k) vectors."""
    axes = Solution(0, 1, 0, None, 0)  # type: ignore[arg-type]
    return jax.vmap(lambda v, claim: certify(A, rule, v, claim), (1, 0), axes)(vectors, claims)
