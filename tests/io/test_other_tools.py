"""FIX lines, and the records of TORO and RTAB-Map."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import dqjax as dq
from tests.sync.surveys import matrices

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(*lines):
        (tmp_path / "a.graph").write_text("\n".join(lines) + "\n")
        return dq.read_g2o(tmp_path / "a.graph")

    return read


def test_fix_lines_survive_a_round_trip(read, tmp_path):
    arcs = "EDGE_SE2 5 7 1 0 0", "EDGE_SE2 7 9 1 0 0"
    assert read(*arcs).fixed is None
    with pytest.warns(UserWarning, match="FIX for 1 id.*the first is 8, on line 4"):
        graph = read("fix,9", *arcs, "FIX 5 8")
    dq.write_g2o(tmp_path / "b.g2o", graph)
    assert graph.fixed.tolist() == dq.read_g2o(tmp_path / "b.g2o").fixed.tolist() == [1, 0, 1]
    assert (tmp_path / "b.g2o").read_text().endswith("\nFIX 5\nFIX 9\n")


def test_toro_angles_are_roll_pitch_and_yaw(read):
    information = np.diag(np.arange(1.0, 7)) + 0.1
    upper = " ".join(map(str, information[np.triu_indices(6)]))
    vertices = "VERTEX3 0 1 2 3 0.1 -0.5 2", "VERTEX_SE3:QUAT 1 0 0 0 0 0 0 1"
    graph = read(*vertices, f"EDGE3 0 1 1 2 3 0.1 -0.5 2 {upper}")
    expected = np.c_[Rotation.from_euler("ZYX", [2, -0.5, 0.1]).as_matrix(), [1, 2, 3]]
    assert_allclose([matrices(x)[0, :3] for x in (graph.weight, graph.poses)], [expected] * 2)
    assert_array_equal(graph.information, [information])


def test_planar_toro_information_is_read_in_the_order_that_makes_sense(read):
    expected = [[10, 1, -2], [1, 20, 3], [-2, 3, 30]]
    for numbers in "10 1 20 30 -2 3", "10 1 -2 20 3 30 ":
        graph = read("EDGE 0 1 1 0 0", "EDGE_SE2 1 2 2 0 0", f"EDGE 2 3 3 0 0 {numbers}")
        assert_array_equal(graph.information, [np.eye(3), np.eye(3), expected])
        assert_allclose(matrices(graph.weight)[:, 0, 3], [1, 2, 3])
    with pytest.warns(UserWarning, match="in TORO's order.*as plausible in g2o's"):
        assert read("EDGE2 0 1 1 0 0 9 0 2 8 1 3").information[0, 1, 1] == 2
    with pytest.warns(UserWarning, match="GTSAM takes them for covariances"):
        read("ODOMETRY 0 1 1 0 0 1 0 0 1 0 1")


def test_an_extra_column_is_a_link_type_only_if_every_arc_has_one(read):
    arc = "EDGE_SE2 0 1 1 0 0 1 0 0 2 0 3"
    assert_array_equal(read(f"{arc} 0", f"{arc} 9").information, [np.diag([1, 2, 3])] * 2)
    for lines in (arc, f"{arc} 1"), (f"{arc} 1", f"{arc} 0.5"):
        with pytest.raises(ValueError, match="line 2: the line is too long"):
            read(*lines)


def test_what_is_passed_over_among_the_records_is_named_by_line(read):
    arc = "EDGE_SE2 0 1 1 0 0"
    with pytest.warns(UserWarning, match="EDGE_SIM2, first on line 2, looks like an arc"):
        read(arc, "EDGE_SIM2 0 1 1 0 0 1")
    with pytest.warns(UserWarning, match="for text .first: line 2"):
        assert read(arc, "Loop closures of run 2", arc).num_arcs == 2


@pytest.mark.parametrize("name", ["w100.graph", "sphere2500.txt"])
def test_gtsam_reads_its_own_toro_files_alike(name):
    gtsam = pytest.importorskip("gtsam")
    path = gtsam.findExampleDataFile(name)
    with pytest.warns(UserWarning, match="40 EQUIV") if "w100" in name else nullcontext():
        graph = dq.read_g2o(path)
    factors, _ = gtsam.load2D(path) if graph.planar else gtsam.load3D(path)
    kept = np.ix_(*[[0, 1, 3] if graph.planar else range(4)] * 2)
    ends = graph.node_ids[np.c_[graph.source, graph.target]].tolist()
    assert factors.size() == graph.num_arcs
    for k, T in list(enumerate(matrices(graph.weight)))[::10]:
        assert factors.at(k).keys() == ends[k]
        assert_allclose(factors.at(k).measured().matrix(), T[kept], atol=1e-12)
