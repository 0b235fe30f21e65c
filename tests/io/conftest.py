import pytest

import dqjax as dq


@pytest.fixture
def path(tmp_path):
    return tmp_path / "graph.g2o"


@pytest.fixture
def read(path):
    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dq.read_g2o(path)

    return read
