"""Writing g2o files."""

import os
import warnings

import numpy as np
import pytest

import dqjax as dq
from tests.io.g2o_files import ARC, SQUARE, TRIANGLE, assert_same, matrices, random_text

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["out.g2o", "out.g2o.gz"])
@pytest.mark.parametrize(
    "content", [SQUARE, TRIANGLE, random_text(1)[0], ARC], ids=["3D", "planar", "general", "bare"]
)
def test_round_trip(read, tmp_path, content, name):
    graph = read(content)
    dq.write_g2o(tmp_path / name, graph)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    assert_same(dq.read_g2o(tmp_path / name), graph, atol=2e-14)


def test_written_poses_and_gains(read, path):
    square, poses = read(SQUARE), read(random_text(2)[0]).poses
    graph = dq.Graph(4, square.source, square.target, square.weight, gain=[1, 0, 2, 3, 4])
    dq.write_g2o(path, graph, poses)
    back = dq.read_g2o(path)
    assert_same(back.poses, poses, atol=2e-14)
    assert back.source.tolist() == [0, 2, 3, 0]
    np.testing.assert_array_equal(back.information, [g * np.eye(6) for g in (1, 2, 3, 4)])


def test_what_g2o_cannot_hold_is_refused_and_the_old_file_stays(read, path):
    planar, tilted, graph = read(TRIANGLE), read(random_text(3, 3, 3)[0]).poses, read(SQUARE)
    q, d = np.asarray(graph.poses.standard), np.asarray(graph.poses.dual)
    arcs = graph.source, graph.target, graph.weight
    for arguments, cause in [
        ((graph, tilted), r"poses must have shape \(4,\)"),
        ((graph, dq.DualQuaternion(2 * q, d)), "not a unit dual quaternion"),
        ((graph, dq.DualQuaternion(q, q)), "not a unit dual quaternion"),
        ((graph, dq.DualQuaternion(q, d * np.nan)), r"poses\[0\] holds NaN"),
        ((graph, q), "must be a DualQuaternion"),
        ((q,), "must be a Graph"),
        ((planar, tilted), "leaves the xy plane"),
        ((dq.Graph(5, *arcs),), "node 4 has no arc"),
        ((dq.Graph(4, *arcs, gain=np.ones((2, 5))),), "batch"),
        ((dq.Graph(4, *arcs, gain=-np.ones(5)),), "negative gain"),
        ((dq.Graph(4, *arcs, gain=np.zeros(5)),), "no arcs"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            dq.write_g2o(path, *arguments)
    assert path.read_text() == SQUARE


def test_a_failed_write_leaves_the_old_file_and_nothing_else(read, path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    graph = read(SQUARE)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left.*graph.g2o"):
        dq.write_g2o(path, graph, graph.poses[::-1])
    assert path.read_text() == SQUARE and os.listdir(path.parent) == [path.name]


def test_writing_keeps_links_and_permissions(read, path):
    planar, _, link = read(TRIANGLE), read(SQUARE), path.with_name("link.g2o")
    path.chmod(0o640)
    link.symlink_to(path)
    dq.write_g2o(link, planar)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert dq.read_g2o(path).planar


@pytest.mark.parametrize("planar", [False, True])
def test_gtsam_reads_what_is_written(read, path, planar):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gtsam = pytest.importorskip("gtsam")
    base = read(TRIANGLE if planar else random_text(4)[0])
    information = read(TRIANGLE if planar else SQUARE).information
    ids = [gtsam.symbol("x", k) for k in range(base.num_nodes)]
    arcs = base.source, base.target, base.weight
    graph = dq.Graph(len(ids), *arcs, information=information, node_ids=ids, fixed=[1])
    dq.write_g2o(path, graph, base.poses)
    factors, values = gtsam.readG2o(str(path), not planar)
    kept = np.ix_(*[[0, 1, 3] if planar else range(4)] * 2)
    order = np.ix_(*[[0, 1, 2] if planar else [3, 4, 5, 0, 1, 2]] * 2)  # GTSAM's is rotation first
    assert factors.size() == graph.num_arcs
    for k, expected in enumerate(matrices(graph.weight)):
        factor = factors.at(k)
        assert factor.keys() == [ids[graph.source[k]], ids[graph.target[k]]]
        np.testing.assert_allclose(factor.measured().matrix(), expected[kept], atol=1e-12)
        found = factor.noiseModel().information()
        np.testing.assert_allclose(found, np.asarray(information)[k][order], atol=1e-10)
    for name, expected in zip(ids, matrices(base.poses), strict=True):
        pose = values.atPose2(name) if planar else values.atPose3(name)
        np.testing.assert_allclose(pose.matrix(), expected[kept], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "nodes", "arcs"), [("parking-garage", 1661, 6275), ("intel", 1728, 2512)]
)
def test_public_graphs_survive_a_round_trip(pose_graphs, path, name, nodes, arcs):
    graph = dq.read_g2o(pose_graphs / f"{name}.g2o")
    assert (graph.num_nodes, graph.num_arcs, graph.planar) == (nodes, arcs, name == "intel")
    dq.write_g2o(path, graph)
    assert_same(dq.read_g2o(path), graph, atol=1e-12)
