"""The work on vectors between two products, in as few passes as possible.

Each pass is a kernel for XLA to compile and to launch, and on small matrices they cost more
than the product.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dqjax.algebra.dual import DualNumber
from dqjax.operators.protocol import LinearMap


def totals(*arrays: Array) -> tuple[Array, ...]:
    """The sums over the first axis."""
    first = arrays[0]
    # A joint reduction adds in sequence, so long sums are left to the accurate pairwise one.
    short = len(first) <= (2048 if jnp.finfo(first.dtype).bits == 64 else 64)
    if not short or len({x.shape for x in arrays}) > 1:
        return tuple(x.sum(0) for x in arrays)
    zeros = tuple(np.zeros((), x.dtype) for x in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(operator.add, a, b)), (0,))


def dots(x: Any, first: Array, second: Array) -> Array:
    """The products of the real components of two parts of ``x``'s type; see `scalar`."""
    return first * second if x._ring.tail else (first.conj() * second).real


def scalar(total: Array) -> Array:
    """A total of `dots` added over its components."""
    return functools.reduce(operator.add, jnp.unstack(total)) if total.ndim else total


def inner_and_scale(v: Any, y: Any) -> tuple[Any, DualNumber]:
    """v* y, and 1 / ‖y‖ for a y whose squares neither overflow nor vanish."""
    terms = v.conj() * y
    standard, dual, *length = totals(
        terms.standard, terms.dual, dots(y, y.standard, y.standard), dots(y, y.standard, y.dual)
    )
    square, slope = map(scalar, length)
    scale = lax.rsqrt(square)
    return v._of(standard, dual), DualNumber._of(scale, -slope * scale**3)


def unit_length(v: Any) -> Any:
    """v over its dual 2-norm, for a v whose squares neither overflow nor vanish."""
    return v * inner_and_scale(v, v)[1]


def generic(shape: tuple[int, ...], dtype: Any, seed: int = 0) -> Array:
    """Fixed Gaussian numbers of unit total length, which no input is built to avoid."""
    if math.prod(shape) > 2**16:
        return _gaussian(jax.random.key(seed, impl="threefry2x32"), shape, dtype)
    # A constant compiles much faster than a generator, and RandomState's stream never changes.
    draws = np.random.RandomState(seed).standard_normal(shape)
    return jnp.asarray(draws / np.linalg.norm(draws), dtype)


def _gaussian(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    draws = jax.random.normal(key, shape, jnp.float32).astype(dtype)
    return draws / jnp.linalg.norm(draws)


def probe(A: LinearMap, key: Array | None = None, seed: int = 0) -> Array:
    """A Gaussian unit vector for one part of A, from a key or else fixed by the seed."""
    shape = A._n, 2**A._ring.rank
    draws = generic(shape, A._real, seed) if key is None else _gaussian(key, shape, A._real)
    return A._ring.from_components(draws)
