"""Named arrays in MATLAB's .mat container, level 5 (what ``save -v6`` and ``-v7`` write).

SciPy writes these files. It does not read them here, because one damaged byte can make
`scipy.io.loadmat` crash the interpreter, and it unpacks without limit.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from dqjax.io.limits import check_expansion, check_memory
from dqjax.io.npz import Stored

MAGIC = b"MATLAB"
MAX_ARRAY = 2**31 - 2**10  # MATLAB's own limit on a variable, less room for its header

_MATRIX, _COMPRESSED, _CHAR, _COMPLEX = 14, 15, 4, 0x800
# The type in which numbers are stored may be narrower than the class of their array.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_STORED |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_OTHERS = {1: "a cell array", 2: "a struct", 5: "a sparse array; convert it with full()"}
_INDICES = ("row", "column")  # counted from 1 in the file, ready for MATLAB's indexing


def write(file: BinaryIO, arrays: dict[str, Stored]) -> None:
    import scipy.io  # slow to import

    variables = {}
    for name, stored in arrays.items():
        array = np.asarray(stored)
        if array.nbytes > MAX_ARRAY:
            raise ValueError(f"{name} is over the limit of 2 GiB for an array in .mat; use .npz")
        if array.dtype.kind == "U":
            variables[name] = array
            continue
        # MATLAB gives every array two axes at least, and drops further ones of length 1.
        if name not in ("dqjax_format", "n") and (array.ndim < 2 or array.shape[-1] == 1):
            variables[f"{name}_ndim"] = np.array(array.ndim)
        array = array + 1 if name in _INDICES else array
        variables[name] = array.reshape(array.shape + (1,) * (2 - array.ndim))
    scipy.io.savemat(file, variables)


def read(file: BinaryIO) -> dict[str, np.ndarray | str]:
    """The arrays by name. One that holds no numbers or text is described by a string."""
    header = file.read(128)
    if header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise ValueError("this is a MATLAB -v7.3 file, which is HDF5; save it again with -v7")
    check_memory(3 * os.fstat(file.fileno()).st_size, "loading the file")
    try:
        order = {b"IM": "<", b"MI": ">"}[header[126:]]
        arrays = dict(_variables(memoryview(file.read()), order))
        for name in [name for name in arrays if f"{name}_ndim" in arrays]:
            arrays[name] = _with_ndim(arrays[name], arrays.pop(f"{name}_ndim"))
    except (struct.error, zlib.error, EOFError, KeyError, TypeError) as error:
        detail = f" ({error})" if isinstance(error, (zlib.error, EOFError)) else ""
        raise ValueError(f"the MATLAB file is damaged or cut off{detail}") from None
    for name in _INDICES:
        if isinstance(array := arrays.get(name), np.ndarray) and array.dtype.kind in "iuf":
            arrays[name] = array - 1.0
    return arrays


def _with_ndim(array: np.ndarray | str, ndim: np.ndarray | str) -> np.ndarray | str:
    if isinstance(array, str) or isinstance(ndim, str) or ndim.size != 1:
        return array
    if ndim.item() not in range(33):
        raise EOFError(f"an array of {ndim.item()} axes")
    count = int(ndim.item())
    if count == 1 and array.shape[0] == 1:
        array = array.T
    return array.reshape((array.shape + (1,) * count)[:count])


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each data element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share eight with their tag
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(at, len(data)):
            raise EOFError("an array runs past its end")
        yield kind, data[start : start + size]


def _variables(data: memoryview, order: str) -> Iterator[tuple[str, np.ndarray | str]]:
    expanded = 0
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            kind, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))
            check_expansion(expanded + size, len(data))
            stream = zlib.decompressobj()
            body = memoryview(stream.decompress(body, size + 16))[8 : 8 + size]
            if not stream.eof:
                raise EOFError("a compressed array does not end where it should")
        if kind != _MATRIX:
            raise EOFError("expected an array")
        parts = _elements(body, order)
        flags = struct.unpack(order + "II", _numbers(parts, order).tobytes())[0]
        if flags & 0xFF > 15:  # an object, which has no shape before its name
            continue
        shape = tuple(map(int, _numbers(parts, order).astype(np.int64)))
        name = _numbers(parts, order).tobytes().decode("latin-1")
        # Count numbers at their full width: MATLAB stores a double 0 in one byte.
        width = np.dtype(_CLASSES.get(flags & 0xFF, "V0")).itemsize * (2 if flags & _COMPLEX else 1)
        expanded += max(len(body), min(math.prod(shape), len(body)) * width)
        check_expansion(expanded, len(data))
        yield name, _array(flags, shape, parts, order)


def _numbers(parts: Iterator[tuple[int, memoryview]], order: str) -> np.ndarray:
    kind, body = next(parts, (0, memoryview(b"")))
    dtype = np.dtype(order + _STORED[kind])
    if len(body) % dtype.itemsize:
        raise EOFError("an array ends inside a number")
    return np.frombuffer(body, dtype)


def _array(
    flags: int, shape: tuple[int, ...], parts: Iterator[tuple[int, memoryview]], order: str
) -> np.ndarray | str:
    if flags & 0xFF == _CHAR:
        return np.array(_numbers(parts, order).astype(np.uint8).tobytes().decode("latin-1"))
    if flags & 0xFF not in _CLASSES:
        return _OTHERS.get(flags & 0xFF, "a MATLAB object")

    def part() -> np.ndarray:
        numbers = _numbers(parts, order)
        if numbers.size != math.prod(shape) or len(shape) < 2:
            raise EOFError(f"{numbers.size} numbers for an array of shape {shape}")
        return numbers.reshape(shape, order="F").astype(_CLASSES[flags & 0xFF], order="C")

    array = part()
    if flags & _COMPLEX:
        array = array.astype(np.result_type(array, np.complex64))
        array.imag = part()
    return array
