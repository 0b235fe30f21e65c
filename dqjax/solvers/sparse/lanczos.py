"""The pairs at one end of a sparse Hermitian matrix's spectrum, by three-term recurrences alone.

Each pair has its own run of Lanczos's method, orthogonal to the pairs before it, so copies come out
as often as they occur. Conjugate gradients give the dual vectors. What these cannot decide, such as
copies with different dual parts, is left to the general Krylov method.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from jax import Array

from dqjax.runtime import memory
from dqjax.runtime.backend import xp
from dqjax.solvers.krylov.gmres import Map, step_limit
from dqjax.solvers.krylov.subspace import Search
from dqjax.solvers.rules.certify import Pairs, code
from dqjax.solvers.rules.ordering import coincide
from dqjax.solvers.rules.problem import probe_row
from dqjax.solvers.rules.rows import Parts, length, project_out, scalar_of, spanned, width
from dqjax.solvers.rules.stopping import ROUNDINGS
from dqjax.solvers.solution import Status

# A run starts from the last one's runner-up and this much of a random vector, for any copy.
_FRESH = 1e-3
# So small a share of a copy shows only in a residual this small, whatever the dtype.
_REVEALING = 1e-10
# The far end of the spectrum is out of the race once it is this many residuals behind.
_BEHIND = 10
# A run is made twice, and not stored, if it needs more bytes or more of the memory than this.
_BASIS_BYTES, _BASIS_SHARE = 2**29, 1 / 16
# Check each of the first steps: beside a shift, lost orthogonality soon makes a false duplicate.
_FIRST_STEPS = 5
_FIRST_PLAIN = 10  # with no shift, the first look comes after this many
# Eigenvalues within this many times the tolerance may be copies.
_APART = 10


Steps = Iterator[tuple[Array, float, float]]


class _Vectors(NamedTuple):
    vector: Array
    runner_up: Array
    steps: int


def end_pairs(search: Search) -> Pairs | None:
    """The first k pairs, or None. Any shift of the search must lie below the spectrum."""
    matrix, rule, k = search.matrix, search.rule, search.k
    ring, budget = matrix.ring, search.target.request.max_products
    # The default tolerance makes an allowance for a Hermitian matrix's large dual vectors.
    accuracy = float(rule.solve_accuracy if rule.tol is None else rule.vector_accuracy)
    operator = matrix.standard if search.inverse is None else search.inverse.solve
    rows, hint = xp.zeros((0, matrix.n * width(ring)), complex), None
    steps: list[int] = []
    for i in range(k):
        start = probe_row(ring, matrix.n, np.float64, seed=int(search.seed) + i)
        start = start if hint is None else hint + _FRESH * start
        ritz = _extreme(
            search,
            partial(_recurrence, operator, rows, project_out(rows, start)[0]),
            min(accuracy, _REVEALING),
            budget - sum(steps),
        )
        if ritz is None:
            return None
        z = project_out(rows, ritz.vector)[0]
        if search.inverse is not None:  # one more solve takes out what their error left
            z = project_out(rows, operator(z))[0]
        rows, hint = xp.vstack([rows, spanned(ring, z / length(z))]), ritz.runner_up
        steps.append(ritz.steps)

    V = rows[:: width(ring)]
    images, forcing = matrix.standard(V), matrix.dual(V)
    value = xp.vecdot(V, images).real
    radius = rule.precision.tolerance * xp.maximum(1, np.abs(value))
    if np.any(length(images - value[:, None] * V) > radius):  # orthogonality was lost too soon
        return None
    gaps = value[:, None] - xp.repeat(value, width(ring))
    G = forcing @ rows.conj().T
    tied = coincide(value[:, None], radius[:, None], xp.repeat(value, width(ring)), 0)
    X = xp.where(tied, 0, G / gaps) @ rows
    most = min(step_limit(max(steps)), budget - sum(steps))
    for i in range(k):
        b = G[i] @ rows - forcing[i]
        x, count = _conjugate_gradients(search, rows, value[i], b, accuracy, most)
        if x is None or length(x) * _APART * radius[i] > 1:
            return None
        X[i] += x
        steps.append(count)
    slope = xp.vecdot(V, forcing).real
    coupling = xp.where(tied, G, 0)
    coupling[range(k), np.arange(k) * width(ring)] = 0
    if np.abs(coupling).max() > accuracy or sum(steps) > budget:
        return None

    scalars, ones = Parts(value, slope).map(lambda x: scalar_of(ring, x + 0j)), xp.ones(k)
    claim = xp.full(k, code(Status.CONVERGED))
    key, condition = search.target.sort_key(value), Parts(ones, length(X))
    products = xp.asarray(sum(steps), np.int32)
    pairs = Pairs(Parts(V, X), claim, scalars, condition, radius, key, ones > 0, products)
    return pairs.first(ring, search.target, rule) if k > 1 else pairs


def _recurrence(operator: Map, rows: Array, start: Array) -> Steps:
    """Each Lanczos vector beyond the rows, with its diagonal entry and the one below that."""
    from scipy.linalg.blas import daxpy, ddot, dscal

    q, below = (start / length(start)).view(float), 0.0
    before, conjugates, size = q, rows.conj(), len(q)
    while True:
        y = daxpy(before, operator(q.view(complex)).view(float), size, -below)
        diagonal = ddot(q, y)
        y = daxpy(q, y, size, -diagonal)
        if len(rows):  # last of all, or what rounding leaves along them would grow
            y -= ((conjugates @ y.view(complex)) @ rows).view(float)
        below = ddot(y, y) ** 0.5
        yield q, diagonal, below
        before, q = q, dscal(1 / below, y)


def _extreme(
    search: Search, recurrence: Callable[[], Steps], accuracy: float, most: int
) -> _Vectors | None:
    """The eigenvector at the end that the search wants. The basis stays orthogonal until then."""
    inverted, which = search.inverse is not None, search.target.which
    side = -1 if inverted or which != "SR" else 0  # the end that leads so far
    basis, entries, due = [], [], 2 if inverted else _FIRST_PLAIN
    room = min(_BASIS_BYTES, _BASIS_SHARE * memory.capacity())
    either, first = inverted or which == "LM", True
    for q, diagonal, below in islice(recurrence(), max(0, most)):
        entries.append((diagonal, below))
        basis += [q] * (len(entries) * q.nbytes <= room)
        if not math.isfinite(below):
            return None
        if len(entries) < due and below > accuracy * max(1, abs(diagonal)):
            continue
        T = np.array(entries).T
        end = _end(T, side, inverted, accuracy)
        if either and len(entries) > 1 and (first or end.residual <= accuracy):
            far, first = _end(T, -1 - side, inverted, accuracy), False
            if abs(far.value) > abs(end.value):
                end, far, side = far, end, -1 - side
            rival = abs(far.value) * (1 + _APART * accuracy) + _BEHIND * below * abs(
                far.weights[-1]
            )
            if end.residual <= accuracy and rival >= abs(end.value):
                return None
        if end.residual <= accuracy:
            second = _ritz_pair(T, (1, -2)[side])[1] if search.k > 1 else None
            vectors = basis if len(basis) == len(entries) else (q for q, *_ in recurrence())
            return _combined(vectors, end.weights, second)
        due = len(entries) + _steps_to_skip(len(entries), end.residual, accuracy)
    return None


class _End(NamedTuple):
    value: float
    weights: Array
    residual: float


def _end(T: np.ndarray, side: int, inverted: bool, accuracy: float) -> _End:
    value, weights = _ritz_pair(T, side)
    scale = max(1, abs(value))
    if inverted:
        # Its residual is multiplied by A - σ, which may be a few times the unit. And it cannot fall
        # below the error of the solves, which beside an eigenvalue is large.
        scale = abs(value) * max(1 / 4, ROUNDINGS * np.finfo(float).eps * abs(value) / accuracy)
    return _End(value, weights, float(T[1, -1] * abs(weights[-1]) / scale))


def _combined(basis: Iterable[Array], first: Array, second: Array | None) -> _Vectors:
    """The sums of the basis with these weights, in one pass over it."""
    from scipy.linalg.blas import daxpy

    for i, q in enumerate(islice(basis, len(first))):
        if i == 0:
            vector, runner_up = xp.zeros((2, len(q)))
        daxpy(q, vector, len(q), first[i])
        if second is not None:
            daxpy(q, runner_up, len(q), second[i])
    return _Vectors(vector.view(complex), runner_up.view(complex), len(first))


def _steps_to_skip(steps: int, residual: float, accuracy: float) -> int:
    """The residual falls about geometrically, so the next look can come halfway to the end."""
    left = steps * (math.log(accuracy) / math.log(min(0.1, residual)) - 1)
    return 1 if steps < _FIRST_STEPS else int(max(1, min(left, steps) / 2))


def _ritz_pair(T: np.ndarray, place: int) -> tuple[float, Array]:
    """One eigenpair of a tridiagonal matrix, by its place in ascending order."""
    from scipy.linalg.lapack import dstebz, dstein

    size = T.shape[1]
    if size == 1:
        return float(T[0, 0]), xp.ones(1)
    place = place % size + 1
    _, value, blocks, splits, _ = dstebz(T[0], T[1, :-1], 2, 0, 0, place, place, 0, "B")
    return value[0], dstein(T[0], T[1, :-1], value[:1], blocks, splits)[0][:, 0]


def _conjugate_gradients(
    search: Search, rows: Array, t: Array, b: Array, accuracy: float, most: int
) -> tuple[Array | None, int]:
    """The x beyond the rows with A_s x - x t = b, where A_s - t is definite, and the steps."""
    from scipy.linalg.blas import daxpy, ddot, dscal

    # The rows are eigenvectors, so only an inverse magnifies what rounding leaves along them.
    product = search.matrix.standard
    inverse = search.inverse
    r, x = project_out(rows, b)[0].view(float), xp.zeros(2 * len(b))
    direction, before = xp.zeros_like(x), 1.0
    for step in range(most):
        if inverse is not None or step % 8 == 7:
            r = project_out(rows, r.view(complex))[0].view(float)
        squares = ddot(r, r)
        if squares <= accuracy**2:
            return project_out(rows, x.view(complex))[0], step
        z = (
            r
            if inverse is None
            else project_out(rows, inverse.solve(r.view(complex)))[0].view(float)
        )
        size = squares if inverse is None else ddot(r, z)
        direction, before = daxpy(z, dscal(size / before, direction)), size
        y = daxpy(direction, product(direction.view(complex)).view(float), len(r), -t)
        distance = size / (ddot(direction, y) or np.nan)
        x, r = daxpy(direction, x, len(r), distance), daxpy(y, r, len(r), -distance)
    return None, most
