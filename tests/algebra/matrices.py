"""Hard but ordinary matrices for the factorisations, and arithmetic on them, in plain NumPy.

A dual matrix is an array (2, ...) of its two parts as complex matrices; see `reference.parts`.
"""

import numpy as np

import dqjax as dq
from tests import reference as ref

KINDS = dq.DualNumber, dq.DualComplex, dq.DualQuaternion


def plain(x):
    return np.array(ref.parts(x))


def times(a, *others):
    for b in others:
        a = np.array(ref.times(a, b))
    return a


def H(a):
    return a.conj().mT


def built(kind, a):
    """The dual matrix whose parts are ``a``."""
    if kind is dq.DualQuaternion:
        return kind(*map(ref.from_adjoint, a))
    return kind(*(a if kind is dq.DualComplex else a.real))


def real(kind, standard, dual=0):
    """Real matrices, as entries of that type."""
    parts = np.broadcast_arrays(standard, dual)
    return np.array([np.kron(np.eye(1 + (kind is dq.DualQuaternion)), x) for x in parts]) + 0j


def diagonal(kind, shape, standard, dual=0):
    parts = np.zeros((2, *shape))
    k = np.arange(min(shape))
    parts[0, k, k], parts[1, k, k] = standard, dual
    return real(kind, *parts)


def gaussian(kind, seed, m, n):
    return plain(ref.gaussian(seed, m, n, kind=kind)) + 0j


def unitary(kind, seed, n):
    standard, dual = gaussian(kind, seed, n, n)
    u, _, vh = np.linalg.svd(standard)
    return np.array([u @ vh, u @ vh @ (dual - H(dual)) / n])


def with_values(kind, shape, standard, dual):
    """A matrix with these singular values."""
    m, n = shape
    return times(unitary(kind, 1, m), diagonal(kind, shape, standard, dual), unitary(kind, 2, n))


def balanced(kind, adjacency):
    """The Laplacian of a balanced graph: a real one, conjugated by a pose at each node."""
    n = len(adjacency)
    own = np.tile(np.eye(n), (1 + (kind is dq.DualQuaternion),) * 2)
    q, t = gaussian(kind, 3, n, n) * own
    q /= np.linalg.norm(q, axis=0)
    poses = np.array([q, q @ (t - H(t))])
    return times(H(poses), real(kind, np.diag(adjacency.sum(1)) - adjacency), poses)


def cases(kind, m, n, eps):
    """By name: a matrix, its rank, and the rank of its standard part."""
    shape, k = (m, n), min(m, n)
    generic, index = gaussian(kind, 0, m, n), np.arange(k)
    slopes, low = np.linspace(1, 2, k), index < k // 2
    found = {
        "gaussian": (generic, k, k),
        "scaled parts": (generic * np.array([1e8, 1e-8])[:, None, None], k, k),
        "no standard part": (generic * np.array([0, 1])[:, None, None], k, 0),
        "zero": (0 * generic, 0, 0),
        "identity": (np.array([real(kind, np.eye(m, n))[0], generic[1]]), k, k),
        "repeated": (with_values(kind, shape, 1 + index // 2, slopes), k, k),
        "repeated in both parts": (with_values(kind, shape, 2, 1), k, k),
        "nearly repeated": (with_values(kind, shape, 1 + index * eps**0.9, slopes), k, k),
        "low rank": (with_values(kind, shape, low * slopes, low * 1.0), k // 2, k // 2),
        "infinitesimal": (
            with_values(kind, shape, low * 1.0, slopes * (index < k - 1)),
            k - 1,
            k // 2,
        ),
    }
    if m == n:
        cycle = np.roll(np.eye(n), 1, 1)
        forest = np.eye(n, k=-1) * (index != k // 2)[:, None]
        found["balanced cycle"] = balanced(kind, cycle + cycle.T), n - 1, n - 1
        found["balanced forest"] = balanced(kind, forest), n - 2, n - 2
    return found


def assert_close(got, expected, tolerance, name="", sizes=None):
    """Each part within the tolerance, relative to ``sizes`` or to that part of ``expected``."""
    sizes = np.abs(expected).max((1, 2)) if sizes is None else sizes
    errors = np.abs(got - expected).max((1, 2))
    assert np.all(errors <= tolerance * np.asarray(sizes)), (name, errors, sizes)


def slope(function, a, step=1e-6):
    """The derivative of a plain function at the standard part, along the dual part."""
    return (function(a[0] + step * a[1]) - function(a[0] - step * a[1])) / (2 * step)
