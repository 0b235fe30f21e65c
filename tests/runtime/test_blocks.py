"""Large batches take another route than small ones, and must give the same answers."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import linalg
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("on_cpu")

COUNT = 23
# The large batch repeats so many matrices. Its size is a prime, so the last block is padded.
MEMBERS = np.arange(16_411) % COUNT


def large(seed, *shape, kind=dq.DualQuaternion):
    return ref.member(ref.gaussian(seed, COUNT, *shape, kind=kind), MEMBERS)


@pytest.mark.parametrize("kind", [dq.DualComplex, dq.DualQuaternion])
def test_products_solves_and_inverses(kind):
    A, B = large(0, 4, 4, kind=kind), large(1, 4, 2, kind=kind)
    edits = np.ones((len(MEMBERS), 4, 4))
    edits[1], edits[2], edits[3], edits[4, 0] = np.eye(4)[::-1], 1e200, 1e-200, 0

    @jax.jit
    def results(A, B):
        A = A * edits
        return A, A @ B, linalg.solve(A, B), jax.vmap(linalg.inv)(A)

    found = results(A, B)
    for i in set(range(-COUNT, COUNT)) - {4}:
        a, product, x, inverse = map(ref.parts, ref.member(found, i))
        b = ref.parts(ref.member(B, i))
        assert_allclose(product, ref.times(a, b), atol=1e-13 * np.abs(a).max())
        assert_allclose(ref.times(a, x), b, atol=1e-11)
        assert_allclose(ref.times(a, inverse), [np.eye(len(a[0])), 0 * a[0]], atol=1e-11)
    assert not np.isfinite(found[3].standard)[4].all()


@pytest.mark.parametrize("kind", [dq.DualComplex, dq.DualQuaternion])
def test_the_gradient_of_a_solve(kind):
    A, B, W = (large(seed, 2, 2, kind=kind) for seed in range(3))

    def loss(t):
        total = (linalg.solve(A + W * t[0], B + W * t[1]) * W).sum().real
        return total.standard + 2 * total.dual

    def reference(s, t):
        total = 0
        for i in range(COUNT):
            a, b, w = (np.array(ref.parts(ref.member(x, i))) for x in (A, B, W))
            a, b = a + s * w, b + t * w
            inverse = np.linalg.inv(a[0])
            x = ref.times([inverse, -inverse @ a[1] @ inverse], b)
            parts = np.array(ref.times(x, ref.parts(ref.member(W.mT, i))))
            total += (
                np.trace(parts, 0, 1, 2).real @ [1, 2] * 2 / len(inverse) * np.sum(i == MEMBERS)
            )
        return total

    slopes = [(reference(*h) - reference(*-h)) / 2e-7 for h in 1e-7 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(loss))(jnp.zeros(2)), slopes, rtol=1e-6)


def test_a_mapped_product_goes_in_blocks_and_transposes():
    A, B, W = (large(seed, 3, 3) for seed in range(3))
    mapped = jax.jit(jax.vmap(operator.matmul))
    assert "stablehlo.while" in mapped.lower(A, B).as_text()
    product, (pulled,) = jax.jit(
        lambda A, B, W: (mapped(A, B), jax.linear_transpose(lambda B: mapped(A, B), B)(W))
    )(A, B, W)
    a, b, w = (ref.parts(ref.member(x, -1)) for x in (A, B, W))
    assert_allclose(ref.parts(ref.member(product, -1)), ref.times(a, b), atol=1e-13)
    expected = ref.times([x.conj().T for x in a], w[::-1])[::-1]
    assert_allclose(ref.parts(ref.member(pulled, -1)), expected, atol=1e-13)


def test_only_a_cpu_eliminates_across_the_batch():
    traced = jax.jit(linalg.inv).trace(large(0, 4, 4))
    assert "getrf" not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "getrf" in traced.lower(lowering_platforms=("cuda",)).as_text()
