"""A solver's arguments, checked, and the random starts that its key gives, or that are fixed."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dqjax.algebra.dual import Dual, as_dual
from dqjax.algebra.indexing import check_broadcast
from dqjax.algebra.rings import Ring
from dqjax.algebra.storage import Plain
from dqjax.operators.entries import entries_on_host
from dqjax.operators.indices import checked_mask
from dqjax.operators.masks import masked
from dqjax.operators.protocol import LinearMap, matched
from dqjax.operators.sparse import SparseMatrix
from dqjax.runtime.backend import complex_of, is_hosted, xp
from dqjax.runtime.callbacks import widened
from dqjax.runtime.records import is_concrete
from dqjax.solvers.rules.matrix import Mapped, Matrix, Stored, sparse_adjoint
from dqjax.solvers.rules.rows import length, to_rows, width
from dqjax.solvers.rules.stopping import M, Rule

# A constant compiles much faster than a generator, until it is this long.
_LONGEST_CONSTANT = 2**16


class Problem(NamedTuple):
    """The arguments that may be traced, and may have batch axes. None stands for the default."""

    A: LinearMap
    tol: Array | None = None
    key: Array | None = None
    shift: Array | None = None
    v0: Dual | None = None
    mask: Array | None = None  # the nodes that count. A is zero in the others' rows and columns

    @classmethod
    def checked(
        cls,
        A: LinearMap,
        tol: ArrayLike | None = None,
        key: Array | None = None,
        shift: Dual | ArrayLike | None = None,
        v0: Dual | ArrayLike | None = None,
        mask: Plain | None = None,
    ) -> Problem:
        if v0 is not None:
            if not isinstance(v0, (Dual, Array, np.ndarray)):
                raise TypeError(f"v0 must be a dual vector, got {type(v0).__name__}")
            if v0.shape[-1:] != (A.n,):
                raise ValueError(f"v0 must have shape (..., {A.n}) to match A, got {v0.shape}")
            A, v0 = matched(A, as_dual(v0).astype(A.real_dtype))
        if tol is not None:
            if is_concrete(tol) and not np.all(np.asarray(tol) >= 0):
                raise ValueError(f"tol must be zero or positive, got {tol}")
            tol = _array(tol, A.real_dtype)
        if shift is not None:
            shift = _standard_part(shift) if isinstance(shift, Dual) else shift
            if is_concrete(shift) and not np.all(np.isfinite(shift)):
                raise ValueError(f"sigma must be finite, got {shift}")
            shift = _array(shift, jnp.result_type(A.real_dtype, 1j))
        if mask is None:
            return cls(A, tol, _checked_key(key), shift, v0)
        flags = checked_mask("mask", mask, A.n)
        check_broadcast(A=A.shape[:-2], mask=flags.shape[:-1])
        return cls(masked(A, flags), tol, _checked_key(key), shift, v0, flags)

    @property
    def rows_used(self) -> Array | None:
        """The mask, for the rows of the adjoint."""
        return None if self.mask is None else xp.repeat(self.mask, width(self.A.ring), -1)

    def start(self) -> Array:
        """The random unit vector over A's ring that sets the rule's scales, and starts a method."""
        ring = self.A.ring
        z = probe(ring, self.A.n, self.A.real_dtype, self.key)
        if self.mask is None:
            return z
        # A has no way out of the flagged nodes, so neither has an iteration that starts there.
        z = xp.where(ring.spread(self.mask | ~self.mask.any(-1, keepdims=True)), z, 0)
        return z / ring.spread(length(to_rows(ring, z))[..., None])

    def measured(self, matrix: M) -> tuple[Rule, M]:
        """The rule for A, given as a matrix, and that matrix in the rule's units."""
        return Rule.of(matrix, self.A.real_dtype, self.tol, to_rows(self.A.ring, self.start()))

    def mapped(self) -> tuple[Rule, Matrix]:
        """With A known by its products. NumPy takes those from the complex adjoint."""
        if is_hosted() and isinstance(self.A, SparseMatrix):
            return self.measured(sparse_adjoint(self.A.n, entries_on_host(self.A)))
        return self.stored() if is_hosted() else self.measured(Mapped(self.A))

    def stored(self) -> tuple[Rule, Stored]:
        return self.measured(Stored.of(self.dense()))

    def dense(self) -> Dual:
        """A as a dual array. The host works in float64, whatever the precision of the result."""
        return (widened(self.A) if is_hosted() else self.A).todense()

    def core_ndims(self) -> list[int]:
        """For each leaf, the number of axes after its batch axes."""
        scalars = len(jax.tree.leaves((self.tol, self.key, self.shift)))
        vector = [1 + len(self.A.ring.tail)] * len(jax.tree.leaves(self.v0))
        return self.A.core_ndims() + [0] * scalars + vector + [1] * (self.mask is not None)


def _standard_part(value: Dual) -> Array:
    """The complex number that stands for the standard part of a dual value."""
    library: Any = np if is_concrete(value) else jnp
    s = np.asarray(value.standard) if library is np else jax.lax.stop_gradient(value.standard)
    if not value.ring.tail:
        return cast(Array, s)
    return s[..., 0] + 1j * library.hypot(s[..., 1], library.hypot(s[..., 2], s[..., 3]))


def _array(x: ArrayLike, dtype: DTypeLike) -> Array:
    """Known values stay in NumPy, where converting them compiles nothing."""
    return cast(Array, np.asarray(x, dtype)) if is_concrete(x) else jnp.asarray(x, dtype)


def _checked_key(key: Array | None) -> Array | None:
    dtype = getattr(key, "dtype", None)
    if key is None or (dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        return key
    if dtype != np.uint32:
        raise TypeError(f"key must come from jax.random.key, got {key!r}")
    return jax.random.wrap_key_data(key)


def checked_count(name: str, count: int) -> int:
    """A static argument that must be a positive integer."""
    try:
        count = operator.index(count)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jit), got {type(count).__name__}"
        ) from None
    if not 0 < count < 2**31:
        raise ValueError(f"{name} must be at least 1 and below 2³¹, got {count}")
    return count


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
