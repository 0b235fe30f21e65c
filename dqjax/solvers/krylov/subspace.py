"""The invariant subspace of A_s for its k leading eigenvalues and all that tie with them.

One Krylov space holds only one copy of a repeated eigenvalue. So the search goes in rounds: each
starts from a new random vector, orthogonal to what is locked, and the last finds nothing better.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime.backend import leading, matmul, put, while_loop, xp
from dqjax.runtime.lapack import LU
from dqjax.solvers.krylov.arnoldi import (
    Arnoldi,
    PowerOf,
    Progress,
    Ritz,
    Run,
    ShiftInvert,
    Transform,
    arnoldi,
)
from dqjax.solvers.krylov.gmres import DEGREE, Map, arnoldi_step, basis_size
from dqjax.solvers.routes import SPARE
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.matrix import Matrix
from dqjax.solvers.rules.ordering import TIE, Target, folded
from dqjax.solvers.rules.problem import scattered
from dqjax.solvers.rules.rows import length, overlap, project_out, spanned, width
from dqjax.solvers.rules.stopping import NEGLIGIBLE, Rule
from dqjax.solvers.solution import Status

_SEARCHING = -1
_BASIS = 32  # and four more for each further eigenvalue
# Ritz values this much smaller than the first are inaccurate until that one is locked.
_DWARFED = 1e-3
# The best Ritz value shows that nothing better is left once it is this many residuals below the
# cutoff.
_DOUBT = 100
# A margin on a Jordan block's scatter that shrinks with its order, and the most that is gathered.
_SCATTER_MARGIN, _SCATTER_POWER, _WIDEST_SCATTER = 16, 0.8, 0.05
# A vector is locked at a negligible residual, or at the rounding errors of a long sum.
_SUM_ROUNDINGS = 128


class Inverse(NamedTuple):
    """z -> (A_s - shift)⁻¹ z."""

    shift: Array
    solve: Map


# Given t and a number of products, a solve close to that with A_s - t, if it costs no more.
Factorise = Callable[[Array, Array | int], Inverse | None]


class Search(NamedTuple):
    """What stays fixed from round to round."""

    matrix: Matrix
    rule: Rule
    target: Target
    hermitian: Array
    inverse: Inverse | None
    seed: Array | int
    factorise: Factorise | None = None  # only the sparse stage has one

    @property
    def k(self) -> int:
        return self.target.request.k

    @property
    def dominant(self) -> bool:
        return self.target.which == "LM" and self.k == 1 and self.inverse is None

    @property
    def eps(self) -> float:
        """The accuracy of the subspace, which stands in for rounding error in its small matrix."""
        return max(self.rule.precision.tolerance / 400, 2 * self.rule.precision.eps)

    def random_row(self, like: Array, seed: Array | int) -> Array:
        """A row of about unit length, within the rows that count."""
        z, used = scattered(like.shape[-1:], like.dtype, seed), self.target.used
        return z if used is None else xp.where(used, z, 0) / xp.sqrt(used.mean(dtype=z.real.dtype))

    def transform(self, rows: Array, start: Array, degree: Array | int) -> Transform:
        """The map beyond the locked rows. A polynomial has about this degree."""
        fields = self.matrix.standard, self.target, rows, start
        if self.inverse is not None:
            return ShiftInvert(*fields, 1, *self.inverse)
        return PowerOf(*fields, degree) if self.target.which == "LM" else Transform(*fields, 1)


class Subspace(NamedTuple):
    """A partial Schur form of A_s: the first ``size`` vectors, and their eigenvalues."""

    rows: Array  # (capacity, 1 or 2, dimension): what each vector spans; zero beyond size
    values: Array
    size: Array
    products: Array
    status: Array
    full: Array  # whether tied eigenvalues were left out for lack of room
    cutoff: Array  # the k-th best sort key seen
    scatter: Array  # how far rounding may have scattered a Jordan block among the wanted
    degree: Array  # of the next round's polynomial

    @property
    def flat(self) -> Array:
        return leading(self.rows, self.size).reshape(-1, self.rows.shape[-1])

    @property
    def inside(self) -> Array:
        return xp.arange(len(self.values)) < self.size


def find_subspace(search: Search) -> Subspace:
    """The subspace for one matrix, with the status that its pairs may claim."""
    step, real = width(search.matrix.ring), search.rule.unit_s.dtype
    dimension = search.matrix.n * step
    capacity = search.k + basis_size(dimension, SPARE)
    m = min(basis_size(dimension, _BASIS) + 4 * (search.k - 1), dimension - step * capacity)
    rows = xp.zeros((capacity, step, dimension), np.result_type(real, np.complex64))
    status = xp.where(search.rule.finite, _SEARCHING, code(Status.NOT_FINITE))
    zero, values = xp.zeros((), np.int32), xp.zeros(capacity, rows.dtype)
    start = Subspace(
        rows,
        values,
        zero,
        zero,
        status,
        zero > 0,
        xp.asarray(-np.inf, real),
        xp.zeros((), real),
        zero + DEGREE,
    )
    return while_loop(
        lambda space: space.status == _SEARCHING, lambda space: _round(search, m, space), start
    )


def _round(search: Search, m: int, space: Subspace) -> Subspace:
    z = search.random_row(space.rows, search.seed + space.products)
    transform = search.transform(
        space.flat, arnoldi_step(space.flat, len(space.flat), z)[0], space.degree
    )

    def assess(_: Arnoldi, ritz: Ritz) -> Progress:
        wanted, cutoff = _contenders(search, transform, space, ritz)
        left = ritz.residual / (search.rule.vector_accuracy * transform.scale(ritz.value))
        return Progress(wanted, cutoff, xp.where(wanted, left, 0).max())

    steps = (search.target.request.max_products - space.products) // transform.cost
    plain = (transform.cost == 1) & (search.inverse is None)
    stride = xp.where(plain, m, m // 4)
    run = arnoldi(transform, assess, lambda _: m, stride, steps)
    wanted, cutoff, _ = run.progress

    space = space._replace(
        scatter=xp.maximum(space.scatter, _pseudospectral_radius(search.eps, run.ritz, wanted))
    )
    # A locked vector that has been overtaken goes, with those after it, which depend on it.
    # What this round found depends on them too, and the next round finds it again.
    ahead = xp.cumprod(
        _sort_keys(search, space) >= cutoff - 2 * _margin(search, space, cutoff)
    ).sum()
    before, count = space.size, xp.where(run.converged, xp.minimum(space.size, ahead), space.size)
    space = space._replace(size=count.astype(np.int32))
    space = space._replace(rows=xp.where(space.inside[:, None, None], space.rows, 0))
    space = _lock(search, space, run, wanted & (count == before))

    products = (space.products + run.arnoldi.steps * transform.cost).astype(np.int32)
    idle = (count == before) & (space.size == before)
    stuck = idle & wanted.any()
    full = stuck & (before == len(space.values))
    copies = _only_copies_left(search, space, transform.sort_key(run.ritz.value[0]), cutoff)
    outcomes = [
        ((~run.converged | full) & (space.scatter >= _WIDEST_SCATTER), Status.INACCURATE),
        (~run.converged, Status.MAX_ITER),
        ((idle & ~stuck & (before >= search.k)) | (full & copies), Status.CONVERGED),
        (full, Status.UNRESOLVED),
        (stuck & (transform.cost == 1), Status.INACCURATE),
        (products >= search.target.request.max_products, Status.MAX_ITER),
    ]
    if (used := search.target.used) is not None:  # a small submatrix may have no more to find
        outcomes.insert(0, (space.size * space.rows.shape[1] >= used.sum(), Status.CONVERGED))
    status = xp.asarray(_SEARCHING, np.int32)
    for holds, outcome in outcomes[::-1]:
        status = xp.where(holds, code(outcome), status)
    # A power confuses eigenvalues that differ by a root of unity, and A_s itself does not.
    degree, cutoff = xp.where(stuck, 1, space.degree), xp.where(idle, -np.inf, cutoff)
    return space._replace(products=products, status=status, full=full, cutoff=cutoff, degree=degree)


def _margin(search: Search, space: Subspace, sort_key: Array) -> Array:
    """Sort keys this close may be tied, or belong to one Jordan block."""
    eps = search.rule.precision.eps
    slack = xp.where(search.hermitian, TIE * search.rule.precision.tolerance, eps**0.5)
    return xp.maximum(slack.astype(sort_key.dtype), space.scatter) * xp.maximum(1, xp.abs(sort_key))


def _pseudospectral_radius(eps: float, ritz: Ritz, wanted: Array) -> Array:
    """Rounding scatters a Jordan block of order k as far as eps^(1/k), which is about eps κ."""
    both = ritz.valid[:, None] & ritz.valid
    factors = LU(xp.where(both, ritz.coefficients, xp.eye(len(both), dtype=bool)))
    z = scattered(wanted.shape, ritz.value.dtype) * len(wanted) ** 0.5
    condition = xp.where(wanted, xp.abs(factors.divide(z)), 0).max()
    radius = xp.fmin(_SCATTER_MARGIN * (eps * condition) ** _SCATTER_POWER, _WIDEST_SCATTER)
    return xp.where(condition < eps**-0.25, 0, radius)


def _folded(search: Search, values: Array) -> Array:
    return folded(values, bool(search.matrix.ring.tail))


def _sort_keys(search: Search, space: Subspace) -> Array:
    return xp.where(space.inside, search.target.sort_key(_folded(search, space.values)), -np.inf)


def _contenders(
    search: Search, transform: Transform, space: Subspace, ritz: Ritz
) -> tuple[Array, Array]:
    """The Ritz pairs that may be among the first k, and the k-th best sort key in sight."""
    place, scale = xp.arange(len(ritz.value)), transform.scale(ritz.value)
    usable = ritz.valid & (place < len(place) // 2 - 1) & (scale >= _DWARFED * scale[0])
    counted, sort_keys = usable, transform.sort_key(ritz.value)
    # A value and its conjugate are one eigenvalue, and a real one recurs.
    if search.matrix.ring.tail:
        point, reach = transform.point(ritz.value, ritz.residual)
        point = _folded(search, point)
        reach = reach + search.rule.precision.eps**0.5 * xp.abs(point)
        again = xp.abs(point[:, None] - point) <= reach[:, None] + reach
        counted = usable & ~(again & (place < place[:, None])).any(1)
    seen = xp.concatenate([_sort_keys(search, space), xp.where(counted, sort_keys, -np.inf)])
    cutoff = xp.maximum(space.cutoff, xp.sort(seen)[-search.k])
    doubt = (
        xp.where(place == 0, _DOUBT, place < 2 * search.k + 3).astype(scale.dtype) * ritz.residual
    )
    return usable & (
        transform.sort_key(ritz.value, doubt) >= cutoff - _margin(search, space, cutoff)
    ), cutoff


def _lock(search: Search, space: Subspace, run: Run, wanted: Array) -> Subspace:
    """Add the wanted Ritz vectors that prove to be new eigenvectors of the deflated A_s."""
    _, eps, tolerance, *_ = search.rule.precision

    def add(state: tuple[Array, Subspace]) -> tuple[Array, Subspace]:
        wanted, space = state
        i = xp.argmax(wanted)
        z = matmul(
            xp.append(run.ritz.coefficients[:, i], 0).astype(space.rows.dtype), run.arnoldi.basis
        )
        z, _, size = arnoldi_step(space.flat, len(space.flat), z)
        y = project_out(space.flat, search.matrix.standard(z))[0]
        t = overlap(z, y)
        limit = max(NEGLIGIBLE * tolerance, _SUM_ROUNDINGS * eps)
        good = length(y - t * z) <= limit * xp.maximum(1, xp.abs(t))
        good = (good | ~run.converged) & (size > eps**0.5)  # at the end, keep the best there is
        rows = put(space.rows, space.size, xp.where(good, spanned(search.matrix.ring, z), 0))
        space = space._replace(
            rows=rows, values=put(space.values, space.size, t), size=space.size + good
        )
        return wanted & (xp.arange(len(wanted)) != i), space

    def room(state: tuple[Array, Subspace]) -> Array:
        return state[0].any() & (state[1].size < len(space.values))

    return while_loop(room, add, (wanted, space))[1]


def _only_copies_left(search: Search, space: Subspace, best: Array, cutoff: Array) -> Array:
    """Whether what does not fit is tied for last place with copies of one eigenvalue."""
    margin, values = _margin(search, space, cutoff), _folded(search, space.values)
    tied = space.inside & (_sort_keys(search, space) <= cutoff + margin)
    spread = xp.where(tied, xp.abs(values - values[xp.argmax(tied)]), 0).max()
    return (best <= cutoff + margin) & (spread <= margin)
