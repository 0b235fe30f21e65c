"""The right answer in NumPy and SciPy, block by block in float64, and the verdict on ours."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, shortest_path

from tests import reference as ref


class Limits(NamedTuple):
    bound: float  # the manual's, on the error in λ_s over the scale of A_s; ten times it for λ_d
    residual: float
    tie: float  # merits this close are equal in the stored precision
    gap: float  # an eigenvalue is well conditioned if it is this far from the others, times κ,
    condition: (
        float  # and κ, times the length of its dual vector where that is over 1, is below this
    )


LIMITS = {
    np.float64: Limits(1e-8, 1e-9, 5e-15, 1e-8, 1e4),
    np.float32: Limits(1e-3, 1e-3, 1e-7, 3e-4, 100),
}


class Truth(NamedTuple):
    """An entry for each eigenvalue of the complex adjoint, folded into the upper half plane."""

    standard: np.ndarray
    dual: np.ndarray
    doubt: np.ndarray  # the error in the standard part here
    moved: np.ndarray  # and in the stored precision
    sharp: np.ndarray  # whether both its parts are known here
    solvable: np.ndarray  # whether it is well conditioned
    copies: np.ndarray  # which are one eigenvalue, but for rounding
    hermitian: bool
    adjoint: list[np.ndarray]
    scales: tuple[float, float]


def folded(values):
    return values.real + 1j * np.abs(values.imag)


def _with_partners(vectors):
    """(N, N, 2): beside each column of a complex adjoint's eigenvectors, that of the conjugate."""
    top, bottom = np.split(vectors, 2)
    return np.stack([vectors, np.vstack([-bottom.conj(), top.conj()])], -1)


def _block(S, D, eps):
    """Each eigenvalue of a block, its dual part, its condition, its dual growth and its noise."""
    values, left, right = scipy.linalg.eig(S, left=True)
    noise = 50 * eps * np.linalg.norm(S, axis=0).max()
    real = np.abs(values.imag) <= noise
    V, W, images = (_with_partners(x).swapaxes(0, 1) for x in (right, left, D @ right))
    overlap = W.conj().mT @ V
    condition = 1 / np.linalg.norm(overlap[:, 0], axis=-1)
    reduced = overlap.conj().mT @ W.conj().mT @ images * condition[:, None, None] ** 2
    dual = reduced[:, 0, 0]
    dual = np.where(real, dual.real + 1j * np.hypot(dual.imag, np.abs(reduced[:, 1, 0])), dual)

    copies = np.abs(folded(values)[:, None] - folded(values)) <= noise
    same = copies & (real | (values.imag[:, None] * values.imag > 0))
    for members in map(np.flatnonzero, np.unique(same[same.sum(1) > 1 + real], axis=0)):
        V, W = (np.linalg.qr(x[:, members])[0] for x in (right, left))
        shifted = S - values[members].mean() * np.eye(len(S))
        if len(S) <= 100:  # LAPACK's vectors for copies may be nearly dependent
            W, _, V = np.linalg.svd(shifted)
            V, W = V[-len(members) :].conj().T, W[:, -len(members) :]
        condition[members] = 1 / np.linalg.svd(W.conj().T @ V, compute_uv=False).min()
        if np.linalg.norm(shifted @ V, axis=0).max() > noise:  # a Jordan block
            condition[members] = np.inf
        dual[members] = np.linalg.eigvals(np.linalg.pinv(W.conj().T @ V) @ W.conj().T @ D @ V)
    steps = (
        condition[:, None] * np.abs(left.conj().T @ D @ right) / np.abs(values - values[:, None])
    )
    growth = np.linalg.norm(np.where(copies, 0, steps), axis=0)
    dual = np.where(real, folded(dual), np.where(values.imag < 0, dual.conj(), dual))
    return values, dual, condition, growth, np.full(len(S), noise)


@np.errstate(all="ignore")
def truth_of(case, dtype):
    """Of the matrix as it is stored in ``dtype``."""
    parts, limits, eps = case.parts.astype(dtype).astype(float), LIMITS[dtype], np.finfo(dtype).eps
    S, D = adjoint = [ref.adjoint(part) for part in parts]
    n, pattern = len(parts[0]), parts.any(axis=(0, 3))
    count, label = connected_components(pattern, connection="strong")
    rows = [np.flatnonzero(np.tile(label, 2) == block) for block in range(count)]
    columns = zip(*(_block(S[np.ix_(r, r)], D[np.ix_(r, r)], eps) for r in rows), strict=True)
    values, dual, condition, growth, noise = map(np.concatenate, columns)
    values, node = folded(values), np.concatenate(rows) % n

    scale_s = max(np.linalg.norm(S) / len(S) ** 0.5, np.abs(values).max())
    scale_d = np.linalg.norm(D) / len(S) ** 0.5 or scale_s
    distance = np.abs(values[:, None] - values)
    copies = distance <= np.maximum(noise[:, None], noise)
    gap = np.where(copies, np.inf, distance).min(1) / scale_s
    sharp = (gap >= limits.gap * condition) & (
        condition * np.maximum(1, growth * scale_s / scale_d) <= limits.condition
    )
    # Copies are well conditioned only if they are equal, none reaches another, and so on for λ_d.
    spread = np.where(copies, distance, 0).max(1)
    sharp &= (copies.sum(1) == 2) | (spread <= noise / 5)
    split = np.where(copies, np.abs(dual[:, None] - dual), 0) / scale_d
    coupled = (split > limits.bound).any(1) & (spread > noise / 5)
    sharp &= ((split <= 50 * eps) | (split >= limits.gap * 10)).all(1)
    if count > 1:
        reach = np.isfinite(shortest_path(pattern, unweighted=True)) & (label[:, None] != label)
        sharp &= ~(copies & (copies & reach[np.ix_(node, node)]).any(1)).any(1)
    hermitian = all(np.abs(x - x.conj().T).max() <= eps * np.abs(x).max() for x in adjoint)
    hermitian &= bool((pattern == pattern.T).all())  # a one-way arc counts, however weak
    # However close its neighbours, an eigenvalue of a Hermitian matrix is well conditioned unless
    # A_d couples it to them.
    solvable = sharp | (
        hermitian & (growth * scale_s / scale_d <= 10 * limits.condition) & ~coupled
    )
    # Rounding to the stored precision moves an ill-conditioned eigenvalue, a Jordan block's by a
    # root.
    moved = np.minimum(noise * condition / 10, scale_s * eps ** (1 / n))
    doubt = np.minimum(noise * condition * np.finfo(float).eps / eps, moved)
    if case.exact is not None:
        exact = folded(np.repeat(case.exact + 0j, 2))
        values = exact[linear_sum_assignment(np.abs(values[:, None] - exact))[1]]
        doubt = np.zeros(len(values))
    return Truth(
        values, dual, doubt, moved, sharp, solvable, copies, hermitian, adjoint, (scale_s, scale_d)
    )


class Verdict(NamedTuple):
    wrong: str  # why a pair that converged is wrong, if one is
    refused: bool  # whether a well-conditioned pair did not converge
    failed: bool
    solvable: bool  # whether a well-conditioned pair was asked for


@np.errstate(all="ignore")
def judge(truth, solution, merit, dtype):
    """The verdict on k pairs, in NumPy arrays, that should come by decreasing merit."""
    limits, (scale_s, scale_d) = LIMITS[dtype], truth.scales
    value = solution.value.map_parts(lambda x: x.astype(float))
    converged, (standard, dual) = solution.status == 0, ref.standard_form(value).T
    k, slack = len(converged), limits.bound * scale_s
    merits = merit(truth.standard)
    ranked = np.sort(merits)[::-1][: 2 * k : 2]
    rivals = np.abs(merits - ranked[:, None]) <= slack + truth.moved
    solvable = (~rivals | truth.solvable).all(1)

    wrong = ""
    if converged.any():
        standard, dual = standard[converged], dual[converged]
        # Each value must account for two of the adjoint's, so that none is lost or doubled.
        error = np.repeat(np.abs(standard[:, None] - truth.standard), 2, 0)
        misplaced = np.abs(merit(standard) - ranked[converged]) > slack + min(
            truth.doubt.max(), slack
        )
        if np.any(misplaced & (np.cumprod(converged)[converged] > 0)):
            wrong = "out of place"
        missed = error > slack + np.minimum(truth.doubt, slack)
        if missed[linear_sum_assignment(missed)].any():
            wrong = "standard part"
        off = np.abs(dual[:, None] - truth.dual) > 10 * limits.bound * (
            scale_d + np.abs(truth.dual)
        )
        # The dual part's standard form jumps where λ_s becomes real, so there its real part must
        # do.
        jump = truth.standard.imag <= slack
        off &= ~jump | (
            np.abs(dual[:, None].real - truth.dual.real)
            > 10 * limits.bound * (scale_d + np.abs(truth.dual))
        )
        missed |= np.repeat(off & truth.sharp, 2, 0)
        if not wrong and missed[linear_sum_assignment(missed)].any():
            wrong = "dual part"
        if not wrong and _residuals(truth, solution, limits)[converged].max() > limits.residual:
            wrong = "residual"
        wrong = wrong or _tie_fault(truth, standard, dual, merit, limits)
        wrong = wrong or _dependence(truth, solution, standard, dual, limits)
    refused = (solvable & ~converged).any()
    return Verdict(wrong, bool(refused), not converged.all(), bool(solvable.any()))


def _nearest(truth, standard):
    return np.abs(standard[:, None] - truth.standard).argmin(1)


def _tie_fault(truth, standard, dual, merit, limits):
    """Exact ties go by the dual part of the merit, and then by the real part.

    That also holds between the last pair and any that was left out.
    """
    (scale_s, scale_d), own, step = truth.scales, _nearest(truth, standard), 1e-7
    found = np.abs(standard[:, None] - truth.standard) <= limits.bound * scale_s
    rest = np.flatnonzero(~found.any(0))
    place = np.append(own, rest)
    values, duals = truth.standard[place], np.append(dual, truth.dual[rest]) / scale_d
    exact = np.append(truth.dual[own], truth.dual[rest]) / scale_d
    values = np.where(np.abs(values) <= 20 * limits.tie * scale_s, 0, values)  # the kink of |λ|
    merits = merit(values) / scale_s
    slopes = (merit(values + step * scale_s * duals) / scale_s - merits) / step
    alone = truth.copies[place].sum(1) == 2
    true_slopes = (merit(values + step * scale_s * exact) / scale_s - merits) / step
    known, first = truth.sharp[place], np.arange(len(own))[:, None]
    tied = np.abs(merits[first] - merits) <= limits.tie
    tied &= known[first] & known & (first < np.arange(len(place)))
    ahead = slopes - slopes[first] > 100 * limits.bound * (1 + np.abs(duals[first]))
    level = alone[first] & alone & (np.abs(true_slopes - true_slopes[first]) <= 10 * limits.tie)
    ahead |= level & (values.real - values.real[first] > 10 * limits.bound * scale_s)
    # A pair that was left out may be one that did not converge.
    ahead[:, len(own) :] &= len(truth.standard) > 2 * len(own) == 2
    return "order of a tie" * bool((tied & ahead).any())


def _dependence(truth, solution, standard, dual, limits):
    """The vectors of a well-conditioned multiple eigenvalue are independent; Hermitian, unitary."""
    V = np.asarray(solution.vector.standard, float)[:, solution.status == 0]
    own = _nearest(truth, standard)
    same = truth.copies[np.ix_(own, own)] & truth.sharp[own] & truth.sharp[own][:, None]
    for members in np.unique(same[same.sum(1) > 1], axis=0):
        least = np.linalg.svd(ref.adjoint(V[:, members]), compute_uv=False).min()
        if least < (0.9 if truth.hermitian else 1e-5):
            return "dependent vectors"
    return ""


def _residuals(truth, solution, limits):
    """Each pair's larger part, over the scale of that part of A."""
    (scale_s, scale_d), V, value = truth.scales, ref.parts(solution.vector), solution.value
    k = len(solution.status)
    values = [
        ref.adjoint(np.eye(k)[..., None] * np.asarray(x, float))
        for x in (value.standard, value.dual)
    ]
    left, right = ref.times(truth.adjoint, V), ref.times(V, values)
    r_s, r_d, v_s, v_d = (
        np.linalg.norm(x[:, :k], axis=0) for x in (left[0] - right[0], left[1] - right[1], *V)
    )
    stretch = truth.hermitian * np.minimum(
        scale_s * v_d, 10 * limits.bound / limits.residual * scale_d
    )
    # The scales are measured with one random vector, so they may be a few times too large.
    return np.maximum.reduce([r_s / scale_s, r_d / (scale_d + stretch), np.abs(v_s - 1)]) / 4
