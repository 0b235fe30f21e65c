"""The dominant Laplacian eigenvalue of 10,000 random graphs, in one call that compiles nothing."""

import jax
import numpy as np

import dqjax as dq

jax.config.update("jax_enable_x64", True)

rng, n, shape = np.random.default_rng(0), 10, (10_000, 40)  # each graph has 40 arcs
source = rng.integers(0, n, shape)
target = (source + rng.integers(1, n, shape)) % n
poses = dq.rigid.from_rotation_translation(
    rng.normal(size=(*shape, 4)), rng.normal(size=(*shape, 3))
)
L = dq.laplacian(dq.Graph(n, source, target, poses))

solution = dq.dominant_eig(L)
status, squarings = np.asarray(solution.status), np.median(np.asarray(solution.iterations))
converged = status == dq.Status.CONVERGED
print(f"{converged.sum()} of {converged.size} converged; the median took {squarings:.0f} squarings")
for cause in map(dq.Status, np.unique(status[~converged])):
    print(f"no answer for graphs {np.flatnonzero(status == cause)}. {cause.name}: {cause.message}")

sizes = np.linalg.norm(solution.value.standard, axis=-1)[converged]
print(f"|λ| is from {sizes.min():.2f} to {sizes.max():.2f}, with median {np.median(sizes):.2f}")
