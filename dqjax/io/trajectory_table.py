"""The rows of a trajectory: from lines to fields, and from fields to columns of numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dqjax.io.g2o_layouts import LineError
from dqjax.io.g2o_lines import check_thousands, is_number, read_number, tidy

LEAST_ROW = 3  # numbers, in what is taken for a row and not for text
_FAILED = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)"
# These would pass for comments, and take their rows with them.
_FAILED_CELL = re.compile(rf'(?:^|[,;\t])"?({_FAILED})')
_COMMENT = re.compile(rf'[\s\0\ufeff"]*(?!{_FAILED})(#|%|//)')
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def words_of(number: int, line: str) -> list[str]:
    """The fields of a line that holds only numbers, whatever parts them."""
    if found := _FAILED_CELL.search(line):
        raise LineError(number, f"{found[1]!r} is a spreadsheet's error, where a number should be")
    return tidy(number, line).split()


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_value(word: str) -> bool:
    return is_number(word) or _NOT_FINITE.fullmatch(word) is not None


def count_values(words: Sequence[str]) -> int:
    return sum(map(is_value, words))


def is_text(words: Sequence[str]) -> bool:
    return not words or (not is_value(words[0]) and count_values(words) < LEAST_ROW)


def filled(fields: Sequence[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return next((k for k in range(len(fields), 0, -1) if fields[k - 1]), 0)


def splits(number: int, line: str, separator: str) -> Iterator[list[str]]:
    """The fields, which may be quoted or empty: first without a comment, and then with one."""
    line = line if separator == ";" else line.rstrip("; ")
    for text in dict.fromkeys([line.partition("#")[0], line]):
        if separator == " ":
            fields = [quoted or bare for quoted, bare in _WORD.findall(text)]
        else:
            try:
                fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            except csv.Error as error:
                raise LineError(number, str(error)) from None
        yield [x if x.isascii() and x.isprintable() else _plain(x) for x in map(str.strip, fields)]


def _plain(text: str) -> str:
    """A number without a word processor's signs and spaces, or any other text as it is."""
    with suppress(LineError):
        if len(words := tidy(0, text).split()) <= 1:
            return "".join(words)
    return text


def leaves_a_quote_open(line: str, separator: str) -> bool:
    """Whether a quoted field goes on in the next line."""
    mark = re.escape(separator)
    closed = rf' *"(?:[^"]|"")*" *|(?! *")[^{mark}]*'
    return bool(re.fullmatch(rf'(?>(?:{closed}){mark})* *"(?:[^"]|"")*', line))


class Shape(NamedTuple):
    """How the lines of one file divide into fields."""

    width: int
    separator: str | None = None  # if a header fixes the fields, which may then hold any text

    def fields(self, number: int, line: str, least: int) -> list[str]:
        """The fields of a row, of which ``least`` must be there, or none for a line of text."""
        fields: list[str] = []
        if self.separator and not is_comment(line):
            for fields in splits(number, line, self.separator):
                if len(fields) >= least and filled(fields) <= self.width:
                    padded = fields + [""] * (self.width - len(fields))
                    return [] if is_text([x for x in fields if x]) else padded
        if count_values(fields) < LEAST_ROW:  # text, or a row with other marks than the first
            fields = words_of(number, line)
            if is_text(fields) or len(fields) == self.width:
                return [] if is_text(fields) else fields
        elif self.separator == "\t" and count_values(line.split()) == self.width == len(
            line.split()
        ):
            return line.split()  # several tabs line the columns up
        count = max(filled(fields), min(len(fields), self.width))
        fault, remedy = "cut off" if count < self.width else "too long", ""
        if self.separator and count > self.width and count_values(fields) < count:
            remedy = f". Put text that holds {self.separator!r} in quotes"
        raise LineError(
            number,
            f"the line is {fault}: it has {count} fields, the first row {self.width}{remedy}",
        )


@dataclass
class Table:
    """Columns of numbers, with NaN where a field is none. That is a fault once it is used."""

    lines: np.ndarray
    values: dict[int, np.ndarray]
    faults: dict[int, LineError]  # the first of each column
    first: list[str]  # the fields of the first row

    def peek(self, columns: Sequence[int]) -> np.ndarray:
        return np.stack([self.values[k] for k in columns], axis=1)

    def take(self, columns: Sequence[int]) -> np.ndarray:
        if faults := [self.faults[k] for k in sorted(columns) if k in self.faults]:
            raise min(faults, key=lambda fault: fault.args[0])
        return self.peek(columns)

    def stacked(self, count: int) -> "Table":
        """The table with this many rows side by side in each."""
        if count == 1:
            return self
        values = self.take(list(self.values))
        if extra := len(values) % count:
            raise LineError(self.lines[-extra], f"the last matrix has {extra} of its {count} rows")
        columns = values.reshape(len(values) // count, -1).T
        return Table(self.lines[::count], dict(enumerate(columns)), {}, self.first)


@dataclass
class Rows:
    """Collects some columns of the rows, and the lines of text among them."""

    shape: Shape
    columns: list[int]
    first: list[str]
    count: int = 0
    last_line: int = 0
    texts: list[tuple[int, str]] = field(default_factory=list)  # since the caller last cleared it
    _lines: list[np.ndarray] = field(default_factory=list)
    _blocks: list[np.ndarray] = field(default_factory=list)
    _faults: dict[int, LineError] = field(default_factory=dict)

    def add(self, numbers: list[int], lines: list[str]) -> None:
        block = self._uniform(lines)
        if block is None:
            rows = {k: self._row(k, line) for k, line in zip(numbers, lines, strict=True)}
            numbers = [k for k, row in rows.items() if row]
            block = np.reshape([row for row in rows.values() if row], (-1, len(self.columns)))
        self.count, self.last_line = self.count + len(block), max(numbers, default=self.last_line)
        self._lines.append(np.array(numbers, int))
        self._blocks.append(block)

    def table(self) -> Table:
        values = dict(zip(self.columns, np.concatenate(self._blocks).T, strict=True))
        return Table(np.concatenate(self._lines), values, self._faults, self.first)

    def _uniform(self, lines: list[str]) -> np.ndarray | None:
        """The fast way, for lines that are all rows of finite numbers between spaces or commas."""
        if not lines[0].strip() or (self.shape.separator or ",") not in ", \t":
            return None
        try:
            block = np.loadtxt(
                lines, delimiter="," if "," in lines[0] else None, comments=None, ndmin=2
            )
        except ValueError:
            return None
        whole = block.shape == (len(lines), self.shape.width) and np.isfinite(block).all()
        return block[:, self.columns] if whole else None

    def _row(self, number: int, line: str) -> list[float]:
        least = max(filled(self.first), self.columns[-1] + 1)
        fields = self.shape.fields(number, line, least)
        if not fields:
            self.texts += [(number, line)] * bool(line.strip())
            return []
        numbers = "".join(filter(is_number, fields)) if "," in line and "." in line else ""
        mixed = "," in numbers and "." in numbers
        return [self._number(number, k, fields[k], mixed) for k in self.columns]

    def _number(self, number: int, column: int, word: str, mixed: bool) -> float:
        try:
            if not word:
                raise LineError(number, f"field {column + 1} is empty")
            if word[0] == "#":
                words_of(number, word)
            if mixed:
                check_thousands(number, [word])
            return read_number(number, word)
        except LineError as fault:
            self._faults.setdefault(column, fault)
            return np.nan
