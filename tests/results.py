"""Seeded calls across the public functions, for test_results.py to compare with a release's.

To record them, run this file with that release's package first on the path: ``results.py FILE``.
A call returns only what the manual determines: no iterations, no residuals, no vectors of a
repeated eigenvalue, and no numbers of a pair that failed.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np

import dqjax as dq
from tests import reference as ref
from tests.calibration.rigs import poses, rig
from tests.calls import ORDER, batched
from tests.cases import CASES
from tests.stress import families
from tests.stress.run import case_of, sparse

CALLS, ROUNDING = {}, {}
KINDS = dq.DualQuaternion, dq.DualComplex, dq.DualNumber
SIMPLE = "random", "Gaussian"  # families whose eigenvalues are all simple


def matrix(family, n, dtype=np.float64, seed=0):
    return dq.DualQuaternion.from_parts(*case_of(family, n, seed).parts.astype(dtype))


def pairs(solution, vectors=False, dual_scale=1):
    """A dual part has the rounding errors of A_d, which may be far larger, so it is scaled."""
    status, value = np.asarray(solution.status), ref.standard_form(solution.value)
    value = value / np.array([1, dual_scale], value.dtype)
    known = np.stack([np.isin(status, [0, dq.Status.DEFECTIVE]), status == 0], -1)
    return status, *np.moveaxis(np.where(known, value, 0), -1, 0), solution.vector if vectors else 0


def on_family(solver, family, n, dtype=np.float64, storage=lambda A: A):
    A = matrix(family, n, dtype)
    return pairs(solver(storage(A)), family in SIMPLE, max(1, np.abs(A.dual).max()))


for family in families.FAMILIES:
    for solver in dq.dominant_eig, dq.eig:
        CALLS[f"{solver.__name__}, {family}"] = partial(on_family, solver, family, 8)
    CALLS[f"dominant_eig, {family}, float32"] = partial(
        on_family, dq.dominant_eig, family, 6, np.float32
    )

LEADING = {
    "LM": partial(dq.eigs, k=2),
    "SR": partial(dq.eigs, k=3, which="SR"),
    "near": partial(dq.eigs, k=2, sigma=1 + 0.5j),
}
for family in "random", "nearly balanced", "undirected", "sensors", "ring", "grid", "groups", "dag":
    for name, solver in LEADING.items():
        CALLS[f"eigs {name}, sparse {family}"] = partial(
            on_family, solver, family, 60, storage=sparse
        )
for family in "random", "undirected", "translations":
    CALLS[f"eigs, {family} of 140"] = partial(on_family, LEADING["LM"], family, 140)
    CALLS[f"dominant_eig, {family} of 140"] = partial(on_family, dq.dominant_eig, family, 140)


def compiled(solver):
    names = "random", "nearly balanced", "ring", "chain", "groups", "graded", "translations"
    members = [matrix(name, ORDER) for name in names]
    members = [
        dq.DualQuaternion(A.standard, A.dual / max(1, np.abs(A.dual).max())) for A in members
    ]
    return pairs(batched(solver, members))


def hermitian(family, n, dtype):
    A = matrix(family, n, dtype)
    A = A + A.H
    return pairs(dq.eigh(A), family in SIMPLE), dq.eigvalsh(A), dq.eigvalsh(A, 2, which="LR")


def dual_rounding(family, n):
    """The rounding errors of A_d, for each array of `hermitian` that holds dual parts of values."""
    return dict.fromkeys([2, -3, -1], 10 * np.finfo(float).eps * abs(matrix(family, n).dual).max())


def case(name):
    A = CASES[name].matrix(6, seed=1, tame=True)
    found = dq.diagnose(A)
    counts = found.algebraic_multiplicity, found.geometric_multiplicity, found.multiplicity
    converges = found.power_method_converges, found.adjoint_power_method_converges
    return pairs(dq.dominant_eig(A)), counts, converges, found.rate


def spectra(kind):
    A = ref.gaussian(1, 5, 5, kind=kind)
    whole = pairs(dq.eig(A), True), pairs(dq.eigh(A + A.H), True)
    return whole, dq.eigvals(A), dq.eigvals(A, 2, sigma=1)


def separated(seed):
    return ref.hidden(seed, np.append(2, ref.disc(seed, 5)), 1, tame=True)


@jax.jit
@jax.grad
def slope(A):
    value, vector = dq.dominant_eig(A, method="squaring")
    return value.real.dual + vector.dual.sum()


for solver in dq.dominant_eig, dq.eig:
    CALLS[f"{solver.__name__}, compiled"] = partial(compiled, solver)
for family in "Gaussian", "undirected", "complete", "star", "disconnected", "translations":
    for n, dtype in (9, np.float64), (30, np.float64), (6, np.float32):
        name = f"eigh, {family} of {n}, {dtype.__name__}"
        CALLS[name] = partial(hermitian, family, n, dtype)
        ROUNDING[name] = partial(dual_rounding, family, n)
for name in CASES:
    CALLS[f"case {name}"] = partial(case, name)
for kind in KINDS:
    CALLS[f"spectra, {kind.__name__}"] = partial(spectra, kind)
for seed in range(3):
    for solver in dq.power_method, dq.adjoint_power_method:
        CALLS[f"{solver.__name__}, {seed}"] = lambda f=solver, seed=seed: pairs(
            f(separated(seed)), True
        )
    CALLS[f"gradient, {seed}"] = lambda seed=seed: slope(separated(seed))
    CALLS[f"jordan_form, {seed}"] = lambda seed=seed: ref.standard_form(
        dq.diagonal(dq.jordan_form(separated(seed)).form)
    )

ALGEBRA = {
    "arithmetic": lambda A, B: (A @ B, A * B, A / B, A.H - B, abs(A), dq.normalize(A, 0)),
    "reductions": lambda A, B: (dq.trace(A), dq.cumprod(A[0]), dq.mean(B, 0), dq.standardize(A)),
    "norms": lambda A, B: (dq.linalg.norm(A), dq.linalg.norm(B[0], "2R")),
    "solve": lambda A, B: (dq.linalg.solve(A, B), dq.linalg.inv(A)),
    "det": lambda A, B: dq.linalg.det(A),
    "qr": lambda A, B: dq.linalg.qr(A),
    "cholesky": lambda A, B: dq.linalg.cholesky(A @ A.H),
    "svd": lambda A, B: dq.linalg.svd(A),
    "pinv": lambda A, B: dq.linalg.pinv(A[:, :3]),
    "expm": lambda A, B: dq.linalg.expm(A),
    "adjoints": lambda A, B: (dq.linalg.complex_adjoint(A), dq.linalg.real_adjoint(B)),
}
for name, function in ALGEBRA.items():
    for seed in 0, 2:
        CALLS[f"{name}, {seed}"] = lambda f=function, seed=seed: f(
            ref.gaussian(seed, 4, 4), ref.gaussian(seed + 1, 4, 4)
        )


def rigid(seed):
    x, y = (poses(T[0]) for T in rig(seed, 1, 5, turn=1.5)[:2])
    T, between = dq.rigid.to_matrix(x), dq.rigid.sclerp(x, y, 0.3)
    return T, dq.rigid.from_matrix(T), dq.rigid.to_twist(x), between, dq.rigid.mean(x)


def survey(seed, noise):
    """A ring of 9 poses with chords, whose arcs have either sign."""
    rng, n = np.random.default_rng(seed), 9
    source = np.append(np.arange(n), rng.integers(0, n, n))
    target = (source + np.append(np.ones(n, int), rng.integers(2, n, n))) % n
    x = rig(seed, 1, n, turn=1.0).A[0]
    errors = rig(seed + 1, 1, 2 * n, turn=noise, motions=True).A[0]
    errors[:, :3, 3] *= noise
    weight = poses(np.linalg.inv(x[source]) @ x[target] @ errors)
    return dq.Graph(n, source, target, weight, gain=rng.uniform(0.5, 2, 2 * n))


def formation(graph):
    found, L = dq.formation_rate(graph), dq.laplacian(dq.align_signs(graph))
    return found.rate, found.leaders, dq.check_balance(graph).balanced, dq.eigvals(L)


def synchronized(graph):
    found = dq.synchronize(graph, certify=True)
    spectral = dq.pose_cost(graph, dq.spectral_poses(graph))
    return dq.rigid.to_matrix(found.poses), found.cost, found.certified, spectral


def calibrated(seed, motions):
    A, B = (poses(T[0]) for T in rig(seed, 1, 20, motions=motions)[:2])
    found = dq.calibrate_hand_eye(A, B, motions=motions, robust=False)
    return dq.rigid.to_matrix(found.X), found.status


for seed in range(4):
    CALLS[f"rigid, {seed}"] = partial(rigid, seed)
    for noise in 0, 0.05:
        CALLS[f"formation, {seed}, {noise}"] = lambda x=(seed, noise): formation(survey(*x))
    CALLS[f"synchronize, {seed}"] = lambda seed=seed: synchronized(survey(seed, 0.05))
    CALLS[f"hand-eye, {seed}"] = partial(calibrated, seed, seed % 2 == 1)
    CALLS[f"random, {seed}"] = lambda seed=seed: (
        dq.random.unit(key := jax.random.key(seed), 3),
        dq.laplacian(dq.random.digraph(key, 4, 8)),
    )


def result(name):
    """The call's arrays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some eigenvalues are NaN")
        return [np.asarray(x) for x in jax.tree.leaves(CALLS[name]())]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arrays = {f"{name}/{i}": x for name in CALLS for i, x in enumerate(result(name))}
    np.savez_compressed(sys.argv[1], **arrays)
    print(f"{len(CALLS)} calls of {dq.__file__}")
