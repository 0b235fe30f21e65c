import itertools
import operator
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion
from dqjax.runtime.promotion import lenient
from tests import reference as ref

KINDS = DualNumber, DualComplex, DualQuaternion
quaternions = arrays(float, (2, 4), elements=st.integers(-9, 9)).map(lambda x: DualQuaternion(*x))


def close(a, b, atol=1e-12):
    assert type(a) is type(b)
    chex.assert_trees_all_close(a, b, rtol=0, atol=atol)
    assert a.shape == b.shape


def as_matrices(x):
    """A scalar of any of the three types as a pair of 2 × 2 complex matrices."""
    if isinstance(x, DualQuaternion):
        return ref.parts(x)
    return [np.diag([z, np.conj(z)]) for z in (complex(x.standard), complex(x.dual))]


@given(quaternions, quaternions, quaternions)
def test_ring_axioms(a, b, c):
    assert (a * b) * c == a * (b * c)
    assert a * (b + c) == a * b + a * c
    assert (a * b).conj() == b.conj() * a.conj()
    assert_allclose(ref.parts(a * b), ref.times(ref.parts(a), ref.parts(b)))


@pytest.mark.parametrize(("left", "right"), list(itertools.product(KINDS, KINDS)))
def test_arithmetic_between_types(left, right):
    a, b = ref.gaussian(0, kind=left), ref.gaussian(1, kind=right)
    x, y = as_matrices(a), as_matrices(b)
    inverse = np.linalg.inv(y[0])
    expected = (
        np.add(x, y),
        np.subtract(x, y),
        ref.times(x, y),
        ref.times(x, [inverse, -inverse @ y[1] @ inverse]),
    )
    for result, matrices in zip(
        jax.jit(lambda: (a + b, a - b, a * b, a / b))(), expected, strict=True
    ):
        assert type(result) is max(left, right, key=KINDS.index)
        assert_allclose(as_matrices(result), matrices, atol=1e-12)


@pytest.mark.parametrize(
    "plain", [2, 2.5, 1 + 2j, np.float32(3), np.arange(1, 4, dtype=np.uint8), jnp.arange(1, 4)]
)
def test_plain_operands_keep_the_precision(plain):
    q = ref.gaussian(0, 3).astype(jnp.float32)
    lifted = DualComplex(np.asarray(plain, np.complex64))
    for op in operator.add, operator.sub, operator.mul, operator.truediv:
        assert op(q, plain).dtype == op(plain, q).dtype == jnp.float32
        close(op(q, plain), op(q, lifted), 1e-5)
        close(op(plain, q), op(lifted, q), 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_array_functions_follow_numpy(kind):
    x = ref.gaussian(0, 2, 3, 3, kind=kind)
    operations = [
        lambda m, x: x[1, ::-1],
        lambda m, x: x[..., 0],
        lambda m, x: x[None, ..., None, 1],
        lambda m, x: x[[1, 0], :, [2, 0]],
        lambda m, x: x[np.array([True, False])],
        lambda m, x: x.reshape(-1, 2).T,
        lambda m, x: x.transpose(1, -1, 0).mT.ravel(),
        lambda m, x: m.sum(x, (0, -1), keepdims=True),
        lambda m, x: x.sum() + x[0, 0],
        lambda m, x: m.mean(x, (0, -1), keepdims=True) + m.mean(x),
        lambda m, x: m.cumsum(x, -1) + m.cumsum(x)[:3],
        lambda m, x: m.zeros_like(x, shape=(2,)),
        lambda m, x: m.stack([x, -x], -1),
        lambda m, x: m.concatenate([x, x[:, :, :1]], -1),
        lambda m, x: m.diag(m.diag(x[0], 1), -1),
        lambda m, x: m.trace(x[1]),
        lambda m, x: m.where(np.eye(3) > 0, x, 0),
        lambda m, x: m.broadcast_to(x[0, 0], (2, 3)),
        lambda m, x: x.at[..., 0].set(x[..., 2]).at[np.array([0, 0])].add(x[1]),
    ]
    component = (lambda part: part[..., 2]) if kind is DualQuaternion else (lambda part: part)
    results = jax.jit(lambda x: [f(dq, x) for f in operations])(x)
    expected = jax.jit(lenient(lambda x: [f(jnp, component(x.dual)) for f in operations]))(x)
    for result, plain in zip(results, expected, strict=True):
        assert result.shape == plain.shape
        assert_allclose(component(np.asarray(result.dual)), plain, atol=1e-14)


def test_constructors():
    assert DualQuaternion([1, 2, 3, 4]).dtype == jnp.float64
    assert np.all(DualQuaternion([1, 2, 3, 4]).dual == 0)
    assert_allclose(ref.parts(dq.eye(3))[0], np.eye(6))
    assert dq.ones((2, 3), kind=DualComplex).sum() == 6
    assert dq.zeros(2, jnp.float32, kind=DualNumber).dtype == jnp.float32
    for kind in KINDS:
        ones = dq.ones_like(ref.gaussian(0, 2, kind=kind).astype(np.float32))
        assert type(ones) is kind and ones.real.dtype == np.float32
        assert (ones == 1).tolist() == [True, True]
    x = ref.gaussian(0, 2)
    close(pickle.loads(pickle.dumps(x)), x)
    assert len(list(x)) == 2


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: DualQuaternion(np.ones(3)), ValueError, r"\(\.\.\., 4\)"),
        (lambda: DualNumber(1j), TypeError, "must be real"),
        (lambda: DualNumber(np.ones(2), np.ones(3)), ValueError, "broadcast"),
        (lambda: dq.ones(3)[0, 1], IndexError, "(?i)too many"),
        (lambda: dq.ones(3).sum(1), ValueError, "out of bounds"),
        (lambda: dq.ones((2, 3)) @ dq.ones(2), ValueError, "matmul"),
        (lambda: dq.ones(()) < 1, TypeError, "ordered"),
        (lambda: dq.exp(dq.ones(())), TypeError, "rigid"),
        (lambda: setattr(dq.ones(()), "dual", 0), AttributeError, "immutable"),
        (lambda: DualNumber([1.0]).at[0].set(1j), TypeError, "cannot put"),
        (lambda: np.asarray(dq.ones(2)), TypeError, "two arrays"),
        (lambda: float(DualNumber(1)), TypeError, r"use \.standard"),
        (lambda: DualQuaternion(np.ones(8)), ValueError, "two parts apart"),
        (lambda: dq.sum([dq.ones(2)] * 2), TypeError, "dqjax.stack"),
        (lambda: dq.zeros(2, DualNumber), TypeError, "kind=DualNumber"),
        (lambda: dq.eye(2, kind="quaternion"), TypeError, "must be the class"),
        (lambda: dq.ones(2).astype(int), TypeError, "floating"),
        (lambda: dq.ones(2) ** 0.5, TypeError, "sclerp"),
        (lambda: dq.linalg.inv(ref.as_sparse(dq.eye(2))), TypeError, "todense"),
        (lambda: dq.linalg.solve(dq.eye(2), dq.ones((3, 2))), ValueError, "None"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_running_products_keep_their_order():
    x = ref.gaussian(0, 2, 5)
    chain = itertools.accumulate((ref.parts(ref.member(x, (1, k))) for k in range(5)), ref.times)
    products = dq.cumprod(x, -1)
    for k, expected in enumerate(chain):
        assert_allclose(ref.parts(ref.member(products, (1, k))), expected, atol=1e-12)
    close(dq.cumprod(DualNumber([[1, 2], [3, 4]])), DualNumber([1, 2, 6, 24]))
    assert dq.cumprod(dq.ones(0)).shape == (0,)


def test_closeness_follows_numpy_in_each_part():
    a = np.array([1, 1, 0, 0, np.inf, np.inf, 1, np.nan])
    b = np.array([1 + 1e-6, 1 + 1e-4, 1e-9, 1e-7, np.inf, -np.inf, np.inf, np.nan])
    for options in {}, {"equal_nan": True, "rtol": 1e-3, "atol": 0}:
        expected = np.isclose(a, b, **options).tolist()
        assert dq.isclose(a, DualNumber(b), **options).tolist() == expected
        assert dq.isclose(DualNumber(1e9, a), DualNumber(1e9, b), **options).tolist() == expected
    assert dq.allclose(DualQuaternion([1, 0, 1e-6, 0]), 1)
    assert not dq.allclose(DualQuaternion([1, 0, 0, 0], [0, 0, 1e-6, 0]), [1, 1])


def test_repr():
    assert repr(DualNumber([1.5, -2], [0, -3])) == "DualNumber([1.5 + 0ε, -2 - 3ε])"
    assert f"{DualComplex(1 - 1j, 2):.1f}" == "1.0 - 1.0i + (2.0 + 0.0i)ε"
    assert len(repr(dq.ones((100, 100)))) < 4000
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: dq.ones(2)))


def test_magnitude_and_its_branches():
    close(abs(DualQuaternion([0, 3, 0, 4], [7, 5, 0, 0])), DualNumber(5.0, 3.0))
    close(abs(DualQuaternion([0, 0, 0, 0], [0, 3, 4, 0])), DualNumber(0.0, 5.0))
    close(abs(DualNumber([-2, 0], [1, -3])), DualNumber([2, 0], [-1, 3]))
    huge = DualQuaternion(np.float32([3e30, 0, 4e30, 0]))
    assert_allclose(abs(huge).standard, 5e30, rtol=1e-6)
    assert_allclose(huge.inverse().standard, [1.2e-31, 0, -1.6e-31, 0], rtol=1e-6)


def test_division_and_normalisation_without_a_standard_part():
    close(DualNumber(0, 6) / DualNumber(0, 3), DualNumber(2.0))
    assert not dq.isfinite(DualNumber(1, 6) / DualNumber(0, 3))
    x = DualQuaternion([[0] * 4, [0] * 4, [0, 2, 0, 0]], [[0, 0, 3, 4], [0] * 4, [4, 6, 0, 0]])
    expected = DualQuaternion(
        [[0, 0, 0.6, 0.8], [0] * 4, [0, 1, 0, 0]], [[0] * 4, [0] * 4, [2, 0, 0, 0]]
    )
    close(dq.normalize(x), expected)


@pytest.mark.parametrize(
    "function", [abs, dq.normalize, dq.linalg.norm, dq.standardize, lambda x: x[:2] / x[:2]]
)
def test_no_nan_leaks_from_the_branch_not_taken(function):
    x = DualQuaternion([[0] * 4, [2, 0, 0, 0], [0] * 4], [[0, 3, 4, 0], [0] * 4, [0] * 4])

    def total(x):
        return sum(jnp.sum(leaf.real + leaf.imag) for leaf in jax.tree.leaves(function(x)))

    value, gradient = jax.jit(jax.value_and_grad(total))(x)
    # Only an entry whose standard part is zero can make the function jump.
    chex.assert_tree_all_finite((value, gradient if function is dq.linalg.norm else gradient[1]))


def test_order():
    a, b = DualNumber([1, 1, 1, 2], [0, 1, 2, -9]), DualNumber(1, 1)
    assert (a < b).tolist() == [True, False, False, False]
    assert (a >= b).tolist() == [False, True, True, True]
    assert (operator.lt(1, a)).tolist() == [False, True, True, True]


@pytest.mark.parametrize("name", ["sqrt", "exp", "log", "sin", "cos", "acos"])
def test_functions_against_finite_differences(name):
    s, f = np.array([0.2, 0.7]), getattr(np, name)
    close(
        getattr(dq, name)(DualNumber(s, 3.0)),
        DualNumber(f(s), 3 * (f(s + 1e-6) - f(s - 1e-6)) / 2e-6),
        1e-8,
    )


def test_functions_at_their_singular_points():
    close(dq.sqrt(DualNumber(0.0)), DualNumber(0.0))
    close(dq.acos(DualNumber([1.0, -1.0])), DualNumber([0.0, np.pi]))


def test_powers():
    q = ref.gaussian(0)
    close(q**3, q * q * q)
    close(q**-2 * q * q, q**0)
    close(DualNumber(4.0, 1.0) ** 0.5, DualNumber(2.0, 0.25))


def test_standardize_is_a_similarity_invariant():
    u = dq.random.unit(jax.random.key(0), 3)
    expected = DualComplex([2 + 1j, 2, 2], [3 - 4j, 3 + 4j, 3])
    close(dq.standardize(u.conj() * expected * u), expected)
    close(dq.standardize(expected.conj()), expected)
    assert dq.linalg.is_similar(u.conj() * expected * u, expected).all()
    assert not dq.linalg.is_similar(expected + DualNumber(0, 1e-3), expected).any()


@pytest.mark.parametrize("kind", KINDS)
def test_scan_vmap_and_grad_in_float32(float32, kind):
    x = ref.gaussian(0, 4, 2, kind=kind)

    def product(x):
        return jax.lax.scan(lambda total, q: (total * q, None), x[0], x[1:])[0]

    result = jax.vmap(product, 1)(x)
    assert jnp.finfo(result.dtype).bits == 32
    close(result, x[0] * x[1] * x[2] * x[3], 1e-4)
    slope = jax.grad(lambda t: product(x * t).real.dual[0])(1.0)
    assert_allclose(slope, 4 * result.real.dual[0], rtol=1e-4)
