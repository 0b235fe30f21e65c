"""``dqjax sync`` and ``dqjax balance`` on the files of other tools."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq
from tests.sync.surveys import cost_of, matrices, spoiled, survey

FAULTS = Path(__file__).parents[1] / "data/faults"
CLEAN, CLEAN_COST = (FAULTS / "clean.g2o").read_text(), 2.0378958


def positions(run):
    return np.array([pose["translation"] for pose in run.json["poses"]])


@pytest.mark.parametrize(
    "name",
    ["clean", "title", "comma", "semicolon", "nuls", "nbsp_1252", "floatids", "spacetag_one"],
)
def test_other_spellings_have_the_clean_cost(command, name):
    run = command("sync --json", FAULTS / f"{name}.g2o")
    assert (run.code, run.err) == (0, "") and run.json["cost"] == pytest.approx(CLEAN_COST, 1e-7)


@pytest.mark.parametrize(
    ("name", "flags", "x", "cost"),
    [
        ("fix_two.g2o", "", [0, 1.5, 3], 0.5),
        ("weak_axis.g2o", "--cost g2o", [0, 1.0001], 0.9999),
        ("two_axes.g2o", "--cost g2o", [0, 1.000004], 0.32),
        ("no_rotation_information.g2o", "--cost g2o", [0, 1.1], 0.02),
        ("no_rotation_information.g2o", "--cost gtsam", [0, 1.1], 0.02),
        ("toro2.graph", "", [0, 1.1, 2.2], 0.03),
        ("toro3.graph", "", [0, 1.1, 2.2], 0.03),
        ("link_type_column.g2o", "", [0, 1.1, 2.2], 3),
    ],
)
def test_known_answers(command, name, flags, x, cost):
    run = command(f"sync --json {flags}", FAULTS / name)
    assert (run.code, run.err) == (0, "") and run.json["cost"] == pytest.approx(cost, 1e-5)
    assert_allclose(positions(run)[:, 0], x, atol=1e-6)


def test_singular_information_needs_a_full_cost_and_says_so(command):
    refused = command("sync", FAULTS / "planar_in_3d.g2o")
    assert refused.code == 2 and "--cost g2o" in refused.err
    assert command("sync --cost g2o -o a.g2o", FAULTS / "planar_in_3d.g2o").code == 0
    solved = dq.read_g2o("a.g2o")
    assert cost_of(solved, matrices(solved.poses), "g2o") < 1e-15


@pytest.mark.parametrize("verb", ["sync", "balance"])
def test_the_map_and_its_fix_lines_stay(command, verb):
    assert command(f"{verb} -o a.g2o", FAULTS / "fix.g2o").err == ""
    lines = Path("a.g2o").read_text().splitlines()
    assert lines[-1] == "FIX 1"
    assert_allclose(np.loadtxt(lines[:3], usecols=(2, 3, 4)), [[x, 20, 0] for x in (10, 11, 12)])


def test_a_map_with_some_vertices_stays_too(command):
    Path("a.g2o").write_text(
        "VERTEX_SE2 2 12 20 0\nEDGE_SE2 0 1 1 0 0\nEDGE_SE2 1 2 1 0 0\nFIX 0\n"
    )
    run = command("sync a.g2o --json")
    assert_allclose(positions(run)[:, 0], [10, 11, 12])
    assert "no vertex line to be held at" in run.err


def test_balance_says_when_it_moves_a_fixed_vertex(command):
    assert "fixed vertex 2 elsewhere" in command("balance", FAULTS / "fix_two.g2o").err


def test_a_vertex_without_arcs_stays_put(command):
    run = command("sync --json", FAULTS / "stray_vertex.g2o")
    assert run.code == 0 and run.json["cost"] == pytest.approx(CLEAN_COST, 1e-7)
    assert "vertex 9 has no arcs" in run.err and positions(run)[3].tolist() == [4, 4, 0]


def test_chi_squared_is_printed_and_a_far_lower_one_announced(command):
    out = command("sync", FAULTS / "two_axes.g2o").out
    assert "χ²          80000.08" in out and "--cost g2o lowers χ² to 0.32 " in out
    assert "--cost" not in command("sync", FAULTS / "toro2.graph").out
    Path("a.g2o").write_text("EDGE_SE2 0 1 1 0 0 1 0 5 1 0 1\n")
    assert command("sync a.g2o --json").json["chi2"] is None


def test_the_output_says_what_it_lacks_and_what_g2o_will_not_load(command):
    extra = "VERTEX_XY 9 1 2\n"
    extra += "".join(f"EDGE_SE2 3 {j} 0 0 0 1 0 0 1 0 1 2\n" for j in (2**31, 3))
    Path("a.g2o").write_text((FAULTS / "link_type_column.g2o").read_text() + extra)
    err = command("sync a.g2o -o b.g2o").err
    assert "b.g2o leaves out records of the input: 1 VERTEX_XY; RTAB-Map's link types" in err
    assert "ids above 2^31 - 1" in err and "from a vertex to itself, such as at 3" in err
    assert "b.npz" not in command("sync a.g2o -o b.npz").err


@pytest.mark.parametrize("tag", ["EDGE_SE3:QAUT", "EDGE_SE3:EXPMAP", "CONSTRAINT"])
def test_an_arc_of_an_unknown_kind_stops_the_command(command, tag):
    Path("a.g2o").write_text(CLEAN.replace("EDGE_SE3:QUAT 2", f"{tag} 2"))
    run = command("sync a.g2o")
    assert (run.code, run.out) == (2, "") and f"line 6: {tag} looks like an arc" in run.err


def test_wrong_arcs_are_announced_listed_and_left_out(command):
    dq.write_g2o("a.g2o", spoiled(graph := survey(2, n=12, m=50)[0], [20]))
    assert "which --robust finds and drops" in command("sync a.g2o").err
    run = command("sync a.g2o --robust --certify --json -o b.g2o")
    (arc,) = run.json["dropped"]
    assert (arc["arc"], arc["source"], arc["target"]) == (20, graph.source[20], graph.target[20])
    assert run.json["certified"] and run.json["lower_bound"] == pytest.approx(
        run.json["cost"], 2e-5
    )
    assert dq.read_g2o("b.g2o").num_arcs == 49 and "the 1 dropped arc" in run.err
    assert f"20   {arc['source']} → {arc['target']}" in command("sync a.g2o --robust").out
    assert command("sync a.g2o --certify --cost g2o").code == 2


def test_a_failed_certificate_is_explained(command):
    dq.write_g2o("a.g2o", survey(0, 1.5, 0.5, n=20, m=60)[0])
    text = " ".join(command("sync a.g2o --certify").out.split())
    assert "certified no" in text and "is not tight" in text and "which --robust drops" in text


@pytest.mark.parametrize("spec", ["%.3f", "%.6f", "%.4g", "%.6g", "%.8e"])
@pytest.mark.parametrize("tag", ["EDGE_SE3:QUAT", "EDGE3"])
def test_balance_allows_for_the_digits_of_the_file_and_no_more(command, tag, spec):
    rng, n = np.random.default_rng(0), 20
    x = RigidTransform.from_components(rng.normal(size=(n, 3)), Rotation.random(n, rng))
    ends = np.c_[np.arange(2 * n) % n, np.r_[1:n, 0, 3:n, :3]]
    arcs = x[ends[:, 0]].inv() * x[ends[:, 1]]
    turns = arcs.rotation.as_euler("xyz") if tag == "EDGE3" else arcs.rotation.as_quat()
    unit = abs(float(spec % (4 / 3)) - 4 / 3) * 3
    for error, code in (0, 0), (200 * unit, 1):
        rows = np.c_[ends, arcs.translation, turns]
        rows[7, 2] += error
        np.savetxt("a.g2o", rows, " ".join([tag, "%d %d", *[spec] * (rows.shape[1] - 2)]))
        assert command("balance a.g2o").code == code
        assert command("balance a.g2o --tol 1e-12").code == 1


def test_short_numbers_count_as_typed(command):
    assert command("balance", FAULTS / "clean.g2o").code == 1
    for angle, code in ("1.57", 0), ("1.6", 1):
        Path("a.g2o").write_text(
            "".join(f"EDGE_SE2 {i} {(i + 1) % 4} 1 0 {angle}\n" for i in range(4))
        )
        assert command("balance a.g2o").code == code
