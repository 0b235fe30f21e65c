"""Where each call runs, and its stages. A stage sees only the matrices that those before left."""

import math
from math import inf
from typing import NamedTuple

import jax
import numpy as np

from dqjax.operators.dense import Dense
from dqjax.operators.entries import is_filled
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.batches import batch_shapes
from dqjax.runtime.direct import is_direct
from dqjax.runtime.memory import size_of
from dqjax.solvers.dense.limits import SMALL, can_fall_back, require_factorisation
from dqjax.solvers.krylov.search import needs_room
from dqjax.solvers.krylov.subspace import LEAST_ORDER
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.stages import DENSE, KRYLOV, POWER, SPARSE, SQUARING, Stage

# A call is direct if its matrices are stored, known and on one CPU, and there are at most so many.
# It runs in NumPy: squaring a chunk at a time, and every other stage a matrix at a time. Any other
# call is compiled, with the same stages on every device.
_LARGEST_DIRECT = {"dominant": inf, "several": 256}
# Nor is the dominant pair of a sparse matrix of this many bytes found directly. The compiled power
# stage multiplies in place, where SciPy's copy would take twice the memory and twice the time.
_LARGEST_COPIED = 2**26
# The first row that fits gives the stages. Every row takes the orders up to `needs_room`.
# A direct call on one matrix also counts as "alone".
_ROUTES = (
    # pairs      storage   run       largest order   stages
    ("dominant", "sparse", "alone",  0,     (SQUARING, DENSE)),
    ("dominant", "sparse", "alone",  inf,   (SPARSE,)),
    ("dominant", "any",    "any",    64,    (SQUARING, DENSE)),
    ("dominant", "sparse", "direct", inf,   (SPARSE,)),
    ("dominant", "any",    "any",    SMALL, (POWER, SQUARING, DENSE)),
    ("dominant", "dense",  "any",    512,   (POWER, SQUARING, DENSE)),
    ("dominant", "dense",  "any",    2048,  (POWER, SQUARING, KRYLOV, DENSE)),
    ("dominant", "sparse", "any",    inf,   (POWER, SPARSE)),
    ("dominant", "any",    "any",    inf,   (POWER, KRYLOV, DENSE)),
    ("several",  "sparse", "direct", 0,     (DENSE,)),
    ("several",  "sparse", "direct", inf,   (SPARSE,)),
    ("several",  "any",    "any",    SMALL, (DENSE,)),
    ("several",  "sparse", "any",    inf,   (SPARSE,)),
    ("several",  "any",    "any",    inf,   (KRYLOV, DENSE)),
)  # fmt: skip
_METHODS = {"squaring": SQUARING, "krylov": KRYLOV, "dense": DENSE}
# A dense array with at most this share of its entries filled is a graph.
_GRAPH = 0.1


class Route(NamedTuple):
    stages: tuple[Stage, ...]
    direct: bool


def route(problem: Problem, request: Request, method: str | Stage = "auto") -> Route:
    """The route of a solve, or of one method. A dense fallback that cannot fit is left out."""
    A, pairs = problem.A, "dominant" if request.single else "several"
    direct = runs_directly(problem, pairs)
    if isinstance(method, Stage):
        stages: tuple[Stage, ...] = (method,)
    elif method == "auto":
        runs = ["direct"] * direct + ["alone"] * (direct and not _batch(problem))
        call = [pairs], [_storage(A, direct)], runs
        stages = next(
            stages
            for *row, order, stages in _ROUTES
            if all(x in (*y, "any") for x, y in zip(row, call, strict=True))
            and A.n <= max(order, needs_room(request.k))
        )
    elif method in list(_METHODS):
        stages = (DENSE if method == "krylov" and A.n < LEAST_ORDER else _METHODS[method],)
    else:
        raise ValueError(f"method must be one of 'auto', {str([*_METHODS])[1:-1]}; got {method!r}")
    if stages[0] in (SQUARING, DENSE):
        require_factorisation(A)
    later = (x for x in stages[1:] if x not in (SQUARING, DENSE) or can_fall_back(A))
    return Route((stages[0], *later), direct)


def runs_directly(problem: Problem, pairs: str = "several") -> bool:
    if not (problem.A.stored and is_direct(problem)):
        return False
    A = problem.A
    size = size_of(A) / max(1, math.prod(A.shape[:-2]))
    if pairs == "dominant" and not isinstance(A, Dense) and size >= _LARGEST_COPIED:
        return False
    return math.prod(_batch(problem)) <= _LARGEST_DIRECT[pairs]


def _batch(problem: Problem) -> tuple[int, ...]:
    return batch_shapes(jax.tree.leaves(problem), problem.core_ndims())[0]


def is_factorised(A: LinearMap, request: Request) -> bool:
    """Whether a compiled solve takes k pairs straight from the whole spectrum."""
    return not request.single and A.n <= max(SMALL, needs_room(request.k))


def _storage(A: LinearMap, known: bool) -> str:
    """A known dense graph that is too large to factorise counts as sparse, to keep its blocks."""
    if not isinstance(A, Dense):
        return "sparse" if A.stored else "operator"
    if not known or A.n <= SMALL or can_fall_back(A):
        return "dense"
    rows = np.s_[:,] * (len(A.shape) - 2) + np.s_[:: A.n // 16,]
    sample = A.matrix.map_parts(lambda part: np.asarray(part)[rows])  # type: ignore[arg-type,return-value]
    return "sparse" if (is_filled(sample).mean((-2, -1)) <= _GRAPH).all() else "dense"
