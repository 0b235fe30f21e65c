"""Solves with a shifted standard part, A_s - σ, by LU in the complex adjoint.

A sparse matrix is factorised by SciPy on the host, in float64: the one product that leaves the
device.
"""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix

# SuperLU ties its memory to the thread that factorised, and XLA's callback threads keep no Python
# state between calls. So one thread of our own does all the work, and keeps the last
# factorisation under a digest of the matrix and the shift.
_worker = ThreadPoolExecutor(1, "dqjax-superlu")
_last: dict[tuple[int, bytes], Any] = {}


def shifted_solver(
    A: LinearMap, unit: Array, shift: Array, adjoint: bool = False
) -> Callable[..., Array]:
    """z -> (A_s / unit - shift)⁻¹ z, or the same with that matrix's conjugate transpose."""
    if not isinstance(A, SparseMatrix):
        matrix = A.ring.to_complex_matrix(A.todense().standard / unit)
        factors = jax.scipy.linalg.lu_factor(matrix - shift * np.eye(len(matrix), dtype=np.int8))
        return partial(jax.scipy.linalg.lu_solve, factors, trans=2 * adjoint)
    row, column, data = A.triples()
    blocks = A.ring.to_complex_matrix(data.standard[:, None, None] / unit)
    system = row, column, blocks, shift
    on_host = partial(jax.pure_callback, vmap_method="sequential")
    digest = on_host(_digest, jax.ShapeDtypeStruct((20,), jnp.uint8), system)
    solve = partial(_solve, A.n, adjoint)
    return lambda z: on_host(solve, jax.ShapeDtypeStruct(z.shape, z.dtype), digest, system, z)


def _digest(system: Any) -> np.ndarray:
    digest = hashlib.blake2b(digest_size=20)
    for array in system:
        digest.update(np.asarray(array).tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _solve(n: int, adjoint: bool, *arrays: Any) -> np.ndarray:
    digest, system, z = jax.tree.map(np.asarray, arrays)
    name = n, digest.tobytes()

    def work() -> np.ndarray:
        if name not in _last:
            _last.clear()
            _last[name] = _factorise(n, *system)
        if _last[name] is None:
            return np.full_like(z, np.nan)
        return _last[name].solve(z.astype(complex), "H" if adjoint else "N").astype(z.dtype)

    return _worker.submit(work).result()


def _factorise(n: int, row: Any, column: Any, blocks: Any, shift: Any) -> Any:
    """SciPy's LU, or None for a matrix that is singular or not finite."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not (np.isfinite(blocks).all() and np.isfinite(shift)):
        return None
    offsets, order = n * np.arange(blocks.shape[-1]), n * blocks.shape[-1]
    indices = np.broadcast_arrays(
        row[:, None, None] + offsets[:, None], column[:, None, None] + offsets
    )
    entries = blocks.astype(complex).ravel(), tuple(index.ravel() for index in indices)
    matrix = sparse.csc_array(entries, (order, order)) - complex(shift) * sparse.eye_array(order)
    try:
        return splu(matrix.tocsc())
    except RuntimeError:
        return None
