"""A failed ``dqjax eig`` advises only what the call has not tried."""

import json

import numpy as np
import pytest

import dqjax as dq
from dqjax.cli import main


def written(path, source, target):
    dq.write_g2o(path, dq.Graph(max(source) + 1, source, target, dq.ones(len(source))))
    return str(path)


def test_a_chain_is_defective_until_that_is_allowed(tmp_path, capsys):
    path = written(tmp_path / "chain.g2o", np.arange(1, 64), np.arange(63))
    assert main(["eig", path]) == 1
    text = " ".join(capsys.readouterr().out.split())
    assert all(
        words in text
        for words in ("1.00000000", "--allow-defective", "--undirected", "--align-signs")
    )
    assert main(["eig", path, "--allow-defective", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["eigenvalues"][0]["standard"] == [1, 0]
    assert main(["eig", path, "--allow-defective", "--method", "power"]) == 2


@pytest.mark.parametrize(
    ("options", "named", "not_named"),
    [
        ([], ["--sigma", "--undirected", "--align-signs"], ["--method dominant"]),
        (["--undirected", "--align-signs"], ["--sigma"], ["--undirected", "--align-signs"]),
        (["--method", "power"], ["--method dominant"], ["--sigma"]),
    ],
)
def test_after_the_iterations_ran_out(tmp_path, capsys, options, named, not_named):
    path = written(tmp_path / "ring.g2o", np.arange(600), np.roll(np.arange(600), 1))
    assert main(["eig", path, "--max-iter", "12", "--json", *options]) == 1
    message = json.loads(capsys.readouterr().out)["eigenvalues"][0]["message"]
    assert [words in message for words in named + not_named] == [True] * len(named) + [False] * len(
        not_named
    )
