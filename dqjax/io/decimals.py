"""A fast way through tables of decimal numbers.

NumPy reads numbers with Python's parser, which is slow, and more so past 15 digits. SciPy's
Matrix Market reader rounds correctly at any length without slowing. It also overlooks whatever
trails a number, so it is given only text that has passed the strict check here.
"""

import io

import numpy as np

_OTHER, _GAP, _SIGN, _POINT, _E, _EXPONENT_SIGN = range(6)
_KINDS = bytes(
    {" ": _GAP, "\n": _GAP, "-": _SIGN, "+": _SIGN, ".": _POINT, "e": _E}.get(chr(code), _OTHER)
    for code in range(256)
)
# The grammar -?d+(.d+)?(e[-+]d+)?, as (a mark, whether digits follow it, the next mark).
_STEPS = [(_GAP, 0, _GAP), (_GAP, 0, _SIGN), (_E, 0, _EXPONENT_SIGN), (_EXPONENT_SIGN, 1, _GAP)]
_STEPS += [(start, 1, end) for start in (_GAP, _SIGN) for end in (_GAP, _POINT, _E)]
_STEPS += [(_POINT, 1, _GAP), (_POINT, 1, _E)]
_ALLOWED = bytes(mark * 16 + digits * 8 + following for mark, digits, following in _STEPS)


def read_table(lines: list[str], width: int) -> np.ndarray | None:
    """The numbers (len(lines), width), or None unless each line is just so many plain decimals."""
    from scipy.io import mmread  # slow to import

    text = "\n".join(["", *lines, ""]).encode()
    codes = np.frombuffer(text, np.uint8)
    positions = np.flatnonzero(codes - np.uint8(ord("0")) > 9)
    marks, digits = codes[positions], np.diff(positions) > 1
    kinds = np.frombuffer(marks.tobytes().translate(_KINDS), np.uint8).copy()
    kinds[1:][(kinds[:-1] == _E) & (kinds[1:] == _SIGN)] = _EXPONENT_SIGN
    steps = kinds[:-1] * 16 + digits * np.uint8(8) + kinds[1:]
    if steps.tobytes().translate(None, _ALLOWED):
        return None
    ends = np.flatnonzero(digits & (kinds[1:] == _GAP))
    line_ends = np.flatnonzero(marks[1:] == ord("\n"))
    counts = np.diff(np.searchsorted(ends, line_ends, side="right"), prepend=0)
    if np.any(counts != width):
        return None
    header = f"%%MatrixMarket matrix array real general\n{len(ends)} 1".encode()
    try:
        return mmread(io.BytesIO(header + text.replace(b" ", b"\n"))).reshape(-1, width)
    except (ValueError, OverflowError):  # a leading plus, or a number out of range
        return None
