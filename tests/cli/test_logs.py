"""The units of the logs that the command reads, and what it says of undecided arcs."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from dqjax.cli.logs import read_in_metres

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def position(folder, header, given=None):
    (folder / "log.csv").write_text(f"{header}\n0,100,200,300,0,0,0,1\n")
    return read_in_metres(str(folder / "log.csv"), given, "--hand-unit").poses.translation[0]


@pytest.mark.parametrize(
    ("header", "metres"),
    [
        ("t,x,y,z,qx,qy,qz,qw", 1),
        ("t,x [mm],y [mm],z [mm],qx,qy,qz,qw", 1e-3),
        ("t,ee_x_cm,ee_y_cm,ee_z_cm,ee_qx,ee_qy,ee_qz,ee_qw", 1e-2),
        ("t,x_mm_base,y_mm_base,z_mm_base,qx,qy,qz,qw", 1e-3),
        ("t,X (inches),Y (inches),Z (inches),qx,qy,qz,qw", 0.0254),
        ("t,x in µm,y in µm,z in µm,qx,qy,qz,qw", 1e-6),
        ("t,x,y,z,qx,qy,qz,qw\ns,mm,mm,mm,,,,", 1e-3),
        ("# t x y z qx qy qz qw\n# [s] [mm] [mm] [mm] [-] [-] [-] [-]", 1e-3),
        ("# Units: millimetres", 1e-3),
        ("# baseline in mm: 120", 1),
    ],
)
def test_the_header_gives_the_unit(tmp_path, header, metres):
    assert_allclose(position(tmp_path, header) / metres, [100, 200, 300])


def test_the_option_wins_and_is_not_applied_twice(tmp_path):
    header = "t,x [mm],y [mm],z [mm],qx,qy,qz,qw"
    assert_allclose(position(tmp_path, header, "mm"), [0.1, 0.2, 0.3])
    with pytest.warns(UserWarning, match="in mm, but took them in m, as --hand-unit says"):
        assert_allclose(position(tmp_path, header, "m"), [100, 200, 300])


def test_an_unknown_unit_asks_for_the_option(tmp_path):
    header = "t,x [px],y [px],z [px],qx,qy,qz,qw"
    with pytest.warns(UserWarning, match="'px' is no known unit.*--hand-unit"):
        assert_allclose(position(tmp_path, header), [100, 200, 300])
    assert_allclose(position(tmp_path, header, "cm"), [1, 2, 3])


def test_handeye_honours_the_unit_in_the_headers(command):
    folder = Path(__file__).parents[1] / "data/faults/trajectories"
    logs = [folder / f"header_unit_{side}.csv" for side in ("hand", "camera")]
    for options in "", "--hand-unit mm":
        run = command(f"handeye --json {options}", *logs)
        assert (run.code, run.err) == (0, "")
        assert_allclose(run.json["X"]["translation"], [0.05, 0, 0.1], atol=1e-4)


def test_sync_marks_undecided_arcs(command):
    arcs = "0 1 1 0 0", "1 2 1 0 0", "0 2 9 0 1"
    Path("loop.g2o").write_text("".join(f"EDGE_SE2 {arc} 100 0 0 100 0 100\n" for arc in arcs))
    run = command("sync loop.g2o --robust")
    assert run.code == 0 and "cannot decide" in run.out and "\n2?   0 → 2" in run.out
    assert command("sync loop.g2o --robust --json").json["undecided"] == [2]
    assert command("sync loop.g2o --json").json["undecided"] == []
