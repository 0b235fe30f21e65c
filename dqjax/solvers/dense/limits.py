"""The orders and the memory within which a matrix is made dense and factorised."""

import numpy as np

from dqjax.operators.dense import Dense
from dqjax.operators.protocol import LinearMap
from dqjax.runtime.memory import fits, require_memory
from dqjax.solvers.rules.rows import width

# Up to this order a matrix is always made dense: factorising is about as quick as iterating.
SMALL = 128
_LARGEST_DENSE, _LARGEST_OTHER = 4096, 512
_MOST_TOGETHER = 16  # of order 10 or less, in float64
_CHUNK_BYTES = 3 * 2**20  # of one adjoint for each matrix in NumPy's chunk
_WORK_ARRAYS = 32  # complex, each the size of the adjoint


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
