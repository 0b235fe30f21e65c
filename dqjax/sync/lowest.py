"""The lowest eigenvector of a small graph's Hermitian Laplacian, with the signs aligned.

The matrices are dense, and all the work is products, which batch well on any device. Sums run
over each node's own component, so components never meet.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.algebra.dual import DualNumber, DualQuaternion
from dqjax.algebra.quaternion import conjugate, matmul, multiply
from dqjax.algebra.rigid import nearest_quaternions
from dqjax.algebra.rings import QUATERNION, REAL, Ring
from dqjax.graphs.dense_rotations import rotation_laplacian
from dqjax.operators.structure import reachable
from dqjax.runtime.backend import fori_loop, while_loop
from dqjax.runtime.promotion import lenient

_FORM_SQUARINGS = 5  # of a 4 × 4 form, whose other eigenvalues are seldom above half its first
_NEWTON_STEPS = 3  # the dual part lags a step behind, and uneven gains in float32 need a third


class DenseArcs(NamedTuple):
    """One graph, without loops."""

    source: Array
    target: Array
    weight: DualQuaternion  # unit
    gain: Array  # scaled so that each component's eigenvalues lie between 0 and 1
    together: Array  # (n, n): 1 where two nodes are in one component, and otherwise 0

    def component_sums(self, values: Array) -> Array:
        return jnp.sum(self.together * values, -1)


def components_and_scales(n: int, source: Array, target: Array, gain: Array) -> tuple[Array, Array]:
    """`DenseArcs.together`, and the factor on each arc's gain."""
    links = jnp.zeros((n, n), gain.dtype).at[source, target].add(gain)
    links += links.T
    together = reachable(links > 0).astype(gain.dtype)
    bound = 2 * jnp.max(together * links.sum(-1), -1)  # Gershgorin's
    return together, together[source, target] / jnp.where(bound > 0, bound, 1)[source]


def sign_free_estimate(arcs: DenseArcs) -> Array:
    """The eigenvector's standard part up to each entry's sign, by least squares on matrices."""
    n, q = len(arcs.together), arcs.weight.standard
    L = rotation_laplacian(n, arcs.source, arcs.target, arcs.gain, q)
    anchors = (jnp.argmax(arcs.together, -1) == jnp.arange(n)).astype(q.dtype)
    inverse = _invert(REAL, L + jnp.diag(jnp.repeat(anchors, 3)))
    matrices = jnp.sum(inverse.reshape(n, 3, n, 3) * anchors[:, None], 2)
    return nearest_quaternions(matrices, _FORM_SQUARINGS)


class _Squaring(NamedTuple):
    power: Array  # of I - L, with trace 1 on each component
    squarings: Array
    pure: Array  # whether it had all but reached rank 1 before it was last squared


def lowest_eigenvector(arcs: DenseArcs, start: Array) -> DualQuaternion:
    """The standard part by repeated squaring; Newton's steps sharpen it and add the dual part."""
    precision = jnp.finfo(start.dtype)

    def unfinished(state: _Squaring) -> Array:
        return ~state.pure & (state.squarings < precision.bits)  # no finer gap can be told

    def square(state: _Squaring) -> _Squaring:
        purity = arcs.component_sums(jnp.sum(state.power**2, (1, 2)))
        squared = matmul(state.power, state.power) / purity[:, None, None]
        mixed = jnp.any(purity < 1 - jnp.sqrt(precision.eps))
        return _Squaring(squared, state.squarings + 1, ~mixed)

    L = _standard_laplacian(arcs)
    M = QUATERNION.embed(jnp.eye(len(start), dtype=start.dtype)) - L
    M /= arcs.component_sums(jnp.diagonal(M[..., 0]))[:, None, None]
    M = while_loop(unfinished, square, _Squaring(M, jnp.int32(0), jnp.bool_(False))).power
    v = _times(M, start)
    return _newton(arcs, _deflated_inverse(arcs, L, v), DualQuaternion(v))


@jax.custom_jvp
def with_derivative(arcs: DenseArcs, eigenvector: DualQuaternion) -> DualQuaternion:
    """The arcs' eigenvector as it is, but with its derivatives by the arcs."""
    return eigenvector


@with_derivative.defjvp
@lenient
def _(
    primals: tuple[DenseArcs, DualQuaternion], tangents: tuple[DenseArcs, DualQuaternion]
) -> tuple[DualQuaternion, DualQuaternion]:
    # From the eigenvector, Newton's steps follow a change in the arcs exactly to first order.
    arcs, v = primals[0], with_derivative(*primals)
    inverse = _deflated_inverse(arcs, _standard_laplacian(arcs), v.standard)
    return v, jax.jvp(lambda arcs: _newton(arcs, inverse, v), (arcs,), tangents[:1])[1]


def _newton(arcs: DenseArcs, inverse: Array, v: DualQuaternion) -> DualQuaternion:
    """Steps on L v = v λ that solve for each part with the standard part's inverse.

    Their sum is kept apart from v: rounding v would strain strong arcs, and so drown weak ones.
    """
    strain = _misfits(arcs, v)

    def step(change: DualQuaternion, _: None) -> tuple[DualQuaternion, None]:
        residual = _residual(arcs, v + change, strain + _misfits(arcs, change))
        return change - jax.tree.map(partial(_times, inverse), residual), None

    return v + lax.scan(step, jax.tree.map(jnp.zeros_like, v), length=_NEWTON_STEPS)[0]


def _misfits(arcs: DenseArcs, v: DualQuaternion) -> DualQuaternion:
    return (v[arcs.source] - arcs.weight * v[arcs.target]) * arcs.gain


def _residual(arcs: DenseArcs, v: DualQuaternion, misfits: DualQuaternion) -> DualQuaternion:
    """L v - v λ, with L v summed from the arcs' misfits."""
    image = jax.tree.map(jnp.zeros_like, v).at[arcs.source].add(misfits)
    image = image.at[arcs.target].subtract(arcs.weight.conj() * misfits)

    def inner(y: DualQuaternion) -> DualNumber:
        return jax.tree.map(arcs.component_sums, (v.conj() * y).real)

    return image - v * (inner(image) * inner(v).inverse())


def _deflated_inverse(arcs: DenseArcs, L: Array, v: Array) -> Array:
    """(L - λ + v v*)⁻¹ for the lowest eigenvector v of the standard part L."""
    v = v / jnp.sqrt(arcs.component_sums(jnp.sum(v * v, -1)))[:, None]
    value = arcs.component_sums(jnp.sum(v * _times(L, v), -1))
    projector = arcs.together[..., None] * multiply(v[:, None], conjugate(v))
    return _invert(QUATERNION, L - QUATERNION.embed(jnp.diag(value)) + projector)


def _invert(ring: Ring, A: Array) -> Array:
    """The inverse of a positive definite matrix, by Gauss-Jordan elimination.

    With jaxlib 0.10's Cholesky solves in its place, a batch of thousands hangs on a CPU.
    """

    def eliminate(k: Array, A: Array) -> Array:
        here = jnp.arange(len(A)) == k
        one, at_pivot = ring.embed(jnp.ones((), A.dtype)), ring.spread(here)
        row = jnp.where(at_pivot, one, A[k]) / A[k, k].ravel()[0]
        column = jnp.where(at_pivot, -one, A[:, k])
        rest = jnp.where(ring.spread(here[:, None] | here), 0, A)
        return rest - ring.multiply(column[:, None], row)

    return fori_loop(0, len(A), eliminate, A)


def _times(A: Array, v: Array) -> Array:
    return matmul(A, v[:, None])[:, 0]


def _standard_laplacian(arcs: DenseArcs) -> Array:
    """The standard part (n, n, 4) of the Hermitian D - A."""
    n, (source, target, weight, gain, _) = len(arcs.together), arcs
    A = jnp.zeros((n, n, 4), gain.dtype).at[source, target].add(gain[:, None] * weight.standard)
    degree = jnp.zeros(n, gain.dtype).at[source].add(gain).at[target].add(gain)
    return QUATERNION.embed(jnp.diag(degree)) - A - conjugate(A.swapaxes(0, 1))
