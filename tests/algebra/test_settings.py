"""Every public function of the algebra traces in a strict program, and for other platforms."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, linalg, rigid
from tests import reference as ref
from tests.algebra.matrices import KINDS

INTEGERS = np.arange(1, 5).reshape(2, 2)
PLAIN = 2, 0.5, 1j, True, np.float64(2), INTEGERS, INTEGERS[0].astype(np.uint8), np.complex64([1j])
IN_DQ = "abs cumprod cumsum diag diagonal isfinite mean normalize ones_like standardize sum trace"
IN_LINALG = "cholesky det expm has_pinv inv is_hermitian matrix_rank norm pinv qr svd"
ON_ONE = [
    *(getattr(dq, name) for name in IN_DQ.split()),
    *(getattr(linalg, name) for name in IN_LINALG.split()),
    dq.zeros_like,
    linalg.adjoint_vector,
    linalg.complex_adjoint,
    linalg.real_adjoint,
    lambda x: (dq.reshape(x, 4), dq.broadcast_to(x, (3, 2, 2)), linalg.matrix_power(x, -2)),
]
ON_TWO = [
    *(getattr(operator, name) for name in ["add", "sub", "mul", "truediv", "eq", "ne"]),
    dq.allclose,
    linalg.is_similar,
    lambda a, b: dq.where(INTEGERS[0] > 1, a, b),
]
ON_MATRICES = [
    operator.matmul,
    linalg.solve,
    linalg.lstsq,
    lambda a, b: (dq.stack([a, b]), dq.concatenate([a, b])),
]


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def value(kind, dtype=np.float32):
    return ref.member(ref.gaussian(0, 2, 2, kind=kind).astype(dtype), ())


def inexact(results):
    return [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.inexact)]


def assert_single(function, *args):
    """It traces with its gradient, and no result is wider than float32."""

    def total(*args):
        results = inexact(function(*args))
        assert all(jnp.finfo(x.dtype).bits == 32 for x in results), function
        return sum((x.real.sum() for x in results), jnp.float32(0))

    jax.eval_shape(jax.grad(total), *args)


@pytest.mark.parametrize("kind", KINDS)
def test_one_argument(kind):
    for function in ON_ONE:
        assert_single(function, value(kind))
    assert_single(
        lambda x: (x**2, x**-1, x.inverse(), x.H, x.real, x[[0]], x.at[0].get()), value(kind)
    )
    if kind is not DualQuaternion:
        for name in ["sqrt", "exp", "log", "sin", "cos", "acos"]:
            assert_single(getattr(dq, name), value(kind))
        assert_single(
            lambda x: (x**0.5, x ** INTEGERS[0], linalg.from_complex_adjoint(x)), value(kind)
        )


def test_plain_integers_as_the_one_argument():
    for function in ON_ONE:
        results = inexact(jax.eval_shape(function, INTEGERS))
        assert all(jnp.finfo(x.dtype).bits == 64 for x in results), function


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_arguments(kind):
    x = value(kind)
    for other in *PLAIN, value(DualComplex), value(DualNumber, np.float64):
        wide = np.result_type(getattr(other, "dtype", np.float32)) == np.float64
        for function in ON_TWO + ON_MATRICES * (np.ndim(other) == 2):
            results = jax.eval_shape(lambda x, f=function, y=other: (f(x, y), f(y, x)), x)
            assert all(jnp.finfo(y.dtype).bits == 32 + 32 * wide for y in inexact(results)), (
                function,
                other,
            )
    for other in 2, INTEGERS[0], value(DualNumber, np.float64)[0]:
        for method in ["set", "add", "subtract", "multiply", "divide"]:
            assert_single(lambda x, m=method, y=other: getattr(x.at[0], m)(y), x)
    assert_single(lambda x: (x.real < 1, INTEGERS[0] >= x.real, x.real), x)


def test_generators():
    key, values = jax.random.key(0), [1, 2]
    for kind in KINDS:
        results = jax.eval_shape(
            lambda kind=kind: (
                dq.random.unit(key, 2, np.float32, kind=kind),
                dq.random.hermitian(key, 2, np.float32, kind=kind),
                dq.random.with_spectrum(key, values, kind=kind),
                dq.random.with_jordan_blocks(key, np.float32(values), [1, 2], kind=kind),
                kind(np.ones((2, 4), int), np.ones(4, np.float32)),
            )
        )
        assert [jnp.finfo(x.dtype).bits for x in results] == [32, 32, 64, 32, 32]


def test_rigid_motions():
    def everything(x):
        q, t = rigid.to_rotation_translation(x, scalar_first=False)
        return (
            rigid.from_rotation_translation(q, [1, 2, 3], scalar_first=False),
            rigid.from_rotation_translation(np.eye(3, dtype=int), t),
            rigid.from_matrix(rigid.to_matrix(x)[..., :3, :]),
            rigid.from_twist(rigid.to_twist(x)),
            rigid.exp(rigid.log(x)),
            rigid.apply(x, [1, 2, 3]),
            rigid.sclerp(x[0], x, INTEGERS[0]),
            rigid.mean(x, [1, 2]),
            linalg.quaternion_norm(x.standard, 2),
        )

    assert_single(everything, value(DualQuaternion))
    assert rigid.from_twist([0, 0, 0, 2, 0, 0]) == DualQuaternion([1, 0, 0, 0], [0, 1, 0, 0])


def test_special_points_make_no_nan():
    zero, one = dq.zeros(2), dq.ones(2)
    with jax.debug_nans(True):
        assert dq.allclose(dq.normalize(zero), 0) and dq.allclose(dq.sqrt(zero.real), 0)
        assert dq.allclose(dq.acos(one.real), 0) and dq.allclose(dq.standardize(zero), 0)
        assert dq.allclose(rigid.mean(one), 1) and dq.allclose(rigid.sclerp(one, one, 0.5), 1)
        assert dq.isclose(np.inf, DualNumber(np.inf))


def factorizations(A):
    functions = linalg.svd, linalg.qr, linalg.cholesky, linalg.det, linalg.expm, linalg.inv
    return [linalg.solve(A, A), *(function(A) for function in functions)]


def test_factorisations_lower_inside_shard_map():
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("batch")
    mapped = jax.shard_map(factorizations, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.jit(mapped).lower(value(DualNumber)[None]).out_info[0].shape == (1, 2, 2)


def test_factorisations_export_for_cuda_without_the_host():
    text = (
        jax.jit(factorizations)
        .trace(value(DualQuaternion))
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert "cusolver" in text and "lapack" not in text and "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
