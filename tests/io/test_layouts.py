"""Which column of a trajectory holds what: by its header, or by its numbers."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dqjax as dq
from tests.calibration.rigs import as_matrices, matrices, poses
from tests.io import test_trajectories
from tests.io.test_trajectories import EUROC, ROS, TIMES, T

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAULTS = Path(__file__).parents[1] / "data/faults/trajectories"
read = test_trajectories.read

COLUMNS = test_trajectories.COLUMNS | {
    f"{i}{j}": T[:, i, j].tolist() for i in range(4) for j in range(4)
}
COLUMNS |= {"sec": [ns // 10**9 for ns in COLUMNS["ns"]], "0": [0] * 3, "empty": [""] * 3}
COLUMNS |= {"nsec": [ns % 10**9 for ns in COLUMNS["ns"]], "v": [0.3, -0.2, 0.7]}
COLUMNS |= {
    "usec": [ns // 1000 for ns in COLUMNS["nsec"]],
    "sim": [42 * 10**9 + k * 10**8 for k in range(3)],
}
COLUMNS |= {"note": ['"left, ""up"""', "#N/A", '"two\nlines"'], "label": ["pose #1", "a;b|c", ""]}
POSE, W_FIRST = "x y z qx qy qz qw", "x y z qw qx qy qz"
ROWS = " ".join(f"{i}{j}" for i in range(4) for j in range(4))
TOP, BY_COLUMN = ROWS[:35], " ".join(entry[::-1] for entry in ROWS.split())
TURN_BY_COLUMN = "00 10 20 01 11 21 02 12 22"


def text(order, separator=","):
    rows = zip(*(COLUMNS[name] for name in order.split()), strict=True)
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def named(prefix, names):
    return ",".join(prefix + name for name in names.split())


def file(header, order, separator=","):
    return f"{header}\n" * bool(header) + text(order, separator)


NAMES, TUM = named("", POSE), text(f"t {POSE}", " ")
PREFIXES = "ee_", "tool0.", "/tf/", "cam", "force_sensor_", "orion_", "v_", "EE ", "wx_"
TIMED = {
    **{f"prefix {x}": file(f"t,{named(x, W_FIRST)}", f"t {W_FIRST}") for x in PREFIXES},
    "suffix": file("t,x_w,y_w,z_w,qw_w,qx_w,qy_w,qz_w", f"t {W_FIRST}"),
    "camel case": file("Time,eeX,eeY,eeZ,eeQw,eeQx,eeQy,eeQz", f"t {W_FIRST}"),
    "mixed spellings": file("t,x,pos_y,z,w,qx,q_y,quat_z", f"t {W_FIRST}"),
    "other words": file("Zeit [ms],Ost,Nord,Hoch,qw,qx,qy,qz", f"ms {W_FIRST}"),
    "bare quaternion first": file("Frame,Time (Seconds),X,Y,Z,W,X,Y,Z", "k t qx qy qz qw x y z"),
    "other vectors": file(
        f"t,{named('ee_', f'vx vy vz {POSE} fx fy fz')},roll,pitch,yaw",
        f"t v v v {POSE}" + " v" * 6,
    ),
    "euroc in seconds": file(EUROC, f"t {W_FIRST}"),
    "a line of units": file(f"time,{NAMES}\nms,m,m,m,,,,", f"ms {POSE}"),
    "a unit inside the name": file(f"time_ms_utc,{NAMES}", f"ms {POSE}"),
    "sec nsec": file(f"counter,sec,nsec,{NAMES}", f"k sec nsec {POSE}"),
    "nanosec sec": file(f"stamp.nanosec,stamp.sec,{NAMES}", f"nsec sec {POSE}"),
    "sec usec": file(f"tv_sec,tv_usec,{NAMES}", f"sec usec {POSE}"),
    "two whole times": file(f"time_s,time_ns,{NAMES}", f"sec ns {POSE}"),
    "a duration is no fraction": file(f"time,latency_ms,{NAMES}", f"t k {POSE}"),
    "text and gaps": file(f"label,t,note,frame,{NAMES},label", f"label t note empty {POSE} label"),
    "quotes between spaces": f"t note {POSE}\n"
    + text(f"t word {POSE}", " ").replace("map", '"a 1"'),
    "empty between tabs": file(f"t,note,{NAMES}".replace(",", "\t"), f"t empty {POSE}", "\t"),
    "tabs that line up": f"t {POSE}\n{TUM}".replace(" ", "\t").replace("863555", "863555\t"),
    "vins": text(f"ns {W_FIRST} v v v empty"),
    "top rows": text(f"t {TOP}"),
    "by row": text(f"t {ROWS}", " "),
    "by column": text(f"t {BY_COLUMN}"),
    "by column in nanoseconds": text(f"ns {BY_COLUMN}"),
    "by row, time last": text(f"{ROWS} t"),
    "by column, time last": text(f"{BY_COLUMN} t"),
    "named entries": file(f"t,x,y,z,{named('r', TURN_BY_COLUMN)}", f"t x y z {TURN_BY_COLUMN}"),
    "row vectors": file(f"t,{named('M', ROWS)}", f"t {BY_COLUMN}"),
    "numbered entries": file(
        "t,note," + ",".join(f"O_T_EE[{k}]" for k in range(16)), f"t label {BY_COLUMN}"
    ),
    "made-up names": file(",".join(f"Column{k}" for k in range(1, 9)), f"t {POSE}"),
    "a sentence of 8 words": "Trajectory of the left arm on Monday morning\n" + TUM,
    "8 settings": "# fx=500, fy=500, cx=320, cy=240, k1=0, k2=0, p1=0, p2=0\n" + TUM,
    "a row as a comment": "#1e0,0,0,0,0,0,0,1\n" + text(f"t {POSE}"),
    "a header again": "".join(f"# t {POSE}\n{row}" for row in TUM.splitlines(True)),
}


@pytest.mark.parametrize("form", TIMED)
def test_forms_with_times(read, form):
    times, found = read(TIMED[form])
    assert_allclose(times, TIMES, rtol=0, atol=5e-7)
    assert_allclose(as_matrices(found), T, atol=1e-14)


@pytest.mark.parametrize(
    "content",
    [
        text(ROWS),
        text(BY_COLUMN, " "),
        "\n".join("".join(" ".join(map(str, row)) + "\n" for row in x) for x in T.tolist()),
        file("r11 r12 r13 t1 r21 r22 r23 t2 r31 r32 r33 t3", TOP, " "),
        file("nx,ox,ax,px,ny,oy,ay,py,nz,oz,az,pz", TOP),
        file("r11,r21,r31,tx,r12,r22,r32,ty,r13,r23,r33,tz", "00 10 20 x 01 11 21 y 02 12 22 z"),
    ],
    ids=["by row", "by column", "on four lines", "kitti", "noap", "transposed"],
)
def test_matrices_without_times(read, content):
    times, found = read(content)
    assert times is None
    assert_allclose(as_matrices(found), T, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "times", "position"),
    [
        ("header_ignored.csv", [0, 0.1], [0.4, 0.1, 0.3]),
        ("matrix_as_euroc.txt", [1, 2], [0.3, 0.1, 0.5]),
        ("rostopic_sim_time.csv", [42, 42.1], [1, 2, 0.5]),
        ("split_time.csv", [1700000000.25, 1700000001.75], [1, 2, 0.5]),
        ("label_drops_row.csv", [1, 2, 3], [0.4, 0.1, 0.3]),
        ("unused_text_column.csv", [1700000000.1, 1700000000.2], [1, 2, 0.5]),
        ("vins.csv", [1700000000.1, 1700000000.2], [0.1, 0.2, 0.3]),
    ],
)
def test_logs_that_start_without_a_turn(name, times, position):
    seconds, found = dq.read_trajectory(FAULTS / name)
    assert_allclose(seconds, times, rtol=0, atol=5e-7)
    assert_allclose(as_matrices(found)[0], matrices(np.zeros(3), position), atol=1e-15)


def test_the_unit_of_length_is_kept():
    found = as_matrices(dq.read_trajectory(FAULTS / "header_unit_hand.csv")[1])
    assert_allclose(found[0, :3, 3], [-130.76572, -25.92273, 156.79509])


SIMULATED = [42, 42.1, 42.2]


@pytest.mark.parametrize(
    ("content", "times", "words"),
    [
        (text(f"sim {POSE}", " "), SIMULATED, "nanoseconds, as in a simulation"),
        (file(f"timestamp,{NAMES}", f"sim {POSE}"), SIMULATED, "nanoseconds, as in a simulation"),
        (file(f"%time,field.header.stamp,{ROS}", f"sim 0 {POSE}"), SIMULATED, "2 do not advance"),
        (file(f"%time,{ROS}", f"k {POSE}"), [0, 1, 2], "too close for nanoseconds"),
        ("Zeit Ost Nord Hoch Eins Zwei Drei Vier\n" + TUM, TIMES, "line 1 for a title"),
        (
            f"note,t,{NAMES}\n#1,0,0,0,0,0,0,0,1\n" + text(f"word t {POSE}"),
            TIMES,
            "for text.*line 2",
        ),
    ],
)
def test_what_is_guessed_gives_a_warning(read, content, times, words):
    with pytest.warns(UserWarning, match=words):
        assert_allclose(read(content)[0], times, rtol=0, atol=5e-7)


def test_a_first_column_of_labels_is_no_time(read):
    with pytest.warns(UserWarning, match="no column time"):
        times, found = read(file(f"name,{NAMES}", f"word {POSE}"))
    assert times is None
    assert_allclose(as_matrices(found), T, atol=1e-14)


ORDER = "the order of the quaternion is ambiguous"
REFUSED = [
    ((FAULTS / "euroc_by_savetxt.csv").read_text(), 1, ORDER),
    ((FAULTS / "robot_pose_forms.csv").read_text(), 1, "three angles are ambiguous.*from_rotvec"),
    ((FAULTS / "colmap_images.txt").read_text(), 1, "COLMAP's images.txt, which is not read"),
    ("1 1 0 0 0 0.1 0.2 2.0 1 a.png", 1, "COLMAP"),
    (file("X,Y,Z,A,B,C", "x y z v v v"), 1, "three angles"),
    (file("t,x,y,z,roll,pitch,yaw,grip", "t x y z v v v v"), 1, "three angles"),
    (text("x y z v v v"), 1, "found 6 fields.*three angles"),
    (file("t,a,b,c,d,e,f,g", f"t {W_FIRST}"), 1, "does not name a quaternion"),
    (file("t ee_x ee_y ee_z q1 q2 q3 q4", f"t {W_FIRST}", " "), 1, "w may be first or last"),
    (file("t,ee_x,ee_y,ee_z,q0,q1,q2,q3,note", f"t {W_FIRST} empty"), 1, "first or last"),
    (file("t,qx,qy,qz,qw,roll,pitch,yaw", "t qx qy qz qw v v v"), 1, "does not name a position"),
    (file("t,vx,vy,vz,qx,qy,qz,qw", f"t {POSE}"), 1, "does not name a position"),
    (file(f"{named('a_', POSE)},{named('b_', POSE)}", f"{POSE} {POSE}"), 1, "'a_qx' and 'b_qx'"),
    (file(f"{named('ee_', POSE)},pos_x,pos_y,pos_z", f"{POSE} v v v"), 1, "more than one position"),
    (file(f"x,y,z,{named('r', '1 2 3 4 5 6 7 8 9')}", f"x y z {TURN_BY_COLUMN}"), 1, "by columns"),
    (file("t,x[mm],y[m],z[m],qx,qy,qz,qw", f"t {POSE}"), 1, "in mm and m"),
    (file(f"time [ticks],{NAMES}", f"k {POSE}"), 2, "in 'ticks'"),
    (file(f"time,{NAMES}", f"word {POSE}"), 2, "'map' is not a number. Times must be"),
    (file(f"sec,usec,{NAMES}", f"sec nsec {POSE}"), 2, "no fraction of a second"),
    ("t,x,y,z,w,x,y,z\n0,1,0,0,0,0,1,0", 2, "either x y z may be the quaternion's"),
    ("# quaternions have w first\n" + TUM, 1, "says 'w first', but TUM has w last"),
    (f"{TUM}# t {W_FIRST}\n{TUM}", 4, "this header gives other columns"),
    (f"t,note,{NAMES}\n0,a,0,0,0,0,0,0,1\n1,a,b,0,0,0,0,0,0,1", 3, "too long.*in quotes"),
    (f"t,note,{NAMES}\n0,,0,0,0,0,0,1", 2, "found 8 fields, but the header on line 1 names 9"),
    (f"t,note,{NAMES}\n0,a,0,0,0,0,0,0,1\n1,a,0,#N/A,0,0,0,0,1", 3, "spreadsheet's error"),
    (f't,note,{NAMES}\n0,a,0,0,0,0,0,0,1\n1,"a,0,0,0,0,0,0,1\n', 3, "never closed"),
    ("0 0 0 0.1 0.995 0.01 0.02 0.03", 1, "columns 2 to 5 fit better"),
    (text(f"ns {W_FIRST}", ";"), 1, ORDER),
    (text(f"t {POSE}" + " v" * 9), 1, f"{ORDER}.*only with times in nanoseconds"),
    (text(f"t {POSE} v v v"), 1, ORDER),
    (text(f"sec nsec {POSE}"), 1, "found 9 fields.*sec,nsec,x"),
    (text(f"{TURN_BY_COLUMN} x y z"), 1, "no rotation.*r11"),
    ("0 -1 0 0 1 0 0 0 0 0 1 0 0 0 0 1", 1, "both .* row by row and .* column by column"),
    (text(f"t {ROWS}") + "9,1,0,0,0,0,1,0,0,0,0,1,0,0,0,0,2", 4, "last row is not 0 0 0 1"),
    ("1 2 0 0 .1 0 2 0 .2 0 0 2 .3 0 0 0 1", 1, "no rotation"),
    ("1 0 0 5\n0 1 0 0\n0 0 1 0\n0 0 0 1\n1 0 0 6\n", 5, "has 1 of its 4 rows"),
]


@pytest.mark.parametrize(("content", "line", "words"), REFUSED, ids=[x[2] for x in REFUSED])
def test_what_is_not_understood_is_refused_with_its_cause(read, content, line, words):
    with pytest.raises(ValueError, match=f"log.txt, line {line}: .*{words}"):
        read(content)


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 2],
        [0, 10**6, 2 * 10**6],
        [1e-5] * 3,
        1e3 * TIMES,
        1e9 * TIMES,
        97 * 2**56 + np.arange(3),
    ],
)
def test_what_is_written_reads_back(tmp_path, times):
    # The last two have other columns that are a unit quaternion too.
    for x in T, np.tile(np.eye(4), (3, 1, 1)), matrices(np.zeros((3, 3)), np.eye(3)):
        for name in "a.kitti", "a.tum":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(do not increase|written only to)")
                dq.write_trajectory(tmp_path / name, poses(x), times)
                seconds, found = dq.read_trajectory(tmp_path / name)
            assert_allclose(as_matrices(found), x, atol=1e-14)
        assert_array_equal(seconds, np.asarray(times, float))
