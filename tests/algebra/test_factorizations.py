"""The defining equations in NumPy, on batches that mix easy and degenerate matrices."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, linalg
from tests import reference as ref
from tests.algebra import matrices
from tests.algebra.matrices import KINDS, H, assert_close, built, diagonal, plain, slope, times

SETTINGS = [
    (DualQuaternion, 6, 6, "float64"),
    (DualQuaternion, 7, 4, "float32"),
    (DualComplex, 4, 7, "float64"),
    (DualNumber, 6, 6, "float32"),
]


@pytest.fixture(scope="module", params=SETTINGS, ids=lambda p: "-".join(map(str, p[1:])))
def batch(request):
    """The cases, as one dual array and by name, and the tolerance."""
    kind, m, n, dtype = request.param
    eps = float(np.finfo(dtype).eps)
    found = matrices.cases(kind, m, n, eps)
    A = ref.stacked([built(kind, case[0]) for case in found.values()]).astype(dtype)
    return A, found, 200 * eps


@pytest.fixture(autouse=True)
def no_nans():
    with jax.debug_nans(True):
        yield


def members(found, *results):
    for i, name in enumerate(found):
        yield name, *ref.member(results, i)


def assert_orthonormal(q, tolerance, name):
    identity = np.eye(q.shape[-1])
    assert_close(times(H(q), q), [identity, 0 * identity], tolerance, name, [1, np.abs(q[1]).max()])


def test_svd(batch):
    A, found, tolerance = batch
    (m, n), kind = A.shape[1:], type(A)
    full = kind is DualComplex
    result = linalg.svd(A, full_matrices=full)
    assert result.U.dtype == A.dtype and result.Vh.shape[1:] == (n if full else min(m, n), n)
    for name, a, U, s, Vh in members(found, A, *result):
        a, u, vh = plain(a), plain(U), plain(Vh)
        middle = diagonal(kind, (U.shape[1], Vh.shape[0]), s.standard, s.dual)
        assert_close(times(u, middle, vh), a, tolerance, name)
        assert_orthonormal(u, tolerance, name)
        assert_orthonormal(H(vh), tolerance, name)
        values = list(zip(s.standard, s.dual, strict=True))
        assert values == sorted(values, reverse=True) and values[-1] >= (0, 0), name
        assert (sum(x > (0, 0) for x in values), sum(s.standard > 0)) == found[name][1:], name
        if name == "repeated":
            k = np.arange(min(m, n))[::-1]
            assert_allclose(s.parts, [1 + k // 2, 1 + k / k[0]], atol=tolerance)


def test_qr(batch):
    A, found, tolerance = batch
    for name, a, Q, R in members(found, A, *linalg.qr(A)):
        assert_close(times(plain(Q), plain(R)), plain(a), tolerance, name)
        assert_orthonormal(plain(Q), tolerance, name)
        for part in R.parts:
            assert not np.any(part[np.tril_indices(len(part), -1, part.shape[1])]), name
        pivots = ref.standard_form(ref.member(R, (range(len(R)),) * 2))
        assert not pivots.imag.any() and all(tuple(x) >= (0, 0) for x in pivots.real), name


def test_the_pseudoinverse_exists_or_is_nan(batch):
    A, found, tolerance = batch
    with jax.debug_nans(False):
        results = linalg.pinv(A), linalg.has_pinv(A)
    for name, a, X, exists in members(found, A, *results):
        assert exists == (found[name][1] == found[name][2]), name
        a, x = plain(a), plain(X)
        if not exists:
            assert np.isnan(x).all(), name
            continue
        assert_close(times(a, x, a), a, 5 * tolerance, name)
        assert_close(times(x, a, x), x, 5 * tolerance, name)
        for projector in times(a, x), times(x, a):
            sizes = np.abs(a).max((1, 2)) * np.abs(x[0]).max()
            assert_close(projector, H(projector), 5 * tolerance, name, sizes)


def test_the_faster_route_for_many_columns_knows_when_it_fails():
    found = matrices.cases(DualQuaternion, 25, 25, 1e-16)
    A = ref.stacked([built(DualQuaternion, case[0]) for case in found.values()])
    for name, a, U, s, Vh in members(found, A, *linalg.svd(A)):
        middle = diagonal(DualQuaternion, (25, 25), s.standard, s.dual)
        assert_close(times(plain(U), middle, plain(Vh)), plain(a), 1e-13, name)
        assert_orthonormal(plain(U), 1e-13, name)


def test_a_gap_of_any_size_costs_at_most_half_the_digits():
    gaps = np.logspace(-3, -16, 10)
    dual = matrices.gaussian(DualComplex, 0, 4, 7)[1]
    a = [[matrices.with_values(DualComplex, (4, 7), [2, 1 + g, 1, 0.5], 0)[0], dual] for g in gaps]
    U, s, Vh = linalg.svd(DualComplex(*np.swapaxes(a, 0, 1)))
    for i, expected in enumerate(a):
        middle = diagonal(DualComplex, (4, 7), *ref.member(s, i).parts)
        product = times(plain(ref.member(U, i)), middle, plain(ref.member(Vh, i)))
        assert_close(product, np.array(expected), 2e-7, gaps[i])


def test_complete_factors_of_a_tall_quaternion_matrix():
    A = ref.gaussian(0, 4, 2)
    (Q, R), (U, s, Vh) = linalg.qr(A, "complete"), linalg.svd(A)
    assert Q.shape == U.shape == (4, 4) and R.shape == (4, 2)
    assert_close(times(plain(Q), plain(R)), plain(A), 1e-13)
    middle = diagonal(DualQuaternion, (4, 2), *s.parts)
    assert_close(times(plain(U), middle, plain(Vh)), plain(A), 1e-13)
    for unitary in Q, U:
        assert_orthonormal(plain(unitary), 1e-13, "")


def test_dual_parts_are_the_derivatives_of_numpy():
    a = matrices.gaussian(DualComplex, 0, 4, 7)
    A = built(DualComplex, np.broadcast_to(a[:, None], (2, 10, 4, 7)))  # a compiled shape

    def triangle(x):
        r = np.linalg.qr(x, "r")
        return r / np.sign(np.diagonal(r))[:, None]

    def left_vectors(x):
        u = np.linalg.svd(x)[0]
        return u / np.sign(u[np.argmax(np.abs(u) >= np.abs(u).max(0) / 2, 0), range(4)])

    U, s, _ = linalg.svd(A)
    for got, function in [
        (s, lambda x: np.linalg.svd(x, compute_uv=False)),
        (U, left_vectors),
        (linalg.qr(A, "r"), triangle),
        (linalg.pinv(A), np.linalg.pinv),
    ]:
        assert_allclose(ref.member(got, 0).parts, [function(a[0]), slope(function, a)], atol=1e-8)


@pytest.mark.parametrize("name", ["gaussian", "low rank"])
def test_least_squares(name):
    a, rank, _ = matrices.cases(DualComplex, 5, 4, 1e-16)[name]
    b = matrices.gaussian(DualComplex, 1, 5, 1)
    x, residuals, found, s = linalg.lstsq(built(DualComplex, a), built(DualComplex, b)[:, 0])

    def solution(both):
        return np.linalg.lstsq(both[:, :4], both[:, 4], rcond=1e-9)[0]

    def squares(both):
        return np.linalg.norm(both[:, :4] @ solution(both) - both[:, 4], keepdims=True) ** 2

    both = np.concatenate([a, b], -1)
    assert found == rank
    assert_allclose(x.parts, [solution(both[0]), slope(solution, both)], atol=1e-7)
    assert_allclose(residuals.parts, [squares(both[0]), slope(squares, both)], atol=1e-7)
    assert_allclose(s.standard, np.linalg.svd(a[0], compute_uv=False), atol=1e-14)


def test_a_cut_off_is_numpys_in_both_parts():
    kind, shape = DualComplex, (3, 4)
    a = matrices.with_values(kind, shape, [1, 0.5, 1e-2], 0)
    a[1] = matrices.gaussian(kind, 4, *shape)[1]
    A, cuts = built(kind, a), np.array([0, 0.1, 0.7, 2])
    X, rank = linalg.pinv(A, cuts), linalg.matrix_rank(A, rtol=cuts)
    assert rank.tolist() == [3, 2, 1, 0]
    for i, cut in enumerate(cuts):
        expected = np.linalg.pinv(a[0], cut), slope(partial(np.linalg.pinv, rtol=cut), a, 1e-7)
        assert_close(plain(ref.member(X, i)), np.array(expected), 1e-7, cut)


def test_a_cut_off_removes_noise():
    clean = matrices.with_values(DualNumber, (4, 3), [2, 1, 0], [1, 3, 0]).real
    noisy = clean + 1e-7 * matrices.gaussian(DualNumber, 5, 4, 3).real
    b, inverse = np.arange(4.0), partial(np.linalg.pinv, rtol=1e-4)
    x, _, rank, s = linalg.lstsq(DualNumber(*noisy), b, rcond=1e-5)
    assert rank == 2 and 0 < s.standard[2] < 1e-6
    assert_allclose(x.parts, [inverse(clean[0]) @ b, slope(inverse, clean) @ b], atol=1e-5)
    assert linalg.lstsq(DualNumber(*noisy), b, rcond=-1.0)[2] == 3
    with pytest.raises(ValueError, match="rtol"):
        linalg.pinv(dq.ones((3, 2, 2)), [0.1, 0.2])


def test_the_rank_counts_infinitesimal_values():
    A = DualNumber(np.diag([1.0, 0, 0]), [np.diag([1.0, 0, 0]), np.diag([0, 1e-9, 0]), np.eye(3)])
    assert linalg.matrix_rank(A).tolist() == [1, 2, 3]


@pytest.mark.parametrize("kind", KINDS)
def test_cholesky(kind):
    g = matrices.gaussian(kind, 0, 4, 4)
    # The second column of this factor is large below a tiny pivot.
    steep = g * np.tile(np.tri(4), (len(g[0]) // 4,) * 2)
    steep[:, 1::4, 1::4] *= 1e-6
    a = np.array([times(g, H(g)), times(steep, H(steep)), -times(g, H(g))])
    with jax.debug_nans(False):
        factors = linalg.cholesky(ref.stacked([built(kind, x) for x in a]))
    for i in range(2):
        L = ref.member(factors, i)
        lower = plain(L)
        assert_close(
            times(lower, H(lower)),
            a[i],
            1e-13,
            i,
            np.abs(lower).max((1, 2)) * np.abs(lower[0]).max(),
        )
        assert not any(part[np.triu_indices(4, 1)].any() for part in L.parts)
        pivots = ref.standard_form(ref.member(L, (range(4),) * 2))
        assert not pivots.imag.any() and np.all(pivots[:, 0].real > 0)
    assert np.isnan(plain(ref.member(factors, 2))).any()


@pytest.mark.parametrize("kind", KINDS)
def test_expm(kind):
    g, cycle = matrices.gaussian(kind, 0, 4, 4), np.roll(np.eye(4), 1, 1)
    skewed = matrices.real(kind, np.diag([1.0, -1, 0, 0]) + 1e4 * np.eye(4, k=3), np.eye(4))
    cases = [g, 1e-9 * g, 0 * g, -300 * matrices.balanced(kind, cycle), skewed]
    results = linalg.expm(ref.stacked([built(kind, a) for a in cases]))
    for i, a in enumerate(cases):
        expected = np.array(scipy.linalg.expm_frechet(*a))
        assert_close(
            plain(ref.member(results, i)),
            expected,
            2e-12,
            i,
            np.abs(expected).max((1, 2)) + (i == 3),
        )


def padded_to_four(*blocks):
    return np.array([np.pad(np.array(x, float), (0, 4 - len(x))) for x in blocks])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-13), ("float32", 2e-5)])
def test_expm_keeps_every_entry_of_a_badly_scaled_or_stiff_matrix(dtype, tolerance):
    g, e = matrices.gaussian(DualNumber, 0, 4, 4).real, np.exp(-1)
    units = np.array([1e-14, 1, 1e14, 1e5])
    units = units[:, None] / units
    stiff = padded_to_four([[0, 1e20], [-1e-20, 0]], [[-1e35]], [[-1e20, 1e20], [0, -1]])
    stiff = np.concatenate([stiff, [-1e9 * (np.eye(4) + g[0] @ g[0].T)]])
    expected = [
        [[np.cos(1), 1e20 * np.sin(1)], [-1e-20 * np.sin(1), np.cos(1)]],
        [[0]],
        [[0, e], [0, e]],
        np.zeros((4, 4)),
    ]
    expected = [scipy.linalg.block_diag(x, np.eye(4 - len(x))) for x in expected]
    # The dual part I commutes with everything, so the exponential's is its standard part.
    A = DualNumber([*stiff, g[0] * units], [*[np.eye(4)] * 4, g[1] * units]).astype(dtype)
    got = np.array(linalg.expm(A).parts)
    assert_allclose(got[0, :4], expected, rtol=tolerance)
    assert_allclose(got[1, [0, 2, 3]], np.take(expected, [0, 2, 3], 0), tolerance, tolerance)
    assert_close(got[:, 4] / units, np.array(scipy.linalg.expm_frechet(*g)), tolerance / 10)


def test_expm_is_nan_only_where_no_digit_is_left():
    laplacian = 0.7 * (np.eye(4) - 0.25)
    a = np.float32([-1e3 * laplacian, -1e6 * laplacian, -1e9 * laplacian, 1e9 * np.eye(4, k=2)])
    with jax.debug_nans(False):
        E = np.array(linalg.expm(DualNumber([*a, a[0] * np.nan]).astype("float32")).standard)
    assert_allclose(E[0], 0.25, 1e3 * 1.2e-7)
    assert_allclose(E[1], 0.25, 1e6 * 1.2e-7)
    assert_allclose(E[3], np.eye(4) + a[3])
    assert np.isnan(E[[2, 4]]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_det(kind):
    g = matrices.gaussian(kind, 0, 3, 3)
    rows = diagonal(kind, (3, 3), [1e-30, 1, 1e20])
    singular = [matrices.with_values(kind, (3, 3), s, [1, 2, 3]) for s in ([3, 2, 0], [3, 0, 0])]
    cases = [g, times(rows, g), *singular]
    results = linalg.det(ref.stacked([built(kind, a) for a in cases]))
    assert type(results) is (DualComplex if kind is DualComplex else DualNumber)

    def det(x):
        return np.linalg.det(x).real ** 0.5 if kind is DualQuaternion else np.linalg.det(x)

    expected = np.array([det(g[0]), slope(det, g)])
    # With σ = 3, 2 and 3ε the determinant is 18ε times that of the two unitary factors.
    phase = det(matrices.with_values(kind, (3, 3), 1, 0)[0])
    got = np.array(results.parts).T
    assert_allclose(got[:2], [expected, expected * 1e-10], rtol=1e-8)
    assert_allclose(got[2:], [[0, 18 * phase], [0, 0]], atol=1e-12)


def test_a_member_that_is_not_finite_stays_apart():
    a = np.array([np.eye(3), np.full((3, 3), np.nan), np.diag([np.inf, 1, 1])])
    with jax.debug_nans(False):
        s = linalg.svd(DualNumber(a), compute_uv=False)
        assert linalg.matrix_rank(DualNumber(a)).tolist() == [3, 0, 0]
    assert_allclose(s.standard, [[1] * 3, [np.nan] * 3, [np.nan] * 3])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: linalg.svd(dq.ones(3)), r"A\[:, None\]"),
        (lambda: linalg.qr(dq.ones((0, 3))), "at least one row"),
        (lambda: linalg.qr(dq.eye(2), "raw"), "mode must be"),
        (lambda: linalg.det(dq.eye(2, 3)), "square"),
        (lambda: linalg.lstsq(dq.eye(2, 3), dq.ones(3)), r"b must have shape \(2,\)"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
