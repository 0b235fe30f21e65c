"""Howell and Lafon's quaternion product, with 8 real products in place of 16.

Each is a sum of the left factor's components times one of the right factor's.
"""

from __future__ import annotations

from typing import Any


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
