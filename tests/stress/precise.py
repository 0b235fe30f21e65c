"""Matrices whose eigenvalues NumPy cannot check, judged by mpmath in 140 digits."""

import warnings
import zlib
from collections import Counter, defaultdict
from typing import NamedTuple

import jax
import mpmath
import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

import dqjax as dq
from tests import reference as ref
from tests.calls import batched
from tests.stress.gradients import scaled_eigvals
from tests.stress.truth import LIMITS, Verdict, folded

SHAPES = (dq.DualQuaternion, 5), (dq.DualComplex, 8)
TOLERANCE = {np.float64: 1e-11, np.float32: 1e-5}


def _gaussian(rng, kind, n):
    return ref.parts(ref.gaussian(rng.integers(2**31), n, n, kind=kind))[0]


def _embedded(kind, matrix):
    return ref.parts(ref.embedded(matrix, kind=kind))[0]


def _by_nodes(kind, matrix):
    """A real factor for each entry, in the layout of the adjoint."""
    return np.tile(matrix, (2, 2) if kind is dq.DualQuaternion else 1)


def _hidden(rng, kind, parts):
    U = scipy.linalg.polar(_gaussian(rng, kind, len(parts[0]) // len(_by_nodes(kind, [[1]]))))[0]
    U = U.astype(np.clongdouble)  # so that hiding adds only the rounding of the result
    inverse = U.conj().T @ (2 * np.eye(len(U)) - U @ U.conj().T)
    return [(U @ x @ inverse).astype(complex) for x in parts]


def nearly_defective(rng, kind, n, digits):
    """The largest values are close, and a chain couples them all, or all but the first."""
    m, gap = rng.integers(2, 4), 10 ** (-digits * rng.uniform(0.02, 0.55))
    values = ref.disc(rng.integers(2**31), n, 0.5)
    values[:m] = rng.choice([1, 0.6 + 0.8j]) * (1 - gap * np.arange(m))
    chain = 10 ** rng.uniform(-2, 0) * (np.arange(n - 1) < m - 1)
    chain[0] *= m == 2 or rng.random() < 0.5
    ones = np.ones((n, n))
    pattern = [ones, np.triu(ones), np.triu(ones), np.tril(ones), np.eye(n)][rng.integers(5)]
    dual = _gaussian(rng, kind, n) * _by_nodes(kind, pattern)
    return _hidden(rng, kind, [_embedded(kind, np.diag(values) + np.diag(chain, 1)), dual])


def graded(rng, kind, n, digits):
    """D G D⁻¹, whose entries may span more than the precision's range allows beside 1."""
    span = rng.uniform(0, rng.choice([digits, 250 if digits > 10 else 28]))
    d = 10 ** (span * rng.permutation(np.linspace(-0.5, 0.5, n)))
    ones, eye = np.ones((n, n)), np.eye(n)
    patterns = [ones, ones, np.triu(np.tril(ones, 1), -1), eye + np.roll(eye, 1, 1), np.triu(ones)]
    factors = _by_nodes(kind, patterns[rng.integers(5)] * d[:, None] / d)
    return [_gaussian(rng, kind, n) * factors * weight for weight in (1, rng.random() < 0.8)]


def companion(rng, kind, n, digits):
    roots = [
        np.arange(1.0, n + 1) * rng.choice([1, 10, 0.1]),
        np.arange(1.0, n + 1) + rng.integers(1, 10),
        np.minimum(np.arange(1.0, n + 1), n - rng.integers(1, 3)),
        rng.uniform(1.5, 4) ** np.arange(n),
        ref.disc(rng.integers(2**31), n, 10 ** rng.uniform(-1, 2)),
    ][rng.integers(5)]
    S = scipy.linalg.companion(np.poly(roots))
    D = [0 * S, 1 + 0 * S, S * rng.normal(size=(n, n))][rng.integers(3)]
    return [_embedded(kind, x) for x in (S, D)]


FAMILIES = {
    "nearly defective": nearly_defective,
    "graded widely": graded,
    "companion": companion,
}


def _stored(kind, parts, dtype):
    if kind is dq.DualQuaternion:
        return kind.from_parts(*(ref.from_adjoint(x).astype(dtype) for x in parts))
    return kind.from_parts(*(x.astype(np.result_type(dtype, np.complex64)) for x in parts))


def case_of(family, kind, n, seed, dtype):
    rng = np.random.default_rng([zlib.crc32(family.encode()), n, seed])
    with jax.enable_x64(True):
        return _stored(kind, FAMILIES[family](rng, kind, n, np.finfo(dtype).precision + 1), dtype)


class Truth(NamedTuple):
    """An entry for each eigenvalue of the complex adjoint."""

    standard: np.ndarray
    dual: np.ndarray
    solvable: np.ndarray  # whether a hundred rounding errors leave it within the bounds
    size: float  # of A_s, balanced
    scale_d: float


def _rms(x):
    return np.abs(x).max() and np.abs(x).max() * np.linalg.norm(x / np.abs(x).max()) / len(x) ** 0.5


@np.errstate(all="ignore")
def truth_of(A, dtype):
    """Of the matrix as it is stored. The dual parts are differences, over a step of 1e-35.

    A triple root keeps a third of the digits, and that must still be finer than the step.
    """
    S, D = ref.parts(A)
    scale_d, (d, _) = _rms(D) or _rms(S), scipy.linalg.matrix_balance(S, False, separate=True)[1]
    S, D = (x * d / d[:, None] for x in (S, D))
    with mpmath.workdps(140):
        step = mpmath.mpf(10) ** -35 * float(_rms(S) / (_rms(D) or 1))
        standard, dual = (mpmath.matrix(x.tolist()) for x in (S, D))
        here, there = (mpmath.eig(standard + h * dual, right=False) for h in (0, step))
        slopes = np.array([[complex((y - x) / step) for y in there] for x in here])
    values, slopes = np.array(here, complex), slopes[linear_sum_assignment(np.abs(slopes))]

    bound, radius = LIMITS[dtype].bound, np.abs(values).max()
    solvable, rng = np.ones(len(S), bool), np.random.default_rng(0)
    for _ in range(3):
        noise = rng.normal(size=(2, *S.shape, 2)) @ [1, 1j] * 100 * np.finfo(dtype).eps
        moved, V = np.linalg.eig(S + noise[0] * _rms(S) * (np.tril(S, -1).any() or (S != 0)))
        turned = np.diag(np.linalg.solve(V, (D + noise[1] * _rms(D) * (D != 0)) @ V))
        near = np.abs(values[:, None] - moved).argmin(1)
        solvable &= np.abs(values - moved[near]) <= bound * radius / 10
        solvable &= np.abs((slopes - turned[near]).real) <= bound * (scale_d + np.abs(slopes))
    # Nor may v_d be so long that rounding it would use up the most that a residual may be.
    exact, V = np.linalg.eig(S)
    gaps = exact - exact[:, None]
    steps = np.where(np.abs(gaps) > 1e-12 * radius, np.linalg.solve(V, D @ V) / gaps, 0)
    terms, V = (x * (d / d.max())[:, None] for x in (np.abs(S) @ np.abs(V @ steps), V))
    growth = np.abs(terms).max(0) / np.abs(V).max(0) / scale_d
    solvable &= growth[np.abs(values[:, None] - exact).argmin(1)] <= LIMITS[dtype].condition
    if isinstance(A, dq.DualQuaternion):
        values, slopes = folded(values), np.where(values.imag < 0, slopes.conj(), slopes)
    # Values that such errors could bring together count as one, with other dual parts.
    apart = np.abs(values[:, None] - values) > 100 * np.finfo(dtype).eps * _rms(S) * len(S)
    solvable &= (~apart).sum(1) == len(S) // len(A)
    return Truth(values, slopes, solvable, np.linalg.norm(S, axis=0).max(), scale_d)


@np.errstate(all="ignore")
def judge(truth, value, dtype, whole):
    """The verdict on values (k, 2) by decreasing magnitude, with NaN for each part not claimed."""
    bound, radius = LIMITS[dtype].bound, np.abs(truth.standard).max()
    slack, ranked = 10 * bound * radius, np.sort(np.abs(truth.standard))[::-1]
    wanted = np.abs(truth.standard) >= (0 if whole else radius - slack)
    wrong, copies = "", len(ranked) // len(value) if whole else 1
    for standard, dual in value[np.isfinite(value[:, 0])]:
        distance = np.abs(truth.standard - standard)
        members = np.argsort(distance)[: copies * (np.abs(value[:, 0] - standard) <= slack).sum()]
        # A defective eigenvalue is the centre of a ring, or of a group too tight to tell from one.
        offsets, is_real = truth.standard[members] - standard, abs(standard.imag) <= slack
        offsets = np.append(offsets, offsets.conj()) if copies > 1 and is_real else offsets
        is_ring = abs(offsets.mean()) <= slack
        is_ring &= abs(np.mean(offsets**2)) <= 4 * TOLERANCE[dtype] * truth.size**2
        if not (distance.min() <= slack or is_ring):
            wrong = "standard part"
        elif not whole and abs(standard) < radius - slack:
            wrong = "out of place"
        # A scale is measured with one random vector, and may be a few times too large.
        off = (truth.dual - dual).real if is_real else truth.dual - dual
        right = np.abs(off) <= 10 * bound * (3 * truth.scale_d + np.abs(truth.dual))
        if (
            np.isfinite(dual)
            and distance.min() <= slack
            and not (right & (distance <= slack)).any()
        ):
            wrong = wrong or "dual part"
    failed, solvable = bool(np.isnan(value).any()), bool(truth.solvable[wanted].all())
    return Verdict(wrong, solvable and failed, failed, solvable)


def _claimed(result):
    if not isinstance(result, dq.Solution):
        return ref.standard_form(result).astype(complex)
    value = ref.standard_form(result.value.map_parts(lambda x: np.asarray(x) * np.float64(1)))
    return np.where(np.asarray(result.status)[..., None] == 0, value, np.nan).reshape(-1, 2)


def enlarged(A, n, dtype):
    """A beside smaller eigenvalues, hidden in a matrix of order n. That adds a rounding error."""
    kind, rng = type(A), np.random.default_rng(n)
    with jax.enable_x64(True):
        B = ref.embedded(ref.disc(0, n, 0.5), rng.normal(size=n), kind)
        B = jax.tree.map(np.array, B.map_parts(lambda x: x + 0j if x.ndim == 2 else x))
        for big, small in zip(jax.tree.leaves(B), jax.tree.leaves(A), strict=True):
            big[: len(A), : len(A)] = small
        return _stored(kind, _hidden(rng, kind, ref.parts(B)), dtype)


def squaring(A):
    return dq.dominant_eig(A, method="squaring")


def krylov(A):
    return dq.dominant_eig(A, method="krylov")


def sparse(A):
    return dq.dominant_eig(ref.as_sparse(A))


# (solver, way). A number is the order of a larger matrix, for a direct call of an iterative method.
CALLS = [(solver, "direct") for solver in (dq.dominant_eig, dq.eig, dq.eigvals)]
CALLS += [(dq.dominant_eig, 70), (krylov, 40), (sparse, 56)]
COMPILED = [(squaring, "cpu"), (dq.eig, "gpu"), (scaled_eigvals, "cpu")]


def verdicts(family, kind, n, seeds, dtype, calls):
    """Yields (solver, way, seed, verdict)."""
    members = [case_of(family, kind, n, seed, dtype) for seed in seeds]
    truths = [truth_of(A, dtype) for A in members]
    with (
        jax.enable_x64(jax.config.jax_enable_x64 or dtype is np.float64),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "some eigenvalues are NaN")
        for solver, way in calls:
            if way in ("cpu", "gpu"):
                batch = batched(solver, members, None if way == "cpu" else way)
                results = [ref.member(batch, i) for i in range(len(members))]
            elif way == "direct":
                results = map(solver, members)
            elif FAMILIES[family] is nearly_defective:
                results = (solver(enlarged(A, way, dtype)) for A in members)
            else:
                continue
            for seed, truth, result in zip(seeds, truths, results, strict=True):
                whole = solver in (dq.eig, dq.eigvals, scaled_eigvals)
                parts = result if solver is scaled_eigvals else [result]
                found = [judge(truth, _claimed(x), dtype, whole) for x in parts]
                verdict = Verdict(*map(max, zip(*found, strict=True)))
                alone = solver in (squaring, krylov)
                yield solver, way, seed, Verdict(verdict.wrong, *[False] * 3) if alone else verdict


def tally(count, dtype, calls=CALLS + COMPILED, report=print):
    """Counts for each family, from so many matrices of each shape."""
    counts = defaultdict(Counter)
    for kind, n in SHAPES:
        for family in FAMILIES:
            for solver, way, seed, verdict in verdicts(family, kind, n, range(count), dtype, calls):
                flags = {field: int(bool(x)) for field, x in verdict._asdict().items()}
                counts[family].update(
                    flags | {"cases": 1, way if way in ("cpu", "gpu") else "direct": 1}
                )
                if verdict.wrong or verdict.refused:
                    case = f"{family}, order {n}, seed {seed}, {dtype.__name__}"
                    report(f"{case}, {solver.__name__}, {way}: {verdict.wrong or 'refused'}")
    return counts
