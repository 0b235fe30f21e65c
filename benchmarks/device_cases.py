"""The calls that `benchmarks.device` makes, each with NumPy's answer to it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import dqjax as dq
from benchmarks.peers import complex_adjoint

JUDGED = 128  # members of a batch that NumPy solves too
_STEP = 1e-6  # of a central difference, over the size of an entry


class Errors(NamedTuple):
    """The share of the batch that is solved, and the worst relative errors among those judged."""

    solved: float
    value: float
    gradient: float | None = None


class Case(NamedTuple):
    function: Callable[[Any], Any]  # of one array, whose first axis is the batch
    inputs: dict[str, np.ndarray]  # by the name of the row. They share one program
    judge: Callable[[np.ndarray, Any], Errors]
    peer: str | None  # the routine of `linalg` to time, on the following matrices
    matrices: Callable[[np.ndarray], np.ndarray] = lambda parts: complex_adjoint(parts[:, 0])


def matrix(parts: Any) -> dq.DualQuaternion:
    return dq.DualQuaternion.from_parts(parts[:, 0], parts[:, 1])


def _adjoints(parts: np.ndarray) -> np.ndarray:
    return complex_adjoint(parts.astype(float)).swapaxes(0, 1)


def _leading(parts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Both parts of the k eigenvalues of largest magnitude. The adjoint has each class twice."""
    S, D = _adjoints(parts)
    values, V = np.linalg.eig(S)
    duals = np.diagonal(np.linalg.solve(V, D @ V), 0, 1, 2)
    order = np.argsort(-np.abs(values))[:, : 2 * k : 2]
    return np.take_along_axis(values, order, 1), np.take_along_axis(duals, order, 1)


def _judge_pairs(parts: np.ndarray, solution: dq.Solution) -> Errors:
    """The residuals of both parts, and the magnitudes beside NumPy's."""
    count, _, n = parts.shape[:3]
    solved = (solution.status.reshape(count, -1) == dq.Status.CONVERGED).all(1)
    some = np.flatnonzero(solved)[:JUDGED]
    value, vector = (np.stack([x.standard, x.dual], 1) for x in (solution.value, solution.vector))
    value, vector = (
        value.reshape(count, 2, 1, -1, 4)[some],
        vector.reshape(count, 2, n, -1, 4)[some],
    )
    k, size = value.shape[3], partial(np.linalg.norm, axis=(1, 2))
    (S, D), (V, V_d), (L, L_d) = map(_adjoints, (parts[some], vector, value * np.eye(k)[..., None]))
    scale = np.linalg.norm(S, 2, (1, 2))
    magnitudes = -np.sort(-np.linalg.norm(value[:, 0, 0], axis=-1))
    errors = (
        size(S @ V - V @ L) / (scale * size(V)),
        size(S @ V_d + D @ V - V_d @ L - V @ L_d) / (scale * size(V_d) + size(D) + scale),
        np.abs(size(V) ** 2 / (2 * k) - 1),
        np.abs(magnitudes - np.abs(_leading(parts[some], k)[0])).max(1) / scale,
    )
    return Errors(solved.mean(), np.max(errors, initial=0))


def _slope_error(loss: Callable[..., np.ndarray], x: np.ndarray, gradient: np.ndarray) -> float:
    """The gradient of each member's loss along a random direction, beside a central difference."""
    x, direction = x.astype(float), np.random.default_rng(1).normal(size=x.shape)
    step = _STEP * x.std()
    expected = (loss(x + step * direction) - loss(x - step * direction)) / (2 * step)
    found = (gradient * direction).reshape(len(x), -1).sum(1)
    size = np.linalg.norm(gradient.reshape(len(x), -1), axis=1)
    return np.max(np.abs(found - expected) / size, initial=0)


def symmetrised(parts: Any) -> Any:
    return parts + parts.swapaxes(2, 3) * np.array([1, -1, -1, -1], parts.dtype)


def _with_gradient(
    solver: Callable[..., Any], name: str, parts: np.ndarray, hermitian: bool = False
) -> Case:
    """The pairs, and the gradient of a sum that uses both parts of each value."""
    prepared = symmetrised if hermitian else lambda parts: parts

    def loss(parts: jax.Array) -> tuple[jax.Array, dq.Solution]:
        solution = solver(matrix(prepared(parts)))
        real = solution.value.real
        return (real.standard * (real.standard + real.dual)).sum(), solution

    def judge(parts: np.ndarray, result: Any) -> Errors:
        gradient, solution = result
        k = solution.status.size // len(parts)

        def expected(parts: np.ndarray) -> np.ndarray:
            standard, dual = _leading(prepared(parts), k)
            return (standard.real * (standard.real + dual.real)).sum(1)

        errors = _judge_pairs(prepared(parts), solution)
        finite = np.isfinite(gradient).reshape(len(parts), -1).all(1)
        some = np.flatnonzero(finite)[:JUDGED]
        slope = _slope_error(expected, parts[some], gradient[some])
        return Errors(min(errors.solved, finite.mean()), errors.value, slope)

    inputs = {f"`{solver.__name__}` and its gradient, {name}": parts}
    peer = "eigh" if hermitian else "eig"
    return Case(
        jax.grad(loss, has_aux=True), inputs, judge, peer, lambda x: _adjoints(prepared(x))[0]
    )


def _arcs(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A ring with 3n more arcs across it."""
    source, steps = np.tile(np.arange(n), 4), np.random.default_rng(0).integers(1, n, 3 * n)
    return source, (source + np.append(np.ones(n, int), steps)) % n


def random_gains(count: int, n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 2, (count, 4 * n))


def rate(gain: jax.Array) -> jax.Array:
    n, weight = len(gain) // 4, dq.ones(len(gain), gain.dtype)
    return dq.formation_rate(dq.Graph(n, *_arcs(n), weight, gain=gain)).rate


def _rates(count: int, n: int) -> Case:
    source, target = _arcs(n)
    arcs = np.eye(n)[source, :, None] * (np.eye(n)[source] - np.eye(n)[target])[:, None]

    def laplacians(gains: np.ndarray) -> np.ndarray:
        return np.tensordot(gains, arcs, 1)

    def expected(gains: np.ndarray) -> np.ndarray:
        return np.sort(np.linalg.eigvals(laplacians(gains)).real)[:, 1]

    def judge(gains: np.ndarray, result: Any) -> Errors:
        rates, gradient = result
        solved = np.isfinite(rates + gradient.sum(1))
        some = np.flatnonzero(solved)[:JUDGED]
        error = np.max(np.abs(rates[some] / expected(gains[some]) - 1), initial=0)
        return Errors(solved.mean(), error, _slope_error(expected, gains[some], gradient[some]))

    name = f"`formation_rate` and its gradient, {count} × n = {n}"
    inputs = {name: random_gains(count, n)}
    return Case(jax.vmap(jax.value_and_grad(rate)), inputs, judge, "eigvals", laplacians)


def _operator(n: int) -> Case:
    """A product that asks for no precision of its own, which a GPU would round to three digits."""
    parts = np.zeros((1, 2, n, n, 4))
    parts[0, 0, ..., 0] = np.random.default_rng(0).normal(size=(n, n)) / n**0.5
    parts[0, 0, [0, 1], [0, 1], 0] = 4, 3

    def solve(parts: jax.Array) -> dq.Solution:
        M = parts[0, 0, ..., 0]
        A = dq.Operator(lambda v: v.map_parts(lambda x: M @ x), n, dtype=M.dtype)
        return jax.tree.map(lambda x: x[None], dq.eigs(A, 2))

    return Case(solve, {f"`eigs` of an `Operator`, n = {n}": parts}, _judge_pairs, None)


def with_one_tie(parts: np.ndarray) -> np.ndarray:
    """The first matrix gets the dominant eigenvalues ±2, which only the dense method can part."""
    n, tied = parts.shape[2], parts.copy()
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    tied[0, 0] = 0
    tied[0, 0, ..., 0] = Q @ (np.diag([2, -2, *np.linspace(-1, 1, n - 2)]) + np.eye(n, k=1)) @ Q.T
    return tied


def gaussian(count: int, n: int) -> np.ndarray:
    """Parts (count, 2, n, n, 4), with a spectral radius near 1."""
    return np.random.default_rng(0).normal(size=(count, 2, n, n, 4)) / (4 * n) ** 0.5


def spiked(count: int, n: int) -> np.ndarray:
    """`gaussian`, with a gap at the top of its Hermitian part."""
    parts = gaussian(count, n)
    parts[:, 0, 0, 0, 0] = 3
    return parts


def cases(quick: bool) -> Iterator[Case]:
    small, medium, large = [(8, 4)] * 3 if quick else [(4096, 10), (512, 30), (8, 80)]
    named = "{} × n = {}".format
    parts = gaussian(*small)
    inputs = {f"`dominant_eig`, {named(*small)}": parts}
    inputs[f"`dominant_eig` with one tied matrix, {named(*small)}"] = with_one_tie(parts)
    yield Case(lambda x: dq.dominant_eig(matrix(x)), inputs, _judge_pairs, "eig")
    yield Case(lambda x: dq.eig(matrix(x)), {f"`eig`, {named(*small)}": parts}, _judge_pairs, "eig")
    yield _with_gradient(dq.dominant_eig, named(*medium), gaussian(*medium))
    yield _with_gradient(dq.eig, named(*large), gaussian(*large))
    yield _with_gradient(dq.eigh, named(*medium), gaussian(*medium), hermitian=True)
    yield _with_gradient(dq.power_method, named(*medium), spiked(*medium), hermitian=True)
    yield _rates(*small)
    yield _operator(8 if quick else 520)
