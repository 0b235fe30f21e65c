"""One dense or sparse matrix whose arrays are known, as NumPy's arrays in double precision."""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from dqjax.algebra.dual import Dual
from dqjax.operators.protocol import LinearMap
from dqjax.operators.sparse import SparseMatrix, listed
from dqjax.runtime.callbacks import widened

Part = Any  # a NumPy array, where a dual value usually holds a JAX one
Listed = tuple[np.ndarray, np.ndarray, Dual]


def _sums(part: Part, starts: np.ndarray) -> Part:
    """The sums of the runs that begin at the starts, few of which are longer than one."""
    sums, later = part.take(starts, 0), np.ones(len(part), bool)
    later[starts] = False
    np.add.at(sums, np.cumsum(~later)[later] - 1, part[later])
    return sums


def is_filled(matrix: Dual) -> Any:
    """Which entries are not zero, in either part."""
    filled = (matrix.standard != 0) | (matrix.dual != 0)
    return reduce(or_, (filled[..., i] for i in range(4))) if matrix.ring.tail else filled


def entries_on_host(A: LinearMap) -> Listed:
    """(row, column, data) of the entries that are not zero, each once, by rows."""
    if isinstance(A, SparseMatrix):
        row, column, data = A.triples_on_host()
        # An index that was traced may be out of range. Its entry is NaN, which must not be lost.
        row, column = (np.minimum(np.maximum(x, 0), A.n - 1, dtype=np.int64) for x in (row, column))
        place = row * A.n + column
        order = place.argsort(kind="stable")
        place, data = place[order], data.map_parts(lambda part: widened(part).take(order, 0))
        if (place[1:] == place[:-1]).any():
            starts = np.flatnonzero(np.diff(place, prepend=-1))
            place, data = place[starts], data.map_parts(lambda part: _sums(part, starts))
        if (filled := is_filled(data)).all():
            return place // A.n, place % A.n, data
        kept = np.flatnonzero(filled)
        place = place[kept]
    else:
        data = A.todense().map_parts(lambda x: x.reshape(-1, *A.ring.tail))
        place = kept = np.flatnonzero(is_filled(data))
    return place // A.n, place % A.n, data.map_parts(lambda part: widened(part.take(kept, 0)))


def submatrix_on_host(A: LinearMap, mask: np.ndarray) -> SparseMatrix:
    """The rows and columns of a masked matrix that are flagged, as a matrix of their own."""
    (row, column, data), place = entries_on_host(A), np.maximum(np.cumsum(mask) - 1, 0)
    data = data.map_parts(lambda part: part.astype(A.dtype))
    return listed(int(mask.sum()), place[row], place[column], data)
