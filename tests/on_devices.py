"""Checks that need a process of their own, because JAX fixes its devices when it starts.

``python -m tests.on_devices`` uses four CPU devices. With a port and a rank as arguments it is
one of two `jax.distributed` processes on loopback.
"""

import re
import sys
from functools import partial

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

COUNT, N, ROWS = 8, 5, 64
TOPS = 2 + np.arange(COUNT) / 10


def placed(A, axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("x",), (axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), A
    )


def batch(axis_type):
    members = [ref.hidden(i, [top, *ref.disc(i, N - 1)], 1) for i, top in enumerate(TOPS)]
    return placed(ref.stacked(members), axis_type)


def run(function, A, most):
    """The result, from a program in which no collective moves more than ``most`` numbers."""
    program = jax.jit(function).lower(A).compile()
    collectives = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)[-a-z]*\("
    moved = " ".join(re.findall(collectives, program.as_text()))
    sizes = [
        np.prod([int(x) for x in re.findall(r"\d+", shape)])
        for shape in re.findall(r"\[(.*?)\]", moved)
    ]
    assert sizes or most == 0, "the devices must at least agree on when to stop"
    assert max(sizes, default=0) <= most, moved
    return program(A)


def assert_local_shares(solution):
    assert len(solution.status.sharding.device_set) == jax.device_count()
    expected = np.stack([TOPS, 0 * TOPS + 1], -1)
    for i, shard in enumerate(solution.status.addressable_shards):
        assert shard.data.tolist() == [0] * (COUNT // jax.device_count())
        value = jax.tree.map(lambda x, i=i: x.addressable_data(i), solution.value)
        assert_allclose(ref.standard_form(value), expected[shard.index], atol=1e-8)


def check_batch(axis_type):
    assert_local_shares(run(dq.power_method, batch(axis_type), most=1))


def check_rows(axis_type):
    A = ref.hidden(0, [2 + 1j, *ref.disc(0, ROWS - 1)], 1j)
    solution = run(dq.power_method, placed(A, axis_type), most=32 * ROWS)
    assert solution.status.addressable_data(0) == 0
    value = jax.tree.map(lambda x: x.addressable_data(0), solution.value)
    assert_allclose(ref.standard_form(value), [2 + 1j, 1j], atol=1e-8)


def check_shard_map():
    A, spec = batch(AxisType.Auto), PartitionSpec("x")

    def loss(A):
        solution = dq.dominant_eig(A)
        return solution.value.real.standard.sum(), solution

    mapped = jax.shard_map(
        jax.grad(loss, has_aux=True), mesh=A.standard.sharding.mesh, in_specs=spec, out_specs=spec
    )
    gradient, solution = run(mapped, A, most=0)
    assert_local_shares(solution)
    assert_allclose((gradient.standard * A.standard).sum((1, 2, 3)), TOPS)  # λ is linear in scale


def check_later_stages():
    """A hard member is solved where it lives, on either kind of mesh and in an uneven batch."""
    members = [
        ref.hidden(i, [top, -top if i == 5 else 0, *ref.disc(i, N - 2)], 1)
        for i, top in enumerate(TOPS)
    ]
    assert_local_shares(
        run(jax.vmap(dq.dominant_eig), placed(ref.stacked(members), AxisType.Explicit), most=0)
    )
    squaring = partial(dq.dominant_eig, method="squaring")
    solution = jax.jit(lambda A: squaring(A[:7]))(placed(ref.stacked(members), AxisType.Auto))
    assert solution.converged.tolist() == [i != 5 for i in range(7)]
    last = jax.devices()[-1]
    assert dq.dominant_eig(jax.device_put(members[5], last)).status.devices() == {last}


def check_dominant_gradient(axis_type):
    A = batch(axis_type)

    def loss(A):
        solution = dq.dominant_eig(A)
        return solution.value.real.standard.sum(), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(A)
    assert_local_shares(solution)
    for own, slope in zip(
        A.standard.addressable_shards, gradient.standard.addressable_shards, strict=True
    ):
        assert own.index[0] == slope.index[0]
        assert_allclose((own.data * slope.data).sum((1, 2, 3)), TOPS[own.index[0]])


def check_callback():
    """With more devices than cores, `jax.pure_callback` would hang here."""
    keys = jax.random.split(jax.random.key(0), COUNT)
    L = jax.vmap(lambda key: dq.laplacian(dq.random.wheel(key, 130), sparse=True))(keys)
    solution = jax.jit(jax.vmap(partial(dq.eigs, k=1)))(placed(L, AxisType.Auto))
    assert_allclose(solution.value.standard[:, 0, 0], 129)


def join(port, rank):
    import jaxlib._jax as backend  # JAX has no setting for the address that Gloo binds

    backend.make_gloo_tcp_collectives = partial(
        backend.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)


def main():
    alone = len(sys.argv) == 1
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if alone else 2)
    if not alone:
        join(*sys.argv[1:])
    assert jax.device_count() == 4
    for check in check_batch, check_rows:
        check(AxisType.Auto if alone else AxisType.Explicit)
    if alone:
        check_callback()
        check_shard_map()
        check_later_stages()
    else:
        check_dominant_gradient(AxisType.Auto)


if __name__ == "__main__":
    main()
