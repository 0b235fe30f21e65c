"""The leading pairs of one strongly connected sparse matrix."""

import jax
import numpy as np
from jax import Array

from dqjax.operators.structure import balancing
from dqjax.runtime.backend import xp
from dqjax.solvers.dense.balance import WORTH_BALANCING
from dqjax.solvers.dense.squaring import squared
from dqjax.solvers.dense.stage import stored_pairs
from dqjax.solvers.krylov.gmres import nudge
from dqjax.solvers.krylov.projection import is_hermitian, projected_pairs
from dqjax.solvers.krylov.subspace import Inverse, Search
from dqjax.solvers.routes import KRYLOV, LANCZOS, SQUARING, look_up
from dqjax.solvers.rules.certify import Pairs, certify
from dqjax.solvers.rules.matrix import Stored, discs, node_sizes
from dqjax.solvers.rules.ordering import TIE, Target, tie_window
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.rows import dual_product, inner, length, normalised, width
from dqjax.solvers.rules.stopping import Rule
from dqjax.solvers.solution import Solution, Status
from dqjax.solvers.sparse.directed import Disc, well_conditioned_pairs
from dqjax.solvers.sparse.factors import factor_cost, factorise, solves_near
from dqjax.solvers.sparse.lanczos import end_pairs

# Products alone find the small end of a Laplacian's spectrum in about this many times √n, on the
# meshes whose factors are cheap.
_PRODUCTS = 30
# A shift is this share of the disc, over n, beyond it: near a mesh's eigenvalues, but on none.
_BEYOND = 0.1
_SWEEPS = 30  # of balancing, which show whether it is worth finishing


def block_pairs(matrix: Stored, rule: Rule, target: Target, seed: int, fallback: int) -> Pairs:
    """The first k pairs, or all there are. Up to order ``fallback`` it may be made dense."""
    n, k, products = matrix.n, min(target.request.k, matrix.n), xp.zeros((), np.int32)
    target, hermitian = (
        target._replace(request=target.request._replace(k=k)),
        is_hermitian(matrix, rule),
    )
    methods = look_up(["block"] + ["Hermitian block"] * bool(hermitian), n, k)
    if KRYLOV in methods:
        near = solves_near(matrix.parts.standard)
        search = Search(matrix, rule, target, hermitian, None, seed, near)
        found = _hermitian(matrix, search) if LANCZOS in methods else _directed(matrix, search)
        if SQUARING in methods and fallback and _has_no_gap(matrix, target, found):
            found = _by_squaring(matrix, rule, found) or found
        if n > fallback or np.all(found.claim == Status.CONVERGED):
            return found
        products = found.iterations
    return filled_pairs(matrix, rule, target)[1]._replace(iterations=products)


def in_own_units(matrix: Stored, rule: Rule, target: Target, seed: int, fallback: int) -> Pairs:
    """`block_pairs` for a matrix that may be far smaller than the rule's, as it would be alone."""
    own, matrix = Rule.of(
        matrix, rule.precision.dtype, rule.tol, probe_row(matrix.ring, matrix.n, np.float64)
    )
    unit_s, unit_d = own.unit_s, own.unit_d
    own = own._replace(unit_s=unit_s * rule.unit_s, unit_d=unit_d * rule.unit_d)
    found = block_pairs(matrix, own, target._replace(shift=target.shift / unit_s), seed, fallback)
    return _narrowed(found, own).times_units(unit_s, unit_d)


def filled_pairs(matrix: Stored, rule: Rule, target: Target) -> tuple[Solution, Pairs]:
    """The dense stage, for a sparse matrix in the rule's units."""
    given = _filled(matrix.over(1 / rule.unit_s, 1 / rule.unit_d))
    solution, pairs, scale = stored_pairs(given, rule, target)
    return solution, _narrowed(pairs, rule._replace(scale_s=scale))


def _narrowed(pairs: Pairs, rule: Rule) -> Pairs:
    """With radii that tie as within this block, however large the rest of the matrix is."""
    return pairs._replace(radius=tie_window(pairs.radius, length(pairs.value.standard), rule) / TIE)


def _filled(matrix: Stored) -> Stored:
    return matrix.map(lambda part: part.toarray())


def _has_no_gap(matrix: Stored, target: Target, found: Pairs) -> bool:
    """Whether products failed to find a dominant pair that squaring may, as on a long ring."""
    request, claim = target.request, found.claim[0]
    unfinished = Status.MAX_ITER in (claim, found.cause) and claim != Status.CONVERGED
    # A caller who allows fewer products than the order has asked for little work.
    affordable = matrix.n <= request.max_products
    return request.which == "LM" and request.k == 1 and bool(unfinished) and affordable


def _by_squaring(matrix: Stored, rule: Rule, failed: Pairs) -> Pairs | None:
    ring = matrix.ring
    pair = squared(_filled(matrix), rule, probe_row(ring, matrix.n, float))
    if certify(matrix, rule, pair).status != Status.CONVERGED:
        return None
    v, products = normalised(pair.vector), failed.iterations + pair.iterations
    value = dual_product(inner, ring, v, matrix.both(v))
    pair = pair._replace(vector=v, value=value, sort_key=length(value.standard))
    pairs = jax.tree.map(lambda x: xp.asarray(x)[None], pair)
    return pairs._replace(hermitian=failed.hermitian, iterations=products)


def _directed(matrix: Stored, search: Search) -> Pairs:
    (centres, radii), target = discs(matrix), search.target
    if (scaling := _scaling(matrix, np.abs(centres).sum(), radii.sum())) is not None:
        balanced = matrix.map(lambda x: (x * scaling / scaling[:, None]).tocsr())
        found = in_own_units(balanced, search.rule, target, int(search.seed), 0)
        return found._replace(vector=found.vector.map(lambda z: z * scaling))
    search = _inverted(matrix, search, target.shift) if target.which == "near" else search
    return _in_one_run(matrix, search, Disc.around(centres, radii)) or projected_pairs(search)


def _in_one_run(matrix: Stored, search: Search, disc: Disc) -> Pairs | None:
    """By products, or by solves just beyond the end of the disc where the factors are cheap.

    A Laplacian's spectrum reaches the low end, but only on graphs such as rings the high one.
    """
    which, reach = search.target.which, disc.radius * (1 + _BEYOND / matrix.n)
    side = -1 if which == "SR" or (which == "LM" and disc.centre < 0) else 1

    def by_solves() -> Pairs | None:
        if which == "near" or not _factorises_cheaply(matrix):
            return None
        return well_conditioned_pairs(_inverted(matrix, search, disc.centre + side * reach), disc)

    if which == "SR":
        return by_solves() or well_conditioned_pairs(search, disc)
    return well_conditioned_pairs(search, disc) or by_solves()


def _factorises_cheaply(matrix: Stored) -> bool:
    return factor_cost(matrix.parts.standard) <= _PRODUCTS * matrix.n**0.5


def _hermitian(matrix: Stored, search: Search) -> Pairs:
    target, inside = search.target, False
    if target.which in ("near", "SR"):
        centres, radii = discs(matrix)
        lowest = (centres.real - radii).min()
        above = target.shift.real > lowest + search.rule.precision.tolerance
        inside = target.which == "near" and bool(above)
        # Real eigenvalues are nearest a shift if they are nearest its real part. Nearest one below
        # the spectrum is smallest.
        shift = target.shift.real if inside else lowest
        if inside or _factorises_cheaply(matrix):
            nearest = Target(target.request._replace(which="near"), shift)
            search = _inverted(matrix, search._replace(target=nearest), shift)
        else:
            search = search._replace(target=Target(target.request._replace(which="SR")))
    found = (None if inside else end_pairs(search)) or projected_pairs(search)
    return found._replace(sort_key=target.sort_key(found.value.standard[:, 0]))


def _inverted(matrix: Stored, search: Search, shift: Array | float) -> Search:
    shift = nudge(xp.asarray(shift + 0j), bool(search.hermitian))
    return search._replace(inverse=Inverse(shift, factorise(matrix.parts.standard, shift).solve))


def _scaling(matrix: Stored, diagonal: Array, rest: Array) -> Array | None:
    """For each row, the factor that balances a matrix, if that shrinks its two sums by much."""
    if rest + diagonal <= WORTH_BALANCING * diagonal:
        return None
    sizes = node_sizes(matrix.parts.standard, width(matrix.ring))
    d = balancing(sizes, _SWEEPS)
    if WORTH_BALANCING * ((sizes @ d / d).sum() + diagonal) > rest + diagonal:
        return None
    return xp.repeat(balancing(sizes), width(matrix.ring))
