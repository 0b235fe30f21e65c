"""A block that is far larger than its eigenvalues, beside exact ones that must not outrank it."""

import numpy as np
import pytest
import scipy.linalg

import dqjax as dq
from tests import reference as ref
from tests.calls import ORDER, batched


def companion(rng, n):
    roots = (np.arange(1.0, n + 1) + rng.integers(4)) * rng.choice([1, 10, 0.1])
    return scipy.linalg.companion(np.poly(roots))


def graded(rng, n):
    d = 10 ** rng.uniform(0, 8, n)
    return rng.normal(size=(n, n)) * d[:, None] / d


def case_of(family, seed, order, dtype):
    """A matrix and its standard eigenvalues. The block's are NumPy's, balanced and in float64."""
    rng = np.random.default_rng([seed, order])
    n = rng.integers(4, 11)
    block = family(rng, n).astype(dtype).astype(float)
    values = np.linalg.eigvals(block)
    radius = np.abs(values).max()
    others = (rng.uniform(-1, 1, order - n) * radius * rng.choice([0.5, 0.95])).astype(dtype)
    S, shape = scipy.linalg.block_diag(block, np.diag(others)), (n, order - n)
    arcs = rng.normal(size=shape) * (rng.random(shape) < 0.2)
    S[:n, n:] = arcs * radius * rng.choice([0, 1, 1e5])
    S = S.T if rng.random() < 0.5 else S
    parts = S, S * rng.normal(size=S.shape) * (rng.random() < 0.8)
    A = dq.DualComplex(*(x.astype(np.result_type(dtype, np.complex64)) for x in parts))
    return A, np.append(values, others)


def check_ranks(solutions, cases, key=np.abs):
    """The pairs before any that failed are the leading ones. Returns the share of those."""
    shares = []
    for sol, (_, values) in zip(solutions, cases, strict=True):
        found, sure = key(np.atleast_1d(sol.value.standard)), np.cumprod(sol.converged)
        error = np.abs(found - np.sort(key(values))[::-1][: len(found)])
        assert np.all(error[sure > 0] <= 0.01 * np.abs(values).max())
        shares.append(sure.mean())
    return np.mean(shares)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("family", "least"), [(companion, 0.1), (graded, 0.9)])
@pytest.mark.parametrize(("order", "stored"), [(ORDER, lambda A: A), (60, ref.as_sparse)])
def test_direct_calls(family, least, order, stored, dtype):
    cases = [case_of(family, seed, order, dtype) for seed in range(24)]
    matrices = [stored(A) for A, _ in cases]
    assert check_ranks(map(dq.dominant_eig, matrices), cases) >= least
    leftmost = (dq.eigs(A, 2, which="SR") for A in matrices)
    assert check_ranks(leftmost, cases, lambda z: -z.real) >= least


def test_a_block_whose_eigenvalues_only_balancing_shows(float32):
    cases = [case_of(graded, seed, ORDER, np.float32) for seed in range(760, 880)]
    sol = batched(dq.dominant_eig, [A for A, _ in cases])
    assert check_ranks((ref.member(sol, i) for i in range(len(cases))), cases) > 0.9


def test_a_tie_is_no_wider_than_the_eigenvalues_allow():
    """The root 20 has the larger dual part, and 80 is in doubt by far less than the entries."""
    S = scipy.linalg.companion(np.poly(np.arange(10.0, 81, 10))).astype(np.float32)
    for seed in range(8):
        D = S * np.random.default_rng(seed).normal(size=S.shape).astype(np.float32)
        sol = dq.dominant_eig(dq.DualNumber(S, D))
        assert abs(sol.value.standard) > 60 and sol.status == dq.Status.INACCURATE


def test_the_krylov_method_does_not_take_its_rounding_error_for_the_largest_eigenvalues():
    case = case_of(companion, 10, 140, np.float64)
    sol = dq.eigs(case[0], 3)
    check_ranks([sol], [case])
    assert abs(sol.value.standard[0] - 130) < 10
