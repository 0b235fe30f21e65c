"""Text files as lines, whatever their compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator

MAX_BYTES = 2**33
MAX_RECORDS = 50_000_000
MAX_LINE = 2**20
MAX_EXPANSION = 200  # real pose graphs shrink 3 to 50 times, and a gzip bomb about 1000
FREE_EXPANSION = 2**26  # this much text is harmless at any ratio
_BLOCK = 2**20
_HEAD = 4096  # bytes that tell the encoding
_GZIP = b"\x1f\x8b"

_NOT_TEXT = {
    b"PK\x03\x04": "a zip or .npz archive",
    b"MATLAB 5": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    _GZIP: "compressed twice",
}


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def line_blocks(
    path: str, progress: Callable[[float], None] | None = None
) -> Iterator[tuple[int, list[str], bool]]:
    """Runs of lines: the number of the first, the lines, and whether the last has a line end.

    A byte b that is no UTF-8 becomes U+DC00 + b, so a legacy code page does no harm in a comment.
    ``progress`` is told the fraction of the file that has been read.
    """
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        limit = min(MAX_BYTES, max(FREE_EXPANSION, MAX_EXPANSION * size)) if size else MAX_BYTES
        too_large = (
            f"{path}: the text is over the limit of {MAX_BYTES >> 30} GiB"
            if limit == MAX_BYTES
            else f"{path}: it expands more than {MAX_EXPANSION} times, which is the limit for "
            "gzip; if you trust the file, unpack it first"
        )
        if size > limit:
            raise ValueError(too_large)
        number, total, tail = 1, 0, ""
        try:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
            head = stream.peek(_HEAD)[:_HEAD]
            for magic, what in _NOT_TEXT.items():
                if head.startswith(magic):
                    raise ValueError(f"{path}: the file is {what}; expected text, plain or gzip")
            encoding = _encoding(head)
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            text = io.TextIOWrapper(stream, encoding, errors)
            while block := text.read(_BLOCK):
                total += len(block)
                if total > limit:
                    raise ValueError(too_large)
                *lines, tail = (tail + block).split("\n")
                if len(lines[0] if lines else tail) > MAX_LINE:
                    raise ValueError(
                        f"{path}, line {number}: over the limit of {MAX_LINE} characters a line"
                    )
                yield number, lines, True
                number += len(lines)
                if progress and size:
                    progress(file.tell() / size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut off ({error})") from None
        if tail:
            yield number, [tail], False
