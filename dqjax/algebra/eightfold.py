"""Howell and Lafon's quaternion product, with 8 real products in place of 16.

Each is a sum of the left factor's components times one of the right factor's.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def left_sums(a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    return [d + b, a - c, a + c, d - b, d - c, a + b, a - b, d + c]


def right_sums(a: Any, b: Any, c: Any, d: Any) -> list[Any]:
    return [b + c, a + d, a - d, b - c, c - d, a + b, c + d, a - b]


def from_products(p: Any) -> list[Any]:
    """The components of the product."""
    total = p[0] + p[1] + p[2]
    shared = (total + p[3]) / 2
    return [
        shared - p[0] + p[4],
        shared - total + p[5],
        shared - p[1] + p[6],
        shared - p[2] + p[7],
    ]


_LEFT, _RIGHT = (np.array(sums(*np.eye(4))) for sums in (left_sums, right_sums))
_COMPONENTS = np.array(from_products(np.eye(8))).T


def squared_by_rows(matrix: Any) -> Any:
    """The square of NumPy's array (n, 4, n), in which each row has its components in turn."""
    left, right = ((sums @ matrix).swapaxes(0, 1) for sums in (_LEFT, _RIGHT))
    return _COMPONENTS.T @ (left @ right).swapaxes(0, 1)


def weighted_sums(weights: Any, entries: Any, signs: Any, transposed: bool) -> Any:
    """Σ_j entries[j, t] weights[i, j] at [i, t], of NumPy's arrays; or with entries[t, j].

    The components of the weights and of the result, and unless ``transposed`` of the entries too,
    are stored with the ``signs``.
    """
    (m, n, _), k = weights.shape, entries.shape[0 if transposed else 1]
    # The allocator keeps one block for the next call, where it would hand three back to the system.
    sizes = 8 * np.cumsum([m * n, n * k, m * k])
    right, left, products = (x.reshape(8, -1) for x in np.split(np.empty(sizes[-1]), sizes[:-1]))
    np.matmul(_RIGHT * signs, weights.reshape(-1, 4).T, out=right)
    np.matmul(_LEFT if transposed else _LEFT * signs, entries.reshape(-1, 4).T, out=left)
    lines = left.reshape(8, *entries.shape[:2])
    np.matmul(right.reshape(8, m, n), lines.mT if transposed else lines, products.reshape(8, m, k))
    return (products.T @ (_COMPONENTS * signs)).reshape(m, k, 4)
