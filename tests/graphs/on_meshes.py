"""Graph functions on two CPU devices, in a process of their own, against the unsharded results."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import dqjax as dq


def fields(graphs, starts):
    run = dq.simulate_formation(graphs, starts, steps=2)
    matrices = dq.laplacian(graphs), dq.laplacian(graphs, sparse=True, directed=False).triples()
    return dq.check_balance(graphs), dq.align_signs(graphs), run, matrices


def everything(graphs, starts):
    def rate(gain):
        return dq.formation_rate(replace(graphs, gain=gain)).rate

    rates, pullback = jax.vjp(rate, graphs.gain)
    return rates, (pullback(rates)[0] * graphs.gain).sum(-1), fields(graphs, starts)


def one_at_a_time(graph, start):
    rate = dq.formation_rate(graph).rate
    return rate, rate**2, fields(graph, start)  # the rate is in proportion to the gains


def main():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    rng, split = np.random.default_rng(0), PartitionSpec("x")
    weight, starts = (dq.DualQuaternion(*rng.normal(size=(2, 4, k, 4))) for k in (9, 4))
    graphs = dq.Graph(4, *rng.integers(0, 4, (2, 4, 9)), weight, gain=rng.uniform(1, 2, (4, 9)))
    expected = jax.tree.map(lambda *x: np.stack(x), *map(one_at_a_time, graphs, starts))
    auto, explicit = (jax.make_mesh((2,), ("x",), (t,)) for t in (AxisType.Auto, AxisType.Explicit))
    mapped = jax.shard_map(everything, mesh=auto, in_specs=split, out_specs=split)
    for function, mesh in (mapped, auto), (everything, explicit):
        placed = jax.device_put((graphs, starts), NamedSharding(mesh, split))
        found = jax.jit(function)(*placed)
        jax.tree.map(partial(assert_allclose, atol=1e-12), found, expected)
        assert_allclose(placed[0][3].gain, graphs.gain[3])


if __name__ == "__main__":
    main()
