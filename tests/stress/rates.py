"""A formation's rate and its gradient on random graphs in float32, against SciPy in float64.

The slowest modes are simple, or else eigenvalues that rounding cannot part. The rate and gradient
of those are their mean's, which an ordered Schur form gives even if they are defective.
"""

from collections import Counter
from dataclasses import replace

import jax
import numpy as np
from scipy import linalg
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

import dqjax as dq

BATCH = 64
SMALL, LARGE = (12, 36), (32, 128)  # nodes and arcs; fewer arcs are padded
# Relative errors in the gains that may join eigenvalues: float64's, and then 1 to 300 of float32's.
ROUNDINGS = 1e-13, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 3e-5
# Real parts within the first share of the rate are equal. Beyond the second they must be parted.
EQUAL, TIED = 1e-11, 1e-4
# A mode is well conditioned if its condition number is at most this, and the others are either
# that share of the rate behind, or have condition × rate / distance at most that.
WELL_CONDITIONED, FAR, SENSITIVE = 30, 0.25, 1e4
# The relative errors that are allowed, for such a mode and for any other.
TAME_RATE_ERROR, RATE_ERROR = 1e-4, 1e-3
TAME_GRADIENT_ERROR, GRADIENT_ERROR = 5e-3, 3e-2
LEAST_ERROR = 1e-6  # of a slope, which is the difference of two entries of a projector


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
    gain = np.r_[
        rng.uniform(0.5, 2, n + 2 * k), 10 ** rng.uniform(-7, -2, 2) * [1, rng.integers(2)]
    ]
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


class Spectrum:
    """That of a graph's real Laplacian, from each block's left and right eigenvectors."""

    def __init__(self, source, target, gain, n):
        A = np.zeros((n, n))
        np.add.at(A, (source, target), gain)
        count, labels = connected_components(A != 0, connection="strong")
        self.source, self.target, self.present = source, target, gain != 0
        self.L, self.strong = np.diag(A.sum(1)) - A, labels == labels[:, None]
        self.has_tree = count - len(set(labels[(A * ~self.strong).any(1)])) == 1
        self.values, self.condition = np.zeros(n, complex), np.ones(n)
        for own in np.unique(self.strong, axis=0):
            self.values[own], W, V = linalg.eig(self.L[own][:, own], left=True)
            self.condition[own] = 1 / np.maximum(np.abs((W.conj() * V).sum(0)), 1e-16)
        self.decaying = np.arange(n) != np.abs(self.values).argmin()

    def centres(self, rounding):
        """For each eigenvalue, the mean real part of those that this error cannot part from it."""
        values, kept = self.values, self.decaying
        # A first-order error overstates the scatter of a defective eigenvalue without limit.
        error = np.abs(values) * np.minimum(rounding * self.condition, rounding ** (1 / 8))
        near = np.abs(values - values[:, None]) <= np.minimum(error, error[:, None])
        label = connected_components(near & self.strong & kept & kept[:, None])[1]
        same = label == label[:, None]
        return np.where(kept, same @ values.real / same.sum(1), np.inf)

    def readings(self):
        """Each rate that float32 may find, and each group of modes that it may count as slowest."""
        each = [self.centres(rounding) for rounding in ROUNDINGS]
        rates, groups = np.min(each, 1), []
        for rate, centres in zip(rates, each, strict=True):
            window = TIED * np.clip(self.condition[centres <= 1.01 * rate].max() / 10, 1, 10)
            groups += [
                np.abs(centres / x - 1) < EQUAL for x in centres[centres / rate < 1 + window]
            ]
        return rates, np.unique(groups, axis=0)

    def gradient(self, slow):
        """That of the mean of those modes. An absent arc may join blocks, and feels them all."""
        source, target, P = self.source, self.target, np.zeros(self.L.shape)
        for own in np.unique(self.strong[slow], axis=0):
            P[np.ix_(own, own)] = projector(self.L[own][:, own], self.values[own], slow[own])
        slopes = P[source, source] - P[target, source]
        if not self.present.all():
            P = projector(self.L, self.values, slow)
            slopes = np.where(self.present, slopes, P[source, source] - P[target, source])
        return slopes / slow.sum()


def projector(L, values, chosen):
    T, Q, k = linalg.schur(L + 0j, sort=lambda z: chosen[np.abs(values - z).argmin()])
    X = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:])
    return (Q[:, :k] @ np.hstack([np.eye(k), X]) @ Q.conj().T).real


def judge(rate, gradient, *network):
    """The counts that one result adds to."""
    spectrum = Spectrum(*network)
    if not spectrum.has_tree:
        wrong = rate != 0 or gradient[spectrum.present].any()
        return Counter(cases=1, wrong=int(wrong), solvable=1, refused=0, failed=0, nan_gradient=0)
    centres = spectrum.centres(ROUNDINGS[0])
    exact, slow = centres.min(), centres / centres.min() < 1 + EQUAL
    values, condition = spectrum.values, spectrum.condition
    # A neighbour that rounding can move as far as the slowest mode spoils its condition too.
    gaps = np.abs(values[slow, None] - values[~slow]).min(0)
    gaps = np.minimum(gaps, 10 * np.abs(values[~slow].real - exact))  # to pass it is enough
    sensitivity = exact * (np.maximum(condition[~slow], condition[slow].max()) / gaps).max()
    behind = values[~slow & spectrum.decaying].real.min(initial=np.inf) / exact - 1
    tame = condition[slow].max() <= WELL_CONDITIONED and (behind > FAR or sensitivity <= SENSITIVE)
    simple = slow.sum() == 1 + (abs(values[slow][0].imag) > 1e-9 * exact)

    def agrees(rates, groups):
        """The gradient of a tie is a weighted mean of those of its groups."""
        slopes, known = np.transpose([*map(spectrum.gradient, groups)]), ~np.isnan(gradient)
        sizes = np.abs(slopes).max(0)
        rows = np.vstack([slopes[known], np.ones(len(groups))]) / sizes
        weights = nnls(rows, np.append(gradient[known], 1))[0] / sizes
        fit = slopes @ (weights / weights.sum() if weights.any() else weights)
        bound = TAME_GRADIENT_ERROR if tame and behind > TIED else GRADIENT_ERROR
        return not (
            np.abs(rate / rates - 1).min() > (TAME_RATE_ERROR if tame else RATE_ERROR)
            or (np.abs(gradient - fit) > bound * np.abs(fit).max() + LEAST_ERROR).any()
        )

    no_rate, no_gradient = bool(np.isnan(rate)), bool(np.isnan(gradient).any())
    return Counter(
        cases=1,
        wrong=int(not (agrees(exact, [slow]) or agrees(*spectrum.readings()))),
        solvable=int(tame),
        refused=int(tame and no_rate),
        failed=int(no_rate or no_gradient),
        nan_gradient=int(tame and simple and no_gradient),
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
        graphs = dq.Graph(n, source, target, weight, gain=gain, node_mask=np.arange(n) < k[:, None])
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
    for i, (network, rate, gradient) in enumerate(
        zip(networks, result.rate, gradients, strict=True)
    ):
        total.update(verdict := judge(rate, gradient[: len(network[0])], *network))
        for fault in "wrong", "refused", "nan_gradient":
            if verdict[fault]:
                report(f"formation_rate, {family}, graph {i}: {fault}")
    return total


def tally(share: float = 1, report=print) -> dict[str, Counter]:
    """For each family, the counts on that share of its graphs."""
    counts = {family: round(share * count) for family, (*_, count) in FAMILIES.items()}
    return {family: tally_family(family, k, report) for family, k in counts.items() if k}
