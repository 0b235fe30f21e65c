"""What is built on the eigensolvers: masks, inverse iteration, radii and left vectors."""

from collections import Counter, defaultdict

import jax
import numpy as np
import scipy.linalg

import dqjax as dq
from tests import reference as ref
from tests.calls import ORDER, batched
from tests.stress.families import FAMILIES
from tests.stress.run import case_of, with_pair_axis
from tests.stress.truth import LIMITS, Verdict, folded, judge, truth_of

MASK = np.random.default_rng(0).permutation(ORDER + 5) < ORDER
SIGMA = 1 + 0.5j


def padded(A):
    parts = np.full((2, len(MASK), len(MASK), 4), 1e3, A.dtype)
    parts[(slice(None), *np.ix_(MASK, MASK))] = A.parts
    return dq.DualQuaternion.from_parts(*parts)


def masked_dominant(A):
    return dq.dominant_eig(A, mask=MASK)


def masked_least(A):
    return dq.eigs(A, 3, which="SR", mask=MASK)


def judge_masked(merit):
    def verdict(truth, solution, dtype):
        sol = with_pair_axis(solution)
        if np.any(np.asarray(sol.vector.parts)[:, ~MASK]):
            return Verdict("not zero outside the mask", False, False, False)
        own = dq.Solution(sol.value, ref.member(sol.vector, MASK), sol.residual, 0, sol.status)
        return judge(truth, own, merit, dtype)

    return verdict


def with_start(A):
    """The dominant v_s of a matrix that differs by a relative 1e-4 in each entry.

    Its v_d is left out: where that change splits a repeated eigenvalue, it is huge and far off.
    """
    noise = np.random.default_rng(0).normal(size=(ORDER, ORDER, 1))
    vector = dq.dominant_eig(A.map_parts(lambda x: np.asarray(x) * (1 + 1e-4 * noise))).vector
    return A, dq.DualQuaternion(np.nan_to_num(vector.standard).astype(A.dtype))


def tracked(arguments):
    return dq.inverse_iteration(*arguments)


def shifted(A):
    return dq.inverse_iteration(A, ref.gaussian(0, ORDER), sigma=SIGMA)


def judge_tracked(truth, solution, dtype):
    """It may find any pair. It must find one if the dominant eigenvalue stands clear."""
    sol = with_pair_axis(solution)
    found = ref.standard_form(sol.value.map_parts(lambda x: x.astype(float)))[0, 0]
    wrong = judge(truth, sol, lambda x: -np.abs(x - found), dtype).wrong
    top, scale = np.abs(truth.standard).argmax(), truth.scales[0]
    gaps, sizes = np.abs(truth.standard - truth.standard[top]), np.abs(truth.standard)
    near = (gaps < 1e-2 * scale) | (sizes > sizes[top] - 1e-2 * scale)
    alike = np.abs(truth.dual - truth.dual[top]) <= 50 * np.finfo(dtype).eps * truth.scales[1]
    clear = bool((~near | (truth.copies[top] & alike & truth.sharp)).all())
    # It sees no blocks, so the condition in the whole matrix counts. That of a chain is large.
    values, left, right = scipy.linalg.eig(truth.adjoint[0] / scale, left=True)
    own = np.abs(folded(values) - truth.standard[top] / scale) < 1e-2
    W, V = (np.linalg.qr(x[:, own])[0] for x in (left, right))
    clear = clear and np.linalg.svd(W.conj().T @ V)[1].min() * LIMITS[dtype].condition >= 1
    failed = bool(sol.status[0])
    return Verdict(wrong, clear and failed, failed, clear)


def judge_shifted(truth, solution, dtype):
    """Its rate may be too slow for its steps, which is no refusal."""
    verdict = judge(truth, with_pair_axis(solution), lambda x: -np.abs(x - SIGMA), dtype)
    # Of two eigenvalues that are equally near, it may take either.
    wrong = "" if verdict.wrong == "order of a tie" else verdict.wrong
    return Verdict(wrong, False, verdict.failed, False)


def radius(A):
    def standard(part):
        found = dq.spectral_radius(A.from_parts(part, A.dual))
        return found.standard, found

    return jax.grad(standard, has_aux=True)(A.standard)


@np.errstate(all="ignore")
def judge_radius(truth, result, dtype):
    """The value, and the standard part's slope along one direction, from SciPy's projector."""
    (gradient, found), limits, (scale_s, scale_d) = result, LIMITS[dtype], truth.scales
    sizes = np.abs(truth.standard)
    top, slack = sizes.argmax(), limits.bound * scale_s
    rivals = sizes >= sizes[top] - slack - truth.moved
    alone = bool((~rivals | (truth.copies[top] & truth.sharp)).all() and sizes[top] > slack)
    wrong = "radius" * bool(abs(found.standard - sizes[top]) > 2 * slack + truth.doubt[top])
    failed = not np.isfinite(gradient).all()
    if not alone or wrong:
        return Verdict(wrong, False, failed, False)
    dual = ((truth.standard.conj() * truth.dual).real / sizes)[truth.copies[top]].max()
    wrong = "dual part" * bool(abs(found.dual - dual) > 20 * limits.bound * (scale_d + abs(dual)))

    values, left, right = scipy.linalg.eig(truth.adjoint[0] / scale_s, left=True)
    value, count = truth.standard[top] / scale_s, truth.copies[top].sum()
    real = abs(value.imag) <= (1e-6 if count == 2 else 50 * np.finfo(dtype).eps)
    own = np.argsort(np.abs((folded(values) if real else values) - value))
    own = own[: count if real else count // 2]
    W, V = left[:, own].conj().T, right[:, own]
    if np.linalg.cond(W @ V) > 1e6:  # LAPACK's vectors for copies may be nearly dependent
        return Verdict(wrong, failed, failed, True)
    E = np.random.default_rng(1).normal(size=gradient.shape)
    changes = np.diag(np.linalg.solve(W @ V, W @ ref.adjoint(E) @ V))
    error = abs((gradient * E).sum() - np.mean(changes * abs(value) / values[own]).real)
    wrong = wrong or "gradient" * bool(error > 100 * limits.bound * np.linalg.norm(gradient))
    return Verdict(wrong, failed, failed, True)


def with_left(A):
    solution = dq.eig(A)
    return solution, dq.left_eigenvectors(A, solution)


@np.errstate(all="ignore")
def judge_left(truth, result, dtype):
    """The columns that are finite meet both equations, in the standard part and the dual."""
    (sol, W), bound = result, LIMITS[dtype].bound
    finite = np.isfinite(np.asarray(W.parts)).all((0, 1, 3))
    solvable, wrong = bool(truth.solvable.all()), ""
    if finite.any():
        W, V = (ref.parts(ref.member(x, np.s_[:, finite])) for x in (W, sol.vector))
        k, rows = finite.sum(), [x.conj().T for x in W]
        value = [ref.adjoint(np.eye(k)[..., None] * x[finite]) for x in sol.value.parts]
        w_s, w_d, v_d = (np.linalg.norm(x, axis=0)[:, None] for x in (*W, V[1]))
        scale_s, scale_d = truth.scales[0], truth.scales[1] + np.abs(value[1]).max()
        r_s, r_d = np.abs(np.subtract(ref.times(rows, truth.adjoint), ref.times(value, rows)))
        if (r_s > bound * scale_s * w_s).any():
            wrong = "left residual"
        if (r_d > 10 * bound * (scale_d * w_s + scale_s * w_d)).any():
            wrong = "left dual residual"
        one, zero = ref.times(rows, V)
        unit = w_d + w_s * (v_d.T + scale_d / scale_s)
        if (np.abs(one - np.eye(2 * k)) > bound * w_s).any() or (np.abs(zero) > bound * unit).any():
            wrong = "W* V is not I"
    return Verdict(wrong, solvable and not finite.all(), not finite.all(), solvable)


# The name of each call: what it takes in place of A, the call, its ways, and its judge.
CALLS = {
    "dominant_eig, masked": (padded, masked_dominant, "both", judge_masked(np.abs)),
    "eigs SR, masked": (padded, masked_least, "both", judge_masked(lambda x: -x.real)),
    "inverse_iteration": (with_start, tracked, "both", judge_tracked),
    "inverse_iteration, shifted": (lambda A: A, shifted, "cpu", judge_shifted),
    "spectral_radius": (lambda A: A, radius, "cpu", judge_radius),
    "left_eigenvectors": (lambda A: A, with_left, "direct", judge_left),
}


def tally(count, dtype, families=FAMILIES, report=print, calls=CALLS):
    """Counts for each family, of so many matrices."""
    counts = defaultdict(Counter)
    with jax.enable_x64(jax.config.jax_enable_x64 or dtype is np.float64):
        for family in families:
            cases = [case_of(family, ORDER, seed) for seed in range(count)]
            truths = [truth_of(case, dtype) for case in cases]
            members = [dq.DualQuaternion.from_parts(*x.parts.astype(dtype)) for x in cases]
            for name in calls:
                prepared, solver, ways, verdict_on = CALLS[name]
                arguments = [prepared(A) for A in members]
                for way in ["direct", "cpu"] if ways == "both" else [ways]:
                    if way == "cpu":
                        results = batched(solver, arguments)
                    else:
                        results = ref.stacked([solver(x) for x in arguments])
                    for seed, truth in enumerate(truths):
                        verdict = verdict_on(truth, ref.member(results, seed), dtype)
                        flags = {field: int(bool(x)) for field, x in verdict._asdict().items()}
                        counts[family].update(flags | {"cases": 1})
                        if verdict.wrong or verdict.refused:
                            fault = f"wrong: {verdict.wrong}" if verdict.wrong else "refused"
                            report(
                                f"{family}, seed {seed}, {dtype.__name__}, {name}, {way}: {fault}"
                            )
    return counts
