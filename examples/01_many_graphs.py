"""The dominant Laplacian eigenvalue of 10,000 random graphs, in one vmap."""

import jax
import numpy as np

import dqjax as dq

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.vmap
def solve(key: jax.Array) -> dq.Solution:
    graph = dq.random.digraph(key, 10, num_arcs=40)
    return dq.dominant_eig(dq.laplacian(graph))


solution = solve(jax.random.split(jax.random.key(0), 10_000))
converged, squarings = np.asarray(solution.converged), np.median(solution.iterations)
print(f"{converged.sum()} of {converged.size} converged; the median took {squarings:.0f} squarings")
for code in np.unique(solution.status[~converged]):
    indices, status = np.flatnonzero(solution.status == code), dq.Status(code)
    print(f"no answer for graphs {indices}. {status.name}: {status.message}")

sizes = np.linalg.norm(solution.value.standard, axis=-1)[solution.converged]
print(f"|λ| is from {sizes.min():.2f} to {sizes.max():.2f}, with median {np.median(sizes):.2f}")
