"""Each way of calling the solvers, on every family, with a tally of the verdicts."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq
from tests import reference as ref
from tests.calls import BATCH, ORDER, batched
from tests.stress.families import FAMILIES
from tests.stress.gradients import judge_gradient, judge_identity, scaled_eigvals
from tests.stress.truth import Verdict, judge, truth_of


def sparse(A):
    parts = np.stack([A.standard, A.dual])
    row, column = np.nonzero(parts.any(axis=(0, 3)))
    return dq.SparseMatrix(len(A), row, column, dq.DualQuaternion(*parts[:, row, column]))


class Call(NamedTuple):
    solver: Callable
    merit: Callable = np.abs
    whole: bool = True  # whether it should solve every well-conditioned matrix
    gradient: str = ""  # of a "pair", or of the "mean" of an eigenvalue's copies


def _real_parts(value):
    return jnp.stack([value.real.standard, value.real.dual])


CALLS = {
    "dominant_eig": Call(dq.dominant_eig),
    "eig": Call(dq.eig),
    "eigs, defective allowed": Call(partial(dq.eigs, k=2, allow_defective=True)),
    "squaring alone": Call(partial(dq.dominant_eig, method="squaring"), whole=False),
    "Krylov alone": Call(partial(dq.dominant_eig, method="krylov"), whole=False),
    "eigs": Call(partial(dq.eigs, k=3)),
    "eigs near 1 + i/2": Call(
        partial(dq.eigs, k=2, sigma=1 + 0.5j), lambda x: -np.abs(x - 1 - 0.5j)
    ),
    "eigs LR, sparse": Call(lambda A: dq.eigs(sparse(A), 2, which="LR"), lambda x: x.real),
    "dominant_eig, sparse": Call(lambda A: dq.dominant_eig(sparse(A))),
    "eigs SR, sparse": Call(lambda A: dq.eigs(sparse(A), 3, which="SR"), lambda x: -x.real),
    "eigs near 0, sparse": Call(lambda A: dq.eigs(sparse(A), 3, sigma=0), lambda x: -np.abs(x)),
    "gradient of dominant_eig": Call(
        jax.jacrev(lambda A: _real_parts(dq.dominant_eig(A).value)), gradient="pair"
    ),
    "gradient of eigvals": Call(
        jax.jacrev(lambda A: _real_parts(dq.eigvals(A)[0])), gradient="mean"
    ),
    "d(tλ)/dt": Call(scaled_eigvals),
}


def case_of(family, n, seed):
    with jax.enable_x64(True):
        return FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), n, seed]), n)


def with_pair_axis(solution):
    if solution.status.ndim:
        return solution
    value, vector = ref.member(solution.value, None), ref.member(solution.vector, np.s_[:, None])
    return dq.Solution(value, vector, solution.residual, solution.iterations, solution.status[None])


def verdicts(family, n, seeds, dtype, calls):
    """Yields (call, way, seed, verdict, statuses), for calls that are pairs (name, way)."""
    cases = [case_of(family, n, seed) for seed in seeds]
    truths = [truth_of(case, dtype) for case in cases]
    members = [dq.DualQuaternion.from_parts(*case.parts.astype(dtype)) for case in cases]
    with jax.enable_x64(jax.config.jax_enable_x64 or dtype is np.float64):
        for name, way in calls:
            call, size = CALLS[name], BATCH if n <= 2 * ORDER else 2 if n < 100 else 1
            if way == "direct batch":
                batch = jax.tree.map(np.asarray, call.solver(ref.stacked(members)))
            elif way != "direct":
                batch = batched(call.solver, members, None if way == "cpu" else way, size)
            for i, (seed, truth) in enumerate(zip(seeds, truths, strict=True)):
                result = call.solver(members[i]) if way == "direct" else ref.member(batch, i)
                if call.solver is scaled_eigvals:
                    yield name, way, seed, judge_identity(truth, *result, dtype), []
                    continue
                if call.gradient:
                    yield name, way, seed, judge_gradient(truth, result, call.gradient, dtype), []
                    continue
                solution = with_pair_axis(jax.tree.map(np.asarray, result))
                verdict = judge(truth, solution, call.merit, dtype)
                if not call.whole:
                    verdict = Verdict(verdict.wrong, False, False, False)
                yield name, way, seed, verdict, solution.status.tolist()


def tally(plan, dtype, families=FAMILIES, report=print):
    """Counts for each family. The plan lists (order, matrices of each family, calls)."""
    counts = defaultdict(Counter)
    for n, count, calls in plan:
        for family in families:
            for name, way, seed, verdict, status in verdicts(family, n, range(count), dtype, calls):
                flags = {field: int(bool(x)) for field, x in verdict._asdict().items()}
                counts[family].update(flags | {"cases": 1, way: 1})
                if verdict.wrong or verdict.refused:
                    fault = (
                        f"wrong: {verdict.wrong}"
                        if verdict.wrong
                        else f"refused: {set(status) - {0}}"
                    )
                    case = f"{family}, order {n}, seed {seed}, {dtype.__name__}"
                    report(f"{case}, {name}, {way}: {fault}")
    return counts
