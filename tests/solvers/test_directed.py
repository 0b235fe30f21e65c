"""One run for the leading pairs of a directed graph, and the evidence that it missed none."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import DualComplex, Status
from dqjax.runtime.namespace import on_host
from dqjax.solvers.rules.ordering import Request, Target
from dqjax.solvers.sparse.directed import BLIND, Disc, Plane, Polynomial, least_growth
from tests import reference as ref
from tests.stress import families
from tests.stress.run import sparse
from tests.stress.truth import judge, truth_of

pytestmark = pytest.mark.usefixtures("on_cpu")

CALLS = {
    "LM": ({}, np.abs),
    "LR": ({"which": "LR"}, np.real),
    "SR": ({"which": "SR"}, lambda x: -x.real),
    "near": ({"sigma": 1 - 0.5j}, lambda x: -np.abs(x - 1 - 0.5j)),
}


@cache
def mesh(noise, dtype):
    """A lattice with arcs both ways, whose gains differ."""
    rng, (source, target) = np.random.default_rng(0), families.lattice_arcs(64)
    arcs, gain = (
        (np.r_[source, target], np.r_[target, source]),
        rng.uniform(0.2, 2, 2 * len(source)),
    )
    case = families.graph(rng, 64, *arcs, gain, noise, reach=1)
    return sparse(dq.DualQuaternion(*case.parts.astype(dtype))), truth_of(case, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("noise", [0, 0.01, 100])
@pytest.mark.parametrize("call", CALLS)
def test_ordinary_directed_graphs(call, noise, dtype):
    (L, truth), (options, merit) = mesh(noise, dtype), CALLS[call]
    sol = jax.tree.map(np.asarray, dq.eigs(L, 3, **options))
    assert judge(truth, sol, merit, dtype)[:3] == ("", False, False)
    # One run takes fewer products than the general method's several, and the dense method none.
    assert 0 < sol.iterations < {"LM": 200, "LR": 170, "SR": 280, "near": 205}[call]


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_both_ends_of_a_long_ring_with_their_copies(dtype, atol):
    n = 1501
    L = dq.laplacian(dq.random.cycle(jax.random.key(0), n, dtype), sparse=True)
    values = 1 - np.exp(-2j * np.pi * np.array([0, 1, 1, n // 2, n // 2]) / n)
    low, high = dq.eigs(L, 3, which="SR"), dq.eigs(L, 2)
    assert low.converged.all() and high.converged.all()
    assert low.iterations < 400 and high.iterations < 800  # products alone would take thousands
    found = np.concatenate([ref.standard_form(sol.value) for sol in (low, high)])
    assert_allclose(found, np.stack([values, 0 * values], -1), atol=atol)
    assert np.linalg.svd(ref.parts(high.vector)[0], compute_uv=False).min() > 0.9


@pytest.mark.parametrize("found", [0, 2])
@pytest.mark.parametrize("which", ["LM", "LR", "SR"])
@pytest.mark.parametrize("shift", [None, -0.1, 2.1])
def test_the_least_growth_is_that_of_the_whole_region(found, which, shift):
    target, plane, disc = Target(Request(1, which)), Plane(shift), Disc(1, 1)
    values, merit = (
        1 + 0.8 * np.append(ref.disc(0, 12, 1), ref.disc(1, 12, 1).conj()),
        CALLS[which][1],
    )
    values = values[np.argsort(-merit(values))]
    p = Polynomial(*np.split(plane.image(values), [found]), 3.0)
    bar = merit(values[found - 1]) - 1e-3 if found else merit(values[0]) + 0.1
    x = np.linspace(-1, 1, 601)
    grid = (1 + x + 1j * x[:, None]).ravel()
    beside = p.found + BLIND * plane.scale(p.found)
    grid = np.append(plane.image(grid[(abs(grid - 1) <= 1) & (merit(grid) >= bar)]), beside)
    expected = np.log(abs(grid[:, None] - plane.image(values))).sum(1).min() + 3
    with on_host():
        assert_allclose(least_growth(p, plane, disc, target, bar), expected, atol=0.5)
        assert least_growth(p, plane, disc, target, merit(values[3])) == -np.inf


@pytest.mark.parametrize("shift", [None, -0.1])
def test_the_least_growth_of_a_point_and_its_conjugate(shift):
    target, plane, values = Target(Request(1, "SR")), Plane(shift), 1 + 0.8 * ref.disc(0, 12, 1)
    p, bar = Polynomial(values[:0], plane.image(values), 3.0), 0.05 - values.real.min()
    x = np.linspace(-1, 1, 601)
    grid = (1 + x + 1j * x[:, None]).ravel()
    grid = grid[(abs(grid - 1) <= 1) & (-grid.real >= bar)]
    logs = [np.log(abs(plane.image(z)[:, None] - p.others)).sum(1) for z in (grid, grid.conj())]
    with on_host():
        found = least_growth(p, plane, Disc(1, 1), target, bar, paired=True)
    assert_allclose(found, np.mean(logs, 0).min() + 3, atol=0.2)
    assert found > np.min(logs) + 3.2


def test_a_run_that_settles_on_a_smaller_eigenvalue_is_not_believed():
    """The isolated -1 converges long before the crowded end of a path's spectrum passes 1."""
    n, nodes = 400, np.arange(399)
    standard = np.diag(np.append(-1, np.full(n - 1, 0.7501))).astype(complex)
    standard[nodes, nodes + 1] = standard[nodes + 1, nodes] = np.append(1e-3, [0.125] * (n - 2))
    row, column = np.nonzero(standard)
    solution = dq.dominant_eig(
        dq.SparseMatrix(n, row, column, DualComplex(1j * standard[row, column]))
    )
    assert solution.converged
    assert_allclose(solution.value.standard, 1j * np.linalg.eigvalsh(standard)[-1], atol=1e-10)


def test_the_krylov_method_on_a_general_a_hermitian_and_a_broken_matrix():
    n, solve = 132, jax.jit(partial(dq.eigs, k=2))
    A = ref.gaussian(0, n, n, kind=DualComplex)
    members = [A, DualComplex(*(x + x.conj().T for x in ref.parts(A))), A * np.nan]
    sol = ref.stacked(map(solve, members))
    assert_array_equal(sol.status[:, 0], [0, 0, Status.NOT_FINITE])
    expected = [ref.spectrum(A)[:2] for A in members[:2]]
    assert_allclose(ref.standard_form(sol.value)[:2], expected, atol=1e-8)
