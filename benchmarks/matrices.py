"""The matrices that the benchmarks solve."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dqjax as dq


@partial(jax.jit, static_argnums=(0, 1))
def separated(shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Matrices (*shape, n) on which the power method takes about 70 steps.

    The dominant eigenvalue is 1 + ε, and the others are distinct and fill a disc of radius 2/3.
    """
    *batch, n = shape
    keys = jax.random.split(jax.random.key(0), 3)
    share, turn = jax.random.uniform(keys[0], (2, *shape), dtype)
    values = (
        (2 / 3 * jnp.sqrt(share.at[..., 1].set(1)) * jnp.exp(1j * jnp.pi * turn)).at[..., 0].set(1)
    )
    B = dq.DualComplex(values[..., None] * jnp.eye(n, dtype=dtype), jnp.eye(n, dtype=dtype))
    return dq.random.similar(keys[1], B)


@partial(jax.jit, static_argnums=(0, 1))
def gaussian(shape: tuple[int, ...], dtype: Any = float, seed: int = 0) -> Any:
    """Gaussian matrices (*shape, n), scaled to a spectral radius near 1."""
    n = shape[-1]
    return dq.random.normal(jax.random.key(seed), (*shape, n), dtype) * (4 * n) ** -0.5


def _with_noise(key: jax.Array, n: int, source: Any, target: Any) -> dq.Graph:
    """A formation's arcs with gains from 0.5 to 2, and about 0.02 of noise on their weights."""
    keys = jax.random.split(key, 3)
    poses = dq.random.unit(keys[0], n)
    noise = dq.normalize(1 + 0.01 * dq.random.normal(keys[1], len(source)))
    gain = jax.random.uniform(keys[2], (len(source),), minval=0.5, maxval=2)
    return dq.Graph(n, source, target, poses[source].conj() * poses[target] * noise, gain=gain)


def sensors(key: jax.Array, n: int) -> dq.Graph:
    """Points in a square, each with arcs to its four nearest."""
    points = jax.random.uniform(jax.random.fold_in(key, 1), (n, 2))
    nearest = jnp.argsort(jnp.linalg.norm(points[:, None] - points, axis=-1), 1)[:, 1:5]
    return _with_noise(key, n, np.repeat(np.arange(n), 4), nearest.ravel())


def lattice(key: jax.Array, n: int) -> dq.Graph:
    """A square lattice, with arcs to the right and down."""
    side, nodes = round(n**0.5), np.arange(n)
    right, down = nodes[(nodes % side < side - 1) & (nodes < n - 1)], nodes[: n - side]
    return _with_noise(key, n, np.append(right, down), np.append(right + 1, down + side))


def followers(key: jax.Array, n: int) -> dq.Graph:
    """One leader, and agents that each follow two who come before them."""
    source = np.repeat(np.arange(1, n), 2)
    target = jax.random.randint(jax.random.fold_in(key, 1), source.shape, 0, source)
    return _with_noise(key, n, source, target)


FAMILIES: dict[str, Callable[[jax.Array, int], Any]] = {
    "random": lambda key, n: dq.laplacian(dq.random.digraph(key, n, 4 * n)),
    "balanced": lambda key, n: dq.laplacian(dq.random.digraph(key, n, 4 * n, balanced=True)),
    "undirected": lambda key, n: dq.laplacian(dq.random.digraph(key, n, 4 * n), directed=False),
    "Gaussian": lambda key, n: dq.random.normal(key, (n, n)),
    "sensor network": lambda key, n: dq.laplacian(sensors(key, n)),
    "lattice": lambda key, n: dq.laplacian(lattice(key, n), directed=False),
    "leader-follower": lambda key, n: dq.laplacian(followers(key, n)),
}


@partial(jax.jit, static_argnums=(0, 1, 2))
def family(name: str, count: int, n: int) -> Any:
    """A batch of Laplacians, or of Gaussian matrices."""
    return jax.vmap(partial(FAMILIES[name], n=n))(jax.random.split(jax.random.key(0), count))
