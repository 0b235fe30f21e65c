"""A batch of matrices spread over four devices, each of which solves its own share."""

import jax
from jax.sharding import NamedSharding, PartitionSpec

import dqjax as dq

jax.config.update("jax_num_cpu_devices", 4)  # stands in for four accelerators

mesh = jax.make_mesh((jax.device_count(),), ("batch",))
keys = jax.random.split(jax.random.key(0), 64 * mesh.size)
wheels = jax.jit(jax.vmap(lambda key: dq.laplacian(dq.random.wheel(key, 8))))(keys)
A = jax.device_put(wheels, NamedSharding(mesh, PartitionSpec("batch")))

solution = dq.power_method(A)
print(solution.message)
for shard in solution.value.standard.addressable_shards:
    print(f"{shard.device}: {len(shard.data)} eigenvalues, mean {shard.data[:, 0].mean():.4f}")
