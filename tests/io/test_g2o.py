"""Reading g2o files."""

import gzip
import random
import re
import warnings

import jax
import numpy as np
import pytest
from scipy.spatial.transform import RigidTransform, Rotation

import dqjax as dq
from dqjax.io import decimals, g2o_records, text
from tests.io.g2o_files import (
    ARC,
    SQUARE,
    TRIANGLE,
    assert_same,
    matrices,
    random_text,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_poses_agree_with_scipy_and_keep_their_signs(read):
    content, rows = random_text(0)
    graph = read(content)
    expected = RigidTransform.from_components(rows[:, :3], Rotation.from_quat(rows[:, 3:]))
    np.testing.assert_allclose(matrices(graph.poses), expected.as_matrix()[:4], atol=1e-13)
    np.testing.assert_allclose(matrices(graph.weight), expected.as_matrix()[4:], atol=1e-13)
    assert rows[4:, 6].min() < 0
    np.testing.assert_allclose(graph.weight.standard, rows[4:, [6, 3, 4, 5]], atol=1e-15)


def test_arcs_and_information_keep_the_order_of_the_file(read):
    graph = read(SQUARE)
    assert (graph.source.tolist(), graph.target.tolist()) == ([0, 1, 2, 3, 0], [1, 2, 3, 0, 2])
    expected = np.diag([101.0, 102, 103, 24, 25, 26])
    for i, j in zip(*np.triu_indices(6, 1), strict=True):
        expected[i, j] = expected[j, i] = float(f"0.{i + 1}{j + 1}")
    np.testing.assert_array_equal(np.asarray(graph.information)[0], expected)
    assert not graph.planar


def test_planar_arcs_turn_about_z(read):
    graph = read(TRIANGLE)
    assert graph.planar
    information = [[11, 0.12, 0.13], [0.12, 12, 0.23], [0.13, 0.23, 13.5]]
    np.testing.assert_array_equal(np.asarray(graph.information)[0], information)
    c, s = np.cos(-4.2), np.sin(-4.2)
    expected = [[c, -s, 0, 1.46], [s, c, 0, -0.03], [0, 0, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(matrices(graph.weight)[2], expected, atol=1e-15)


SPELLINGS = {
    "comments": lambda t: "# EDGE_SE2 1\n// a\n% b\n" + t.replace("\n", " # 1,5 é\n"),
    "blank lines": lambda t: "\n \n" + t.replace("\n", "\n\t\n\n"),
    "titles": lambda t: "Edge list, run 3\n2024 01 05\nEDGE_SE2 i j x y\n0,1,2,3,4,5\n" + t,
    "commas": lambda t: t.replace(" ", ","),
    "commas and spaces": lambda t: t.replace(" ", ", "),
    "commas after the tag": lambda t: re.sub(r"(?<=\d) (?=.)", ",", t).replace("SE2,", "SE2 "),
    "padded rows": lambda t: "sep=,\n" + t.replace(" ", ",").replace("\n", ",,,\n,,,\n"),
    "quoted": lambda t: re.sub(r"[^\s#]+", r'"\g<0>"', t.replace(".", ",")).replace(" ", ","),
    "semicolons": lambda t: t.replace(" ", ";").replace(".", ","),
    "closing semicolons": lambda t: t.replace("\n", ";\n"),
    "spaces in tags": lambda t: t.replace(":", " : ").replace("EDGE_", "EDGE "),
    "float ids": lambda t: re.sub(r"(EDGE\S+) (\d) (\d)", r"\1 \2.0 \3.000000e+00", t),
    "nuls": lambda t: "\0" + t.replace("\n", "\0\n") + "\0" * 300,
    "no-break spaces in cp1252": lambda t: t.replace(" ", "\xa0").encode("cp1252"),
    "annotations": lambda t: re.sub(r"(VERTEX.*)", r"\1 | robot 1", t),
    "tabs": lambda t: t.replace(" ", "\t"),
    "padding": lambda t: " " + t.replace(" ", "   ").replace("\n", " \n "),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last line end": lambda t: t.rstrip(),
    "dos end": lambda t: t + "\x1a",
    "bom": lambda t: t.encode("utf-8-sig"),
    "bom inside": lambda t: t.replace("EDGE", "\ufeffEDGE", 1),
    "utf-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda t: ("\ufeff" + t).encode("utf-16-be"),
    "utf-16-le unmarked": lambda t: t.encode("utf-16-le"),
    "utf-16-be unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: ("# Größe … 5 °\n" + t).encode("cp1252"),
    "shift-jis": lambda t: ("# 姿勢グラフの表\n" + t).encode("shift-jis"),
    "decimal commas": lambda t: t.replace(".", ","),
    "some decimal commas": lambda t: t.replace("0.12", "0,12"),
    "typeset": lambda t: t.replace("-", "\u2212").replace(" ", "\xa0"),
    "lower case": str.lower,
    "exponents": lambda t: t.replace("0.12", "+1.2E-001"),
    "vertices last": lambda t: (
        without("VERTEX", t) + "".join(without("EDGE", t).splitlines(True)[::-1])
    ),
    "vertices twice": lambda t: without("EDGE", t) + t,
    "gzip": lambda t: gzip.compress(t.encode()),
    "gzip of utf-16": lambda t: gzip.compress(t.encode("utf-16")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_clean_result(read, spelling):
    for content in SQUARE, TRIANGLE:
        assert_same(read(SPELLINGS[spelling](content)), read(content))


COMMENT = "#" * 31 + "\n"


@pytest.mark.parametrize("size", [1, 7, 200])
def test_blocks_may_end_anywhere(read, size):
    """The reader takes 2²⁰ characters at a time, and comments leave so many for the records."""
    comments = (COMMENT * 2**15)[size:]
    assert_same(read((comments + SQUARE).replace("\n", "\r\n").encode("utf-16")), read(SQUARE))
    with pytest.raises(ValueError, match=f"line {comments.count(chr(10)) + 11}: .*NaN"):
        read(comments + SQUARE + ARC.replace("2", "nan") + "\n")


def test_quaternions_are_normalised(read):
    assert_same(read(SQUARE.replace("0.7071067811865476", "0.707")), read(SQUARE), atol=1e-15)
    with pytest.warns(UserWarning, match="far from unit length .line 1 has 5"):
        graph = read(ARC[:-1] + "5")
    assert_same(graph, read(ARC))


def test_vertices_are_optional(read):
    clean, bare = read(SQUARE), read(without("VERTEX", SQUARE))
    assert bare.poses is None and bare.num_nodes == 4
    assert_same(bare.weight, clean.weight)
    with pytest.warns(UserWarning, match="1 of 4 nodes have no vertex line .the first is 2"):
        assert_same(read(without("VERTEX_SE3:QUAT 2", SQUARE)), bare)


def test_repeated_reversed_bare_and_indefinite_arcs(read):
    indefinite = "EDGE_SE2 1 0 1 0 0 1 0 5 1 0 1\n"
    graph = read("EDGE_SE2 0 1 1 0 0\n" * 2 + indefinite + "EDGE_SE2 1 0 1 0 0")
    assert graph.source.tolist() == [0, 0, 1, 1]
    expected = [np.eye(3), np.eye(3), [[1, 0, 5], [0, 1, 0], [5, 0, 1]], np.eye(3)]
    np.testing.assert_array_equal(graph.information, expected)
    np.testing.assert_array_equal(read(ARC).information, [np.eye(6)])


@pytest.mark.parametrize("x64", [True, False])
def test_large_ids_are_kept_exactly(read, path, x64):
    ids = [5, 2**53, 2**53 + 1, 2**64 - 1]
    content = "".join(f"EDGE_SE2 {ids[i]} {ids[j]} 1 0 0\n" for i, j in [(3, 2), (2, 1), (0, 3)])
    with jax.enable_x64(x64):
        graph = read(content)
        dq.write_g2o(path, graph)
    assert graph.node_ids.tolist() == ids and graph.source.tolist() == [3, 2, 0]
    written = [line.split()[:3] for line in path.read_text().splitlines()]
    assert written == [line.split()[:3] for line in content.splitlines()]


def test_unused_records_are_counted(read, path):
    extra = "EDGE_SE3_PRIOR 0 0 1 2 3\nVERTEX_TRACKXYZ 9 1 2 3\nVERTEX_TRACKXYZ 10 1 2 3\n"
    path.write_text(SQUARE + extra)
    with pytest.warns(UserWarning, match="ignored 3 .*2 VERTEX_TRACKXYZ, 1 EDGE_SE3_PRIOR") as seen:
        graph = dq.read_g2o(path)
    assert seen[0].filename == __file__
    assert_same(graph, read(SQUARE))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (ARC[:-4] + "\n", "cut off: EDGE_SE3:QUAT takes 30 numbers, or 9 .*found 7"),
        (ARC + " 1 0 0\n", "cut off"),
        (ARC, "seems cut off"),
        ("EDGE_SE3:QUAT 0\n", "cut off"),
        ("EDGE_SE3:Q", "cut off after"),
        (ARC + " 1" * 22 + "\n", "too long"),
        (ARC.replace("2", "NaN") + "\n", "'NaN' is NaN"),
        (ARC.replace("2", "1e999") + "\n", "infinite"),
        (ARC.replace("2", "1_0") + "\n", "'1_0' is not a number"),
        (ARC.replace("2", "1,250 0.5")[:-2] + "\n", "'1,250' is ambiguous"),
        (ARC[:-1] + "0\n", "zero quaternion"),
        (ARC.replace(" 0 1", " -1 1", 1) + "\n", "id '-1' is not an integer"),
        (ARC.replace(" 0 1", " 0.5 1", 1) + "\n", "id '0.5' is not an integer"),
        (ARC.replace(" 0 1", f" {2**64} 1", 1) + "\n", "over the limit of 2\\^64"),
        (ARC.replace(" 0 1", f" {'9' * 5000} 1", 1) + "\n", "over the limit of 2\\^64"),
        (ARC.replace(" ", ",").replace("2", "") + "\n", "field 5 is empty"),
        (ARC.replace(" ", ",").replace("2", "2,5") + ",1" * 21 + "\n", "too long.*decimal comma"),
        (ARC.replace("2 3", "1.250 0,5") + "\n", "'1.250' is ambiguous"),
        (ARC.replace(" 0 1", " 1,000 1", 1) + "\n", "id '1,000' is ambiguous"),
        (ARC.replace(" 0 1", " 1.23457e+18 1", 1) + "\n", "ambiguous: as a float"),
        (ARC.replace(" 0 1", " 1e+06 1", 1) + "\n", "ambiguous: as a float"),
        (ARC.replace(":", "&#58;") + "\n", "not a g2o record"),
        (ARC.replace("EDGE_SE3:QUAT", "arc") + "\n", "not a g2o record"),
        (f"FIX 0 {ARC}\n", "middle of the line"),
        ("0 0 1\n", "not a g2o record"),
        ("EDGE_SE2 0 1 1 0 0\n", "either planar or 3D"),
        ("VERTEX_SE3:QUAT 0 9 0 0 0 0 0 1\n", "vertex 0 has another pose on line 2"),
    ],
    ids=lambda value: value[-20:],
)
def test_errors_name_the_file_the_line_and_the_cause(read, line, cause):
    with pytest.raises(ValueError, match=f"graph.g2o, line 11: .*{cause}"):
        read(SQUARE + line)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n\n", "empty"),
        (b"BR 0 1 2\nVERTEX_SE2 0 0 0 0\n", "no arcs.*1 BR, 1 VERTEX_SE2"),
        (gzip.compress(SQUARE.encode(), mtime=0)[:-9], "damaged or cut off"),
        (b"PK\x03\x04", "npz archive"),
    ],
    ids=["empty", "comment", "other", "gzip", "zip"],
)
def test_files_that_hold_no_graph(read, content, cause):
    with pytest.raises(ValueError, match=f"graph.g2o: .*{cause}"):
        read(content)


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="line 1: over the limit of 1048576 characters"):
        read(gzip.compress(b"0" * 2**22))
    with pytest.raises(ValueError, match="expands more than 200 times"):
        read(gzip.compress((b"#" * 9999 + b"\n") * 100) * 80)
    monkeypatch.setattr(g2o_records, "MAX_RECORDS", 8)
    with pytest.raises(ValueError, match="over the limit of 8 records"):
        read(SQUARE)
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the text is over the limit"):
        read(SQUARE)


def test_float32_says_what_it_cannot_hold(read, float32):
    assert read(SQUARE).weight.dtype == np.float32
    with pytest.warns(UserWarning, match="only to about 0.5; turn on jax_enable_x64"):
        read("EDGE_SE2 0 1 5412345.678 0 0\n")
    with pytest.raises(ValueError, match="line 1: .*too large for float32"):
        read("EDGE_SE2 0 1 1 0 0 1e60 0 0 1 0 1\n")


def mutated(rng, data):
    at, span = rng.randrange(len(data)), rng.choice([1, 1, 2, 30])
    inserted = rng.choice([b" ", b"\n", b"#", b"-", b",", b"e9", b"nan", b"7", rng.randbytes(2)])
    head, tail = data[:at], data[at + span :]
    return rng.choice([head, head + tail, head + inserted + tail, head + inserted + data[at:]])


@pytest.mark.parametrize("content", [SQUARE, TRIANGLE], ids=["3D", "planar"])
def test_a_mutated_file_gives_what_it_says_or_a_clear_error(read, content):
    rng, outcomes = random.Random(5), []
    for _ in range(400):
        data = mutated(rng, content.encode())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                graph = read(data)
        except ValueError as error:
            assert re.search(r"graph.g2o(, line \d+: .|: no arcs)", str(error)), data
            outcomes.append("refused")
            continue
        tags = b"|".join(
            b"[ ,_:-]*".join(t.split()) for t in (b"E D G E S E 2", b"E D G E S E 3 Q U A T")
        )
        mended = re.sub(
            rb"(?<![-\d ]),|,(?!\d)|,(?=\d+\.)",
            b" ",
            re.sub(rb"(?m)^[ ,]*(%b)\b" % tags, b"ARC", data),
        )
        lines = (line.split(b"#")[0].replace(b",", b".").split() for line in mended.splitlines())
        arcs = [words[1:] for words in lines if words[:1] == [b"ARC"]]
        ends = graph.node_ids[np.stack([graph.source, graph.target], axis=1)]
        assert ends.tolist() == [[int(words[0]), int(words[1])] for words in arcs], data
        stated = np.array([[float(word) for word in words[2:4]] for words in arcs])
        found = matrices(graph.weight)[:, :2, 3]
        np.testing.assert_allclose(found, stated, atol=1e-13 * np.abs(graph.weight.dual).max())
        corners = [float(words[-1]) if len(words) > 9 else 1 for words in arcs]
        assert np.asarray(graph.information)[:, -1, -1].tolist() == corners, data
        outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 50


def test_the_fast_parser_is_exact_or_declines():
    rng, outcomes = random.Random(8), []
    for _ in range(1500):
        numbers = (rng.gauss(0, 1) * 10.0 ** rng.choice([0, 0, 9, -9, 300, -320]) for _ in range(6))
        words = [rng.choice(["%r", "%.17g", "%.25e", "%.0f"]) % x for x in numbers]
        clean = " ".join(words[:3]) + " \n" + "  ".join(words[3:])
        at = rng.randrange(len(clean))
        change = rng.choice(["", "", *"-+.e \n7x\0é", "e999", "e+999", "e-999", "e-" + "9" * 30])
        content = clean[:at] + change + clean[at + rng.randrange(2) :]
        table = decimals.read_table(lines := content.split("\n"), 3)
        outcomes.append(table is None)
        assert table is not None or content != clean
        if table is not None:
            assert table.tolist() == [[float(word) for word in line.split()] for line in lines]
    assert 300 < sum(outcomes) < 1200


def test_a_large_file_reads_as_a_small_one(read):
    content = random_text(9)[0]
    small = read(content)
    content = COMMENT * 40_000 + content
    assert_same(read(content), small)
    with pytest.raises(ValueError, match="line 40002: .*not a number"):
        read(content.replace("\nVERTEX_SE3:QUAT 2", "-5\nVERTEX_SE3:QUAT 2"))


def test_a_mutated_gzip_file_is_whole_or_refused(read):
    rng, clean, packed = random.Random(6), read(SQUARE), gzip.compress(SQUARE.encode(), mtime=0)
    for _ in range(200):
        try:
            graph = read(mutated(rng, packed))
        except ValueError as error:
            assert "graph.g2o" in str(error)
        else:
            assert_same(graph, clean)
