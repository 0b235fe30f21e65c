"""The invariant subspace of A_s for its k leading eigenvalues and all that tie with them.

One Krylov space holds only one copy of a repeated eigenvalue. So the search goes in rounds: each
starts from a new random vector, orthogonal to what is locked, and the last finds nothing better.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dqjax.runtime.devices import while_loop
from dqjax.solvers.dense.clusters import ring_radius
from dqjax.solvers.krylov.arnoldi import Arnoldi, Ritz, arnoldi
from dqjax.solvers.krylov.raised import Raised
from dqjax.solvers.krylov.transforms import Power, ShiftInvert, Transform
from dqjax.solvers.linear.correction import DEGREE, Standard, spanned_rows
from dqjax.solvers.linear.gmres import Map, arnoldi_step, basis_size, length, matmul, project_out
from dqjax.solvers.rules.certify import code
from dqjax.solvers.rules.ordering import Target
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.rules.vectors import probe
from dqjax.solvers.solution import Status

_SEARCHING = -1


class Subspace(NamedTuple):
    """A partial Schur form of A_s: the first ``size`` vectors, and their eigenvalues."""

    rows: Array  # (capacity, 1 or 2, dimension): what each vector spans; zero beyond size
    values: Array
    size: Array
    products: Array
    status: Array
    full: Array  # whether tied eigenvalues were left out for lack of room
    slack: Array  # merits this close, relatively, may be tied or belong to one Jordan block

    def margin(self, merit: Array) -> Array:
        return self.slack * jnp.maximum(1, jnp.abs(merit))

    @property
    def flat(self) -> Array:
        return self.rows.reshape(-1, self.rows.shape[-1])

    @property
    def inside(self) -> Array:
        return jnp.arange(len(self.values)) < self.size


class Search(NamedTuple):
    """What stays fixed from round to round."""

    standard: Standard
    rule: Rule
    target: Target
    inverse: Map | None
    raised: Raised | None
    k: int
    max_products: int

    @property
    def paired(self) -> bool:
        return bool(self.standard.A.ring.tail)

    @property
    def dominant(self) -> bool:
        return self.target.which == "LM" and self.k == 1

    @property
    def eps(self) -> float:
        """The accuracy of the subspace, which stands in for rounding error in its small matrix."""
        return max(self.rule.precision.tolerance / 1000, 2 * self.rule.precision.eps)

    def merits(self, space: Subspace) -> Array:
        values = space.values
        if self.paired:
            values = jnp.where(values.imag < 0, values.conj(), values)
        return jnp.where(space.inside, self.target.merit(values), -jnp.inf)

    def transform(self, space: Subspace, start: Array, degree: Any) -> Transform:
        arguments = self.standard, self.target, space.flat, start
        if self.inverse is not None:
            return ShiftInvert(*arguments, self.inverse)
        if self.target.which == "LM":
            return Power(*arguments, degree, self.raised)
        return Transform(*arguments)

    def contenders(self, transform: Transform, space: Subspace, bar: Array, ritz: Ritz) -> Any:
        """The Ritz pairs that may be among the first k, and the k-th best merit in sight."""
        place, scale = jnp.arange(len(ritz.value)), transform.scale(ritz.value)
        # Far smaller Ritz values are inaccurate until the large ones are locked.
        usable = ritz.valid & (place < len(place) // 2 - 1) & (scale >= 1e-3 * scale[0])
        counted = usable
        if self.paired:  # a value and its conjugate are one eigenvalue
            counted &= ritz.value.imag >= -ritz.residual - space.slack * scale
            counted |= usable & ((place == 0) | (jnp.imag(self.target.shift) != 0))
        merits = jnp.where(counted, transform.merit(ritz.value), -jnp.inf)
        bar = jnp.maximum(bar, lax.top_k(jnp.append(self.merits(space), merits), self.k)[0][-1])
        # The best must be well converged before it can show that nothing better is left.
        doubt = jnp.where(place == 0, 100, place < 2 * self.k + 3) * ritz.residual
        return usable & (transform.merit(ritz.value, doubt) >= bar - space.margin(bar)), bar


def _lock(search: Search, space: Subspace, run: Arnoldi, wanted: Array) -> Subspace:
    """Add the wanted Ritz vectors that prove to be new eigenvectors of the deflated A_s."""
    eps, tolerance, _ = search.rule.precision

    def add(state: tuple[Array, Subspace]) -> tuple[Array, Subspace]:
        wanted, space = state
        i = jnp.argmax(wanted)
        z = matmul(jnp.append(run.ritz.coefficients[:, i], 0), run.basis)
        z, _, size = arnoldi_step(space.flat, z)
        y = project_out(space.flat, search.standard(z))[0]
        t = matmul(z.conj(), y)
        good = length(y - t * z) <= max(tolerance / 10, 40 * eps) * jnp.maximum(1, jnp.abs(t))
        good = (good | ~run.settled) & (size > eps**0.5)  # at the end, keep the best there is
        return wanted.at[i].set(False), space._replace(
            rows=space.rows.at[space.size].set(
                jnp.where(good, spanned_rows(search.standard.A, z), 0)
            ),
            values=space.values.at[space.size].set(t),
            size=space.size + good,
        )

    def room(state: tuple[Array, Subspace]) -> Array:
        return state[0].any() & (state[1].size < len(space.values))

    return while_loop(room, add, (wanted, space))[1]


def _only_copies_left(search: Search, space: Subspace, best: Array, bar: Array) -> Array:
    """Whether what does not fit is tied for last place with copies of one eigenvalue."""
    tied = space.inside & (search.merits(space) <= bar + space.margin(bar))
    values = lax.complex(space.values.real, jnp.abs(space.values.imag))
    values = values if search.paired else space.values
    spread = jnp.where(tied, jnp.abs(values - values[jnp.argmax(tied)]), 0).max()
    return (best <= bar + space.margin(bar)) & (spread <= space.margin(bar))


def find_subspace(search: Search, key: Array | None) -> Subspace:
    """The subspace for one matrix, with the status that its pairs may claim."""
    A, k, rule = search.standard.A, search.k, search.rule
    dimension = A.n * A.ring.rank
    capacity = k + basis_size(dimension, 8)
    m = min(basis_size(dimension, 32) + 4 * (k - 1), dimension - A.ring.rank * capacity)
    accuracy = jnp.maximum(rule.accuracy / 1000, 2 * rule.precision.eps)
    key = jax.random.key(0) if key is None else key

    def round_(state: Any) -> Any:
        space, bar, degree = state
        z = A.ring.to_complex_vector(probe(A, jax.random.fold_in(key, space.products)))
        transform = search.transform(space, arnoldi_step(space.flat, z)[0], degree)

        def settled(ritz: Ritz) -> Array:
            converged = ritz.residual <= accuracy * transform.scale(ritz.value)
            return jnp.all(converged | ~search.contenders(transform, space, bar, ritz)[0])

        steps = (search.max_products - space.products) // transform.cost
        stride = jnp.where(transform.cost > 1, m // 4, m)
        run = arnoldi(
            transform, space.flat, transform.start, transform.merit, settled, m, stride, steps
        )
        wanted, bar = search.contenders(transform, space, bar, run.ritz)

        rings = jnp.where(wanted, ring_radius(run.ritz.condition, search.eps), 0)
        space = space._replace(slack=jnp.clip(rings.max(), space.slack, 0.05))

        # A locked vector that has been overtaken goes, with those after it, which depend on it.
        # What this round found depends on them too, and the next round finds it again.
        leading = jnp.cumprod(search.merits(space) >= bar - 2 * space.margin(bar)).sum()
        count = jnp.where(run.settled, jnp.minimum(space.size, leading), space.size)
        evicted, before = count < space.size, space.size
        space = space._replace(size=count.astype(jnp.int32))
        space = space._replace(rows=jnp.where(space.inside[:, None, None], space.rows, 0))
        space = _lock(search, space, run, wanted & ~evicted)

        products = space.products + run.steps * transform.cost
        idle = ~evicted & (space.size == before)
        full, stuck = idle & wanted.any() & (before == capacity), idle & wanted.any()
        copies = _only_copies_left(search, space, transform.merit(run.ritz.value[0]), bar)
        status = jnp.select(
            [
                ~run.settled,
                (idle & ~wanted.any() & (before >= k)) | (full & copies),
                full,
                stuck & (transform.cost == 1),
                products >= search.max_products,
            ],
            [
                code(Status.MAX_ITER),
                code(Status.CONVERGED),
                code(Status.UNRESOLVED),
                code(Status.INACCURATE),
                code(Status.MAX_ITER),
            ],
            _SEARCHING,
        )
        space = space._replace(products=products, status=status, full=full)
        # A power confuses eigenvalues that differ by a root of unity, and A_s itself does not.
        return space, jnp.where(idle, -jnp.inf, bar), jnp.where(stuck, 1, degree)

    rows = jnp.zeros((capacity, A.ring.rank, dimension), jnp.result_type(A.real_dtype, 1j))
    status = jnp.where(rule.finite, _SEARCHING, code(Status.NOT_FINITE))
    zero = jnp.zeros((), jnp.int32)
    slack = jnp.asarray(rule.precision.eps**0.5, A.real_dtype)
    space = Subspace(rows, rows[:, 0, 0], zero, zero, status, jnp.zeros((), bool), slack)
    start = space, jnp.asarray(-jnp.inf, A.real_dtype), jnp.int32(DEGREE)
    return while_loop(lambda state: state[0].status == _SEARCHING, round_, start)[0]
