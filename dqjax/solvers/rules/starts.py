"""Random vectors, fixed or from a key, which no input is built to avoid."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import complex_of, is_hosted, xp
from dqjax.solvers.rules.rows import length, to_rows

# A constant compiles much faster than a generator, until it is this long.
_LONGEST_CONSTANT = 2**16


@functools.lru_cache(8)
def _fixed(shape: tuple[int, ...], seed: int) -> np.ndarray:
    draws = np.random.RandomState(seed).standard_normal(shape)  # this stream never changes
    draws /= math.sqrt((draws * draws).sum())
    draws.flags.writeable = False
    return draws


def probe(ring: Ring, n: int, real: DTypeLike, key: Array | None = None, seed: int = 0) -> Array:
    """A Gaussian unit vector over the ring, from a key or else fixed by the seed."""
    shape = n, 2**ring.rank
    if key is None and (is_hosted() or math.prod(shape) <= _LONGEST_CONSTANT):
        draws = xp.asarray(_fixed(shape, seed), float if is_hosted() else real)
    elif is_hosted():
        seeds = np.bitwise_xor.reduce(np.asarray(key), -1)  # a chunk has one for each member
        draws = xp.array([_fixed(shape, int(x)) for x in seeds.flat]).reshape(seeds.shape + shape)
    else:
        key = jax.random.key(seed, impl="threefry2x32") if key is None else key
        draws = jax.random.normal(key, shape, jnp.float32).astype(real)
        draws /= jnp.linalg.norm(draws)
    if ring.rank == 1:
        return complex_of(draws[..., 0], draws[..., 1])
    return draws if ring.tail else draws[..., 0]


def probe_row(
    ring: Ring, n: int, real: DTypeLike, key: Array | None = None, seed: int = 0
) -> Array:
    """`probe` as a row."""
    return to_rows(ring, probe(ring, n, real, key, seed))


def seed_of(key: Array | None) -> Any:
    """An integer from a key, which reaches NumPy as its words."""
    if key is None:
        return 0
    return int(np.bitwise_xor.reduce(key, None)) if is_hosted() else jax.random.key_data(key).sum()


def scattered(shape: tuple[int, ...], dtype: DTypeLike, seed: Array | int = 0) -> Array:
    """Complex rows of unit length, from a hash of each position and a seed that may be traced."""
    # This is one kernel where a generator is dozens.
    size = 2 * math.prod(shape)
    bits = xp.arange(1, size + 1, dtype=np.uint32) + xp.asarray(seed).astype(np.uint32) * np.uint32(
        size
    )
    for factor in 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35:
        bits = bits * np.uint32(factor)
        bits = bits ^ (bits >> 15)
    draws = (bits.astype(np.finfo(dtype).dtype) / 2.0**32 - 0.5).reshape(*shape, 2)
    rows = complex_of(draws[..., 0], draws[..., 1])
    return rows / length(rows)[..., None]
