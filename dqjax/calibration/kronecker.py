"""The starting estimate: an eigenvector for the rotations, then least squares for the rest.

R_A R_X R_Bᵀ = R_Z is linear in the entries of R_X and R_Z, through the Kronecker product of R_A and
R_B, and a half turn is like any other there. The ratio of the two sides' units of length is left
free, so that a wrong one can be measured.
"""

from typing import NamedTuple

from jax import Array

from dqjax.algebra.rigid import ROTATION, nearest_quaternions
from dqjax.calibration.definite import inverse, least_eigenvector
from dqjax.calibration.observability import LEAST_SWING, levers, noise_floor
from dqjax.calibration.pairs import CROSS, PosePairs, homogeneous, mean, squares
from dqjax.runtime.backend import einsum, matmul, while_loop, xp
from dqjax.runtime.batches.blocks import replaced
from dqjax.runtime.namespace import unstack

_ROUNDS, _MOST_ROUNDS = 4, 20  # of reweighting
_FALL = 2.0  # while a variance falls by this factor in a round, a far outlier still has weight
_FAR, _FAR_WEIGHT = 20.0, 0.01  # a χ² that few positions exceed, and the first weight of those
_SQUARINGS = 12  # for a matrix that is far from any multiple of a rotation
# Half turns about perpendicular axes leave up to four rotations that fit. The translations choose
# among them, with this share of the weight that the rotations have in their weakest direction.
_TIE_BREAK = 0.1


class Start(NamedTuple):
    """An estimate, and how well the pairs fit it with the best ratio of units."""

    poses: Array  # (2, 4, 4): X and Z
    weights: Array  # (n,), near 0 for outliers
    variance: Array  # (2,)
    least: Array  # (2,), the `PosePairs.resolution`
    spread: Array  # the larger variance of the two sides' positions
    ratio: Array  # of A's lengths to B's
    correlation: Array  # between the translations from which the ratio comes


_Round = tuple[Array, Start, Array]  # its number, its result, and whether another follows


def start(pairs: PosePairs) -> Start:
    """The estimate. A robust one is found again with less weight on the pairs that fit worst."""
    weights = pairs.share
    if not pairs.robust:
        return _estimate(pairs, weights)
    poses, two, one = (xp.zeros(shape, weights.dtype) for shape in ((2, 4, 4), 2, ()))
    blank = Start(poses, _first_weights(pairs, weights), two, two, one, one, one)

    def again(state: _Round) -> _Round:
        count, last, _ = state
        new = _estimate(pairs, last.weights)
        falling = (_FALL * new.spread < last.spread) | (_FALL * new.variance < last.variance).any()
        return count + 1, new, (count + 1 < _ROUNDS) | (falling & (count + 1 < _MOST_ROUNDS))

    first = xp.zeros((), int), blank, xp.ones((), bool)
    return while_loop(lambda state: state[2], again, first)[1]


def _first_weights(pairs: PosePairs, weights: Array) -> Array:
    """Less for far positions, which would set the ratio of units by themselves and so fit well."""
    offsets = [(x - pairs.centre(weights, x))[:, :3, 3] for x in (pairs.A, pairs.B)]
    distances = squares(xp.stack(offsets))
    usual = pairs.median_variance(distances, pairs.resolution(weights)[1].repeat(2))
    return weights * xp.where((distances > _FAR * usual[:, None]).any(0), _FAR_WEIGHT, 1)


def _estimate(pairs: PosePairs, weights: Array) -> Start:
    least, n = pairs.resolution(weights), len(weights)
    centre_A, centre_B = pairs.centre(weights, pairs.A), pairs.centre(weights, pairs.B)
    R_A, R_B = pairs.A[:, :3, :3], pairs.B[:, :3, :3]
    kronecker = _moments(weights, R_A.reshape(n, 9), R_B.reshape(n, 9))
    kronecker = kronecker.reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    identity = xp.eye(9, dtype=weights.dtype)
    of_motions = kronecker if pairs.motions else matmul(kronecker, kronecker.T)
    rotation_cost = (
        2 * identity - kronecker - kronecker.T if pairs.motions else identity - of_motions
    )

    # The translations obey a (t_X, 1) = R_Z b. With any vector in place of (t_X, 1), and the best
    # one eliminated, their cost is a quadratic form in the entries of R_Z as well.
    a, b = (pairs.A - centre_A)[:, :3], (pairs.B - centre_B)[:, :3, 3]
    both = xp.concatenate([a.reshape(n, 12), b], 1)
    moments = _moments(weights, both, both)
    aa = xp.trace(moments[:12, :12].reshape(3, 4, 3, 4), axis1=0, axis2=2)
    ab, bb = moments[:12, 12:].reshape(3, 4, 3).swapaxes(0, 1).reshape(4, 9), moments[12:, 12:]
    ridge = noise_floor(least[0], xp.trace(aa[:3, :3])) * identity[:3, :3]
    turns_inverse = inverse(aa[:3, :3] + ridge)
    by_turns = matmul(turns_inverse, xp.concatenate([aa[:3, 3:], ab[:3]], 1))
    explained = matmul(xp.concatenate([aa[:3, 3:], ab[:3]], 1).T, by_turns)
    rest, square_a = ab[3] - explained[0, 1:], xp.abs(aa[3, 3] - explained[0, 0]) + least[1]
    translation_cost = xp.kron(identity[:3, :3], bb) - explained[1:, 1:]
    translation_cost -= xp.outer(rest, rest / square_a)
    weight = _TIE_BREAK / xp.trace(turns_inverse) / (xp.trace(bb) + least[1])

    vector = least_eigenvector(rotation_cost + weight * translation_cost).reshape(3, 3)
    R_X = R_Z = replaced(
        xp.trace(turns_inverse) * LEAST_SWING**2 > 1,
        lambda: _from_axes_and_levers(pairs, weights, of_motions, least),
        _nearest_rotation(vector * xp.where(xp.linalg.det(vector) < 0, -1, 1)),
    )
    from_a, from_b = by_turns[:, 0], matmul(by_turns[:, 1:], R_Z.ravel())
    t_X = t_Z = from_b - from_a
    if not pairs.motions:
        R_X = _nearest_rotation(matmul(R_Z.ravel(), kronecker).reshape(3, 3))
        t_Z = matmul(centre_A[:3, :3], t_X) + centre_A[:3, 3] - matmul(R_Z, centre_B[:3, 3])

    # What t_X cannot explain of the two sides' translations is equal, but for their units.
    turned = matmul(a[..., :3], xp.stack([from_a, from_b], 1))
    left, right = a[..., 3] - turned[..., 0], matmul(b, R_Z.T) - turned[..., 1]
    sizes = xp.sqrt(mean(weights, xp.stack([squares(left), squares(right)], 1)) + least[1])
    ratio = sizes[0] / sizes[1]
    chords = squares(matmul(R_A, R_X) - einsum("ij,njk->nik", R_Z, R_B))
    errors = xp.stack([sum(unstack(chords, axis=1)) / 2, squares(left - ratio * right)])
    variance = pairs.median_variance(errors, least)
    return Start(
        poses=homogeneous(xp.stack([R_X, R_Z]), xp.stack([t_X, t_Z])),
        weights=pairs.robust_weights(errors, variance) if pairs.robust else weights,
        variance=variance,
        least=least,
        spread=xp.maximum(aa[3, 3], xp.trace(bb)) / 3,
        ratio=ratio,
        correlation=1 - (mean(weights, errors[1]) + least[1] * (1 + ratio**2)) / sizes[0] ** 2 / 2,
    )


def _from_axes_and_levers(
    pairs: PosePairs, weights: Array, kronecker: Array, least: Array
) -> Array:
    """R_Z for motions about one axis or none, which leave the eigenvector open.

    It turns B's axes and levers into A's. ``kronecker`` is the mean product for the motions.
    """
    cross = xp.asarray(CROSS.reshape(3, 3, 3), weights.dtype)
    axes = einsum("pab,qcd,acbd->pq", cross, cross, kronecker.reshape(3, 3, 3, 3)) / 4
    left, right = (levers(pairs, weights, x, least) for x in (pairs.A, pairs.B))
    size_A, size_B = (xp.sqrt(3 * pairs.spread(weights, x) + least[1]) for x in (pairs.A, pairs.B))
    arms = _moments(weights, left / size_A, right / size_B)
    return _nearest_rotation(axes / (xp.linalg.norm(axes) + LEAST_SWING**2) + arms, _SQUARINGS)


def _moments(weights: Array, x: Array, y: Array) -> Array:
    return matmul(x.T * (weights / weights.sum()), y)


def _nearest_rotation(matrix: Array, squarings: int = 0) -> Array:
    """A rotation near a multiple of any matrix (3, 3)."""
    q, table = nearest_quaternions(matrix, squarings), ROTATION.reshape(16, 9).astype(matrix.dtype)
    return matmul(xp.outer(q, q).ravel(), table).reshape(3, 3) / matmul(q, q)
