"""The one derivative rule: differentiate the eigen-equation, never the loop.

For a simple pair and a change E of A, the changes x of v and μ of λ solve

    A x - x λ - v μ = -E v,    v* x = 0

over dual values, which is two solves with the standard part. Any other pair has NaN for its
derivative, unless what comes in (a tangent, or a cotangent after masking) is exactly zero.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.rings import safe_norm
from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.operators.shifted import shifted_solver
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.devices import fori_loop, while_loop
from dqjax.runtime.loop import select, when
from dqjax.solvers.linear import correction
from dqjax.solvers.linear.correction import Standard, Strategy, complexified, spanned_rows
from dqjax.solvers.linear.gmres import length, matmul
from dqjax.solvers.rules.gauge import gauge_factor
from dqjax.solvers.rules.stopping import Rule, precision
from dqjax.solvers.rules.vectors import probe
from dqjax.solvers.solution import Solution

_MAX_STEPS = 5000


class _Pair(NamedTuple):
    """A standard eigenpair turned so that its value t is complex, in units where |A_s| ≈ 1."""

    standard: Standard
    rows: Array
    t: Array
    turn: Array  # the unit u with λ_s u = u t

    @classmethod
    def of(cls, A: LinearMap, v: Array, value: Array) -> "_Pair":
        ring = A.ring
        unit = Rule.of(A, None, probe(A)).covering(ring.magnitude(value)).unit_s
        t, turn = value / unit + 0j, ring.embed(jnp.ones((), A.real_dtype))
        if ring.tail:
            w, x, y, z = value / unit
            size, sign = safe_norm(jnp.stack([x, y, z]), 0), jnp.where(x < 0, -1, 1)
            turn = jnp.stack([jnp.where(size > 0, size + sign * x, 1), 0, -sign * z, sign * y])
            t, turn = lax.complex(w, sign * size), turn / ring.magnitude(turn)
        A = complexified(A)
        return cls(Standard(A, unit), spanned_rows(A, ring.to_complex_vector(v)), t, turn)

    def solve(self, strategy: Strategy, adjoint: bool, b: Array, rtol: float) -> Array:
        """The correction for a complex vector b, or NaN if the solve fails."""

        def direct(fixed: tuple[_Pair, Array], _: Any) -> Array:
            (standard, rows, t, _), b = fixed
            matrix = standard.matrix()
            if adjoint:
                matrix, t = matrix.conj().T, t.conj()
            return correction.solve_direct(matrix, rows, t, b)

        standard, rows, t, _ = self
        dominant = strategy is Strategy.DOMINANT
        if standard.A.n <= correction.SMALL or (isinstance(standard.A, Dense) and not dominant):
            return direct((self, b), None)
        if adjoint:
            standard, t = standard.conjugate_transpose(b), t.conj()
        precondition = correction.neumann(standard, t) if dominant else lambda z: z
        if strategy is Strategy.FACTORISE and isinstance(standard.A, SparseMatrix):
            precondition = shifted_solver(
                standard.A, standard.unit, correction.nudge(self.t), adjoint
            )
        x, converged, _ = correction.solve_iterative(
            standard, rows, t, b, precondition, rtol, _MAX_STEPS
        )
        if correction.may_factorise(standard.A):
            return when(~converged, direct, (self, b), x)
        return jnp.where(converged, x, jnp.nan)


def _isolated(strategy: Strategy, fixed: tuple[LinearMap, Array, Array], _: Any) -> Array:
    """Whether the standard eigenvalue is simple, by more than the error in the pair.

    Inverse iteration on the deflated matrix finds the distance to the next eigenvalue.
    """
    A, v, value = fixed
    pair, ring = _Pair.of(A, v, value), A.ring
    z = ring.to_complex_vector(ring.multiply(v, pair.turn))
    eps, root = precision(A.real_dtype).eps, len(z) ** 0.5
    error = jnp.maximum(length(pair.standard(z) - pair.t * z), eps)
    least_gap = jnp.maximum(100 * error, eps**0.6)

    def refine(state: Any) -> Any:
        steps, b, _ = state
        x = pair.solve(strategy, False, b, 1e-3 / root)
        return steps + 1, x / length(x), length(x)

    def undecided(state: Any) -> Array:
        # A random start has a share of about 1 / root in the direction that grows most.
        steps, _, growth = state
        worst = 100 * root * growth
        doubt = (worst * least_gap > 1) | (worst * worst * error > 1)
        return (steps == 0) | ((steps == 1) & doubt)

    start = jnp.int32(0), ring.to_complex_vector(probe(A, seed=1)), error
    _, x, growth = while_loop(undecided, refine, start)
    # The error in λ is about error * coupling / gap. At a Jordan block it is as large as the gap.
    coupling = length(matmul(pair.rows.conj(), pair.standard(x)))
    return (growth * least_gap < 1) & (error * coupling * growth**2 < 0.02)


def _simple_in_spectrum(A: LinearMap, solution: Solution) -> Array:
    """`_isolated` for every pair of a whole spectrum at once, from the gaps themselves."""
    ring, value = A.ring, solution.value.standard
    points = value + 0j if not ring.tail else lax.complex(value[:, 0], safe_norm(value[:, 1:], 1))
    gaps = jnp.abs(points[:, None] - points) + jnp.diag(
        jnp.full(len(points), jnp.inf, A.real_dtype)
    )
    unit = Rule.of(A, None, probe(A)).covering(jnp.abs(points).max()).unit_s
    return gaps.min(1) > precision(A.real_dtype).eps ** 0.6 * unit


def differentiable(strategy: Strategy, A: LinearMap, solution: Solution) -> Array:
    """Which pairs of one matrix have a derivative: those that converged and are simple."""
    if solution.status.shape == (A.n,):
        return solution.converged & _simple_in_spectrum(A, solution)
    if A.n == 1:
        return solution.converged

    def one(v: Any, value: Any, converged: Array) -> Array:
        fixed = A, v.standard, value.standard
        return when(converged, partial(_isolated, strategy), fixed, converged)

    one = jax.vmap(one, (1, 0, 0)) if solution.status.ndim else one
    return one(solution.vector, solution.value, solution.converged)


def _solve_part(strategy: Strategy, adjoint: bool, fixed: Any, b: Array) -> Array:
    """Invert x -> P (A_s x - x λ_s) + unit v (v* x), or its adjoint, for a nonzero b."""
    A, v, value = fixed
    pair, ring = _Pair.of(A, v, value), A.ring
    size = safe_norm(ring.components(b), None)
    z = ring.to_complex_vector(ring.multiply(b / size, pair.turn))
    x = pair.solve(strategy, adjoint, z, precision(A.real_dtype).tolerance)
    x = x + matmul(matmul(pair.rows.conj(), z), pair.rows)
    x = ring.multiply(ring.from_complex_vector(x), ring.conjugate(pair.turn))
    return x * (size / pair.standard.unit)


def _tangents(strategy: Strategy, A: Any, dA: Any, v: Any, value: Any, ok: Array) -> Any:
    """The changes of one pair."""
    kind, ring = type(v), v.ring
    # Pairs without a derivative are replaced by finite ones, since 0 * NaN would defeat a mask.
    spare = probe(A, seed=1)
    v = select(ok, v, kind.from_parts(spare, jnp.zeros_like(spare)))
    value = select(ok, value, value.identity())
    fixed = lax.stop_gradient((A, v.standard, value.standard))
    unit = jnp.where(ok, _Pair.of(*fixed).standard.unit, 1)

    def product(x: Any) -> Any:
        # A product is its own tangent, and in that form JAX can transpose any of them.
        zero = v.map_parts(jnp.zeros_like)
        return select(ok, jax.jvp(A.apply, (zero,), (select(ok, x, zero),))[1], x)

    def along(x: Any) -> Any:
        return (v.conj() * x).sum()

    def system(components: tuple[Array, Array]) -> tuple[Array, ...]:
        x = kind.from_parts(*map(ring.from_components, components))
        share = v * along(x)
        y = product(x - share) - (x - share) * value
        y = y - v * along(y) + share * unit
        return ring.components(y.standard), ring.components(y.dual)

    def inverse(adjoint: bool, apply: Any, b: tuple[Array, Array]) -> tuple[Array, Array]:
        # The system is triangular: the standard part comes first, or in the adjoint the dual.
        def substitute(step: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
            dual = (step == 1) != adjoint
            known = apply(x)
            rest = jnp.where(dual, b[1] - known[1], b[0] - known[0])
            wanted, rest = jnp.any(rest != 0), ring.from_components(rest)
            part = when(ok & wanted, partial(_solve_part, strategy, adjoint), fixed, rest)
            part = ring.components(jnp.where(wanted & ~ok, jnp.nan, part))
            return jnp.where(dual, x[0], part), jnp.where(dual, part, x[1])

        return fori_loop(0, 2, substitute, jax.tree.map(jnp.zeros_like, b))

    change = jax.jvp(lambda A: A.apply(v), (A,), (dA,))[1]
    b = ring.components(-change.standard), ring.components(-change.dual)
    solved = lax.custom_linear_solve(system, b, partial(inverse, False), partial(inverse, True))
    x = kind.from_parts(*map(ring.from_components, solved))
    x = x - v * along(x)
    shift = along(product(x) + select(ok, change, x))

    def in_gauge(v: Any, value: Any) -> tuple[Any, Any]:
        u = gauge_factor(v)
        return v * u, u.conj() * value * u

    return jax.jvp(in_gauge, (v, value), (x, shift))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(strategy: Strategy, A: LinearMap, solution: Solution) -> Solution:
    """The solution for one matrix, unchanged, as a differentiable function of A."""
    return solution


@attach.defjvp
def _attach_jvp(strategy: Strategy, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    A, solution = primals
    ok = differentiable(strategy, *lax.stop_gradient(primals))
    solution = attach(strategy, A, solution)  # so that the rule can be differentiated in turn
    one = partial(_tangents, strategy, A, tangents[0])
    one = jax.vmap(one, (1, 0, 0), (1, 0)) if ok.ndim else one
    vector, value = one(solution.vector, solution.value, ok)
    return solution, replace(tangents[1], vector=vector, value=value)
