"""Verdicts on derivatives of eigenvalues, by finite differences and by an identity."""

import jax
import numpy as np
import scipy.linalg

import dqjax as dq
from tests import reference as ref
from tests.stress.truth import LIMITS, Verdict, folded

_ERROR = {np.float64: 1e-5, np.float32: 1e-2}
_GAP = 1e-2  # below which finite differences cannot tell


def _means(S, D, centre, radius):
    """The mean of each part over the eigenvalues in a disc, by their projector."""
    T, Q, count = scipy.linalg.schur(S, sort=lambda x: abs(folded(x) - centre) < radius)
    left = Q[:, :count].conj().T
    if count < len(S):
        blocks = T[:count, :count], -T[count:, count:], T[:count, count:]
        left = left + scipy.linalg.solve_sylvester(*blocks) @ Q[:, count:].conj().T
    return np.array([np.trace(left @ X @ Q[:, :count]).real / count for X in (S, D)])


@np.errstate(all="ignore")
def judge_gradient(truth, jacobian, kind, dtype):
    """``jacobian`` is that of (Re λ_s, Re λ_d), for a "pair" or for the "mean" of the copies."""
    scales, sizes = np.array(truth.scales), np.abs(truth.standard)
    top = sizes.argmax()
    copies, finite = truth.copies[top], np.isfinite([jacobian.standard, jacobian.dual]).all()
    gap = np.where(copies, np.inf, sizes[top] - sizes).min() / scales[0]
    if not (truth.sharp[copies].all() and gap >= _GAP):
        return Verdict("", False, not finite, False)
    if kind == "pair" and copies.sum() > 2:
        return Verdict("a gradient that does not exist" * bool(finite), False, not finite, False)
    if np.ptp(truth.dual[copies].real) > 1e-12 * scales[1] or not finite:
        return Verdict("", not finite and copies.sum() == 2, not finite, copies.sum() == 2)
    # A change of the entries that are there keeps the blocks, which the truth relies on.
    parts = np.stack([ref.from_adjoint(x) for x in truth.adjoint])
    change = np.random.default_rng(0).normal(size=parts.shape) * parts.any((0, 3))[..., None]
    change *= scales[:, None, None, None] / (4 * len(parts[0])) ** 0.5
    if copies.sum() > 2:  # only a change of A_s that splits no copies leaves λ_d a derivative
        change[0] = parts[0]
    step, disc = 1e-4, (truth.standard[top], min(gap, 1) * scales[0] / 2)
    means = [_means(*map(ref.adjoint, parts + h * step * change), *disc) for h in (-2, -1, 1, 2)]
    expected = np.array([1, -8, 8, -1]) @ means / (12 * step) / scales
    terms = np.stack([jacobian.standard, jacobian.dual], 1) * change
    terms = terms.reshape(2, -1) / scales[:, None]
    slack = _ERROR[dtype] * (1 + np.linalg.norm(terms, axis=1))
    return Verdict(
        "gradient" * bool((np.abs(terms.sum(1) - expected) > slack).any()), False, False, True
    )


def scaled_eigvals(A):
    """The eigenvalues of t A at t = 1, and their derivatives, which are the same."""
    one = np.ones((), A.real.dtype)
    return jax.jvp(lambda t: dq.eigvals(A * t), (one,), (one,))


@np.errstate(all="ignore")
def judge_identity(truth, value, slope, dtype):
    """d(tλ)/dt = λ, within the error of each value and of its copies in their own blocks."""
    value, slope = (ref.standard_form(x).astype(complex) for x in (value, slope))
    own = np.abs(value[:, :1] - truth.standard).argmin(1)
    error, size_d = np.abs(slope - value).T, truth.scales[1] + np.abs(value[:, 1])
    moved = np.where(truth.copies[own], truth.moved, 0).max(1)  # copies share their derivative
    wrong = (error[0] > 20 * moved) | (error[1] > 10 * LIMITS[dtype].bound * size_d)
    failed, solvable = bool(np.isnan(slope).any()), bool(truth.sharp.all())
    return Verdict("derivative" * bool(wrong.any()), solvable and failed, failed, solvable)
