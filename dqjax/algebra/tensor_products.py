"""Outer, inner and Kronecker products. In each, the first factor stands on the left."""

from __future__ import annotations

from typing import overload

from dqjax.algebra.dual import D, Dual, Operand, Real, promote


@overload
def outer(a: D, b: D | Real) -> D: ...
@overload
def outer(a: Operand, b: Operand) -> Dual: ...
def outer(a: Operand, b: Operand) -> Dual:
    """The matrix of the products a[i] b[j]. For v v*, pass ``v.conj()`` as b.

    Args:
        a, b: Dual or plain arrays, which are flattened.

    Returns:
        A matrix (a.size, b.size), in the wider of the two types.

    >>> import dqjax as dq
    >>> dq.outer(dq.DualNumber([2], [1]), [3, 4])
    DualNumber([[6 + 3ε, 8 + 4ε]])
    """
    a, b = promote(a, b)
    return a.ravel()[:, None] * b.ravel()


@overload
def vdot(a: D, b: D | Real) -> D: ...
@overload
def vdot(a: Operand, b: Operand) -> Dual: ...
def vdot(a: Operand, b: Operand) -> Dual:
    """The inner product: the sum of conj(a[i]) b[i].

    Args:
        a, b: Dual or plain arrays of one size, which are flattened.

    Returns:
        A scalar, in the wider of the two types.

    >>> import dqjax as dq
    >>> dq.vdot(dq.DualNumber([1, 2], [1, 0]), [3, 4])
    DualNumber(11 + 3ε)
    """
    a, b = promote(a, b)
    if a.size != b.size:
        raise ValueError(f"vdot needs arrays of one size, got shapes {a.shape} and {b.shape}")
    return (a.ravel().conj() * b.ravel()).sum()


@overload
def kron(a: D, b: D | Real) -> D: ...
@overload
def kron(a: Operand, b: Operand) -> Dual: ...
def kron(a: Operand, b: Operand) -> Dual:
    """The Kronecker product, whose block (i, j) is a[i, j] b.

    Args:
        a, b: Dual or plain arrays. As in `jax.numpy`, every axis takes part.

    Returns:
        An array whose sizes are the products of theirs, in the wider of the two types.

    >>> import dqjax as dq
    >>> dq.kron(dq.DualNumber([1, 2], [1, 0]), [3, 4])
    DualNumber([3 + 3ε, 4 + 4ε, 6 + 0ε, 8 + 0ε])
    """
    a, b = promote(a, b)
    first, second = ((1,) * (max(a.ndim, b.ndim) - x.ndim) + x.shape for x in (a, b))
    left = a.reshape(tuple(k for size in first for k in (size, 1)))
    right = b.reshape(tuple(k for size in second for k in (1, size)))
    return (left * right).reshape(tuple(m * n for m, n in zip(first, second, strict=True)))
