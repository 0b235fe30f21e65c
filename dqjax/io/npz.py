"""Named arrays in NumPy's .npz container, without pickle."""

import math
import os
import tokenize
import zipfile
import zlib
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from dqjax.io.limits import check_expansion

MAGIC = b"PK"

Stored = np.ndarray | str | int

# What zipfile and NumPy's header parser raise on damaged input, beside ValueError.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    tokenize.TokenError,
)


def write(file: BinaryIO, arrays: dict[str, Stored]) -> None:
    np.savez(file, **arrays)  # type: ignore[arg-type]


def read(file: BinaryIO) -> dict[str, np.ndarray | str]:
    """The arrays by name. One that holds no numbers or text is described by a string."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            size = os.fstat(file.fileno()).st_size
            check_expansion(sum(member.file_size for member in members), size)
            for member in archive.infolist():
                if member.comment:  # a damaged length here would swallow the members after it
                    raise zipfile.BadZipFile(f"stray bytes after the entry {member.filename!r}")
                archive.open(member).close()  # compares the two copies of the name
            return {member.filename[:-4]: _array(archive, member) for member in members}
    except _DAMAGE as error:
        raise ValueError(f"the archive is damaged or cut off ({error})") from None


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray | str:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed by a method that NumPy does not use")
    with archive.open(member) as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            return "pickled Python objects, which are never loaded"
        # NumPy allocates what the header says, and the checksum is tested only at the end.
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise zipfile.BadZipFile(
                f"{member.filename} claims shape {shape} of {dtype} in {member.file_size} bytes"
            )
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
