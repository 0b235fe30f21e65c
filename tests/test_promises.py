"""The two promises: a release's pickles still load, and its names and arguments still work.

The files were written by tests/release.py with the packages at commits 008a0f7 and 25da3c7. Never
rewrite them.
"""

import dataclasses
import inspect
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import dqjax as dq
from tests import release

NAMES = list(
    pickle.loads((Path(__file__).parent / "data/release-0.1.0/objects.pickle").read_bytes())
)


class Release:
    def __init__(self, name):
        self.folder = Path(__file__).parent / f"data/release-{name}"
        self.saved = pickle.loads((self.folder / "objects.pickle").read_bytes())

    def recorded(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def loaded(self, name):
        return pickle.loads(self.saved[name][0])


@pytest.fixture(params=["0.1.0", "25da3c7"])
def old(request):
    return Release(request.param)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_holds_what_it_held(old, name):
    x = old.loaded(name)
    copies = [x, pickle.loads(pickle.dumps(x))]
    if name != "status":
        copies.append(jax.tree.map(lambda leaf: leaf, x))
    for copy in copies:
        for member, expected in old.saved[name][1].items():
            assert_equal(release.plain(getattr(copy, member)), expected, member)
        assert repr(copy) and getattr(copy, "message", "no message")


def test_unpickled_objects_still_compute(old):
    graph, solution = old.loaded("graph"), old.loaded("solution")
    for A in dq.laplacian(graph), old.loaded("sparse matrix"):
        product = jax.jit(lambda A, v: A @ v)(A, solution.vector)
        assert dq.allclose(product, solution.vector * solution.value)
    padded, named = (dq.laplacian(old.loaded(name)) for name in ("padded graph", "graph with ids"))
    assert_allclose(np.asarray(padded.parts)[:, :4, :4], named.parts)
    assert dq.laplacian(old.loaded("batch of graphs")).shape == (2, 5, 5)


def test_every_name_and_argument_is_still_accepted(old):
    owners = release.owners({name: old.loaded(name) for name in old.saved})
    for path, before in old.recorded("interface").items():
        label, name = path.rsplit(".", 1)
        owner = owners[label]
        if inspect.ismodule(owner):
            assert name in owner.__all__, path
        if dataclasses.is_dataclass(owner) and name in owner.__dataclass_fields__:
            continue
        member = getattr(owner, name)
        if before is None:
            continue
        now = release.parameters(member)
        # What could be passed by position keeps its place, and what is new has a default.
        positional = [entry for entry in before if entry[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, path
        assert all(entry in now for entry in before), path
        assert all(entry in before or entry[2] != "..." for entry in now), path


def test_statuses_keep_their_numbers(old):
    for name, value in old.recorded("statuses").items():
        assert dq.Status[name] == value


def test_the_command_keeps_its_flags(old):
    for command, words in old.recorded("command").items():
        assert set(words) <= set(release.help_words(*command.split())), command
