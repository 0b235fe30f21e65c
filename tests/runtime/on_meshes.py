"""Every solver and gradient lowers on each kind of mesh: ``python -m tests.runtime.on_meshes``."""

import sys

import jax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import dqjax as dq


def with_gradient(solver):
    def loss(A):
        result = solver(A)
        return abs(getattr(result, "value", result)).standard.sum(), result

    return jax.grad(loss, has_aux=True)


def matrix_free(A):
    return jax.vmap(lambda A: dq.eigs(dq.Operator(A.__matmul__, len(A)), 1))(A)


CALLS = {
    "power_method": (4, with_gradient(dq.power_method)),
    "eigvals": (4, with_gradient(dq.eigvals)),
    "eigh": (4, with_gradient(dq.eigh)),
    "diagnose": (4, dq.diagnose),
    "jordan_form": (4, dq.jordan_form),
    "dominant_eig": (130, with_gradient(dq.dominant_eig)),
    "matrix_free": (520, with_gradient(matrix_free)),
}


def main(names):
    jax.config.update("jax_num_cpu_devices", 4)
    # The batch is sharded along one axis of the mesh, and replicated along the other.
    explicit = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Explicit,) * 2)
    automatic = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Auto,) * 2)
    for n, call in map(CALLS.get, names):
        mapped = jax.shard_map(call, mesh=automatic, in_specs=P("x"), out_specs=P("x"))
        for mesh, function in (automatic, mapped), (explicit, call):
            part = jax.ShapeDtypeStruct((4, n, n, 4), "f4", sharding=NamedSharding(mesh, P("x")))
            jax.jit(function).lower(dq.DualQuaternion.from_parts(part, part))


if __name__ == "__main__":
    main(sys.argv[1:] or CALLS)
