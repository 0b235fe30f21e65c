"""The one table of routes: where each call runs, and which methods it tries, in order.

A method sees only the matrices that those before it left unsolved.
"""

import enum
import math
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import jax
import numpy as np

from dqjax.operators.dense import Dense
from dqjax.operators.entries import is_filled
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.batches.axes import batch_shapes
from dqjax.runtime.direct import is_direct
from dqjax.runtime.memory import fits, require_memory, size_of
from dqjax.solvers.rules.ordering import Request
from dqjax.solvers.rules.problem import Problem
from dqjax.solvers.rules.rows import width
from dqjax.solvers.solution import Solution


class Method(enum.Enum):
    POWER = enum.auto()
    SQUARING = enum.auto()
    KRYLOV = enum.auto()
    DENSE = enum.auto()
    HERMITIAN = enum.auto()
    SPARSE = enum.auto()  # which gives each strongly connected block a route of its own
    LANCZOS = enum.auto()
    ARNOLDI = enum.auto()  # one run, where KRYLOV makes as many as repeated eigenvalues need
    INVERSE = enum.auto()  # inverse iteration, with dense factors
    SPARSE_INVERSE = enum.auto()
    DENSE_LU = enum.auto()
    SPARSE_LU = enum.auto()
    GMRES = enum.auto()


POWER, SQUARING, KRYLOV, DENSE, HERMITIAN, SPARSE, LANCZOS, ARNOLDI = list(Method)[:8]
INVERSE, SPARSE_INVERSE, DENSE_LU, SPARSE_LU, GMRES = list(Method)[8:]

# Up to this order a matrix is always made dense: factorising is about as quick as iterating.
SMALL = 128
# A Krylov method keeps this many places for eigenvalues that tie with the last.
SPARE = 8
# The first row that fits gives the methods. Every row takes the orders up to `needs_room`.
# A direct call on one matrix also counts as "alone".
_ROUTES = (
    # task                  storage   run       order  methods
    ("dominant pair",       "sparse", "alone",  0,     (SQUARING, DENSE)),
    ("dominant pair",       "sparse", "alone",  inf,   (SPARSE,)),
    ("dominant pair",       "any",    "any",    64,    (SQUARING, DENSE)),
    ("dominant pair",       "sparse", "direct", inf,   (SPARSE,)),
    ("dominant pair",       "any",    "any",    SMALL, (POWER, SQUARING, DENSE)),
    ("dominant pair",       "dense",  "any",    512,   (POWER, SQUARING, DENSE)),
    ("dominant pair",       "dense",  "any",    2048,  (POWER, SQUARING, KRYLOV, DENSE)),
    ("dominant pair",       "sparse", "any",    inf,   (POWER, SPARSE)),
    ("dominant pair",       "any",    "any",    inf,   (POWER, KRYLOV, DENSE)),
    ("eig",                 "any",    "any",    inf,   (DENSE,)),
    ("eigh",                "any",    "any",    inf,   (HERMITIAN,)),
    ("eigvalsh",            "any",    "any",    SMALL, (HERMITIAN,)),
    ("inverse iteration",   "any",    "any",    SMALL, (INVERSE,)),
    ("inverse iteration",   "sparse", "any",    inf,   (SPARSE_INVERSE,)),
    ("inverse iteration",   "any",    "any",    inf,   (INVERSE,)),
    ("pairs",               "sparse", "direct", 0,     (DENSE,)),
    ("pairs",               "sparse", "direct", inf,   (SPARSE,)),
    ("pairs",               "any",    "any",    SMALL, (DENSE,)),
    ("pairs",               "sparse", "any",    inf,   (SPARSE,)),
    ("pairs",               "any",    "any",    inf,   (KRYLOV, DENSE)),
    ("block",               "any",    "any",    0,     (DENSE,)),
    ("Hermitian block",     "any",    "any",    1024,  (LANCZOS, KRYLOV, SQUARING, DENSE)),
    ("Hermitian block",     "any",    "any",    inf,   (LANCZOS, KRYLOV, DENSE)),
    ("block",               "any",    "any",    1024,  (ARNOLDI, KRYLOV, SQUARING, DENSE)),
    ("block",               "any",    "any",    inf,   (ARNOLDI, KRYLOV, DENSE)),
    ("linear system",       "any",    "any",    SMALL, (DENSE_LU,)),
    ("linear system",       "any",    "any",    inf,   (SPARSE_LU,)),
    ("derivative",          "any",    "any",    SMALL, (DENSE_LU,)),
    ("interior derivative", "dense",  "any",    inf,   (DENSE_LU,)),
    ("interior derivative", "sparse", "any",    inf,   (SPARSE_LU,)),
    ("derivative",          "any",    "any",    inf,   (GMRES, DENSE_LU)),
)  # fmt: skip
# A method that factorises is a fallback up to these orders, if it fits in memory.
_LARGEST_DENSE, _LARGEST_OTHER = 4096, 512
# A call is direct if its matrices are stored, known and on one CPU. It runs in NumPy: squaring a
# chunk at a time, and every other method a matrix at a time. Any other call is compiled, with the
# same methods on every device. So is a larger batch than this, unless it wants dominant pairs.
_LARGEST_DIRECT = 256
# And so is the dominant pair of a sparse matrix of this many bytes. The compiled power stage
# multiplies in place, where SciPy's copy would take twice the memory and twice the time.
_LARGEST_COPIED = 2**26
# A dense array with at most this share of its entries filled is a graph.
_GRAPH = 0.1
_WORK_ARRAYS = 32  # of a dense eigensolve. They are complex, and each the size of the adjoint
_MOST_TOGETHER = 16  # in a compiled chunk on a CPU, of order 10 or less and in float64
_CHUNK_BYTES = 3 * 2**20  # of one adjoint for each matrix in NumPy's chunk
_BY_NAME = {"squaring": SQUARING, "krylov": KRYLOV, "dense": DENSE}

Algorithm = Callable[[Request, Problem], Solution]


class Route(NamedTuple):
    methods: tuple[Method | Algorithm, ...]
    direct: bool


def look_up(
    tasks: Sequence[str], n: int, k: int = 1, storage: str = "any", runs: Sequence[str] = ()
) -> tuple[Method, ...]:
    """The methods of the first row that fits any of these tasks."""
    return next(
        methods
        for task, kind, run, order, methods in _ROUTES
        if task in tasks
        and kind in (storage, "any")
        and run in (*runs, "any")
        and n <= max(order, needs_room(k))
    )


def route(problem: Problem, request: Request, task: str = "pairs", method: str = "auto") -> Route:
    """The route of a solve, or of one method that the caller has named."""
    A, direct = problem.A, runs_directly(problem, task == "dominant pair")
    if method == "auto":
        runs = ["direct"] * direct + ["alone"] * (direct and not _batch(problem))
        methods = look_up((task, "pairs"), A.n, request.k, _storage(A, direct), runs)
    elif method in list(_BY_NAME):
        # The spare places would leave the basis of a smaller matrix no room.
        methods = (DENSE if method == "krylov" and A.n < 2 * SPARE else _BY_NAME[method],)
    else:
        raise ValueError(f"method must be one of 'auto', {str([*_BY_NAME])[1:-1]}; got {method!r}")
    if methods[0] in (SQUARING, DENSE, INVERSE):
        require_factorisation(A)
    return Route(_affordable(A, methods), direct)


def derivative_route(A: LinearMap, dominant: bool) -> tuple[Method, ...]:
    """The linear solvers for the derivative of a pair."""
    tasks = ["derivative"] + ["interior derivative"] * (not dominant)
    return _affordable(A, look_up(tasks, A.n, storage=_storage(A, False)))


def _affordable(A: LinearMap, methods: tuple[Method, ...]) -> tuple[Method, ...]:
    later = (x for x in methods[1:] if x not in (SQUARING, DENSE, DENSE_LU) or can_fall_back(A))
    return methods[0], *later


def runs_directly(problem: Problem, dominant: bool = False) -> bool:
    A = problem.A
    if not (A.stored and is_direct(problem)):
        return False
    if not dominant:
        return math.prod(_batch(problem)) <= _LARGEST_DIRECT
    return isinstance(A, Dense) or size_of(A) / max(1, math.prod(A.shape[:-2])) < _LARGEST_COPIED


def needs_room(k: int) -> int:
    """The order up to which a Krylov method for k pairs would fill most of the space."""
    return max(48, 6 * k + 30)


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


def work_space(A: LinearMap) -> int:
    """The bytes that a dense eigensolve of one matrix needs."""
    return _WORK_ARRAYS * 2 * A.real_dtype.itemsize * (A.n * width(A.ring)) ** 2


def cpu_chunk(A: LinearMap) -> int:
    """How many matrices a CPU takes at once, to share the cost of launching its kernels."""
    most = _MOST_TOGETHER * 8 // A.real_dtype.itemsize
    return max(1, min(most, most * 100 // A.n**2))


def numpy_chunk(A: LinearMap) -> int:
    """How many matrices NumPy squares at once, to share the cost of its calls."""
    return max(1, _CHUNK_BYTES // (16 * (A.n * width(A.ring)) ** 2))


def fallback_order(A: LinearMap) -> int:
    """The largest order at which a dense factorisation takes over when iterating has failed."""
    return _LARGEST_DENSE if isinstance(A, Dense) else _LARGEST_OTHER


def can_fall_back(A: LinearMap) -> bool:
    return A.n <= fallback_order(A) and fits(work_space(A), A)


def require_factorisation(A: LinearMap, results: int = 0) -> None:
    """Raise MemoryError unless one dense eigensolve fits beside so many results a member."""
    entry = 2 * 2**A.ring.rank * A.real_dtype.itemsize
    members = int(np.prod(A.shape[:-2]))
    what = f"a dense eigensolve of order {A.n}" + f" for {members:,} matrices" * (members > 1)
    require_memory(work_space(A) + results * members * entry * A.n**2, what, A)
