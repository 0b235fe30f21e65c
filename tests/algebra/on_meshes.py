"""Run as ``python -m tests.algebra.on_meshes``, because JAX fixes its devices when it starts.

Products and solves run in every setting. The other functions and their gradients are traced with
explicit axes and inside `jax.shard_map`. With ``--all``, which takes minutes, they run there too.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

from dqjax import linalg, rigid
from tests import reference as ref

SHARED = partial(ref.gaussian, 1, 2, 2)
RUN = {
    "products and solves": lambda A: (
        A.H @ SHARED(),
        SHARED()[0] @ A,
        linalg.solve(A @ A, SHARED()),
        linalg.solve(SHARED(), A),
    ),
}
TRACED = {
    **{name: getattr(linalg, name) for name in ["inv", "svd", "qr", "det", "expm", "has_pinv"]},
    "cholesky": lambda A: linalg.cholesky(A @ A.H),
    "pinv": lambda A: (linalg.pinv(A), linalg.matrix_rank(A, 0.1)),
    "lstsq": lambda A: linalg.lstsq(A, SHARED(), 1e-3),
    "power": lambda A: linalg.matrix_power(A, 0) + linalg.matrix_power(A, 2),
    "tests": lambda A: (linalg.is_hermitian(A), linalg.is_similar(A, A)),
    "norms": lambda A: (
        linalg.norm(A, axis=(-2, -1)),
        *(linalg.quaternion_norm(A.standard, order) for order in (1, 2)),
    ),
    "adjoints": lambda A: (
        linalg.from_complex_adjoint(linalg.complex_adjoint(A)),
        linalg.from_adjoint_vector(linalg.adjoint_vector(A)),
        linalg.real_adjoint(A),
    ),
    "mean": rigid.mean,
}


def with_gradient(function):
    def loss(A):
        results = function(A)
        leaves = (x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact))
        return sum((jnp.sin(x.real).sum() for x in leaves), 0.0), results

    return jax.grad(loss, has_aux=True)


def settings(function, A):
    """By name: a function and its argument, which together must give the unsharded result."""
    batch, rows = PartitionSpec("x"), PartitionSpec(None, "x")
    explicit, auto = (
        jax.make_mesh((2,), ("x",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
    )

    def placed(mesh, spec):
        return jax.device_put(A, NamedSharding(mesh, spec))

    mapped = jax.shard_map(function, mesh=auto, in_specs=batch, out_specs=batch)
    return {
        "explicit": (function, placed(explicit, batch)),
        "shard_map": (mapped, placed(auto, batch)),
        "automatic": (function, placed(auto, batch)),
        "explicit, under vmap": (jax.vmap(function), placed(explicit, batch)),
        "explicit, by rows": (function, placed(explicit, rows)),
    }


def check(name, function, run):
    A = ref.gaussian(0, 4, 2, 2)
    expected = jax.jit(with_gradient(function))(A) if run else None
    for setting, (sharded, argument) in list(settings(function, A).items())[
        : None if name in RUN else 2
    ]:
        traced = jax.jit(with_gradient(sharded)).trace(argument)
        if run:
            got = traced.lower().compile()(argument)
            jax.tree.map(
                partial(assert_allclose, atol=1e-9, err_msg=(name, setting)), got, expected
            )


def check_devices_keep_their_shares():
    solve, A = settings(lambda A: linalg.solve(A, A), ref.gaussian(0, 4, 2, 2))["explicit"]
    program = jax.jit(solve).lower(A).compile()
    assert "all-gather" not in program.as_text()
    assert program(A).standard.sharding.spec[0] == "x"


def check_a_gradient_outside_jit():
    A = ref.gaussian(0, 4, 2, 2)
    inverse, sharded = settings(with_gradient(linalg.inv), A)["explicit"]
    with jax.set_mesh(sharded.standard.sharding.mesh):
        got = inverse(sharded)
    jax.tree.map(partial(assert_allclose, atol=1e-9), got, jax.jit(inverse)(A))


def main():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    for name, function in (RUN | TRACED).items():
        check(name, function, name in RUN or "--all" in sys.argv)
    check_devices_keep_their_shares()
    check_a_gradient_outside_jit()


if __name__ == "__main__":
    main()
