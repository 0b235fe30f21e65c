"""The names in a line of text above a trajectory's rows, with their units and their axes."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from dqjax.io.g2o_layouts import LineError
from dqjax.io.trajectory_units import METRES, TICKS

LEAST_POSE = 6  # names, with which a line has been split at the right marks
_LONGEST = 200  # characters at the end of a name that are looked at
_NO_UNIT = {"quat", "quaternion", "unitless", "none", "1", "rad", "deg"}
# Some units are other words too, as in x_in, t_h for the hand's time, or ft_x for a force.
_BRACKETED, _ANYWHERE = {"in", "h"}, re.compile(r"mm|[mun]s(ec)?|(milli|micro|nano)\w*")
PLACEHOLDER = re.compile(r"(c|f|v|col|column|field|var|unnamed)? ?\d*")  # as programs make up

_STRAYS = str.maketrans(
    dict.fromkeys("'#%\0\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("\u201c\u201d\udc93\udc94", '"')
    | dict(zip("\udcb5\udca0", "µ ", strict=True))  # as undecoded Windows-1252
)
_INDEX = re.compile(r"[\[(](\d+(?:, ?\d+)?)[\])]")
_BRACKETS = re.compile(r"\s*[\[(]([^\])]*)[\])]")
_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=time)|(?<=stamp))(?=[mun]?s(?:ec)?$)")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_MARKS = ",;|\t"
_BETWEEN_MARKS = re.compile(r'(?:^|[,;|\t])((?:"[^"]*"|[^,;|\t])*)')
_BETWEEN_SPACES = re.compile(r'(?:"[^"]*"|[^\s,;|])+')


class Name(NamedTuple):
    """The name of one column."""

    text: str
    words: tuple[str, ...]  # in lower case, without the brackets
    bracket: tuple[str, ...]

    def measured(self, units: dict[str, float]) -> tuple[tuple[str, ...], str]:
        """The words without a last one that is among these units, and the unit if there is one."""
        words, given = self.words, list(self.bracket)
        if words and words[-1] in units and words[-1] not in _BRACKETED:
            given.append(words[-1])
            words = words[: -2 if words[-2:-1] == ("in",) else -1]
        given += filter(_ANYWHERE.fullmatch, words[1:])
        return words, next((word for word in given if word in units), "")


def has(kind: re.Pattern[str], words: tuple[str, ...]) -> bool:
    return any(map(kind.fullmatch, words))


class Header(NamedTuple):
    """A line of text, split as if it named the columns."""

    line: int
    names: list[Name]
    separator: str  # a space stands for any white space
    text: str

    @property
    def units(self) -> list[tuple[str, ...]] | None:
        """Each column's unit, if this is a line of units and not of names."""
        units = [name.words or name.bracket for name in self.names]
        if len(units) == 1:  # only spaces part them, and a bracket has joined the one before it
            units = [tuple(_WORD.findall(word.lower())) for word in self.text.lstrip("#%/").split()]
        given = [" ".join(unit) for unit in units if unit]
        known = sum(unit in METRES or unit in TICKS or unit in _NO_UNIT for unit in given)
        return units if sum(x in METRES for x in given) >= 3 and 2 * known > len(given) else None

    def over(self, below: Header) -> Header:
        """The header, with the units from the line below it if that gives them."""
        if (units := below.units) is None:
            return self
        if any(units[len(self.names) :]) or (
            below.separator == " " and len(units) != len(self.names)
        ):
            raise LineError(
                below.line, f"these units do not line up with the names on line {self.line}"
            )
        pairs = zip(self.names, units, strict=False)
        names = [name._replace(bracket=name.bracket or unit) for name, unit in pairs]
        return self._replace(names=names + self.names[len(names) :])


def split_header(line: int, given: str) -> Header:
    text = given.translate(_STRAYS).lstrip("/ ").rstrip(" ")
    text = _INDEX.sub(lambda found: "_" + "_".join(_WORD.findall(found[1])), text)
    text = _BRACKETS.sub(lambda found: f"[{'_'.join(_WORD.findall(found[1]))}]", text)
    ways = [
        (pattern, pattern.findall(spelling))
        for spelling in (text, text.replace('"', ""))  # a spreadsheet may quote the whole line
        for pattern in (_BETWEEN_MARKS, _BETWEEN_SPACES)
    ]
    pattern, fields = next(
        (way for way in ways if sum(bool(x.strip('" ')) for x in way[1]) >= LEAST_POSE), ways[0]
    )
    marked = pattern is _BETWEEN_MARKS and len(fields) > 1
    separator = max(_MARKS, key=text.count) if marked else " "
    return Header(line, [_name(field) for field in fields], separator, given)


def _name(field: str) -> Name:
    text = field.replace('"', "").rpartition(": ")[2].strip()[-_LONGEST:]  # as in "Format: time"
    outside = _BRACKETS.sub(" ", text)
    words = _WORD.findall(_JOINT.sub(" ", outside).lower())
    inside = _WORD.findall(" ".join(_BRACKETS.findall(text)).lower())
    return Name(text, tuple(words), tuple(inside))


class Vector(NamedTuple):
    """Columns whose names differ in the letter of an axis alone."""

    stem: tuple[str, ...]  # the words that they share
    columns: list[int]
    axes: str  # of each column

    def without(self, columns: list[int]) -> Vector:
        rest = [k for k, column in enumerate(self.columns) if column not in columns]
        axes = "".join(self.axes[k] for k in rest)
        return Vector(self.stem, [self.columns[k] for k in rest], axes)

    def of(self, axes: str) -> list[int] | None:
        """The columns of these axes, if each occurs once."""
        counts = Counter(self.axes)
        if any(counts[axis] != 1 for axis in axes):
            return None
        return [self.columns[self.axes.index(axis)] for axis in axes]


def vectors(names: list[Name]) -> list[Vector]:
    """Every group of names that has the axes x, y and z, wherever in the name they stand."""
    groups: dict[tuple[str, str], list[tuple[int, str]]] = defaultdict(list)
    for column, name in enumerate(names):
        text = " ".join(name.measured(METRES)[0])
        if name.bracket in (("w",), ("x",), ("y",), ("z",)):
            text += f" {name.bracket[0]}"
        for at in re.finditer("[wxyz]", text):
            groups[text[: at.start()], text[at.end() :]].append((column, at[0]))
    found = (
        Vector(tuple(" ".join(around).split()), [k for k, _ in group], "".join(a for _, a in group))
        for around, group in groups.items()
    )
    return [vector for vector in found if set("xyz") <= set(vector.axes)]
