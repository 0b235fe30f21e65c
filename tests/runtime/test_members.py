"""Later work sees only the members that need it, on a CPU and on the branch of an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dqjax as dq
from dqjax.runtime import lowering, memory
from dqjax.runtime.batches.members import Cost, batched_cond, iterate
from tests.calls import as_on, work_space


@pytest.fixture
def accelerator():
    with as_on("gpu"):
        yield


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
    each = jax.vmap(jax.vmap(lambda x, needed: batched_cond(needed, work, x, -x / 2, cost)))
    result = jax.block_until_ready(jax.jit(each)(x, needed))
    assert_array_equal(result, np.where(needed, x, -x) / 2)
    assert set(map(float, seen)) == set(x[needed])


@pytest.mark.parametrize(("memory", "chunk"), [(None, 7), (2**33, 25), (2**36, 100)])
def test_chunks_follow_the_memory_of_the_device(memory, chunk):
    """A member takes over 32 MiB. The default is 256 MiB, and a device gives an eighth."""
    cost = Cost(2**25, rare=False)
    each = jax.vmap(lambda x: batched_cond(x > 0, lambda x, _: jnp.sin(x), x, x, cost))
    with as_on("gpu", memory):
        text = jax.jit(each).lower(np.ones(100)).as_text()
    assert re.findall(r"stablehlo.sine .* tensor<(\d+)x", text) == [str(chunk)]


def test_an_exported_program_knows_no_device(monkeypatch):
    monkeypatch.setattr(lowering, "accelerator_memory", lambda _: 2**36)
    cost = Cost(2**25, rare=False)
    each = jax.jit(jax.vmap(lambda x: batched_cond(x > 0, lambda x, _: jnp.sin(x), x, x, cost)))
    here = each.trace(np.ones(100)).lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(each, platforms=["cuda"])(np.ones(100)).mlir_module()
    assert re.findall(r"stablehlo.sine .* tensor<(\d+)x", here + exported) == ["100", "7"]


def test_every_member_steps_exactly_as_often_as_it_asks(platform):
    def count(increment, steps):
        def step(increment, state):
            return state[0] - 1, state[1] + increment

        return iterate(lambda state: state[0] > 0, step, increment, (steps, 0 * steps))[1]

    steps = np.random.default_rng(0).integers(0, 19, 101) ** 2
    assert_array_equal(jax.jit(jax.vmap(count))(np.arange(101), steps), np.arange(101) * steps)
    assert jax.vmap(count)(np.arange(0), steps[:0]).shape == (0,)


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
