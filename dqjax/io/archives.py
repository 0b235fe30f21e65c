"""Dual arrays, sparse matrices and solutions in .npz and .mat files.

Every later release must open what this one saves. A change to the names or meanings of the
arrays needs a new `FORMAT`, a reader for the old one, and new files in tests/data.
"""

from __future__ import annotations

import math
import os
import warnings
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from dqjax.algebra.dual import Dual, DualComplex, DualNumber, DualQuaternion
from dqjax.io import matlab, npz
from dqjax.io.atomic import replacing
from dqjax.io.limits import check_memory
from dqjax.io.npz import Stored
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.promotion import lenient
from dqjax.solvers.solution import Solution, Status

FORMAT = 1
MAX_ORDER = 10**8  # of a sparse matrix, whose file can name any order in a few bytes
_ROW_BYTES = 128  # that a sparse matrix takes for each row, even an empty one

_DUALS = {"DualNumber": DualNumber, "DualComplex": DualComplex, "DualQuaternion": DualQuaternion}
_CONTAINERS = {".npz": npz, ".mat": matlab}


@lenient
def save(path: str | os.PathLike[str], A: Dual | SparseMatrix | Solution) -> None:
    """Write a dual array, a `SparseMatrix` or a `Solution` atomically, for `load`.

    The file holds only plain arrays, so NumPy and MATLAB read it without dqjax.

    Args:
        path: a name that ends in .npz or .mat, which chooses the container.
        A: what to write, of any shape.

    >>> import tempfile, dqjax as dq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dq.save(f"{folder}/x.mat", dq.DualNumber([1.0, 2.0], [3.0, 4.0]))
    ...     dq.load(f"{folder}/x.mat")
    DualNumber([1 + 3ε, 2 + 4ε])
    """
    path = os.fspath(path)
    container = _CONTAINERS.get(os.path.splitext(path)[1].lower())
    if container is None:
        raise ValueError(f"{path}: the name must end in .npz or .mat")
    arrays: dict[str, Stored] = {"dqjax_format": FORMAT, **_flatten(A)}
    with replacing(path) as file:
        container.write(file, arrays)


def _flatten(A: object) -> dict[str, Stored]:
    if isinstance(A, Dual):
        return _dual_arrays("", A)
    if isinstance(A, SparseMatrix):
        row, column, data = A.triples()
        indices = {"row": np.asarray(row), "column": np.asarray(column)}
        n = _order(A.shape[-1])
        return {"kind": "SparseMatrix", "n": n, **indices, **_dual_arrays("data_", data)}
    if isinstance(A, Solution):
        # The optional array is not last, so that a .mat file cut between arrays is never valid.
        names = ["history"] * (A.history is not None) + ["residual", "iterations", "status"]
        return {
            "kind": "Solution",
            **_dual_arrays("value_", A.value),
            **_dual_arrays("vector_", A.vector),
            **{name: _portable(getattr(A, name)) for name in names},
        }
    raise TypeError(
        "A must be a DualQuaternion, DualComplex, DualNumber, SparseMatrix or Solution, "
        f"got {type(A).__name__}; graphs are written by write_g2o"
    )


def _dual_arrays(prefix: str, x: Dual) -> dict[str, Stored]:
    return {
        f"{prefix}kind": next(name for name, kind in _DUALS.items() if isinstance(x, kind)),
        f"{prefix}standard": _portable(x.standard),
        f"{prefix}dual": _portable(x.dual),
    }


def _portable(x: ArrayLike | None) -> np.ndarray:
    """Half precision as float32, which holds it exactly and which both containers know."""
    array = np.asarray(x)
    narrow = array.dtype.kind not in "iu" and array.dtype.itemsize < 4
    return array.astype(np.float32) if narrow else array


def _order(n: int) -> int:
    if not 0 < n <= MAX_ORDER:
        raise ValueError(f"the order of a sparse matrix must be 1 to {MAX_ORDER:,}, got {n:,}")
    return n


@lenient
def load(path: str | os.PathLike[str]) -> Any:  # the file decides, as with numpy.load
    """What `save` wrote, or the dual array in a plain .npz or .mat file.

    A plain file has the arrays ``standard`` and ``dual``. Complex arrays give a `DualComplex`,
    real ones with a last axis of 4 a `DualQuaternion`, and the rest, 4 × 4 included, a
    `DualNumber`.

    If JAX is in float32 and the numbers have to be rounded, there is a warning, and an error
    if they overflow. A damaged or oversized file raises a ValueError that names it, and one
    that cannot fit a MemoryError.

    Args:
        path: an .npz or .mat file.

    Returns:
        A dual array, a `SparseMatrix` or a `Solution`, with the shapes that were saved.

    >>> import tempfile, numpy as np, dqjax as dq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/A.npz", standard=np.ones((3, 3, 4)), dual=np.zeros((3, 3, 4)))
    ...     A = dq.load(f"{folder}/A.npz")
    >>> type(A).__name__, A.shape
    ('DualQuaternion', (3, 3))
    """
    path = os.fspath(path)
    with open(path, "rb") as file:
        head = file.peek(8)
        try:
            container = next((c for c in _CONTAINERS.values() if head.startswith(c.MAGIC)), None)
            if container is None:
                what = "not an .npz archive or a MATLAB file (-v6 or -v7)" if head else "empty"
                raise ValueError(f"the file is {what}")
            contents = _Contents(container.read(file))
            result = contents.build()
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError as error:
            raise MemoryError(f"{path}: {str(error) or 'out of memory'}") from None
    if contents.rounded:
        names = ", ".join(contents.rounded)
        advice = 'call jax.config.update("jax_enable_x64", True) first to keep every digit'
        message = f"{path}: rounded {names} to {jax.dtypes.canonicalize_dtype(float)}"
        warnings.warn(
            message + f"; {advice}" * (not jax.config.read("jax_enable_x64")), stacklevel=3
        )
    return result


class _Contents:
    """The arrays of a file, checked as they are taken."""

    def __init__(self, arrays: dict[str, np.ndarray | str]) -> None:
        self.arrays = arrays
        self.rounded: list[str] = []

    def build(self) -> Dual | SparseMatrix | Solution:
        if "dqjax_format" in self.arrays and (version := self.integer("dqjax_format")) != FORMAT:
            raise ValueError(
                f"the file has format version {version}, and this release of dqjax reads "
                f"version {FORMAT}; a newer release may read it"
            )
        if "dqjax_format" not in self.arrays and "kind" not in self.arrays:
            if list(self.arrays) == ["standard"]:
                self.arrays["dual"] = np.zeros_like(self.numbers("standard"))
            self.arrays["kind"] = np.array(self.plain_kind())
        kind = self.text("kind")
        if kind == "SparseMatrix":
            return self.sparse()
        return self.solution() if kind == "Solution" else self.dual("")

    def plain_kind(self) -> str:
        standard, dual = self.numbers("standard"), self.numbers("dual")
        if np.iscomplexobj(standard) or np.iscomplexobj(dual):
            return "DualComplex"
        quaternions = standard.shape[-1:] == (4,) and standard.shape != (4, 4)
        return "DualQuaternion" if quaternions else "DualNumber"

    def dual(self, prefix: str) -> Dual:
        name = self.text(f"{prefix}kind")
        if name not in _DUALS:
            raise ValueError(f"{prefix}kind is {name[:40]!r}; expected one of {', '.join(_DUALS)}")
        names = f"{prefix}standard", f"{prefix}dual"
        standard, dual = map(self.numbers, names)
        if standard.shape != dual.shape:
            raise ValueError(f"{names[0]} has shape {standard.shape}, but {names[1]} {dual.shape}")
        return _DUALS[name](*(self.floats(part, name == "DualComplex") for part in names))

    def sparse(self) -> SparseMatrix:
        n, data = _order(self.integer("n")), self.dual("data_")
        row, column = self.integers("row"), self.integers("column")
        batch = np.broadcast_shapes(row.shape[:-1], column.shape[:-1], data.shape[:-1])
        check_memory(_ROW_BYTES * n * math.prod(batch), f"a sparse matrix of order {n:,}")
        return SparseMatrix(n, row, column, data)

    def solution(self) -> Solution:
        value, vector = self.dual("value_"), self.dual("vector_")
        residual, status = self.floats("residual"), self.integers("status")
        if not value.shape == residual.shape == status.shape or vector.ndim != value.ndim + 1:
            raise ValueError(
                f"the shapes of value {value.shape}, vector {vector.shape}, residual "
                f"{residual.shape} and status {status.shape} do not belong to one solution"
            )
        if (unknown := np.setdiff1d(status, list(Status))).size:
            raise ValueError(f"status {unknown[0]} is unknown to this release of dqjax")
        iterations = jax.device_put(self.integers("iterations"))
        history = self.floats("history") if "history" in self.arrays else None
        return Solution(value, vector, residual, iterations, jax.device_put(status), history)

    def get(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            found = ", ".join(map(repr, list(self.arrays)[:12])) or "none"
            raise ValueError(f"there is no array named {name!r}; the file has {found}")
        if isinstance(array := self.arrays[name], str):
            raise ValueError(f"{name} must be a plain array, but it is {array}")
        return array

    def text(self, name: str) -> str:
        array = self.get(name)
        if array.dtype.kind != "U" or array.size != 1:
            raise ValueError(f"{name} must be one string, got {array.dtype} {array.shape}")
        return array.item()

    def numbers(self, name: str) -> np.ndarray:
        array = self.get(name)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must hold numbers, got {array.dtype}")
        return array

    def integers(self, name: str) -> np.ndarray:
        array = self.numbers(name)
        if array.dtype.kind == "c" or not np.all((abs(array) < 2**31) & (array == np.round(array))):
            raise ValueError(f"{name} must hold integers below 2^31")
        return array.astype(np.int32 if array.dtype.kind != "i" else array.dtype.type)

    def integer(self, name: str) -> int:
        array = self.integers(name)
        if array.size != 1:
            raise ValueError(f"{name} must be one integer, got shape {array.shape}")
        return array.item()

    def floats(self, name: str, imaginary: bool = False) -> jax.Array:
        """The array at its own precision, or at the best that JAX allows."""
        array = self.numbers(name)
        if array.dtype.kind == "c" and not imaginary:
            raise ValueError(f"{name} must be real, got {array.dtype}")
        single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
        real = np.float32 if single else jax.dtypes.canonicalize_dtype(float)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            result = array.astype(np.result_type(real, np.complex64 if imaginary else real))
            if not np.can_cast(array.dtype, result.dtype):
                if np.any(np.isfinite(array) & ~np.isfinite(result)):
                    raise ValueError(f"{name} overflows {result.dtype}; turn on jax_enable_x64")
                if not np.array_equal(result, array, equal_nan=True):
                    self.rounded.append(name)
        return jax.device_put(result)
