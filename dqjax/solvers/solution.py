"""What every solver returns."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from dqjax.algebra.dual import Dual
from dqjax.algebra.indexing import Index, checked_index
from dqjax.runtime.records import Waitable, is_printable, record


class Status(enum.IntEnum):
    """How a solve ended. ``sol.status`` holds these as integers, and each has a ``message``.

    >>> Status(6).name
    'DEFECTIVE'
    """

    CONVERGED = 0
    MAX_ITER = 1
    NOT_FINITE = 2
    ZERO_START = 3
    BREAKDOWN = 4
    TOL_UNREACHABLE = 5
    DEFECTIVE = 6
    INACCURATE = 7
    NOT_HERMITIAN = 8
    UNRESOLVED = 9
    ABSENT = 10

    @property
    def message(self) -> str:
        """The cause, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The residual of the returned pair is within the tolerance.",
    Status.MAX_ITER: (
        "The iterations ran out. Raise max_iter; after a power method try dominant_eig, "
        "or ask diagnose whether the method can converge on this matrix. In float32 a tol "
        "below about 1e-6 needs jax_enable_x64."
    ),
    Status.NOT_FINITE: (
        "The matrix, the start or the tolerance holds NaN or infinity, or a product overflowed. "
        "Check the input, or scale it."
    ),
    Status.ZERO_START: "The standard part of the start vector is zero. Pass another v0, or none.",
    Status.BREAKDOWN: (
        "The standard part of the matrix sent the iterate to zero: it is zero or nilpotent, "
        "or the start lies in its null space. Try dominant_eig, or another start."
    ),
    Status.TOL_UNREACHABLE: (
        "The residual is down to rounding error, and tol is below it. Raise tol or leave it out; "
        'in float32, call jax.config.update("jax_enable_x64", True) and pass float64 input.'
    ),
    Status.DEFECTIVE: (
        "The standard part is defective at this eigenvalue, or too near it to tell, so the dual "
        "part is not determined. If the cause is a tie between blocks, as in a chain of followers "
        "with equal gains, the standard value is exact and the pair is a true one whenever one "
        "exists: its residual tells, and allow_defective=True accepts it. Otherwise see diagnose "
        "and jordan_form."
    ),
    Status.INACCURATE: (
        "The eigenvalue is too ill-conditioned, or too close to another, for its pair to be "
        "trusted. Pass a larger tol, or use float64 (jax_enable_x64)."
    ),
    Status.NOT_HERMITIAN: "The matrix is not Hermitian. Use eig, or pass (A + A.H) / 2.",
    Status.UNRESOLVED: (
        "More eigenvalues tie for this place than the solver holds, so it cannot tell which comes "
        "first. Call eigs with a larger k, or use a dense matrix."
    ),
    Status.ABSENT: "The mask leaves too few nodes to have this pair, so it is all zeros.",
}


@record
@dataclass(frozen=True, eq=False, repr=False)
class Solution(Waitable):
    """Eigenpairs with ``A @ vector = vector * value``. Batch axes lead in every field.

    It unpacks as ``value, vector``. An index picks from it as from ``status``: elements of the
    batch, and after those axes, pairs.

    Attributes:
        value: shape (...), or (..., k) for k pairs.
        vector: shape (..., n) or (..., n, k), of unit 2-norm.
        residual: √(‖r_s‖² + ‖r_d‖²), which the paper calls the 2^R norm, for the standard and dual
            parts of r = ``A @ vector - vector * value``. It is shaped like ``value``.
        iterations: shape (...); the steps of a power method, otherwise the products with A and
            the squarings of it (0 for a dense factorisation).
        status: integers from `Status`, shaped like ``value``.
        history: None, or the residual at each step, (..., max_iter), with NaN after the last.

    >>> import dqjax as dq
    >>> solution = dq.eig(dq.diag(dq.DualNumber([2.0, 1.0])))
    >>> solution.converged.tolist(), solution.vector.shape
    ([True, True], (2, 2))
    """

    value: Dual
    vector: Dual
    residual: Array
    iterations: Array
    status: Array
    history: Array | None = None

    def __iter__(self) -> Iterator[Dual]:
        return iter((self.value, self.vector))

    def __getitem__(self, index: Index) -> Solution:
        items = checked_index(index, self.status.shape)
        batch, pair = _split(items, self.iterations.ndim, self.status.ndim)
        chosen = jax.tree.map(lambda x: x[batch], self)
        if not pair:
            return chosen
        before = (slice(None),) * chosen.iterations.ndim
        value, residual, status = jax.tree.map(
            lambda x: x[before + pair], (chosen.value, chosen.residual, chosen.status)
        )
        vector = chosen.vector[(*before, slice(None), *pair)]
        return replace(chosen, value=value, vector=vector, residual=residual, status=status)

    @property
    def converged(self) -> Array:
        """Whether each pair's true residual passed the tolerance, and its value can be trusted."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """Each status that occurs, with its cause and what to try next. Not under jit."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        total = counts.sum()
        return "\n".join(
            f"{Status(code).name}{f' ({count} of {total})' * int(total > 1)}: "
            f"{Status(code).message}"
            for code, count in zip(codes, counts, strict=True)
        )

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"Solution(value={self.value!r}, status={self.status!r})"
        fields = {
            "value": repr(self.value),
            "vector": f"{type(self.vector).__name__} of shape {self.vector.shape}",
            "residual": np.array2string(
                np.asarray(self.residual), formatter={"float": "{:.2e}".format}, threshold=36
            ),
            "iterations": np.array2string(np.asarray(self.iterations), threshold=36),
            "status": self.message,
        }
        indent = "\n" + " " * 14
        lines = (f"  {name:<12}" + text.replace("\n", indent) for name, text in fields.items())
        return "\n".join(["Solution(", *lines, ")"])


def _split(items: tuple[Any, ...], batch: int, ndim: int) -> tuple[tuple[Any, ...], ...]:
    """The part of an index that is for the batch's axes, and any that is for the pairs."""

    def axes(item: Any) -> int:
        if item is None or item is Ellipsis:
            return 0
        return item.ndim if getattr(item, "dtype", None) == np.dtype(bool) else 1

    rest = (slice(None),) * (ndim - sum(map(axes, items)))
    items = tuple(x for item in items for x in (rest if item is Ellipsis else (item,)))
    if sum(map(axes, items)) <= batch:
        return items, ()
    if axes(items[-1]) != 1 or np.ndim(items[-1]) > 1:
        raise IndexError(
            "the pairs of a solution take one integer, slice or list for the whole batch; "
            "for anything else, index its value and vector"
        )
    return items[:-1], items[-1:]


def solution_ndims(solution: Solution) -> list[int]:
    """For each leaf of a solution, the number of axes after the batch axes."""
    return [x.ndim - solution.iterations.ndim for x in jax.tree.leaves(solution)]
