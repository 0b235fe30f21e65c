"""A formation's rate and its gradient on random graphs in float32, against SciPy in float64.

The slowest modes are simple, or else eigenvalues that rounding cannot part. The rate and gradient
of those are their mean's, which an ordered Schur form gives even if they are defective.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

import dqjax as dq

BATCH = 64
SMALL, LARGE = (12, 36), (32, 128)  # nodes and arcs; fewer arcs are padded
# Relative errors in the gains that may tie modes: those of float64, and then 1 to 100 of float32.
ROUNDINGS = 1e-13, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5
WELL_CONDITIONED = 100  # the norm of a projector
RATE_ERROR, TAME_RATE_ERROR, GRADIENT_ERROR = 1e-3, 1e-4, 1e-2


def others(rng, source, n):
    return (source + rng.integers(1, n, source.shape)) % n


def watching(rng, n, count):
    """Each agent watches so many others, or one of them twice."""
    source = np.repeat(np.arange(n), count)
    return source, others(rng, source, n)


def with_chords(rng, n, count):
    source = np.r_[np.arange(n), rng.integers(0, n, count)]
    return source, np.r_[np.roll(np.arange(n), -1), others(rng, source[n:], n)]


def equal_gains(rng, n, m):
    return *watching(rng, n, 2), np.ones(2 * n)


def random_gains(rng, n, m):
    source = rng.integers(0, n, m)
    return source, others(rng, source, n), rng.uniform(0.5, 2, m)


def nearly_equal_gains(rng, n, m):
    return *with_chords(rng, n, n), rng.choice([0.9, 1, 1, 1, 1.1], 2 * n)


def graded_gains(rng, n, m):
    return *with_chords(rng, n, n), 10 ** rng.uniform(-3, 3, 2 * n)


def undirected(rng, n, m):
    source, target = with_chords(rng, n, rng.integers(0, n // 2))
    gain = rng.uniform(0.5, 2, len(source)) ** rng.integers(2)
    return np.r_[source, target], np.r_[target, source], np.r_[gain, gain]


def followers(rng, n, m):
    """Nearly no cycles, and so many blocks that tie. The last arc may be absent."""
    source = np.r_[1:n, rng.integers(1, n, n // 2)]
    source, target = np.r_[source, rng.integers(0, n, 2)], np.r_[rng.integers(0, source), 3, 7]
    return source, target, np.r_[rng.integers(1, 3, len(source) - 1), rng.integers(3)] * 1.0


def weakly_joined(rng, n, m):
    """A ring, whose modes circle for long, and a well-mixed group that it hardly hears."""
    k = rng.integers(4, n // 4)
    ring, (source, target) = np.arange(k, n), with_chords(rng, k, 2 * k)
    gain = np.r_[rng.uniform(0.5, 2, n + 2 * k), 10 ** rng.uniform(-7, -2, 2) * [1, rng.integers(2)]]
    return np.r_[source, ring, k, 0], np.r_[target, np.roll(ring, -1), 0, k], gain


def defective(rng, n, m):
    """Equal gains, and a slowest eigenvalue that float64 scatters."""
    source = np.repeat(np.arange(n), 2)
    while True:
        target, A = others(rng, np.tile(source, (16, 1)), n), np.zeros((16, n, n))
        np.add.at(A, (np.arange(16)[:, None], source, target), 1)
        values = np.sort_complex(np.linalg.eigvals(2 * np.eye(n) - A))
        split = np.abs(values[:, 1] - values[:, 2])
        if (wanted := (split > 1e-10) & (split < 0.02) & (values[:, 1].real > 0.01)).any():
            return source, target[wanted.argmax()], np.ones(2 * n)


def nearly_defective(rng, n, m):
    source, target, gain = defective(rng, n, m)
    return source, target, gain + 10 ** rng.uniform(-7, -1) * rng.normal(size=len(gain))


# name: (how to make one, shape, count)
FAMILIES = {
    "equal gains": (equal_gains, SMALL, 5000),
    "random gains": (random_gains, SMALL, 4000),
    "nearly equal gains": (nearly_equal_gains, SMALL, 3000),
    "graded gains": (graded_gains, SMALL, 1500),
    "undirected": (undirected, SMALL, 2000),
    "followers": (followers, SMALL, 1000),
    "defective": (defective, SMALL, 750),
    "nearly defective": (nearly_defective, SMALL, 750),
    "equal gains, 32 nodes": (equal_gains, LARGE, 750),
    "random gains, 32 nodes": (random_gains, LARGE, 750),
    "weakly joined, 32 nodes": (weakly_joined, LARGE, 500),
}


class Truth(NamedTuple):
    rate: float
    gradient: np.ndarray
    tame: bool  # well conditioned, and not defective
    simple: bool  # one real eigenvalue, or one complex pair


def truths(source, target, gain, n):
    """The answers for each of the `ROUNDINGS`, the exact one first."""
    A = np.zeros((n, n))
    np.add.at(A, (source, target), gain)
    count, labels = connected_components(A != 0, connection="strong")
    strong = labels == labels[:, None]
    if count - len(set(labels[(A * ~strong).any(1)])) > 1:  # several groups of leaders
        yield Truth(0, 0 * gain, True, False)
        return
    L = np.diag(A.sum(1)) - A
    values, W, V = linalg.eig(L * strong, left=True)
    kept = np.arange(n) != np.abs(values).argmin()
    condition = 1 / np.maximum(np.abs((W.conj() * V).sum(0)), 1e-16)
    distance, least = np.abs(values - values[:, None]), values.real[kept].min()
    for rounding in ROUNDINGS:
        # A first-order error overstates the scatter of a defective eigenvalue without limit.
        widest = least * min(0.3, 2 * rounding ** (1 / 8))
        error = np.minimum(rounding * condition * np.abs(values), widest)
        near = (distance <= np.minimum(error, error[:, None])) & kept & kept[:, None]
        label = connected_components(near)[1]
        same = label == label[:, None]
        centre, error = same @ values.real / same.sum(1), np.where(same.sum(1) > 1, 0, error)
        first = np.where(kept, centre, np.inf).argmin()
        slow = kept & (centre - centre[first] <= np.maximum(error, error[first]) + rounding * least)
        P = projector(L * strong, values, slow)
        slopes = P[source, source] - P[target, source] * strong[source, target]
        if not gain.all():  # an absent arc may join blocks
            P = projector(L, values, slow)
            slopes = np.where(gain == 0, P[source, source] - P[target, source], slopes)
        tame = condition[slow].max() <= WELL_CONDITIONED
        simple = slow.sum() == 1 + (abs(values[first].imag) > 1e-9 * least)
        yield Truth(centre[first], slopes / slow.sum(), tame, simple)


def projector(L, values, chosen):
    T, Q, k = linalg.schur(L + 0j, sort=lambda z: chosen[np.abs(values - z).argmin()])
    X = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    return (Q[:, :k] @ np.hstack([np.eye(k), X]) @ Q.conj().T).real


def judge(rate, gradient, *network):
    """The counts that one result adds to."""
    answers = truths(*network)
    exact = next(answers)

    def agrees(truth):
        bound = TAME_RATE_ERROR if exact.tame else RATE_ERROR
        error = np.abs(gradient - truth.gradient) / max(np.abs(truth.gradient).max(), 1e-30)
        return not (abs(rate - truth.rate) > bound * truth.rate or (error > GRADIENT_ERROR).any())

    no_rate, no_gradient = bool(np.isnan(rate)), bool(np.isnan(gradient).any())
    return Counter(
        cases=1,
        wrong=int(not (agrees(exact) or any(map(agrees, answers)))),
        solvable=int(exact.tame),
        refused=int(exact.tame and no_rate),
        failed=int(no_rate or no_gradient),
        nan_gradient=int(exact.tame and exact.simple and no_gradient),
    )


def rate_of(gain, graph):
    result = dq.formation_rate(replace(graph, gain=gain))
    return result.rate, result


with_gradients = jax.jit(jax.vmap(jax.grad(rate_of, has_aux=True)))


def solve(networks, dtype, shape=SMALL):
    """The gradients and results for (source, target, gain, n), padded to batches of one shape."""
    (n, m), results = shape, []
    rows = [[*(np.pad(x, (0, m - len(x))) for x in arrays), np.int32(k)] for *arrays, k in networks]
    rows += rows[:1] * (-len(rows) % BATCH)
    weight = dq.DualNumber(np.ones((BATCH, m), dtype))
    for start in range(0, len(rows), BATCH):
        source, target, gain, k = map(np.stack, zip(*rows[start : start + BATCH], strict=True))
        graphs = dq.Graph(n, source, target, weight, gain=gain, _unpadded=k)
        results.append(with_gradients(graphs.gain, graphs))
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(networks)], *results)


def networks_of(family, count):
    make, (n, m), _ = FAMILIES[family]
    rng = np.random.default_rng(list(FAMILIES).index(family))
    made = (make(rng, n, m) for _ in range(count))
    return [(*ends, gain.astype(np.float32).astype(float), n) for *ends, gain in made]


def tally_family(family, count, report=print):
    networks, total = networks_of(family, count), Counter()
    gradients, result = solve(networks, np.float32, FAMILIES[family][1])
    for i, (network, rate, gradient) in enumerate(zip(networks, result.rate, gradients, strict=True)):
        total.update(verdict := judge(rate, gradient[: len(network[0])], *network))
        for fault in "wrong", "refused", "nan_gradient":
            if verdict[fault]:
                report(f"formation_rate, {family}, graph {i}: {fault}")
    return total


def tally(share: float = 1, report=print) -> dict[str, Counter]:
    """For each family, the counts on that share of its graphs."""
    counts = {family: round(share * count) for family, (*_, count) in FAMILIES.items()}
    return {family: tally_family(family, k, report) for family, k in counts.items() if k}
