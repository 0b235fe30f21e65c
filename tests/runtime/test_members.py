"""Later work sees only the members that need it, on a CPU and on the branch of an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from dqjax.algebra.promotion import lenient
from dqjax.runtime import factorizations, lowering, memory
from dqjax.runtime.lowering import Destination
from dqjax.runtime.members import Cost, iterate, when
from tests import reference as ref
from tests.calls import work_space
from tests.cases import CASES


@pytest.fixture
def accelerator(monkeypatch):
    """Take the branch that a GPU takes, in whatever is traced from here on."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    monkeypatch.setattr(lowering, "Destination", lambda _, exported: Destination("gpu", exported))


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request):
    return request.param == "cpu" or request.getfixturevalue("accelerator")


@pytest.mark.parametrize("cost", [Cost(), Cost(rare=False, on_cpu=7, space=2**25)])
def test_only_needed_members_are_worked_on(platform, cost):
    seen = []

    def work(x, state):
        jax.debug.callback(seen.append, x)
        return state + x

    x = np.arange(1.0, 201).reshape(4, 50)
    needed = x % 19 == 0
    result = jax.vmap(jax.vmap(lambda x, needed: when(needed, work, x, -x / 2, cost)))(x, needed)
    assert_array_equal(result, np.where(needed, x, -x) / 2)
    assert set(map(float, seen)) == set(x[needed])


def test_every_member_steps_exactly_as_often_as_it_asks(platform):
    def count(increment, steps):
        def step(increment, state):
            return state[0] - 1, state[1] + increment

        return iterate(lambda state: state[0] > 0, step, increment, (steps, 0 * steps))[1]

    steps = np.random.default_rng(0).integers(0, 19, 101) ** 2
    assert_array_equal(jax.vmap(count)(np.arange(101), steps), np.arange(101) * steps)
    assert jax.vmap(count)(np.arange(0), steps[:0]).shape == (0,)


def test_an_accelerator_solves_the_papers_cases(accelerator):
    members = [case.matrix(7, seed) for case in CASES.values() for seed in (None, 0, 1)]
    sol = jax.jit(dq.dominant_eig)(ref.stacked(members))
    expected = [case.dominant for case in CASES.values() for _ in range(3)]
    assert sol.status.tolist() == [dq.Status.DEFECTIVE if x is None else 0 for x in expected]
    values = ref.standard_form(sol.value)[np.asarray(sol.converged)]
    assert_allclose(values, list(filter(None, expected)), atol=1e-8)


def test_a_schur_form_from_eigenvectors_keeps_its_blocks():
    block = np.repeat([0, 1, 2], [8, 1, 7])
    matrix = np.where(block[:, None] <= block, np.random.default_rng(0).normal(size=(16, 16)), 0j)
    matrix[:8, :8] = ref.parts(ref.hidden(0, np.eye(8) + np.eye(8, k=1), kind=dq.DualComplex))[0]
    T, Q = map(np.asarray, jax.jit(lenient(factorizations.schur_by_eig))(matrix, block))
    assert_allclose(Q @ np.triu(T) @ Q.conj().T, matrix, atol=1e-12)
    assert_allclose(Q @ Q.conj().T, np.eye(16), atol=1e-13)
    assert not Q[block[:, None] != block].any()


def test_work_space_of_many_sparse_wheels_and_their_gradient(accelerator):
    keys = jax.random.split(jax.random.key(0), 1024)
    wheels = jax.eval_shape(
        jax.vmap(lambda key: dq.laplacian(dq.random.wheel(key, 500), sparse=True)), keys
    )

    def loss(L):
        return jnp.sum(jax.vmap(dq.dominant_eig)(L).value.real.standard)

    program = jax.jit(jax.value_and_grad(loss, allow_int=True)).lower(wheels)
    assert work_space(program) < 20 * memory.size_of(wheels)


def test_the_guard_counts_the_batch(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda *_: 10**7)
    one, many = (
        dq.DualQuaternion.from_parts(*[jax.ShapeDtypeStruct((b, 9, 9, 4), float)] * 2)
        for b in (1, 4000)
    )
    assert jax.eval_shape(dq.eigh, one).status.shape == (1, 9)
    for solver in dq.eigh, jax.vmap(dq.eigh):
        with pytest.raises(MemoryError, match="4,000"):
            jax.eval_shape(solver, many)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b\n", {"a/b/memory.max": "max", "a/memory.max": "5", "memory.max": "9"}, [5, 9]),
        (
            "5:cpu:/c\n4:memory:/docker/x\n",
            {"memory/memory.limit_in_bytes": "7", "c/memory.max": "1"},
            [7],
        ),
    ],
)
def test_limits_of_control_groups(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.container_limits(tmp_path)) == expected
