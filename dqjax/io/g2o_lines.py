"""Lines of a pose graph as people type and export them, and the lines that hold no pose."""

import csv
import math
import re
from dataclasses import dataclass, field

from dqjax.io.g2o_layouts import EDGE_3D, LAYOUTS, LineError

_MARKS = '#,;|"\0\x1a'

# Minus signs, quotes and spaces from a word processor, also as undecoded Windows-1252; the marks
# of a second file appended and of DOS's end of file; and NULs, which must not join two numbers.
_STRAYS = str.maketrans(
    dict.fromkeys("\u2212\u2013\udc96", "-")
    | dict.fromkeys("\u201c\u201d\udc93\udc94", '"')
    | dict.fromkeys("\udca0\0", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})")  # as in 1,234.5
_COMMENT = re.compile(r"(?<![^\s\d.,;\"])#")  # not within a word, where it would hide a record
_TAG = re.compile(r"[A-Z][A-Z0-9_:]{1,63}")
_ODD_COMMA = re.compile(
    r"[^-+\d\s],|,(?!\d+([eE][-+]?\d+)?(\s|$))|\.\d*,"
)  # not simply a decimal one
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")


def _loosely(tag: str) -> str:
    """A pattern for the tag with any joints. A digit after EDGE or VERTEX and a space is an id."""
    return r"[\s_:-]*".join(re.findall("(?<=^EDG)E[23]|(?<=^VERTE)X[23]|[A-Z0-9]", tag))


_LONGEST_FIRST = sorted(LAYOUTS, key=len, reverse=True)
_SPELLINGS = re.compile("|".join(rf"({_loosely(tag)})(?=\s|$)" for tag in _LONGEST_FIRST), re.I)

# Records that measure no pose from another: landmarks, priors, sensors and their data.
_NO_ARC = re.compile(
    "^(VERTEX|PARAM|BR$)|PRIOR|XY|LANDMARK|POINT|BEARING|PROJECT|DEPTH|DISPARITY|PLANE|LINE|"
    "SEGMENT|LASER|GPS|GRAVITY"
)
_LEAST_ARC, _LEAST_ROW = 5, 3  # numbers in an arc, and in what is taken for a damaged record


def is_plain(text: str) -> bool:
    """Whether `tidy` could change nothing in the text but its tags."""
    return text.isascii() and not any(map(text.__contains__, _MARKS))


def tidy(number: int, line: str) -> str:
    """The line without its comment, with spaces between the fields and the tag as g2o spells it."""
    line = line if line.isascii() and line.isprintable() else line.translate(_STRAYS)
    line = _COMMENT.split(line, 1)[0].strip()
    if line.lstrip('"').startswith(("//", "%")):
        return ""
    if line.startswith("VERTEX") and line.count("|") == 1:  # MRPT's annotation
        line = line.partition("|")[0]
    if separator := _separator(line):
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise LineError(number, str(error)) from None
        line = _joined(number, fields)
    line = line.replace('"', " ").strip()
    if found := _SPELLINGS.match(line):
        return _LONGEST_FIRST[(found.lastindex or 0) - 1] + line[found.end() :]
    return line


def _separator(line: str) -> str | None:
    """The character between the fields, unless that is white space."""
    for mark in ";|":
        if mark in line.rstrip("; "):
            return mark
    if _ODD_COMMA.search(line):
        words = (word.strip('"') for word in line.rstrip("; ").split() if "," in word)
        if not all(_DECIMAL_COMMA.fullmatch(word) or GROUPED.fullmatch(word) for word in words):
            return ","
    return ";" if ";" in line else None


def _joined(number: int, fields: list[str]) -> str:
    """The fields between the empty ones that a spreadsheet pads a row with."""
    filled = [k for k, text in enumerate(fields) if text.strip()]
    line = " ".join(fields).rstrip("; ")
    if (
        filled
        and len(filled) <= filled[-1] - filled[0]
        and _count_numbers(line.split()) >= _LEAST_ROW
    ):
        gap = next(k for k in range(filled[0], filled[-1]) if k not in filled)
        raise LineError(number, f"field {gap + 1} is empty")
    return line


def _count_numbers(words: list[str]) -> int:
    return sum(map(is_number, words))


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def check_thousands(number: int, words: list[str]) -> None:
    """On a line with both marks, either may part the thousands."""
    for word in words:
        if THOUSANDS.fullmatch(word.replace(".", ",")):
            plain = word.replace(",", "").replace(".", "")
            raise LineError(
                number,
                f"{word!r} is ambiguous on a line with both commas and points in its numbers: "
                f"write {plain} if that is meant, or else use one decimal mark throughout",
            )


def with_point(word: str) -> str:
    """A number without marks between its thousands, and with a decimal point."""
    if GROUPED.fullmatch(word):
        return word.replace(",", "")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+,\d+", word):
        word = word.replace(".", "")
    return word.replace(",", ".")


def read_number(number: int, word: str) -> float:
    """The finite value of a word on the line with that number."""
    try:
        spelled = with_point(word) if "," in word else word
        value = float(spelled.replace("_", "?"))  # Python alone reads 1_0 as 10
    except ValueError:
        raise LineError(number, f"{word[:40]!r} is not a number") from None
    if not math.isfinite(value):
        what = "NaN" if math.isnan(value) else "infinite"
        raise LineError(number, f"{word[:40]!r} is {what}; every number must be finite")
    return value


def is_heading(words: list[str]) -> bool:
    """Whether words follow a known tag where its numbers would, as in "EDGE_SE2 i j x y"."""
    return not any(map(is_number, words[1:2])) and _count_numbers(words) < _LEAST_ROW


@dataclass
class Unused:
    """The records of one tag that a graph leaves out."""

    first_line: int
    count: int = 0
    like_arcs: bool = False


@dataclass
class Leftovers:
    """What a file holds beside poses and arcs."""

    records: dict[str, Unused] = field(default_factory=dict)
    text_lines: list[int] = field(default_factory=list)  # below the first record

    def add(self, number: int, words: list[str], at_top: bool, ended: bool) -> None:
        """Note a line that is no pose record, or raise if it is a damaged one."""
        words = re.findall(r"[^\s,;|]+", " ".join(words)) or words
        tag, numbers = words[0], _count_numbers(words)
        if not ended and len(words) == 1 and any(known.startswith(tag) for known in LAYOUTS):
            raise LineError(number, f"the line is cut off after {tag!r}")
        refuse_second_record(number, words)
        if _TAG.fullmatch(tag) and not is_heading(words):
            unused = self.records.setdefault(tag, Unused(number))
            unused.count += 1
            arc_sized = numbers >= _LEAST_ARC or tag.startswith("EDGE")
            unused.like_arcs |= arc_sized and not _NO_ARC.search(tag)
        elif _is_text(words, numbers, at_top):
            self.text_lines += [number] * (not at_top)
        else:
            raise LineError(
                number,
                f"{tag[:40]!r} is not a g2o record. A line is a tag such as {EDGE_3D.tag} and its "
                "numbers, or a comment that starts with #",
            )


def refuse_second_record(number: int, words: list[str]) -> None:
    for word, following in zip(words[1:], words[2:], strict=False):
        if word in LAYOUTS and is_number(following):
            raise LineError(
                number, f"a record starts in the middle of the line, after {words[0][:40]!r}"
            )


def _is_text(words: list[str], numbers: int, at_top: bool) -> bool:
    """Whether the line is a title, a header or a remark, and too unlike a record to be one."""
    if not at_top:
        return numbers < min(_LEAST_ROW, len(words))
    column_numbers = words in ([str(k + first) for k in range(len(words))] for first in (0, 1))
    return numbers < _LEAST_ARC or 2 * numbers < len(words) or column_numbers
