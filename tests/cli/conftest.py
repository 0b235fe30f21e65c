import json
from typing import NamedTuple

import pytest

from dqjax.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths):
        return Run(main([*line.split(), *map(str, paths)]), *capsys.readouterr())

    return run
