"""The dense method: balance, Schur form, cluster, eigenvectors, condition, dual parts, refinement.

Each step has a file of that name. Work that only a repeated or ill-conditioned eigenvalue needs is
skipped when no pair that was asked for has one.
"""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from dqjax.algebra.rings import Ring
from dqjax.runtime.backend import branch, for_any, matmul, once_or_twice, select, until_all_done, xp
from dqjax.runtime.factorizations import finite
from dqjax.solvers.dense.balance import balance, unbalanced, unit_ratios
from dqjax.solvers.dense.clusters import cluster
from dqjax.solvers.dense.condition import (
    BACKWARD_ERROR,
    condition_numbers,
    is_defective,
    is_one_value,
    scatter_gap,
    trusted_scale,
)
from dqjax.solvers.dense.dual_parts import Basis, Reduction, eigenbasis, reduce, reduced_matrices
from dqjax.solvers.dense.eigenvectors import eigenvectors
from dqjax.solvers.dense.refinement import refined
from dqjax.solvers.dense.schur import (
    Blocks,
    Clusters,
    Decomposition,
    Eigenvectors,
    most,
    schur_form,
)
from dqjax.solvers.rules.certify import Pairs, code, verdict
from dqjax.solvers.rules.matrix import Stored
from dqjax.solvers.rules.ordering import Target, coincide, folded, roundings
from dqjax.solvers.rules.rows import Parts, dot, inner, length, rough_abs, safe_length, scalar_of
from dqjax.solvers.rules.stopping import NEGLIGIBLE, Rule, Sizes
from dqjax.solvers.solution import Status


def eigenpairs(
    given: Stored,
    rule: Rule,
    target: Target,
    reach: Array,
    hermitian: Array,
    scaling: Array | None = None,
    accuracy: float | None = None,
) -> tuple[Pairs, Array, Array]:
    """The pairs that the target asks for and the spectral radius, both in the rule's units.

    The last result is whether any pair is in doubt, also among the others.

    Args:
        given: the matrix. With no ``scaling`` it is in the rule's units already.
        reach: which rows of the adjoint reach which.
        scaling: the powers of two that balance those rows.
        accuracy: that of a Krylov method's small matrix, which stands in for rounding error.
    """
    used = xp.ones(len(reach), bool) if target.used is None else target.used
    eps = accuracy or rule.precision.eps
    paired, floor = bool(given.ring.tail), float(accuracy is not None)
    # A dominant pair comes here only when it is in doubt, and a projected matrix is too small to
    # gain from the short way what compiling that costs.
    short = accuracy is None and not target.request.single
    own, matrix = balance(given, rule, scaling)
    units = unit_ratios(own, rule)
    target = target._replace(shift=target.shift / units.standard)

    def dual_parts(found: Decomposition) -> tuple[tuple[Reduction, Basis, Array], Blocks, Array]:
        key = xp.where(used[found.order], _sort_keys(found, target), -np.inf)
        wanted = _may_be_wanted(found, key, own, target)
        inside = None if target.used is None else target.used[found.order]
        reduction = reduce(found, matrix.parts.dual, eps, wanted, inside, own if short else None)
        basis, reduced = reduced_matrices(reduction, eps, own.negligible_dual)
        return (reduction, basis, key), reduced, basis.split.any()

    # The steps that decompose A_s also decompose R, for copies whose dual parts differ.
    first, reduced = once_or_twice(
        partial(decompose, eps=eps, hermitian=hermitian, tolerance=own.precision.tolerance),
        dual_parts,
        Blocks.of(matrix.parts.standard, reach, paired, floor),
    )
    reduction, basis, key = first
    basis = eigenbasis(reduction, basis, reduced, paired)
    pairs = _judged(matrix, reduction, basis, key, hermitian, own, target, eps, floor)

    largest = xp.where(pairs.sort_key > -np.inf, safe_length(pairs.value.standard), 0).max()
    in_doubt = xp.any((pairs.sort_key > -np.inf) & (pairs.claim != Status.CONVERGED.value))
    trusted = own._replace(scale_s=trusted_scale(own, largest, floor))
    pairs = pairs.first(given.ring, target, trusted)
    if scaling is not None:
        scaled = xp.any(scaling != 1)
        refine = partial(refined, matrix, reduction, scaling, units, own.precision.bound)
        pairs = select(scaled, branch(for_any(scaled), refine, pairs), pairs)
        pairs = unbalanced(pairs, given, matrix, reach, scaling, units)
    return pairs, largest * units.standard, in_doubt


def decompose(
    blocks: Blocks, eps: float, hermitian: Array | None = None, tolerance: float = 0.0
) -> Decomposition:
    """Schur form, cluster, eigenvectors and condition, for blocks with relative errors of ``eps``.

    Clusters grow by their condition numbers, so those steps repeat until none grows. A matrix that
    may be ``hermitian`` comes with the relative tolerance of its residuals.
    """
    found = schur_form(blocks, eps, hermitian)

    def refine(state: tuple[Clusters, Eigenvectors, Array]) -> tuple[Any, Array]:
        old, vectors, first = state
        new = cluster(found._replace(clusters=old), hermitian, tolerance / eps)
        grown = first | xp.any((new.label != old.label) | (new.real != old.real))

        def conditioned(_: object) -> tuple[Array, Eigenvectors]:
            vectors = eigenvectors(found, new)
            return condition_numbers(vectors, new), vectors

        condition, vectors = branch(for_any(grown), conditioned, (old.condition, vectors))
        return (new._replace(condition=condition), vectors, xp.zeros((), bool)), grown

    start = found.clusters, found.vectors, xp.ones((), bool)
    clusters, vectors, _ = until_all_done(refine, start)
    found = found._replace(clusters=clusters, vectors=vectors)
    return found._replace(defective=is_defective(found) & (hermitian is None or ~hermitian))


def _sort_keys(found: Decomposition, target: Target) -> Array:
    """Any member of a scattered cluster may be an eigenvalue, so the foremost gives its place."""
    members, centre = folded(xp.diagonal(found.T), found.paired), found.clusters.centre
    lead = xp.maximum(target.sort_key(members) - target.sort_key(centre), 0)
    return target.sort_key(centre) + most(found.clusters.same, lead)


def _may_be_wanted(found: Decomposition, key: Array, rule: Rule, target: Target) -> Array:
    """The places of the first k eigenvalues, and of any that a dual part could put among them."""
    last = xp.sort(xp.where(found.clusters.upper, -key, np.inf))[target.request.k - 1]
    size = xp.where(key > -np.inf, xp.abs(found.clusters.centre), 0).max()
    return ~(key < -last - 2 * rule.precision.bound * xp.maximum(rule.scale_s, size))


def _judged(
    matrix: Stored,
    reduction: Reduction,
    basis: Basis,
    key: Array,
    hermitian: Array,
    rule: Rule,
    target: Target,
    eps: float,
    floor: float,
) -> Pairs:
    """The n pairs, each with the status that its conditions allow it to claim."""
    found, genuine, clusters = reduction.standard, reduction.genuine, reduction.standard.clusters
    scale, gap = trusted_scale(rule, xp.abs(clusters.centre).max(), floor), scatter_gap(found)
    # A defective eigenvalue has too few eigenvectors, so it repeats one that exists. It may be
    # similar to another only through a large error, so it keeps its own value and its own rank.
    place, centre = xp.argsort(~basis.chosen, stable=True)[: matrix.n], clusters.centre
    same = coincide(centre[place, None], rule.precision.bound * scale, centre, 0)
    donors = reduction.similar[place] & same & genuine & basis.chosen
    source = xp.where(~genuine[place] & donors.any(1), xp.argmax(donors, 1), place)
    vector, dual = _lifted(matrix.ring, reduction, basis, source)
    dual = xp.where(hermitian, scalar_of(matrix.ring, dual[:, 0].real), dual)
    standard = _standard_values(reduction, rule, eps)[source]
    value = Parts(scalar_of(matrix.ring, standard), select(genuine[source], dual, 0 * dual))

    # Where λ_s repeats, λ_d is an eigenvalue of R, whose condition multiplies the error in R.
    change, growth = found.noise[source], reduction.growth[source]
    factor = BACKWARD_ERROR * basis.condition[source]
    sizes = Sizes(change, eps * factor, xp.abs(standard), length(dual), growth * factor)
    condition = Parts(clusters.condition[source], reduction.condition.dual[source] * factor)
    trusted = rule._replace(scale_s=scale).trusts(sizes, condition) & (gap[source] == 0)

    refused = reduction.defective[place]
    if target.request.allow_defective:  # but only a tie between blocks gives an exact value
        refused = ~genuine[source] | (reduction.similar & found.defective).any(1)[place]
    is_one = is_one_value(found, rule, eps)
    cause = xp.where(is_one, code(Status.DEFECTIVE), code(Status.INACCURATE))
    claim = xp.where(refused, cause[source], verdict(trusted | hermitian, Status.INACCURATE))
    radius = found.radius + roundings(len(key)) * xp.where(is_one, gap, clusters.spread)
    key, hermitian = xp.maximum(key[place], key[source]), hermitian | xp.zeros(matrix.n, bool)
    return Pairs(vector, claim, value, condition, radius[source], key, hermitian)


def _lifted(ring: Ring, reduction: Reduction, basis: Basis, source: Array) -> tuple[Parts, Array]:
    """The eigenvectors of these places in the matrix's own basis, and their values' dual parts."""
    found, X = reduction.standard, reduction.standard.vectors.right
    columns = finite(xp.stack([*reduction.vectors, X]).mT)
    sums = finite(xp.stack([basis.weights, basis.weights, reduction.own_R]).mT[:, source])
    rows = xp.concatenate([matmul(sums, columns), X.T[source][None]])
    right, right_dual, image, own = matmul(rows, found.Q[xp.argsort(found.order)].T)
    scale = 1 / rough_abs(right).max(1, keepdims=True)
    vector = Parts(right * scale, select(reduction.genuine[source], right_dual * scale, 0 * scale))
    # The dual part of a simple class is the quaternion by which R multiplies its vector.
    dual = inner(ring, own, image) * (1 / dot(own, own))[:, None]
    return vector, select(basis.repeated[source], scalar_of(ring, basis.dual[source]), dual)


def _standard_values(reduction: Reduction, rule: Rule, eps: float) -> Array:
    """Each λ_s, less an imaginary part that is rounding error and that no residual would miss."""
    found, value = reduction.standard, reduction.standard.value
    height = xp.abs(value.imag)
    noise = height <= NEGLIGIBLE * rule.precision.tolerance / eps * found.noise
    harmless = (height <= found.radius) & (height * reduction.growth <= rule.negligible_dual)
    return xp.where(noise & (found.clusters.real | harmless), value.real, value)
