"""A formation's rate and its gradient, against NumPy's eigenvalues and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import dqjax as dq
from tests.stress import rates
from tests.stress.rates import rate_of, solve

COUNT, (N, M) = rates.BATCH, rates.SMALL  # so that one compilation serves for each precision
PRECISIONS = pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-11), (np.float32, 2e-5)])
NODES = np.arange(N)


def graph_of(source, target, gain=1.0, n=N, dtype=float):
    weight = dq.DualNumber(np.ones(len(source), dtype))
    return dq.Graph(n, source, target, weight, gain=np.broadcast_to(gain, len(source)))


def network(source, target, gain=1.0, n=N):
    return np.array(source), np.array(target), np.broadcast_to(gain, len(source)) * 1.0, n


def spectrum(source, target, gain, n):
    """The real parts without the first zero, ascending, and found block by block."""
    A = np.zeros((n, n))
    np.add.at(A, (source, target), gain)
    labels = connected_components(A != 0, connection="strong")[1]
    values = np.linalg.eigvals((np.diag(A.sum(1)) - A) * (labels == labels[:, None]))
    return np.sort(np.delete(values, np.abs(values).argmin()).real)


def differences(source, target, gain, n):
    """The mean of the slowest eigenvalues, and its slope by each gain."""
    values = spectrum(source, target, gain, n)
    count, steps = np.count_nonzero(values < values[0] + 1e-6), 1e-7 * np.eye(len(gain))
    ahead, behind = (
        np.array([spectrum(source, target, gain + step, n)[:count].mean() for step in sign * steps])
        for sign in (1, -1)
    )
    return values[:count].mean(), (ahead - behind) / 2e-7


def ring(n, gain=1.0):
    return network(np.arange(n), np.roll(np.arange(n), -1), gain, n)


def platoon(n, backward):
    behind, ahead = np.arange(1, n), np.arange(n - 1)
    return network(np.r_[behind, ahead], np.r_[ahead, behind], np.repeat([1, backward], n - 1), n)


SPECIAL = {
    "directed ring": ring(N),
    "padded ring": ring(5),
    "pair": ring(2),
    "two-way ring": network(np.r_[NODES, NODES], np.r_[NODES + 1, NODES - 1] % N),
    "chain of followers": network(NODES[1:], NODES[:-1]),
    "chain with absent arcs back": network(
        [1, 2, 3, 4, 0, 1, 4], [0, 1, 2, 3, 4, 3, 0], [1] * 4 + [0] * 3, 5
    ),
    "complete": network(*np.nonzero(1 - np.eye(6)), n=6),
    "star": network(np.r_[NODES[1:], 0 * NODES[1:]], np.r_[0 * NODES[1:], NODES[1:]]),
    "defective cycle": network([0, 1, 2, 1], [1, 2, 0, 0], n=3),
    "follower tied with a complex pair": network([0, 1, 2, 3, 4], [1, 2, 3, 0, 0], n=5),
    "tournament": network(np.repeat(NODES[:7], 3), (NODES[:7, None] + [1, 2, 3]).ravel() % 7, n=7),
    "ring with an absent chord": network([0, 1, 2, 3, 0], [1, 2, 3, 0, 2], [1, 2, 1, 3, 0], 4),
    "platoon": platoon(N, 0.3),
    "negative gain": network([0, 1, 2, 3, 0], [1, 2, 3, 0, 2], [1, 2, 1, 3, -0.4], 4),
    "unstable": network([0, 1, 2], [1, 0, 0], [1, 1, -0.5], 3),
}


@PRECISIONS
@pytest.mark.parametrize("name", SPECIAL)
def test_a_repeated_mode_has_the_derivative_of_its_mean(name, dtype, tol):
    (gradient,), result = solve([SPECIAL[name]], dtype)
    rate, slopes = differences(*SPECIAL[name])
    assert result.rate.dtype == gradient.dtype == dtype
    assert_allclose(result.rate, rate, rtol=tol)
    assert_allclose(gradient, np.pad(slopes, (0, M - len(slopes))), atol=max(5 * tol, 1e-7))


@pytest.mark.parametrize("name", SPECIAL)
def test_a_direct_gradient_is_the_same(name):
    graph, (rate, slopes) = graph_of(*SPECIAL[name]), differences(*SPECIAL[name])
    gradient, result = jax.grad(rate_of, has_aux=True)(graph.gain, graph)
    assert_allclose(result.rate, rate, rtol=1e-11)
    assert_allclose(gradient, slopes, atol=1e-7)


def watching_two(*target):
    return network(np.repeat(NODES, 2), target)


CLOSE = {
    "real parts 0.1% apart": watching_two(
        5, 10, 6, 8, 9, 4, 0, 8, 7, 10, 1, 6, 3, 1, 8, 5, 4, 11, 10, 11, 7, 3, 9, 0
    ),
    "a pair that turns half round": network(
        [0, 1, 2, 3, 4, 5, 6, 7, 6, 5, 1, 7, 0, 3, 2, 6, 5, 7],
        [1, 2, 3, 4, 5, 6, 7, 0, 2, 7, 0, 1, 2, 7, 0, 2, 1, 4],
        [1, 1, 1, 1, 1.1, 1.1, 1, 1, 1, 1.1, 1, 1, 1, 1.1, 1, 1, 1, 0.9],
        8,
    ),
    "followers 0.01% apart": network([1, 2], [0, 0], [1, 1.0001], 3),
}


@PRECISIONS
@pytest.mark.parametrize("name", CLOSE)
def test_a_simple_mode_has_its_own_gradient_beside_a_close_one(name, dtype, tol):
    (gradient,), result = solve([CLOSE[name]], dtype)
    rate, slopes = differences(*CLOSE[name])
    assert_allclose(result.rate, rate, rtol=tol)
    assert_allclose(gradient[: len(slopes)], slopes, atol=max(10 * tol, 1e-7))


@PRECISIONS
def test_a_defective_rate_is_the_mean_of_its_cluster(dtype, tol):
    """The characteristic polynomial has integer coefficients, and gives the rate 2."""
    arrays = watching_two(7, 11, 4, 5, 9, 0, 7, 11, 9, 5, 6, 9, 8, 5, 8, 6, 4, 9, 2, 6, 0, 8, 9, 3)
    (gradient,), result = solve([arrays], dtype)
    direct = dq.formation_rate(graph_of(*arrays, dtype=dtype))
    assert_allclose([result.rate[0], direct.rate, gradient[:24].sum()], 2, rtol=tol)


def test_a_cluster_that_is_not_one_eigenvalue_has_no_rate():
    """Float32 cannot part these modes, and their mean is 2% above the slowest."""
    source, target, gain, n = watching_two(
        7, 11, 4, 5, 9, 0, 7, 11, 9, 5, 6, 9, 8, 5, 8, 6, 4, 9, 2, 6, 0, 8, 9, 3
    )
    arrays = source, target, gain + 1e-4 * np.cos(np.arange(24)), n
    rate = spectrum(*arrays)[0]
    assert rate < 1.96
    assert_allclose(solve([arrays], np.float64)[1].rate, rate, rtol=1e-8)
    gradient, result = solve([arrays], np.float32)
    assert np.isnan(result.rate).all() and np.isnan(gradient[0, :24]).all()
    assert "not sure" in repr(result)


@PRECISIONS
def test_modes_that_circle_a_ring_do_not_hide_a_far_slower_one(dtype, tol):
    leaks = 2.0 ** -np.arange(30, 40)
    arcs = np.r_[1:N, 1], np.r_[2:N, 1, 0]
    networks = [network(*arcs, np.r_[np.ones(N - 1), leak]) for leak in leaks]
    gradients, result = solve(networks, dtype)
    direct = [dq.formation_rate(graph_of(*arrays)).rate for arrays in networks]
    assert_allclose([result.rate, direct] / leaks[None], 1 / (N - 1), rtol=max(tol, 1e-9))
    assert_allclose(gradients[:, N - 1], 1 / (N - 1), rtol=max(tol, 1e-9))


@pytest.mark.parametrize("family", [k for k, x in rates.FAMILIES.items() if x[1] == rates.SMALL])
def test_a_slice_of_the_stress_test(family):
    faults = []
    count = rates.tally_family(family, 2 * COUNT, faults.append)
    assert not faults and count["solvable"] > 10
    assert count["failed"] <= (COUNT if family == "nearly defective" else 4)


def test_the_judge_sees_each_kind_of_fault():
    arrays = CLOSE["followers 0.01% apart"][:2] + (np.array([1, 1.001]), 3)

    def faults(rate, gradient):
        return set(+rates.judge(rate, np.array(gradient), *arrays)) - {"cases", "solvable"}

    assert not faults(1, [1, 0])
    assert faults(1.001, [1, 0]) == faults(1, [0.5, 0.5]) == faults(1, [2, 0]) == {"wrong"}
    assert faults(1, [np.nan] * 2) == {"failed", "nan_gradient"}
    assert faults(np.nan, [np.nan] * 2) == {"failed", "nan_gradient", "refused"}


@PRECISIONS
@pytest.mark.parametrize("equal", [True, False])
def test_random_graphs_with_absent_arcs(equal, dtype, tol):
    rng = np.random.default_rng(0)
    gains = np.ones((COUNT, M)) if equal else rng.integers(8, 64, (COUNT, M)) / 32
    networks = [network(*rng.integers(0, N, (2, M)), gain * (np.arange(M) < 32)) for gain in gains]
    gradients, result = solve(networks, dtype)
    assert 20 < result.has_spanning_tree.sum() < COUNT
    bound = max(20 * tol, 1e-6)  # the differences themselves are no better
    for i, arrays in enumerate(networks):
        direct = dq.formation_rate(graph_of(*arrays))
        assert result.has_spanning_tree[i] == direct.has_spanning_tree
        assert_array_equal(result.leaders[i], direct.leaders)
        rate, slopes = differences(*arrays) if direct.has_spanning_tree else (0, np.zeros(32))
        assert_allclose(result.rate[i], rate, rtol=tol)
        assert_allclose(gradients[i, : len(slopes)], slopes, rtol=bound, atol=bound)


@PRECISIONS
def test_a_rate_far_below_the_largest_gain_keeps_its_digits(dtype, tol):
    small = 2.0**-40
    networks = [
        network([0, 1, 2], [1, 0, 0], [1, 1, small], 3),
        network([0, 1, 2, 3, 0, 2], [1, 0, 3, 2, 2, 0], [1, 1, 1, 1, small, small], 4),
        ring(6, 2.0**80),
        ring(6, 2.0**-80),
    ]
    assert_allclose(solve(networks, dtype)[1].rate, [small, small, 2.0**79, 2.0**-81], rtol=tol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_defective_winners_of_a_sweep_have_the_right_gradient_or_nan(dtype):
    """Each agent watches two others. The best have a rate of 2, shared by up to 9 eigenvalues."""
    ahead = np.random.default_rng(0).integers(2, 10, (10_000, 20))
    ahead[:, :10], source = 1, np.tile(np.arange(10), 2)
    A = np.zeros((len(ahead), 10, 10))
    np.add.at(A, (np.arange(len(ahead))[:, None], source, (source + ahead) % 10), 1)
    best = np.sort(np.linalg.eigvals(2 * np.eye(10) - A).real)[:, 1] > 1.995
    networks = [network(source, (source + steps) % 10, n=10) for steps in ahead[best][:COUNT]]
    gradients, step, expected = solve(networks, dtype)[0][:, :20], np.cos(np.arange(20)), []
    for source, target, gain, n in networks:
        count = np.count_nonzero(spectrum(source, target, gain, n) < 2.005)
        high, low = (spectrum(source, target, gain + h * step, n)[:count] for h in (1e-9, -1e-9))
        expected.append((high - low).mean() / 2e-9)
    found = np.isfinite(gradients).all(1)  # in the others, rounding mixes the rate with other modes
    assert found.mean() > 0.9
    assert_allclose(gradients[found] @ step, np.array(expected)[found], atol=1e-3)


def test_an_invalid_graph_spoils_only_itself():
    apart = network([0, 2, 1], [1, 3, 2], [1, 1, 0], 4)
    networks = [ring(4), ring(4, [1, np.nan, 1, 1]), ring(4, [np.inf, 1, 1, 1]), apart, ring(6)]
    gradients, result = solve(networks, np.float64)
    assert_allclose(result.rate, [1, np.nan, np.nan, 0, 0.5])
    assert result.balanced.tolist() == [True, False, False, True, True]
    assert np.isnan(gradients[1:3]).all() and np.isfinite(gradients[[0, 4]]).all()
    assert_array_equal(gradients[3, :3], [0, 0, np.nan])  # the absent arc would join the halves


def test_a_long_platoon_on_both_routes(float32):
    rate = jax.jit(lambda graph: dq.formation_rate(graph).rate)
    for n, backward in (256, 0.1), (256, 0.5), (256, 1), (300, 0.5):
        graph = graph_of(*platoon(n, backward))
        exact = 1 + backward - 2 * np.sqrt(backward) * np.cos(np.pi / n)
        assert_allclose([rate(graph), dq.formation_rate(graph).rate], exact, rtol=1e-5)


def test_the_gradient_is_blind_to_signs_and_padding_and_has_no_derivative():
    turn = np.array([[0, -1, 0, 2], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    square = dq.Graph(4, *ring(4)[:2], dq.rigid.from_matrix(np.tile(turn, (4, 1, 1))))
    assert dq.align_signs(square).weight.standard[:, 0].prod() < 0
    batch = dq.stack_graphs([square, dq.random.cycle(jax.random.key(0), 6)])

    def along(scale):
        return jax.jvp(lambda scale: rate_of(scale * batch.gain, batch)[0], (scale,), (1.0,))

    (values, slopes), (_, curvature) = jax.jit(lambda x: jax.jvp(along, (x,), (1.0,)))(2.0)
    assert_allclose([values, slopes], [[2, 1], [1, 0.5]])
    assert np.isnan(curvature).all()


def test_a_graph_of_over_256_nodes_has_a_gradient():
    graph = graph_of(*ring(260))
    gradient, result = jax.jit(jax.grad(rate_of, has_aux=True))(graph.gain, graph)
    assert_allclose([result.rate, *(260 * gradient)], 1 - np.cos(2 * np.pi / 260), rtol=1e-8)


def ring_with_leaves(n, count):
    """The leaves' modes are nearer zero than the ring's, whose real part is less."""
    leaf, hub, gain = n + np.arange(count), n // count * np.arange(count), np.linspace(1, 2, count)
    source, target, ones, _ = ring(n)
    gain = np.r_[ones, np.tile(gain / n, 2)]
    return network(np.r_[source, leaf, hub], np.r_[target, hub, leaf], gain, n + count)


def test_over_1000_nodes_the_rate_is_the_least_real_part():
    graph = graph_of(*ring_with_leaves(1000, 20))
    found = dq.formation_rate(graph).rate, jax.jit(rate_of)(graph.gain, graph)[0]
    assert_allclose(found, 4.797236799644e-5, rtol=1e-8)  # by numpy.linalg.eigvals
    platoon_rate = dq.formation_rate(graph_of(*platoon(1100, 0.1))).rate
    assert_allclose(platoon_rate, 1.1 - 2 * np.sqrt(0.1) * np.cos(np.pi / 1100), rtol=1e-10)


def test_a_rate_that_rounding_hides_from_the_sparse_solver_is_nan():
    n = 2100
    graph = graph_of(np.r_[1:n, 1], np.r_[2:n, 1, 0], np.r_[np.ones(n - 1), 1e-14], n)
    with pytest.warns(RuntimeWarning, match="could not be found for sure") as caught:
        assert np.isnan(dq.formation_rate(graph).rate)
    assert caught[0].filename == __file__


def test_on_fewer_nodes_the_dense_solver_finds_that_rate():
    """A ring that follows one leader weakly decays as a whole, at that gain over its length."""
    n = 1002
    graph = graph_of(np.r_[1:n, 1], np.r_[2:n, 1, 0], np.r_[np.ones(n - 1), 1e-10], n)
    assert_allclose(dq.formation_rate(graph).rate, 1e-10 / (n - 1), rtol=1e-10)


def test_a_tie_takes_in_every_copy_of_a_mode_at_its_edge():
    """Two followers have one rate, at the edge of a tie with an ill-conditioned group."""
    target = [8, 10, 11, 7, 8, 11, 2, 2, 5, 10, 0, 3, 8, 11, 2, 6, 10, 11, 2, 2, 7, 7, 3, 6]
    excess = [1, 0, 1, -17, -12.5, 2, 7, 5, 1, 5, 10, -3.6, -13, -6.6, -13, -3.6, 8, 1, 6, 4]
    gain = np.float32(1 + 1e-7 * np.array([*excess, -6.6, -7, -17, -8.3])).astype(float)
    network = np.repeat(np.arange(12), 2), np.array(target), gain, 12
    (gradient,), result = solve([network], np.float32)
    assert gradient[8] == gradient[10]
    assert not rates.judge(result.rate[0], gradient[: len(network[0])], *network)["wrong"]
