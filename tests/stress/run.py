"""Each way of calling the solvers, on every family, with a tally of the verdicts."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import dqjax as dq
from tests import reference as ref
from tests.calls import batched
from tests.stress.families import FAMILIES
from tests.stress.truth import judge, truth_of


def sparse(A):
    parts = np.stack([A.standard, A.dual])
    row, column = np.nonzero(parts.any(axis=(0, 3)))
    return dq.SparseMatrix(len(A), row, column, dq.DualQuaternion(*parts[:, row, column]))


class Call(NamedTuple):
    solver: Callable
    merit: Callable = np.abs
    compiled: bool = False
    portable: bool = False
    whole: bool = True  # whether it should solve every well-conditioned matrix


CALLS = {
    "dominant_eig, batched": Call(dq.dominant_eig, compiled=True),
    "eig, batched": Call(dq.eig, compiled=True),
    "eig, exported": Call(dq.eig, compiled=True, portable=True),
    "squaring alone, batched": Call(
        partial(dq.dominant_eig, method="squaring"), compiled=True, whole=False
    ),
    "Krylov alone, batched": Call(
        partial(dq.dominant_eig, method="krylov"), compiled=True, whole=False
    ),
    "dominant_eig": Call(dq.dominant_eig),
    "eig": Call(dq.eig),
    "eigs": Call(partial(dq.eigs, k=2)),
    "eigs near 1 + i/2": Call(
        partial(dq.eigs, k=2, sigma=1 + 0.5j), lambda x: -np.abs(x - 1 - 0.5j)
    ),
    "eigs LR, sparse": Call(lambda A: dq.eigs(sparse(A), 2, which="LR"), lambda x: x.real),
    "dominant_eig, sparse": Call(lambda A: dq.dominant_eig(sparse(A))),
    "eigs SR, sparse": Call(lambda A: dq.eigs(sparse(A), 3, which="SR"), lambda x: -x.real),
    "eigs near 0, sparse": Call(lambda A: dq.eigs(sparse(A), 3, sigma=0), lambda x: -np.abs(x)),
}


def case_of(family, n, seed):
    with jax.enable_x64(True):
        return FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), n, seed]), n)


def _with_pair_axis(solution):
    if solution.status.ndim:
        return solution
    value, vector = ref.member(solution.value, None), ref.member(solution.vector, np.s_[:, None])
    return dq.Solution(value, vector, solution.residual, solution.iterations, solution.status[None])


def verdicts(family, n, seeds, dtype, names):
    """Yields (call, seed, verdict, statuses)."""
    cases = [case_of(family, n, seed) for seed in seeds]
    truths = [truth_of(case, dtype) for case in cases]
    members = [dq.DualQuaternion.from_parts(*case.parts.astype(dtype)) for case in cases]
    with jax.enable_x64(jax.config.jax_enable_x64 or dtype is np.float64):
        for name in names:
            call = CALLS[name]
            batch = batched(call.solver, members, call.portable) if call.compiled else None
            for i, (seed, truth) in enumerate(zip(seeds, truths, strict=True)):
                solution = ref.member(batch, i) if call.compiled else call.solver(members[i])
                solution = _with_pair_axis(jax.tree.map(np.asarray, solution))
                verdict = judge(truth, solution, call.merit, dtype)
                yield (
                    name,
                    seed,
                    verdict._replace(refused=verdict.refused and call.whole),
                    solution.status,
                )


def tally(plan, dtype, families=FAMILIES, report=print):
    """Counts for each family. The plan lists (order, matrices of each family, calls)."""
    counts = defaultdict(Counter)
    for n, count, names in plan:
        for family in families:
            for name, seed, verdict, status in verdicts(family, n, range(count), dtype, names):
                flags = bool(verdict.wrong), verdict.refused, verdict.failed and CALLS[name].whole
                counts[family].update(
                    dict(zip(("wrong", "refused", "failed"), map(int, flags), strict=True)), cases=1
                )
                if verdict.wrong or verdict.refused:
                    fault = (
                        f"wrong: {verdict.wrong}"
                        if verdict.wrong
                        else f"refused: {set(status.tolist()) - {0}}"
                    )
                    report(f"{family}, order {n}, seed {seed}, {dtype.__name__}, {name}: {fault}")
    return counts
