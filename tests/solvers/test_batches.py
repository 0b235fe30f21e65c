import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax import Status
from tests import reference as ref

N = 6


def matrices(count):
    """Members that need from 20 to 200 steps, with a divergent one and a NaN one among them."""
    members = [
        ref.hidden(i, [2 + 0.5j, *ref.disc(i, N - 1, 0.5 + 1.3 * i / count)], 1)
        for i in range(count)
    ]
    members[1] = ref.hidden(0, [2, -2, 1, 1, 1, 1])
    members[2] = members[2].at[0, 0].set(np.nan)
    return members


def assert_as_alone(batch, alone):
    alone = ref.stacked(alone)
    batch = jax.tree.map(lambda x, y: np.asarray(x).reshape(y.shape), batch, alone)
    assert_array_equal(batch.status, alone.status)
    assert_array_equal(batch.iterations, alone.iterations)
    for a, b in zip(
        *(jax.tree.leaves((s.value, s.vector, s.history)) for s in (batch, alone)), strict=True
    ):
        assert_allclose(a, b, atol=1e-9, rtol=1e-7)


def test_leading_axes_beyond_one_block():
    members = matrices(150)
    sol = dq.power_method(ref.stacked(members).reshape(3, 50, N, N))
    assert sol.value.shape == (3, 50)
    assert list(np.ravel(sol.status)[:4]) == [0, Status.MAX_ITER, Status.NOT_FINITE, 0]
    assert_as_alone(sol, [dq.power_method(A) for A in members])
    assert "148 of 150" in str(sol)


def test_a_tolerance_for_each_member_in_float32(float32):
    members, tols = matrices(7), np.geomspace(1e-2, 1e-3, 7)
    A, v0 = ref.stacked(members), ref.gaussian(0, N)
    batch = dq.power_method(A, v0, tol=tols)
    alone = ref.stacked([dq.power_method(x, v0, tol=t) for x, t in zip(members, tols, strict=True)])
    assert batch.value.dtype == np.float32
    assert_array_equal(batch.status, alone.status)
    assert_array_equal(batch.iterations, alone.iterations)
    good = alone.status == 0
    assert_allclose(batch.value.standard[good], alone.value.standard[good], atol=1e-4)


def test_nested_vmap_over_matrix_start_and_tolerance():
    members, starts, tols = matrices(4), [ref.gaussian(i, N) for i in range(2)], [1e-4, 1e-10]

    def solve(A, v0, tol):
        return dq.power_method(A, v0, tol=tol, history=True)

    nested = jax.vmap(jax.vmap(jax.vmap(solve, (None, None, 0)), (None, 0, None)), (0, None, None))
    sol = nested(ref.stacked(members), ref.stacked(starts), np.array(tols))
    assert_as_alone(sol, [solve(A, v0, tol) for A in members for v0 in starts for tol in tols])


@pytest.mark.parametrize("sparse", [False, True])
def test_padded_graphs_keep_their_eigenvalues(sparse):
    key = jax.random.key(0)
    graphs = dq.stack_graphs(
        [dq.random.wheel(key, 4), dq.random.cycle(key, 4), dq.random.wheel(key, 7)]
    )
    sol = jax.jit(jax.vmap(lambda g: dq.power_method(dq.laplacian(g, sparse=sparse))))(graphs)
    assert sol.converged.all()
    assert_allclose(ref.standard_form(sol.value), [[3, 0], [2, 0], [6, 0]], atol=1e-9)
    assert_allclose(sol.vector.standard[1, 4:], 0)


def test_a_solve_inside_scan():
    A = ref.hidden(0, [2, 1, 0.5], 1)
    _, values = jax.lax.scan(
        lambda _, t: (None, dq.power_method(A * t).value), None, jnp.arange(1.0, 4)
    )
    assert_allclose(ref.standard_form(values), [[2, 1], [4, 2], [6, 3]], atol=1e-8)
