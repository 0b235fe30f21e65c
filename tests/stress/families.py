"""Seeded matrices of the kinds that users bring, and of the kinds that break solvers."""

from typing import NamedTuple

import numpy as np

from tests import reference as ref

BASIS = np.einsum("pab,qbc,rac->pqr", ref.UNITS, ref.UNITS, ref.UNITS.conj()).real / 2
CONJUGATE = np.array([1, -1, -1, -1])


class Case(NamedTuple):
    parts: np.ndarray  # (2, n, n, 4)
    exact: np.ndarray | None = None  # the standard eigenvalues, where LAPACK cannot be trusted


def multiply(a, b):
    """The product of dual quaternions (2, ..., 4)."""

    def times(x, y):
        return ((x[..., :, None] * y[..., None, :]).reshape(-1, 16) @ BASIS.reshape(16, 4)).reshape(
            x.shape
        )

    return np.stack([times(a[0], b[0]), times(a[0], b[1]) + times(a[1], b[0])])


def poses(rng, count, turn, reach):
    """Unit dual quaternions near the identity by ``turn``, with translations of size ``reach``."""
    q = np.eye(4)[0] + turn * rng.normal(size=(count, 4))
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    t = np.stack(
        [np.tile(np.eye(4)[0], (count, 1)), reach * rng.normal(size=(count, 4)) * [0, 1, 1, 1]]
    )
    return multiply(t, np.stack([q, 0 * q]))


def graph(
    rng,
    n,
    source,
    target,
    gain=None,
    noise=None,
    undirected=False,
    adjacency=False,
    reach=None,
    turn=None,
    origin=0,
):
    """A Laplacian in a random node order, with a formation's noisy relative poses on its arcs."""
    source, target = (rng.permutation(n)[np.array([source, target], int)]).reshape(2, -1)
    m = len(source)
    if gain is None:
        gain = np.ones(m) if rng.random() < 0.3 else rng.uniform(0.5, 2, m)
    if noise is None:
        noise = 0 if rng.random() < 0.3 else 10 ** rng.uniform(-14, -1)
    reach = rng.choice([0, 1, 1, 1e3, 1e6]) if reach is None else reach
    x = poses(rng, n, rng.choice([0, 100, 100, 100]) if turn is None else turn, reach)
    if origin:
        x = multiply(np.repeat(poses(rng, 1, 0, origin), n, 1), x)
    weight = multiply(
        multiply(x[:, source] * CONJUGATE, x[:, target]), poses(rng, m, noise, noise * reach)
    )
    parts = np.zeros((2, n, n, 4))
    np.add.at(parts, (slice(None), source, target), weight * gain[:, None])
    degree = np.bincount(source, gain, n)
    if undirected:
        parts, degree = (
            parts + parts.swapaxes(1, 2) * CONJUGATE,
            degree + np.bincount(target, gain, n),
        )
    if not adjacency:
        parts = -parts
        parts[0, range(n), range(n), 0] += degree
    return Case(parts)


def random_arcs(rng, n, m):
    source = rng.integers(0, n, m)
    return source, (source + rng.integers(1, n, m)) % n


def lattice_arcs(n):
    side, nodes = int(n**0.5), np.arange(n)
    right, down = nodes[(nodes % side < side - 1) & (nodes < n - 1)], nodes[: n - side]
    return np.append(right, down), np.append(right + 1, down + side)


def sensor_arcs(rng, n, neighbours=3):
    points = rng.uniform(size=(n, 2))
    nearest = np.argsort(np.linalg.norm(points[:, None] - points, axis=-1), 1)[
        :, 1 : neighbours + 1
    ]
    return np.repeat(np.arange(n), neighbours), nearest.ravel()


def ring_arcs(n):
    return np.arange(n), np.roll(np.arange(n), -1)


def either(rng):
    return rng.random() < 0.5


def chain(rng, n):
    return graph(rng, n, np.arange(1, n), np.arange(n - 1))


def tree(rng, n):
    return graph(rng, n, np.arange(1, n), rng.integers(0, np.arange(1, n)))


def dag(rng, n):
    source = np.repeat(np.arange(1, n), 2)
    return graph(rng, n, source, rng.integers(np.maximum(source - 4, 0), source))


def groups(rng, n):
    """Rings, each of which follows an earlier one."""
    size = rng.integers(2, max(3, n // 2) + 1)
    nodes = np.arange(n // size * size)
    around, heads = nodes - nodes % size + (nodes + 1) % size, nodes[size::size]
    return graph(rng, n, np.append(nodes, heads), np.append(around, rng.integers(0, heads)))


def padded(rng, n):
    own = rng.integers(2, n)
    return graph(rng, n, *random_arcs(rng, own, 3 * own), undirected=either(rng))


def disconnected(rng, n):
    source, target = random_arcs(rng, n // 2, 2 * n)
    return graph(
        rng,
        n,
        np.append(source, source + n // 2),
        np.append(target, target + n // 2),
        undirected=either(rng),
    )


def bipartite(rng, n):
    left, right = rng.integers(0, n // 2, 3 * n), rng.integers(n // 2, n, 3 * n)
    arcs = np.where(rng.random(3 * n) < 0.5, [left, right], [right, left])
    return graph(rng, n, *arcs, undirected=either(rng), adjacency=either(rng))


def graded(rng, n):
    """A ring whose gains span twelve decades, and some padding."""
    own = min(n, rng.integers(3, 13))
    gain = 10 ** rng.uniform(-6, 6, own)
    if either(rng):
        return graph(rng, n, *ring_arcs(own), gain)
    values = np.exp(np.log(gain).mean() + 2j * np.pi * np.arange(own) / own)
    case = graph(rng, n, *ring_arcs(own), gain, noise=0, adjacency=True)
    return case._replace(exact=np.pad(values, (0, n - own)))


def weak_arc(rng, n):
    """A chain with equal gains, closed by one weak arc."""
    weak = 10 ** rng.uniform(-25, -2)
    parts = graph(rng, n, *ring_arcs(n), np.append(np.ones(n - 1), weak), 0, adjacency=True).parts
    parts[0, range(n), range(n), 0] = 1
    return Case(parts, 1 + weak ** (1 / n) * np.exp(2j * np.pi * np.arange(n) / n))


def constructed(rng, standard, dual, exact=None):
    A = ref.hidden(rng.integers(2**31), standard, dual, tame=either(rng))
    return Case(np.stack([np.asarray(A.standard), np.asarray(A.dual)]), exact)


def hidden_chain(rng, n):
    """A Jordan block in another basis, above or below the rest."""
    order, values = rng.integers(2, n + 1), ref.disc(rng.integers(2**31), n, rng.choice([0.7, 1.5]))
    values[:order] = rng.choice([1, 1j])
    links = np.diag(10 ** rng.uniform(-2, 0) * (np.arange(n - 1) < order - 1), 1)
    return constructed(rng, np.diag(values) + links, rng.integers(2), values)


def near_tie(rng, n):
    """Two leading eigenvalues close to each other, in magnitude only, or to a double root."""
    values, gap = ref.disc(rng.integers(2**31), n), 10 ** rng.uniform(-15, -1)
    values[0] = rng.choice([1, np.exp(1j * gap), np.exp(1j)])
    values[1] = (1 - gap) * rng.choice([values[0], values[0], -1, 1j])
    link = np.diag(rng.choice([0, 0, 1]) * (np.arange(n - 1) == 0), 1)
    return constructed(rng, np.diag(values) + link, rng.normal(size=n) * either(rng), values)


def two_way(rng, n, source, target, **options):
    """The arcs, with gain 1, and their reverses, with one gain of their own."""
    gain = np.repeat([1, rng.choice([0.25, 0.5, 0.8])], len(source))
    return graph(rng, n, np.append(source, target), np.append(target, source), gain, **options)


def with_exact_values(case):
    """For a matrix that a diagonal scaling gives the same gains both ways, and so makes tame."""
    sizes = np.linalg.norm(case.parts[0], axis=-1)
    scaled = case.parts[0] * np.sqrt(sizes.T / np.where(sizes > 0, sizes, 1))[..., None]
    values = np.linalg.eigvals(ref.adjoint(scaled))
    return case._replace(exact=np.sort(values.real + 1j * np.abs(values.imag))[::2])


def platoon(rng, n):
    return with_exact_values(
        two_way(rng, n, np.arange(1, n), np.arange(n - 1), noise=rng.choice([0, 1e-2]))
    )


def ladder(rng, n):
    rails, rungs = np.arange(2, n), np.arange(1, n, 2)
    arcs = np.append(rails, rungs), np.append(rails - 2, rungs - 1)
    return with_exact_values(two_way(rng, n, *arcs, noise=rng.choice([0, 1e-2])))


def between_parts(part):
    return np.nonzero(part[:, None] < part)


def multipartite(rng, n):
    """Complete multipartite, and at times complete; undirected, or with unequal directions."""
    part = np.sort(rng.integers(0, rng.choice([2, 2, 3, 4]), n))
    part[0] -= part[0] == part[-1]
    source, target = between_parts(np.arange(n) if rng.random() < 0.25 else part)
    options = {"noise": 0, "reach": 3, "turn": rng.choice([0, 100])}
    if either(rng) or len(source) == n * (n - 1) // 2:
        return graph(rng, n, source, target, np.ones(len(source)), undirected=True, **options)
    return two_way(rng, n, source, target, **options)


def equal_gains(rng, n, source, target, **options):
    return graph(rng, n, source, target, np.ones(len(source)), **options)


def star(rng, n):
    return equal_gains(rng, n, np.arange(1, n), np.zeros(n - 1), undirected=True)


def equal_components(rng, n):
    size = rng.integers(2, min(6, n // 2) + 1)
    nodes = np.arange(n // size * size)
    around = nodes - nodes % size + (nodes + 1) % size
    return equal_gains(rng, n, nodes, around, noise=0, undirected=either(rng))


def random_walk(rng, n):
    """The steps of a walk on a bipartite graph, whose eigenvalues come in pairs ±λ."""
    source = np.arange(1, n)
    target = source - 1 if either(rng) else rng.integers(0, source)
    parts = graph(rng, n, source, target, undirected=True, adjacency=True).parts
    return Case(parts / np.linalg.norm(parts[0], axis=-1).sum(1)[:, None, None])


def toeplitz(rng, n):
    decay = rng.choice([0.3, 0.7]) ** np.abs(np.arange(2 * n) - n)
    return Case((rng.normal(size=(2, 2 * n, 4)) * decay[:, None])[:, offsets(n) + n])


def offsets(n):
    return np.arange(n)[:, None] - np.arange(n)


def translations(rng, n):
    """No rotations, and offsets that agree or are noisy: λ_s may be real where λ_d is not."""
    arcs = sensor_arcs(rng, n) if either(rng) else ring_arcs(n)
    undirected = either(rng)
    parts = graph(rng, n, *arcs, noise=0, undirected=undirected, reach=3, turn=0).parts
    noise = rng.choice([0, 1e-2, 1]) * rng.normal(size=(n, n, 4)) * [0, 1, 1, 1]
    noise *= (parts[0, ..., 0] < 0)[..., None]
    parts[1] += noise + undirected * noise.swapaxes(0, 1) * CONJUGATE
    return Case(parts)


def millimetres(rng, n):
    return graph(rng, n, *sensor_arcs(rng, n), noise=1e-3, undirected=either(rng), reach=5e3)


def far_from_the_origin(rng, n):
    arcs = random_arcs(rng, n, 3 * n)
    return graph(rng, n, *arcs, undirected=either(rng), reach=10, origin=5e6)


def hypercube(rng, n):
    """Eigenvalues of binomial multiplicities, which noise splits."""
    size = 2 ** int(np.log2(n))
    source, bit = np.nonzero(np.arange(size)[:, None] & 2 ** np.arange(int(np.log2(n))))
    return equal_gains(rng, n, source, source - 2**bit, undirected=True)


def barbell(rng, n):
    """Two equal rings and one weak arc between them: every eigenvalue has a close neighbour."""
    source, target = ring_arcs(n // 2)
    arcs = [*source, *source + n // 2, 0], [*target, *target + n // 2, n // 2]
    gain = np.append(np.ones(len(arcs[0]) - 1), 10 ** rng.uniform(-12, -1))
    return graph(rng, n, *arcs, gain, noise=0, undirected=either(rng))


def wheel(rng, n):
    source, target = ring_arcs(n - 1)
    return equal_gains(rng, n, [*source, *[n - 1] * (n - 1)], [*target, *source])


def permutation(rng, n):
    """Unitary, so that all the magnitudes tie. It also stalls the plain QR algorithm."""
    target = np.roll(np.arange(n), 1) if either(rng) else rng.permutation(n)
    return equal_gains(rng, n, np.arange(n), target, adjacency=True, noise=rng.choice([0, 100]))


def circulant(rng, n):
    entries = rng.normal(size=(2, n, 4)) * (np.arange(4) < rng.choice([1, 2, 4]))
    return Case(entries[:, offsets(n) % n])


def skew_hermitian(rng, n):
    parts = rng.normal(size=(2, n, n, 4)) * (np.arange(4) < rng.choice([1, 4]))
    return Case(parts - parts.swapaxes(1, 2) * CONJUGATE)


def low_rank(rng, n):
    """Zero is an eigenvalue many times over, and A_d splits it."""
    left, right = (ref.adjoint(rng.normal(size=(n, 2, 4))) for _ in range(2))
    standard = ref.from_adjoint(left @ (left if either(rng) else right).conj().T)
    return Case(np.stack([standard, rng.normal(size=(n, n, 4))]))


def extreme_scale(rng, n):
    """Each part is so large or so small that its squares leave the range of float32."""
    scales = 10.0 ** (rng.choice([-22, 22]) + rng.uniform(-4, 4, (2, 1, 1, 1)))
    return Case(graph(rng, n, *random_arcs(rng, n, 4 * n), reach=1).parts * scales)


def flipped_signs(rng, n):
    """A balanced graph in which some quaternions have the other sign."""
    parts = graph(rng, n, *lattice_arcs(n), noise=0, undirected=True).parts
    flipped = np.triu(rng.random((n, n)) < 0.2, 1)
    return Case(np.where((flipped | flipped.T)[..., None], -parts, parts))


def real_entries(rng, n):
    """Every non-real eigenvalue is double, and a quaternion A_d splits it."""
    return Case(rng.normal(size=(2, n, n, 4)) * [[[[1, 0, 0, 0]]], [[[1, *[either(rng)] * 3]]]])


FAMILIES = {
    "random": lambda rng, n: graph(rng, n, *random_arcs(rng, n, 4 * n), noise=100),
    "nearly balanced": lambda rng, n: graph(rng, n, *random_arcs(rng, n, 4 * n)),
    "undirected": lambda rng, n: graph(rng, n, *random_arcs(rng, n, 2 * n), undirected=True),
    "complete": lambda rng, n: graph(rng, n, *np.triu_indices(min(n, 24), 1), undirected=True),
    "Gaussian": lambda rng, n: Case(rng.normal(size=(2, n, n, 4))),
    "sensors": lambda rng, n: graph(rng, n, *sensor_arcs(rng, n), undirected=either(rng)),
    "ring": lambda rng, n: graph(rng, n, *ring_arcs(n), undirected=either(rng)),
    "grid": lambda rng, n: graph(rng, n, *lattice_arcs(n), undirected=either(rng)),
    **{
        family.__name__.replace("_", " "): family
        for family in (
            chain,
            tree,
            dag,
            groups,
            padded,
            disconnected,
            bipartite,
            graded,
            weak_arc,
            hidden_chain,
            near_tie,
            platoon,
            ladder,
            multipartite,
            star,
            equal_components,
            random_walk,
            toeplitz,
            translations,
            millimetres,
            far_from_the_origin,
            hypercube,
            barbell,
            wheel,
            permutation,
            circulant,
            skew_hermitian,
            low_rank,
            extreme_scale,
            flipped_signs,
            real_entries,
        )
    },
}
