"""A dual matrix in the singular bases of its standard part, where its rank can be read."""

from __future__ import annotations

from functools import partial
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from dqjax.algebra.arrays import concatenate, ones, where
from dqjax.algebra.components import Components
from dqjax.algebra.dual import D, Dual
from dqjax.algebra.factorizations.householder import bidiagonal_svd
from dqjax.algebra.factorizations.scales import rounding
from dqjax.algebra.factorizations.triangles import interleaved, paired, phases
from dqjax.algebra.similarity import default_rtol
from dqjax.runtime.batches.blocks import replaced
from dqjax.runtime.lapack import one_by_one

# Input carries errors of its own, as when relative poses come from far larger coordinates. So a
# null block below this power of the machine precision always counts as zero: 2e-12 in float64.
_INPUT_NOISE_POWER = 0.75
# With more columns, LAPACK on the adjoint is faster for all its double work.
_REFLECTIONS_UP_TO = 24


def squares(x: Dual) -> Array:
    """The squared magnitude of each entry of the standard part."""
    return Components.of(x.ring, x.standard).squares()


def reciprocal(x: Array) -> Array:
    """1 / x, and 0 for 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def projected(U: D, Y: D) -> tuple[D, D | None]:
    """C and the rest of Y = U C + rest, for orthonormal columns U; None if U is square."""
    C = U.H @ Y
    if U.shape[-1] == U.shape[-2]:
        return C, None
    rest = Y - U @ C
    # Twice, since small singular values would magnify what rounding leaves along U.
    return C, rest - U @ (U.H @ rest)


def _library_svd(a: Array, full: bool) -> tuple[Array, Array, Array]:
    return one_by_one(partial(jnp.linalg.svd, full_matrices=full))(a)


def sure_svd(A: Dual, full: bool) -> tuple[Array, Array, Array]:
    """U, σ and V with A_s V = U σ, for one matrix with m >= n and entries near 1."""
    if A.ring.tail:
        return bidiagonal_svd(A.standard, full)
    u, sigma, vh = _library_svd(A.standard, full)
    return u, sigma, vh.conj().T


def _standard_svd(A: Dual, full: bool) -> tuple[Array, Array, Array]:
    """`sure_svd`, or faster from the adjoint if its singular vectors come in clean pairs."""
    if full or not A.ring.tail or A.shape[1] <= _REFLECTIONS_UP_TO:
        return sure_svd(A, full)
    u, sigma, vh = _library_svd(interleaved(A.ring, A.standard), False)
    U, V = paired(u), paired(vh.conj().T)
    unsound = ~(jnp.maximum(U.error, V.error) <= rounding(A))
    factors = U.matrix, (sigma[0::2] + sigma[1::2]) / 2, V.matrix
    return replaced(unsound, lambda: sure_svd(A, full), factors)


def leading_entries(V: D) -> Array:
    """Flags on the first entry of each column that has at least half its largest magnitude."""
    size = squares(V)
    first = jnp.argmax(4 * size >= size.max(-2, keepdims=True), -2, keepdims=True)
    return jnp.arange(V.shape[-2])[:, None] == first


class Split(NamedTuple, Generic[D]):
    """A_s V = U σ and A_d V = U inside + outside, for one matrix with m >= n and parts near 1.

    The matrices are dual values with a zero dual part.
    """

    U: D
    sigma: Array  # descending, and exactly 0 where it is rounding error
    V: D
    inside: D
    outside: D | None

    @classmethod
    def of(cls, A: D, full: bool = False, floor: Array | None = None) -> Split[D]:
        """Singular values up to ``floor`` times the largest become 0. None means rounding."""
        u, sigma, v = _standard_svd(A, full)
        sigma = jnp.where(sigma > (rounding(A) if floor is None else floor) * sigma[0], sigma, 0)
        return cls.in_bases(A, type(A)(u), sigma, type(A)(v))

    @classmethod
    def in_bases(cls, A: D, U: D, sigma: Array, V: D) -> Split[D]:
        """Each pair of columns is first turned so that V's leading entry is positive."""
        heads = where(leading_entries(V), V, 0).sum(0)
        turn = type(A)(phases(A.ring, heads.standard)).conj()
        others = ones(U.shape[1] - len(turn), A.dtype, kind=type(A))
        U, V = U * concatenate([turn, others]), V * turn
        return cls(U, sigma, V, *projected(U, type(A)(A.dual) @ V))

    @property
    def null_rows(self) -> Array:
        """Flags on the columns of U that lie outside the range of A_s."""
        return jnp.pad(self.sigma, (0, self.U.shape[1] - len(self.sigma))) == 0

    def column_squares(self, rows: Array) -> Array:
        """The squared length of each column of A_d V, without the rows that are not flagged."""
        inside = jnp.sum(jnp.where(rows[:, None], squares(self.inside), 0), 0)
        return inside if self.outside is None else inside + squares(self.outside).sum(0)

    @property
    def dual_size(self) -> Array:
        """About the 2-norm of A_d."""
        return jnp.sqrt(self.column_squares(jnp.ones(self.U.shape[1], bool)).max())

    @property
    def null_size(self) -> Array:
        """The F-norm of the null block: the part of A_d between the two null spaces of A_s."""
        return jnp.sqrt(jnp.sum(jnp.where(self.sigma == 0, self.column_squares(self.null_rows), 0)))

    @property
    def null_noise(self) -> Array:
        """What rounding may put in the null block, both directly and by tilting the null spaces."""
        n, size, dtype = len(self.sigma), self.dual_size, self.sigma.dtype
        weights = jnp.square(self.sigma[0] * reciprocal(self.sigma))
        right = jnp.sum(weights * self.column_squares(self.null_rows))
        left = jnp.sum(weights[:, None] * squares(self.inside[:n]) * (self.sigma == 0))
        bound = rounding(self.U) * (size + jnp.sqrt(left) + jnp.sqrt(right))
        least = float(jnp.finfo(dtype).eps) ** _INPUT_NOISE_POWER
        return jnp.clip(bound, least * size, default_rtol(dtype) * size)

    @property
    def has_null_block(self) -> Array:
        """Whether A has infinitesimal singular values, and so no pseudoinverse."""
        return self.null_size > self.null_noise

    def null_block(self) -> D:
        """U times the null block, (m, n)."""
        block = self.U @ where(self.null_rows[:, None], self.inside, 0)
        return where(self.sigma == 0, block if self.outside is None else block + self.outside, 0)
