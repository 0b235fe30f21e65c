import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, linalg
from tests import reference as ref

KINDS = DualNumber, DualComplex, DualQuaternion
KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", KINDS)
def test_products_inverses_and_powers(kind):
    A, B = ref.gaussian(0, 2, 3, 3, kind=kind), ref.gaussian(1, 3, 2, kind=kind)

    @jax.jit
    def results(A, B):
        solves = linalg.solve(A, B), linalg.solve(A, B[:, 0]), linalg.inv(A)
        return A @ B, A @ B[:, 0], B[:, 0] @ A, *solves, linalg.matrix_power(A, -3), A.H

    product, column, row, X, x, inverse, power, H = ref.member(results(A, B), 1)
    a, b, v = ref.parts(A[1]), ref.parts(B), ref.parts(B[:, 0])
    identity = [np.eye(len(a[0])), 0 * a[0]]
    for got, expected in [
        (ref.parts(product), ref.times(a, b)),
        (ref.parts(column), ref.times(a, v)),
        (ref.parts(row[None]), ref.times(ref.parts(B[None, :, 0]), a)),
        (ref.times(a, ref.parts(X)), b),
        (ref.times(a, ref.parts(x)), v),
        (ref.times(a, ref.parts(inverse)), identity),
        (ref.times(ref.times(a, a), ref.times(a, ref.parts(power))), identity),
        (ref.parts(H), [part.conj().T for part in a]),
    ]:
        assert_allclose(got, expected, atol=1e-10)


def test_dual_norms_are_derivatives_of_plain_ones():
    A = ref.gaussian(0, 3, 2)
    s, d = np.asarray(A.standard), np.asarray(A.dual)
    slope = (np.linalg.norm(s + 1e-6 * d) - np.linalg.norm(s - 1e-6 * d)) / 2e-6
    for result in linalg.norm(A, "fro"), linalg.norm(A.ravel(), 2):
        assert_allclose([result.standard, result.dual], [np.linalg.norm(s), slope], rtol=1e-8)
    assert_allclose(linalg.norm(A, "FR"), np.linalg.norm([s, d]))
    assert_allclose(linalg.norm(A, "2R", axis=0), np.sqrt((s**2 + d**2).sum((0, 2))))
    pure = linalg.norm(DualQuaternion(0 * s, d))
    assert_allclose([pure.standard, pure.dual], [0, np.linalg.norm(d)])
    with pytest.raises(ValueError, match="vector norm"):
        linalg.norm(A, 2)


def test_quaternion_matrix_norms():
    s = np.asarray(ref.gaussian(0, 3, 2).standard)
    for order in 1, np.inf, "fro":
        expected = np.linalg.norm(np.linalg.norm(s, axis=-1), order)
        assert_allclose(linalg.quaternion_norm(s, order), expected)
    assert_allclose(linalg.quaternion_norm(s, 2), np.linalg.norm(ref.adjoint(s), 2))


def test_adjoint_maps():
    A, v = ref.gaussian(0, 3, 2), ref.gaussian(1, 2)
    J, F = linalg.complex_adjoint, linalg.adjoint_vector
    assert_allclose(ref.parts(J(A)), ref.parts(A))
    assert (linalg.from_complex_adjoint(J(A)) == A).all()
    assert (linalg.from_adjoint_vector(F(v)) == v).all()
    assert_allclose(ref.parts(J(A) @ F(v)), ref.parts(F(A @ v)))
    assert (J(v[:, None])[:, 1] == -F(v * DualQuaternion([0, 0, 1, 0]))).all()
    real = linalg.real_adjoint(A) @ DualNumber(v.standard.ravel(), v.dual.ravel())
    assert_allclose(real.dual, (A @ v).dual.ravel())
    with pytest.raises(ValueError, match="2n"):
        linalg.from_adjoint_vector(DualComplex(np.ones(3)))


@pytest.mark.parametrize("kind", KINDS)
def test_generators(kind):
    @jax.jit
    def draw(key):
        H = dq.random.hermitian(key, 3, kind=kind)
        A = dq.random.normal(key, (70, 70), kind=kind)
        tests = (
            linalg.is_hermitian(H),
            linalg.is_hermitian(A),
            linalg.is_hermitian(H + DualNumber(0, 1e-4) * A[:3, :3]),
        )
        spectrum = DualNumber([3.0, 2.0, 1.0], [1.0, 0.0, -1.0])
        B = dq.random.with_spectrum(key, spectrum, kind=kind)
        C = dq.random.with_jordan_blocks(key, spectrum[:2], [1, 3], kind=kind)
        return A, abs(dq.random.unit(key, 5, kind=kind)), tests, B, C

    A, size, tests, B, C = draw(KEY)
    assert type(A) is type(B) is kind
    assert_allclose(np.std(np.real(A.dual)), 1, atol=0.05)
    assert_allclose([size.standard - 1, size.dual], 0, atol=1e-14)
    assert [bool(x) for x in tests] == [True, False, False]
    standard, dual = ref.parts(B)
    copies, slope = len(standard) // 3, np.linalg.eigvals(standard + 1e-7 * dual).real
    assert_allclose(np.sort(slope)[::copies], [1 - 1e-7, 2, 3 + 1e-7], atol=1e-10, rtol=0)
    N = ref.parts(C)[0] - 2 * np.eye(4 * copies)
    ranks = [np.linalg.matrix_rank(np.linalg.matrix_power(N, p), 1e-8) for p in (1, 2, 3, 4)]
    assert ranks == [3 * copies, 2 * copies, copies, copies]
