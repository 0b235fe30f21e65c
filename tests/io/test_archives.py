"""Saving and loading .npz and .mat files."""

import io
import os
import random
import struct
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import dqjax as dq
from dqjax.io import limits, matlab

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[1] / "data"
KINDS = [dq.DualNumber, dq.DualComplex, dq.DualQuaternion]
containers = pytest.mark.parametrize("suffix", [".npz", ".mat"])


def ramp(*shape):
    return np.arange(1, 1 + np.prod(shape, dtype=int)).reshape(shape) / 7


def example(kind, shape, dtype=np.float64):
    x = ramp(*shape, *[4] * (kind is dq.DualQuaternion)).astype(dtype)
    x = x + 1j * (x - 1) if kind is dq.DualComplex else x
    return kind(*jax.device_put((np.asarray(x), np.asarray(-3 * x))))


def version_1():
    """What the files in data/format-1 hold. Neither this nor those files may ever change."""
    value, vector = example(dq.DualQuaternion, (2,)), example(dq.DualQuaternion, (2, 3))
    counts, history = np.array([2, 3]), np.array([[0.5, 1e-12, np.nan], [0.5, 0.4, 0.3]])
    fields = history[[0, 1], counts - 1], counts, np.array([0, 1]), history
    return {
        "quaternion": example(dq.DualQuaternion, (3, 3)),
        "complex": example(dq.DualComplex, (2, 1), np.float32),
        "number": example(dq.DualNumber, (2, 4)),
        "sparse": dq.SparseMatrix(4, [0, 0, 2], [0, 3, 1], example(dq.DualQuaternion, (3,))),
        "solution": dq.Solution(value, vector, *jax.device_put(fields)),
    }


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dq.SparseMatrix):
        found, expected = found.todense(), expected.todense()
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(a, jax.Array)
        np.testing.assert_array_equal(a, b, strict=True)


def write(path, compress=False, **arrays):
    """A file as NumPy or SciPy would write it."""
    if path.suffix == ".mat":
        scipy.io.savemat(path, arrays, do_compression=compress)
    else:
        (np.savez_compressed if compress else np.savez)(path, **arrays)
    return path


@containers
@pytest.mark.parametrize("name", ["quaternion", "complex", "number", "sparse", "solution"])
def test_version_1_files_open_whole_and_are_still_what_is_saved(name, suffix, tmp_path):
    expected = version_1()[name]
    assert_same(dq.load(DATA / "format-1" / (name + suffix)), expected)
    dq.save(tmp_path / f"a{suffix}", expected)
    assert_same(dq.load(tmp_path / f"a{suffix}"), expected)


@containers
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip_keeps_type_shape_and_precision(kind, suffix, tmp_path):
    path = tmp_path / f"a{suffix}"
    for shape in [(), (0,), (1,), (4,), (1, 1), (1, 3), (4, 4), (2, 3, 1, 1), (0, 2)]:
        for dtype in np.float32, np.float64:
            dq.save(path, x := example(kind, shape, dtype))
            assert_same(dq.load(path), x)


@containers
def test_unusual_contents_survive(suffix, tmp_path):
    one = example(dq.DualComplex, ()), example(dq.DualComplex, (1,))
    for x in [
        dq.DualComplex([complex(np.nan, 1), complex(0, np.inf)], [5e-324, -1e308]),
        dq.Solution(*one, *jax.device_put((np.array(0.0), np.array(0), np.array(6)))),
        dq.SparseMatrix(3, [], [], example(dq.DualNumber, (0,))),
        dq.SparseMatrix(3, [2, 2], [1, 1], example(dq.DualComplex, (3, 2))),
    ]:
        dq.save(tmp_path / f"a{suffix}", x)
        assert_same(dq.load(tmp_path / f"a{suffix}"), x)


def test_other_programs_see_plain_arrays(tmp_path):
    for suffix in ".npz", ".mat":
        dq.save(tmp_path / f"a{suffix}", version_1()["quaternion"])
    with np.load(tmp_path / "a.npz", allow_pickle=False) as numpy_arrays:
        for arrays in numpy_arrays, scipy.io.loadmat(tmp_path / "a.mat", squeeze_me=True):
            assert (arrays["dqjax_format"], arrays["kind"]) == (1, "DualQuaternion")
            np.testing.assert_array_equal(arrays["standard"], ramp(3, 3, 4))
    sparse = scipy.io.loadmat(DATA / "format-1/sparse.mat", squeeze_me=True)
    assert (sparse["row"].tolist(), sparse["column"].tolist()) == ([1, 1, 3], [1, 4, 2])


@containers
@pytest.mark.parametrize("compress", [False, True])
def test_plain_files(suffix, compress, tmp_path):
    path, square, cube = tmp_path / f"a{suffix}", ramp(4, 4), ramp(4, 4, 4)
    integers = np.arange(6).reshape(2, 3)
    for arrays, expected in [
        ({"standard": cube, "dual": -cube, "note": "mine"}, dq.DualQuaternion(cube, -cube)),
        ({"standard": cube.T, "dual": cube.astype(">f8")}, dq.DualQuaternion(cube.T, cube)),
        ({"standard": square, "dual": 1j * square}, dq.DualComplex(square, 1j * square)),
        ({"standard": square}, dq.DualNumber(square)),
        ({"standard": square, "dual": square, "kind": "DualQuaternion"}, None),
        ({"standard": integers, "dual": integers > 2}, dq.DualNumber(integers, 1 * (integers > 2))),
    ]:
        expected = dq.DualQuaternion(square, square) if expected is None else expected
        assert_same(dq.load(write(path, compress, **arrays)), expected)


def test_matlab_packs_small_doubles_and_may_be_big_endian(tmp_path):
    def element(kind, body):
        return struct.pack(">II", kind, len(body)) + body + bytes(-len(body) % 8)

    flags, shape = element(6, struct.pack(">II", 6, 0)), element(5, struct.pack(">ii", 2, 2))
    numbers = struct.pack(">HH4B", 4, 2, 1, 2, 3, 200)  # four doubles, one byte each
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    array = element(14, flags + shape + element(1, b"standard") + numbers)
    (tmp_path / "a.mat").write_bytes(header + array)
    assert_same(dq.load(tmp_path / "a.mat"), dq.DualNumber([[1.0, 3], [2, 200]]))


@containers
def test_float32_mode_loses_nothing_silently(suffix, tmp_path, float32):
    path = tmp_path / f"a{suffix}"
    with pytest.warns(UserWarning, match="rounded standard, dual to float32.*jax_enable_x64"):
        assert dq.load(DATA / f"format-1/quaternion{suffix}").dtype == np.float32
    with pytest.warns(UserWarning, match="rounded standard to"):
        dq.load(write(path, standard=[[2**24 + 1]]))
    with pytest.raises(ValueError, match="overflows float32"):
        dq.load(write(path, standard=[[1e200]]))
    assert_same(dq.load(write(path, standard=[[0.5, np.nan]])), dq.DualNumber([[0.5, np.nan]]))


@containers
def test_wrong_contents_are_named(suffix, tmp_path):
    x = ramp(2, 2)
    sparse = dict(np.load(DATA / "format-1/sparse.npz"))
    solution = dict(np.load(DATA / "format-1/solution.npz"))
    if suffix == ".mat":
        sparse, solution = (
            {k: v for k, v in scipy.io.loadmat(DATA / "format-1" / name).items() if k[0] != "_"}
            for name in ("sparse.mat", "solution.mat")
        )
    for arrays, cause in [
        ({"A": x}, "no array named 'standard'; the file has 'A'"),
        ({"standard": x, "Dual": x}, "no array named 'dual'"),
        ({"standard": x, "dual": ramp(2, 3)}, r"standard has shape \(2, 2\), but dual \(2, 3\)"),
        ({"standard": "text", "dual": x}, "must hold numbers"),
        ({"standard": np.array([x, 1], object), "dual": x}, "pickled|cell array"),
        ({"standard": x, "dual": x, "kind": "Octonion"}, "kind is 'Octonion'"),
        ({"standard": x, "dual": x, "kind": "DualQuaternion"}, r"shape \(..., 4\)"),
        ({"standard": 1j * x, "dual": x, "kind": "DualNumber"}, "must be real"),
        ({"dqjax_format": 2}, "version 2.*newer release"),
        (sparse | {"n": 2 * 10**9}, "order of a sparse matrix must be 1 to 100,000,000"),
        (sparse | {"n": 2}, "must lie between"),
        (sparse | {"row": sparse["row"] + 0.5}, "row must hold integers"),
        (sparse | {"row": sparse["row"][:2]}, "same length"),
        (solution | {"status": solution["status"] + 90}, "status 90 is unknown"),
        (solution | {"residual": solution["residual"][:1]}, "do not belong to one solution"),
    ]:
        with pytest.raises(ValueError, match=f"a{suffix}: .*({cause})"):
            dq.load(write(tmp_path / f"a{suffix}", **arrays))


def test_other_files_are_named(tmp_path):
    for content, cause in [
        (b"", "empty"),
        (b"EDGE_SE2 0 1 0 0 0\n", "not an .npz archive"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "again with -v7"),
    ]:
        (tmp_path / "a.mat").write_bytes(content)
        with pytest.raises(ValueError, match=f"a.mat: .*{cause}"):
            dq.load(tmp_path / "a.mat")


@containers
def test_the_limit_on_expansion_spares_uncompressed_files(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 10**5)
    path, zeros = tmp_path / f"a{suffix}", np.zeros((300, 300))
    assert dq.load(write(path, standard=zeros)).shape == (300, 300)
    with pytest.raises(ValueError, match="would expand"):
        dq.load(write(path, compress=True, standard=zeros))


def test_sizes_are_refused_on_a_header_alone(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("standard.npy", header.getvalue())
    with pytest.raises(ValueError, match=r"claims shape \(1000000, 1000000\)"):
        dq.load(tmp_path / "a.npz")

    body = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + bytes(100))
    start = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    (tmp_path / "a.mat").write_bytes(start + struct.pack("<II", 15, len(body)) + body)
    with pytest.raises(ValueError, match="would expand .* to 3.73 GiB"):
        dq.load(tmp_path / "a.mat")


@containers
def test_what_cannot_fit_is_refused(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "capacity", lambda: 10**5)
    path = write(tmp_path / f"a{suffix}", standard=np.zeros((100, 100)))
    with pytest.raises(MemoryError, match=f"a{suffix}: loading .* needs about"):
        dq.load(path)
    dq.save(path, dq.SparseMatrix(10**4, [0], [0], example(dq.DualNumber, (1,))))
    with pytest.raises(MemoryError, match="order 10,000"):
        dq.load(path)


def test_a_large_sparse_matrix_survives_its_own_layout(tmp_path):
    rng = np.random.default_rng(0)
    (row, column), data = rng.integers(0, 200, (2, 60_000)), rng.integers(1, 9, 60_000) / 4
    dq.save(tmp_path / "a.npz", dq.SparseMatrix(200, row, column, dq.DualNumber(data, -data)))
    expected = np.zeros((200, 200))
    np.add.at(expected, (row, column), data)
    assert_same(dq.load(tmp_path / "a.npz").todense(), dq.DualNumber(expected, -expected))


def mutations(data, count):
    rng = random.Random(7)
    for _ in range(count):
        at, byte = rng.randrange(len(data)), rng.choice([b"\0", b"\xff", rng.randbytes(1)])
        yield rng.choice(
            [data[:at], data[:at] + data[at + 1 :], *[data[:at] + byte + data[at + 1 :]] * 4]
        )


@pytest.mark.parametrize("name", ["quaternion", "solution"])
def test_a_mutated_npz_is_whole_or_refused(name, tmp_path):
    path, expected, refused = tmp_path / "a.npz", version_1()[name], 0
    for data in mutations((DATA / f"format-1/{name}.npz").read_bytes(), 600):
        path.write_bytes(data)
        try:
            found = dq.load(path)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
        else:
            assert_same(found, expected)
    assert 300 < refused < 600


@pytest.mark.parametrize("compress", [False, True])
def test_a_mutated_mat_file_never_crashes(compress, tmp_path):
    x = example(dq.DualComplex, (2, 2))
    path = write(tmp_path / "a.mat", compress, dual=x.dual, standard=x.standard)
    read = 0
    for data in mutations(path.read_bytes(), 600):
        path.write_bytes(data)
        try:
            found = dq.load(path)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ")
            continue
        read += 1
        if compress:  # without compression there is no checksum, so a changed number stays changed
            assert_same(found, x)
    assert 50 < read < 500


@containers
def test_a_mat_or_npz_file_cut_anywhere_is_refused(suffix, tmp_path):
    data, path = (DATA / f"format-1/solution{suffix}").read_bytes(), tmp_path / f"a{suffix}"
    for end in range(0, len(data), 8):
        path.write_bytes(data[:end])
        with pytest.raises(ValueError, match=path.name):
            dq.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path, old = tmp_path / "a.mat", version_1()["number"]
    dq.save(path, old)
    monkeypatch.setattr(matlab, "MAX_ARRAY", 100)
    with pytest.raises(ValueError, match="use .npz"):
        dq.save(path, version_1()["quaternion"])
    with pytest.raises(TypeError, match="got ndarray"):
        dq.save(path, np.eye(2))
    with pytest.raises(ValueError, match="must end in .npz or .mat"):
        dq.save(tmp_path / "a.txt", old)
    with pytest.raises(FileNotFoundError, match="nowhere/a.npz"):
        dq.save(tmp_path / "nowhere/a.npz", old)
    assert os.listdir(tmp_path) == ["a.mat"]
    assert_same(dq.load(path), old)
