"""The spectral radius and its derivative, against NumPy and central differences."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from tests import reference as ref

N = 6


@cache
def with_slopes():
    """The radius of A, and its derivative along E by reverse mode."""

    def one(A, E, mask):
        radius, back = jax.vjp(lambda t: dq.spectral_radius(A + E * t, mask=mask), A.dtype.type(0))
        one, zero = np.eye(2, dtype=A.dtype)[0]
        slopes = [back(radius.from_parts(*x))[0] for x in ((one, zero), (zero, one))]
        return jnp.stack(radius.parts), jnp.stack(slopes)

    return jax.jit(jax.vmap(one))


def solve(pairs, dtype=np.float64, masks=None):
    sides = zip(*pairs, *pairs[:1] * (64 - len(pairs)), strict=True)
    A, E = (ref.stacked(x).astype(dtype) for x in sides)
    flags = np.ones((64, N), bool)
    flags[: len(masks or [])] = masks or True
    return (np.asarray(x)[: len(pairs)] for x in with_slopes()(A, E, flags))


def radius_of(A, step=1e-5):
    """The dual part is the slope along A_d."""
    S, D = ref.parts(A)
    before, at, after = (np.abs(np.linalg.eigvals(S + t * D)).max() for t in (-step, 0, step))
    return np.array([at, (after - before) / (2 * step)])


def slopes_of(A, E, step=1e-4):
    return (radius_of(A + step * E) - radius_of(A - step * E)) / (2 * step)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 2e-3)])
def test_balanced_graphs_have_a_gradient_by_their_gains(dtype, atol):
    rng, ring = np.random.default_rng(0), np.arange(N)
    pairs = []
    for i in range(60):
        source, target = (np.append(x, rng.integers(0, N, 4)) for x in (ring, np.roll(ring, 1)))
        poses = dq.normalize(ref.gaussian(i, N))
        graph = dq.Graph(N, source, target, poses[source].conj() * poses[target])
        gains = rng.uniform(0.8, 1.2, N + 4), rng.normal(size=N + 4)
        pairs.append([dq.laplacian(replace(graph, gain=gain)) for gain in gains])
    radii, slopes = solve(pairs, dtype)
    values = [ref.standard_form(dq.dominant_eig(A).value)[0] for A, _ in pairs]
    assert np.sum(np.imag(values) > 1e-3) > 15  # these are repeated
    assert_allclose(radii, [radius_of(A) for A, _ in pairs], atol=atol)
    assert_allclose(slopes[:, 0], [slopes_of(*x, 1e-6)[0] for x in pairs], atol=atol)
    assert_allclose(slopes[:, 1], 0, atol=atol)


def test_both_parts_of_simple_and_of_repeated_eigenvalues():
    E, rest = ref.gaussian(9, N, N), [0.5, 0.3j, -0.2]
    pairs = [(ref.gaussian(0, N, N), E), (ref.hidden(0, [-2, 1, 1j, *rest], 1, tame=True), E)]
    # A change in the same basis keeps three copies together.
    copies = [1 + 1j] * 3 + rest, [2 - 1j] * 3 + rest, [0.3j - 1] * 3 + rest
    pairs.append([ref.hidden(1, copies[i], copies[i + 1], tame=True) for i in (0, 1)])
    radii, slopes = solve(pairs)
    assert_allclose(radii, [radius_of(A) for A, _ in pairs], atol=1e-8)
    assert_allclose(slopes, [slopes_of(*x) for x in pairs], atol=1e-4)


def test_a_real_eigenvalue_whose_dual_part_is_not_real():
    A = ref.hidden(0, [2, 1, 1j, 0.5, 0.3j, -0.2], 1 + 2j, tame=True)
    E = ref.hidden(0, np.full(N, 0.5 + 3j), 0, tame=True)
    # |λ| has the dual part Re(conj(λ_s) λ_d) / |λ_s|.
    assert_allclose(list(solve([(A, E)])), [[[2, 1]], [[0.5, 3]]], atol=1e-9)


def test_what_has_no_derivative_is_nan_and_spoils_nothing_else():
    E, rest = ref.gaussian(9, N, N), [0.5, 0.3j, -0.2, 0.1]
    chain = ref.embedded(np.eye(N) - np.eye(N, k=1))
    split = ref.hidden(0, [2, 2, *rest], [1, 3, *rest], tame=True)
    masks = [[True] * N] * 3 + [[True, False] * 3, [False] * N]
    radii, slopes = solve([(A, E) for A in (chain, split, E * np.nan, E, E)], masks=masks)
    own = ref.member(E, np.s_[::2, ::2])
    nan = [np.nan] * 2
    assert_allclose(radii, [[1, 0], [2, 3], nan, radius_of(own), nan], atol=1e-8)
    assert np.isnan(slopes[:3]).tolist() == [[True, True], [False, True], [True, True]]
    assert_allclose(slopes[3:], [radius_of(own), [0, 0]], atol=1e-8)


def test_a_direct_call_compiles_nothing_and_warns_of_nan(programs, on_cpu):
    A = ref.gaussian(0, 3, N, N)
    before, radii = programs(), dq.spectral_radius(A)
    assert programs() == before
    expected = [radius_of(ref.member(A, i)) for i in range(3)]
    assert_allclose(np.transpose(radii.parts), expected, atol=1e-8)
    assert dq.spectral_radius(dq.DualNumber([[0.0]], [[-3.0]])) == dq.DualNumber(0, 3)
    with pytest.warns(RuntimeWarning, match="NOT_FINITE") as record:
        assert np.isnan(dq.spectral_radius(A[0] * np.nan).standard)
    assert record[0].filename == __file__


def test_a_second_derivative_is_nan_and_not_zero():
    A = dq.DualNumber([[2.0, 1], [1, 0]])
    slope = jax.grad(lambda t: dq.spectral_radius(A + t * dq.DualNumber(np.diag([1, 0]))).standard)
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert np.isclose(first, (1 + 0.5**0.5) / 2) and np.isnan(second)


def test_a_large_balanced_ring():
    ring = dq.random.cycle(jax.random.key(0), 131)

    def radius(t):
        return dq.spectral_radius(dq.laplacian(ring, sparse=True) * t).standard

    assert_allclose(jax.jit(jax.value_and_grad(radius))(1.0), 2 * np.cos(np.pi / 262))
