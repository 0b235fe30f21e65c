"""The dominant Laplacian eigenvalue of 10,000 random graphs, in one vmap."""

import jax
import numpy as np

import dqjax as dq

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.vmap
def solve(key: jax.Array) -> dq.Solution:
    graph = dq.random.digraph(key, 6, num_arcs=24)
    return dq.dominant_eig(dq.laplacian(graph))


solution = solve(jax.random.split(jax.random.key(0), 10_000))
print(solution.message)

sizes = np.linalg.norm(solution.value.standard, axis=-1)[solution.converged]
print(f"|λ| is from {sizes.min():.2f} to {sizes.max():.2f}, with median {np.median(sizes):.2f}")
