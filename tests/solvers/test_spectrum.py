"""eig, eigh and the Jordan-like form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dqjax as dq
from dqjax import DualComplex, DualNumber, DualQuaternion, Status
from tests import reference as ref
from tests.cases import CASES, jordan_experiment

N = 10
KINDS = DualQuaternion, DualComplex, DualNumber


def check(A, sol, expected, atol=1e-8):
    assert sol.converged.all(), sol
    assert_allclose(ref.standard_form(sol.value), expected, atol=atol)
    assert max(ref.residual(A, *ref.pair(sol, i)) for i in range(len(expected))) < atol
    assert np.linalg.svd(ref.parts(sol.vector)[0], compute_uv=False).min() > 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_eig_of_a_batch(kind):
    members = [ref.gaussian(seed, N, N, kind=kind) for seed in range(3)]
    sol = jax.jit(dq.eig)(ref.stacked([*members, members[0].at[0, 0].set(np.inf)]))
    assert np.all(sol.status[3] == Status.NOT_FINITE)
    for i, A in enumerate(members):
        check(A, ref.member(sol, i), ref.spectrum(A))


@pytest.mark.parametrize("x64", [True, False])
def test_eig_with_equal_standard_parts(x64):
    values = [
        (3, 2),
        (3, 1 + 1j),
        (3, 1),
        (2j, 1j),
        (2j, 0),
        (-2, 1),
        (1 + 1j, 0),
        (1 + 1j, 0),
        (0, 2),
        (0, 1j),
    ]
    with jax.enable_x64(x64):
        for seed in range(6):
            A = ref.hidden(seed, *np.transpose(values), tame=not x64)
            check(A, dq.eig(A), values, 1e-8 if x64 else 1e-3)
        A = ref.embedded(*np.transpose(values[::-1]))
        check(A, dq.eig(A), values, 1e-5)
        check(dq.eye(N), dq.eig(dq.eye(N)), [(1, 0)] * N, 1e-5)


def test_eig_has_a_status_for_each_pair():
    for order in 2, 3, 6, 9:
        sol = dq.eig(jordan_experiment(0, order))
        assert sol.status.tolist() == [Status.CONVERGED] + [Status.DEFECTIVE] * 9
        assert_allclose(ref.standard_form(sol.value)[0], [1.1 + 1.1j, 1], atol=1e-7)
    for seed in None, 0:
        sol = dq.eig(CASES["ii, no eigenvalue"].matrix(N, seed))
        assert sol.status.tolist() == [Status.DEFECTIVE] * 2 + [Status.CONVERGED] * 8


def test_eig_of_a_leader_follower_chain():
    chain = np.diag([0.0, 1, 1, 1, 1, 2, 2, 2, 2, 2.5]) - np.eye(N, k=-1)
    sol = dq.eig(ref.embedded(chain))
    assert sol.converged.tolist() == [True] + [False] * 8 + [True]
    assert_allclose(ref.standard_form(sol.value)[:, 0], np.diag(chain)[::-1], atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "x64"), [(kind, True) for kind in KINDS] + [(DualQuaternion, False)]
)
def test_eigh_gives_a_unitary_basis(kind, x64):
    values = [(-3, 1), (-1, -2), (-1, 0), (-1, 0), (-1, 5), (0, 0), (2, 0), (2, 0), (2, 0), (4, 1)]
    atol = 1e-11 if x64 else 1e-4
    with jax.enable_x64(x64):
        for seed in range(6):
            G = ref.parts(ref.gaussian(seed, N, N, kind=kind))
            skew = [x - x.conj().T for x in G]
            M = skew[0]
            unitary = np.linalg.solve(np.eye(len(M)) - skew[0], np.eye(len(M)) + skew[0])
            U = [unitary, unitary @ skew[1] / N] if seed else [np.eye(len(M))[::-1], 0 * M]
            B = ref.parts(ref.embedded(*np.transpose(values), kind))
            H = ref.times(U, ref.times(B, [x.conj().T for x in U]))
            A = kind(
                *(
                    map(ref.from_adjoint, H)
                    if kind is DualQuaternion
                    else H
                    if kind is DualComplex
                    else np.real(H)
                )
            )
            sol = dq.eigh(A)
            assert type(sol.value) is kind
            check(A, sol, values, atol)
            V = ref.parts(sol.vector)
            assert_allclose(
                ref.times([x.conj().T for x in V], V), [np.eye(len(M)), 0 * M], atol=atol
            )
        assert np.all(dq.eigh(ref.gaussian(0, N, N, kind=kind)).status == Status.NOT_HERMITIAN)


def check_form(A, result):
    assert result.converged
    P = ref.parts(result.P)
    assert_allclose(ref.times(ref.parts(A), P), ref.times(P, ref.parts(result.form)), atol=1e-7)
    assert np.linalg.cond(P[0]) < 1e4
    labels = np.asarray(result.labels)
    assert not np.any(np.asarray(result.form != 0)[labels[:, None] != labels])


@pytest.mark.parametrize("kind", [DualQuaternion, DualComplex])
def test_jordan_form_with_its_own_basis(kind):
    standard = np.diag([3, 3, 3, 2j, 2j, 2j, -1, -1, 0.5j, 0]) + np.diag(
        [1, 1, 0, 1, 0, 0, 0, 0, 0], 1
    )
    for seed in range(5):
        A = ref.hidden(
            seed, standard, np.asarray(ref.gaussian(9, N, N, kind=DualComplex).dual), kind
        )
        result = dq.jordan_form(A)
        check_form(A, result)
        assert [len(block) for block in result.blocks] == [3, 3, 2, 1, 1]
        means = [
            np.trace(ref.parts(block)[0][: len(block), : len(block)]) / len(block)
            for block in result.blocks
        ]
        assert_allclose(np.real(means), [3, 0, -1, 0, 0], atol=1e-9)
        assert_allclose(means[1], 2j, atol=1e-9)


def test_jordan_form_with_a_known_basis_is_the_theorems():
    J = ref.embedded(np.diag([2 + 1j] * 6 + [1] * 3 + [0]) + np.diag([1] * 5 + [0, 1, 0, 0], 1))
    P, H = ref.gaussian(0, N, N), ref.gaussian(1, N, N)
    inverse = np.linalg.inv(ref.adjoint(P.standard))
    parts = (ref.adjoint(P.standard) @ ref.adjoint(x) @ inverse for x in (J.standard, H.dual))
    A = DualQuaternion(*map(ref.from_adjoint, parts))
    for basis in P, P.standard:
        result = dq.jordan_form(A, basis)
        check_form(A, result)
        assert_allclose(result.P.standard, P.standard)
        assert_allclose(result.form.standard, J.standard, atol=1e-10)
        assert_allclose(result.blocks[1].dual, H.dual[6:9, 6:9], atol=1e-8)
    with pytest.raises(ValueError, match="does not put"):
        dq.jordan_form(A, H)


def test_jordan_form_under_transformations():
    A = DualNumber([[[2, 1], [0, 1]], [[1, 1], [0, 1]]], 1)
    assert jax.jit(jax.vmap(dq.jordan_form))(A).labels.tolist() == [[0, 1], [0, 0]]
    assert np.isnan(
        jax.grad(lambda A: dq.jordan_form(A).form.standard.real.sum())(A).standard
    ).all()
