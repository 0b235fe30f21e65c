"""The starting estimate: an eigenvector for the rotations, then least squares for the rest.

R_A R_X R_Bᵀ = R_Z is linear in the entries of R_X and R_Z, through the Kronecker product of R_A and
R_B. Matrices have no sign to choose, as quaternions do, so a half turn is like any other. The ratio
of the units of length is left free here, so that a wrong one can be measured.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.dual import DualQuaternion
from dqjax.algebra.rigid import ROTATION, from_rotation_translation
from dqjax.calibration.definite import inverse, least_eigenvector
from dqjax.calibration.pairs import Pairs, einsum, mean, split, squares
from dqjax.runtime.backend import fori_loop, matmul

_ROUNDS = 4  # of reweighting
_POWER_STEPS = 4
# Half turns about perpendicular axes leave up to four rotations that fit. The translations choose
# among them, with this share of the weight that the rotations have in their weakest direction.
_TIE_BREAK = 0.1


class Start(NamedTuple):
    """An estimate, and how well the pairs fit it with the best ratio of units."""

    X: DualQuaternion
    Z: DualQuaternion
    weights: Array  # (n,), near 0 for outliers
    variance: Array  # (2,)
    ratio: Array  # of A's lengths to B's
    correlation: Array  # between the translations from which the ratio comes


def start(pairs: Pairs, robust: bool) -> Start:
    """The estimate, found again with less weight on the pairs that fitted worst if ``robust``."""
    A, B = split(pairs.A), split(pairs.B)
    weights = pairs.present.astype(pairs.A.dtype)
    zero = jnp.zeros_like(weights[0])
    blank = Start(pairs.A[0], pairs.A[0], weights, jnp.stack([zero, zero]), zero, zero)

    def again(_: Array, last: Start) -> Start:
        return _estimate(pairs, A, B, last.weights, robust)

    return fori_loop(0, _ROUNDS if robust else 1, again, blank)


def _estimate(
    pairs: Pairs, A: tuple[Array, Array], B: tuple[Array, Array], weights: Array, robust: bool
) -> Start:
    (R_A, t_A), (R_B, t_B), shares = A, B, weights / weights.sum()
    kronecker = einsum("nij,nkl->ikjl", shares[:, None, None] * R_A, R_B).reshape(9, 9)
    identity = jnp.eye(9, dtype=weights.dtype)
    if pairs.motions:
        rotation_cost = 2 * identity - kronecker - kronecker.T
    else:
        rotation_cost = identity - matmul(kronecker, kronecker.T)

    # The translations obey turns t_X + a = R_Z b. First remove from a what t_X can explain.
    centre_A, centre_B = pairs.centre(weights, t_A), pairs.centre(weights, t_B)
    turns, a, b = pairs.turns(weights, R_A), t_A - centre_A, t_B - centre_B
    weighted = shares[:, None, None] * turns
    normal_inverse = inverse(einsum("nij,nik->jk", weighted, turns))
    from_a = matmul(normal_inverse, einsum("nij,ni->j", weighted, a))
    a = a - einsum("nij,j->ni", turns, from_a)
    square_a, along_turns = mean(weights, squares(a)), einsum("nip,nj->pij", weighted, b)
    along_turns, along_a = along_turns.reshape(3, 9), einsum("n,ni,nj->ij", shares, a, b).ravel()
    moments, least = einsum("n,ni,nj->ij", shares, b, b), pairs.resolution(weights)
    from_b = matmul(normal_inverse, along_turns)
    translation_cost = jnp.kron(identity[:3, :3], moments) - matmul(along_turns.T, from_b)
    translation_cost -= jnp.outer(along_a, along_a / (square_a + least[1]))
    weight = _TIE_BREAK / jnp.trace(normal_inverse) / (jnp.trace(moments) + least[1])

    vector = least_eigenvector(rotation_cost + weight * translation_cost).reshape(3, 3)
    q_Z, R_Z = _nearest_rotation(vector * jnp.where(jnp.linalg.det(vector) < 0, -1, 1))
    q_X, R_X = q_Z, R_Z
    if not pairs.motions:
        q_X, R_X = _nearest_rotation(matmul(R_Z.ravel(), kronecker).reshape(3, 3))
    from_b = matmul(from_b, R_Z.ravel())
    b = einsum("ij,nj->ni", R_Z, b) - einsum("nij,j->ni", turns, from_b)
    t_X = t_Z = from_b - from_a
    if not pairs.motions:
        t_Z = matmul(mean(weights, R_A), t_X) + centre_A - matmul(R_Z, centre_B)

    sizes = jnp.sqrt(jnp.stack([square_a, mean(weights, squares(b))]) + least[1])
    ratio, correlation = sizes[0] / sizes[1], mean(weights, (a * b).sum(-1)) / sizes.prod()
    chords = einsum("nij,jk->nik", R_A, R_X) - einsum("ij,njk->nik", R_Z, R_B)
    errors = jnp.stack([squares(chords).sum(-1) / 2, squares(a - ratio * b)], -1)
    variance = pairs.median_variance(errors) + least
    return Start(
        from_rotation_translation(q_X, t_X),
        from_rotation_translation(q_Z, t_Z),
        pairs.robust_weights(errors, variance) if robust else weights,
        variance,
        ratio,
        correlation,
    )


def _nearest_rotation(matrix: Array) -> tuple[Array, Array]:
    """The quaternion and the matrix of a rotation near a multiple of any matrix (3, 3)."""
    table = ROTATION.astype(matrix.dtype)
    form = einsum("ij,prij->pr", matrix, table)
    # For a multiple of the rotation q, this shift leaves a multiple of q qᵀ.
    size = jnp.sqrt(squares(matrix.ravel()) / 3) + jnp.finfo(matrix.dtype).eps
    form = (form + form.T) / (2 * size) + jnp.eye(4, dtype=matrix.dtype)
    q = form[jnp.argmax(jnp.diagonal(form))]
    for _ in range(_POWER_STEPS):
        q = (form * q).sum(-1)
    q /= jnp.linalg.norm(q)
    return q, einsum("p,r,prij->ij", q, q, table)
