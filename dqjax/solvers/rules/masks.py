"""The pairs of a submatrix, at the order of the whole matrix."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from dqjax.algebra.arrays import where
from dqjax.operators.entries import submatrix_on_host
from dqjax.runtime.backend import xp
from dqjax.solvers.rules.certify import blank_solution, code
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.solution import Solution, Status


def trimmed(solution: Solution, mask: Array | None) -> Solution:
    """With zeros at the other nodes, and in the pairs beyond the count of the flagged ones."""
    if mask is None:
        return solution
    absent = ~mask.any(-1)
    if solution.status.ndim > solution.iterations.ndim:
        absent = xp.arange(solution.status.shape[-1]) >= mask.sum(-1, keepdims=True)
        kept = mask[..., None] & ~absent[..., None, :]
    else:
        kept = mask
    return replace(
        solution,
        value=where(absent, 0, solution.value),
        vector=where(kept, solution.vector, 0),
        residual=xp.where(absent, 0, solution.residual),
        status=xp.where(absent, code(Status.ABSENT), solution.status),
    )


def on_submatrix(
    method: Callable[[Request, Problem], Solution], request: Request, problem: Problem
) -> Solution:
    """A method on the host, which can take the submatrix out at its own order."""
    A, mask = problem.A, np.asarray(problem.mask)
    blank = blank_solution(A.kind, A.n, A.real_dtype, request.k)
    whole: Any = jax.tree.map(np.copy, blank)
    if (k := min(request.k, int(mask.sum()))) == 0:
        return whole
    own = method(request._replace(k=k), problem._replace(A=submatrix_on_host(A, mask), mask=None))
    for name in "value", "vector", "residual", "status":
        place = np.s_[mask, :k] if name == "vector" else np.s_[:k]
        for x, part in zip(*(jax.tree.leaves(getattr(y, name)) for y in (whole, own)), strict=True):
            x[place] = part
    return replace(whole, iterations=own.iterations)
