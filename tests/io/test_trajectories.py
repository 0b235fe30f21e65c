"""Trajectory files, as programs write them and as people save them."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import dqjax as dq
from dqjax.io import trajectory_reader
from tests.calibration.rigs import as_matrices, matrices, poses

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = np.array([1403636579.763555, 1403636579.813555, 1403636579.863556])
T = matrices(
    np.array([[0.1, 0.2, 0.3], [0, np.pi, 0], [-2, 1, 0.5]]), np.arange(9).reshape(3, 3) / 7
)
Q = Rotation.from_matrix(T[:, :3, :3]).as_quat()
COLUMNS = dict(
    zip(
        ["t", "x", "y", "z", "qx", "qy", "qz", "qw"],
        np.c_[TIMES, T[:, :3, 3], Q].T.tolist(),
        strict=True,
    )
)
COLUMNS |= {"ns": [round(t * 1e6) * 1000 for t in TIMES], "k": [0, 1, 2], "word": ["map"] * 3}
COLUMNS |= {"ms": (1000 * TIMES).tolist()}
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], "
EUROC += "q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
ROS = ",".join(
    f"field.pose.{name}"
    for name in [*(f"position.{x}" for x in "xyz"), *(f"orientation.{x}" for x in "xyzw")]
)


def text(order="t x y z qx qy qz qw", separator=" "):
    rows = zip(*(COLUMNS[name] for name in order.split()), strict=True)
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


TUM = text()
KITTI = "".join(" ".join(f"{x:.15e}" for x in row[:3].ravel()) + "\n" for row in T)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "log.txt").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return dq.read_trajectory(tmp_path / "log.txt")

    return read


FORMS = {
    "tum": "# ground truth\n# file: 'a.bag'\n# timestamp tx ty tz qx qy qz qw\n" + TUM,
    "commas": text(separator=", "),
    "no last line end": TUM.strip(),
    "windows": ("Run 3\n\n" + text(separator="\t") + "\n").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": text(separator=";").replace(".", ","),
    "quoted": '"' + text(separator='","').replace("\n", '"\n"')[:-1],
    "gzip": gzip.compress(TUM.encode(), mtime=0),
    "euroc": EUROC + ", v_RS_R_x [m s^-1]\n" + text("ns x y z qw qx qy qz k", ","),
    "euroc without a header": text("ns x y z qw qx qy qz" + " k" * 9, ","),
    "nanoseconds between spaces": text("ns x y z qx qy qz qw"),
    "time last": "x,y,z,qx,qy,qz,qw,#timestamp\n" + text("x y z qx qy qz qw t", ","),
    "w first": "# Format: time x y z qw qx qy qz\n" + text("t x y z qw qx qy qz"),
    "bare w first": "t x y z w x y z\n" + text("t x y z qw qx qy qz"),
    "reordered": ",Quat W,Quat X,Quat Y,Quat Z,Pos X (m),Pos Y (m),Pos Z (m),Time (ms)\n"
    + text("k qw qx qy qz x y z ms", ","),
    "ros": f"%time,field.header.stamp,field.header.frame_id,{ROS}\n"
    + text("k ns word x y z qx qy qz qw", ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    times, found = read(FORMS[form])
    assert_allclose(times, TIMES, rtol=0, atol=5e-7)
    assert_allclose(as_matrices(found), T, atol=1e-14)
    assert_allclose(found.standard, Q[:, [3, 0, 1, 2]], atol=1e-15)  # the signs are kept


@pytest.mark.parametrize("content", [KITTI, "x y z qx qy qz qw\n" + text("x y z qx qy qz qw")])
def test_files_without_times(read, content):
    times, found = read(content)
    assert times is None
    assert_allclose(as_matrices(found), T, atol=1e-14)


def test_float32_keeps_times_and_warns_of_far_positions(read, float32):
    times, found = read(TUM)
    assert type(times) is np.ndarray and found.dtype == np.float32
    assert_array_equal(times, TIMES)
    for far in 4e6, 2e4:
        with pytest.warns(UserWarning, match="float32 holds positions.*jax_enable_x64"):
            read(f"0 {far} 0 0 0 0 0 1\n1 {far + 1} 0 0 0 0 0 1")
    with pytest.raises(ValueError, match="line 1: .*too large for float32"):
        read("0 1e40 0 0 0 0 0 1")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TUM + "the end\n", "for text.*line 4"),
        (TUM + TUM, "do not increase.*line 4"),
        (text("ms x y z qx qy qz qw"), "milliseconds"),
    ],
)
def test_warnings(read, content, words):
    with pytest.warns(UserWarning, match=words):
        assert_allclose(read(content)[0][:3], TIMES, rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# nothing\n", ": no poses"),
        (TUM + "1403636580 0.5", ", line 4: the line is cut off"),
        (TUM + "9 0 0 0 0 0 0 1 1", ", line 4: the line is too long"),
        (TUM + "9 0 nan 0 0 0 0 1", ", line 4: 'nan' is NaN"),
        (TUM + "9 0 1O 0 0 0 0 1", ", line 4: '1O' is not a number"),
        ("#N/A,0,0,0,0,0,0,1\n" + TUM, ", line 1: '#N/A' is a spreadsheet's error"),
        (TUM + "9,0,,0,0,0,0,1", ", line 4: field 3 is empty"),
        (TUM + "9;1,250;0.5;0;0;0;0;1", ", line 4: '1,250' is ambiguous"),
        (TUM + "\n9 0 0 0 0 0 0 0", ", line 5: the quaternion has length 0"),
        (text("x y z qx qy qz qw t"), ", line 1: the quaternion has length"),
        (text("x y z qx qy qz qw"), ", line 1: found 7 fields"),
        (text("ns x y z qw qx qy qz", ","), ", line 1: the order of the quaternion is ambiguous"),
        ("t x y z q0 q1 q2 q3\n" + TUM, ", line 1: the header does not name"),
        ("t x y z qx qy qz qw\n" + text("k t x y z qx qy qz qw"), ", line 2: found 9 fields"),
        ("1.40364E+09 0 0 0 0 0 0 1\n" * 3, ", line 1: the time .* lost its last digits"),
        (KITTI + "1 0 0 0 0 1 0 0 0 0 -1 0", ", line 4: .*no rotation"),
        (b"PK\x03\x04", ": the file is a zip"),
    ],
    ids=lambda value: value[:40] if value[:1] in (",", ":") else "",
)
def test_damaged_and_ambiguous_files(read, content, words):
    with pytest.raises(ValueError, match=f"log.txt{words}"):
        read(content)


def test_a_time_column_of_an_unknown_name_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="no column time"):
        assert read("x y z qx qy qz qw Zeit\n" + text("x y z qx qy qz qw t"))[0] is None


def test_the_limit_on_rows(read, monkeypatch):
    monkeypatch.setattr(trajectory_reader, "MAX_RECORDS", 2)
    with pytest.raises(ValueError, match="line 3: over the limit of 2 records"):
        read(TUM)


def test_writing(tmp_path):
    dq.write_trajectory(tmp_path / "a.tum", poses(T), TIMES)
    rows = np.loadtxt(tmp_path / "a.tum", delimiter=" ")
    assert_array_equal(rows[:, 0], TIMES)
    assert_allclose(rows[:, 1:], np.c_[T[:, :3, 3], Q], atol=1e-15)
    dq.write_trajectory(tmp_path / "a.tum", poses(T))
    assert dq.read_trajectory(tmp_path / "a.tum")[0].tolist() == [0, 1, 2]
    dq.write_trajectory(tmp_path / "a.kitti", poses(T, np.float32))
    found = np.loadtxt(tmp_path / "a.kitti", delimiter=" ").reshape(3, 3, 4)
    assert_allclose(found, T[:, :3], atol=1e-6)
    assert_allclose(np.linalg.det(found[..., :3]), 1, atol=1e-14)
    with pytest.warns(UserWarning, match="only to about 128"):
        dq.write_trajectory(tmp_path / "a.tum", poses(T), TIMES.astype(np.float32))


@pytest.mark.parametrize(
    ("name", "x", "times", "error", "words"),
    [
        ("a.txt", poses(T), None, ValueError, ".tum or .kitti"),
        ("a.tum", T, None, TypeError, "from_matrix"),
        ("a.tum", poses(T[0]), None, ValueError, r"shape \(n,\)"),
        ("a.tum", dq.DualQuaternion(np.ones((3, 4))), None, ValueError, "not a unit"),
        ("a.tum", poses(T), [1, 2], ValueError, "one for each pose"),
        ("a.tum", poses(T), [1, np.nan, 2], ValueError, r"times\[1\]"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, x, times, error, words):
    with pytest.raises(error, match=words):
        dq.write_trajectory(tmp_path / name, x, times)
    assert not list(tmp_path.iterdir())
