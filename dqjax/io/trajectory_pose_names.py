"""Which of the names in a header are those of a position, a quaternion or a matrix."""

import re
from collections import defaultdict

from dqjax.io.g2o_layouts import LineError
from dqjax.io.trajectory_layouts import MATRICES, THREE_ANGLES, Layout, matrix_layouts
from dqjax.io.trajectory_names import PLACEHOLDER, Header, Name, Vector, has, vectors
from dqjax.io.trajectory_units import METRES

_ROTATION = re.compile(r"q|quat\w*|qvec|ori|orient\w*|rot|rotations?|att|attitude")
_POSITION = re.compile(r"[pt]|pos|position\w*|trans|transl\w*|tvec|loc|location|xyz")
_POSE = re.compile("pose|transform")
# Vectors that logs hold beside a pose.
_OTHER = re.compile(
    r"[abfgrvw]|d[pq]?|(lin|ang)?(vel|acc)\w*|twist|linear|angular|angles?|euler|rpy|rvec|rotvec|"
    r"gyr\w*|omega|mag|force|torque|wrench|bias|rate|dot|std\w*|sigma|var|cov\w*|err\w*|"
    r"roll|pitch|yaw|scale|size|lat|latitude|lon|longitude"
)
_ANGLES = {"roll", "pitch", "yaw"}, {"a", "b", "c"}, {"w", "p", "r"}, {"alpha", "beta", "gamma"}
_TURN = re.compile(r"r|rvec|rotvec|eul\w*|angles?")
_NAME_THEM = "Name the columns of the pose x y z qx qy qz qw, in the order that the file has them"

_Quaternion = tuple[list[int], tuple[str, ...]]  # the columns x y z w, and the stem of their names


def names_a_pose(header: Header) -> bool:
    """Whether the line names a position and a rotation, and so is a header at any length."""
    found = vectors(header.names)
    if _quaternions(header.names, found):
        return len(found) > 1 or len(header.names) >= len("xyzwxyz")
    return bool(_indexed_matrices(header.names) or _numbered_matrices(header.names))


def names_a_position(header: Header) -> bool:
    return any(_is_position(vector.stem) for vector in vectors(header.names))


def named_layouts(header: Header, times: set[int]) -> list[Layout]:
    """Where the names allow the pose to be, or a `LineError`. ``times`` are columns of times."""
    found = vectors(header.names)
    quaternions = _quaternions(header.names, found)
    if len({q[-1] for q, _ in quaternions}) > 1:
        raise LineError(header.line, _several(header, "quaternion", [q for q, _ in quaternions]))
    poses = [(*_position(header, found, times, q, stem), *q) for q, stem in quaternions]
    layouts = [Layout(pose, "as the header says") for pose in poses]
    if layouts := layouts or _matrices(header, found, times):
        return layouts
    raise LineError(header.line, _why_no_rotation(header.names, found))


def _is_position(stem: tuple[str, ...]) -> bool:
    return not stem or has(_POSITION, stem)


def _owner(stem: tuple[str, ...]) -> list[str]:
    """The words that say whose pose it is."""
    return [
        word for word in stem if not any(has(x, (word,)) for x in (_ROTATION, _POSITION, _POSE))
    ]


def _quaternions(names: list[Name], found: list[Vector]) -> list[_Quaternion]:
    """The columns that the names mark most clearly as quaternions."""
    whole = [(q, vector.stem) for vector in found if (q := vector.of("xyzw"))]
    marked = [x for x in whole if has(_ROTATION, x[1])]
    pooled: list[_Quaternion] = [(q, ())] if (q := _pooled(names, _ROTATION, "xyzw")) else []
    adjacent = [  # in "x y z w x y z", the numbers must tell which three go with w
        (vector.columns[at.start() :][shift : shift + 3] + [vector.columns[w]], vector.stem)
        for vector in found
        if len(vector.axes) == len("xyzwxyz") and (w := vector.axes.find("w")) >= 0
        for order, shift in (("wxyz", 1), ("xyzw", 0))
        if (at := re.search(order, vector.axes))
    ]
    plain = [x for x in marked if not has(_OTHER, x[1])]
    return plain or marked or pooled or whole or adjacent


def _pooled(names: list[Name], kind: re.Pattern[str], axes: str) -> list[int] | None:
    """The columns of a vector whose names are of one kind but spelled unalike: qx, quat_y, w."""
    texts = [" ".join(name.measured(METRES)[0]) for name in names]
    bare = "w" if "w" in axes else axes
    columns = [
        k
        for k, text in enumerate(texts)
        if text.endswith(tuple(axes)) and (text in bare or has(kind, tuple(text[:-1].split())))
    ]
    return Vector((), columns, "".join(texts[k][-1] for k in columns)).of(axes)


def _several(header: Header, what: str, groups: list[list[int]]) -> str:
    first, second = (header.names[group[0]].text for group in groups[:2])
    return (
        f"the header names more than one {what}, as in {first!r} and {second!r}. Save the file "
        "with the columns of one pose"
    )


def _position(
    header: Header, found: list[Vector], times: set[int], q: list[int], stem: tuple[str, ...]
) -> list[int]:
    """The columns x y z that go with this rotation."""
    triples, marked, owned = [], [], []
    for vector in found:
        own = tuple(word for word in vector.stem if word not in _owner(stem))
        other = has(_OTHER, own) or has(_ROTATION, own)
        if (columns := vector.without(q).of("xyz")) and (has(_POSITION, own) or not other):
            triples.append(columns)
            marked += [columns] * (_is_position(vector.stem) and not other)
            owned += [columns] * (_owner(vector.stem) == _owner(stem))
    # Of several, the one that is marked as a position and has the rotation's prefix wins.
    marked = marked or triples
    best = [x for x in marked if x in owned] or marked + owned
    if len(best) > 1:
        raise LineError(header.line, _several(header, "position", best))
    if best:
        return best[0]
    if pooled := _pooled(header.names, _POSITION, "xyz"):
        return pooled

    # Three columns of other names, such as east, north and up, in the place that is usual.
    left = sorted(set(range(len(header.names))) - {*q, *times})
    left = left[1:] if len(left) == 4 and left[0] == 0 else left  # a time of another name
    usual = [k + 1 for k in sorted(q)[2::3]] if len(q) == 9 else [min(q) - k for k in (3, 2, 1)]
    words = tuple(word for k in left for word in header.names[k].words)
    vector = next((x for x in found if x.columns == left), Vector(words, left, "xyz"))
    if left == usual and (vector.stem == ("r",) or not has(_OTHER, vector.stem)):
        return vector.of("xyz") or left
    raise LineError(header.line, f"the header does not name a position. {_NAME_THEM}")


def _matrices(header: Header, found: list[Vector], times: set[int]) -> list[Layout]:
    """The layouts of a matrix: by row and column, by a running number, or by the count alone."""
    names = header.names
    indexed = _indexed_matrices(names)
    if not (runs := indexed or _numbered_matrices(names)):
        rest = sorted(set(range(len(names))) - times)
        rest = rest[1:] if not times and len(rest) - 1 in MATRICES else rest
        triples = [x.of("xyz") for x in found if _is_position(x.stem)]
        layouts = matrix_layouts(rest) if len(rest) in MATRICES else []
        return [x for x in layouts if not triples or list(x.position) in triples]
    if len(runs) > 1:
        raise LineError(header.line, _several(header, "matrix", runs))
    if len(runs[0]) == 9:
        r, t = runs[0], _position(header, found, times, runs[0], ())
        runs = [[*r[:3], t[0], *r[3:6], t[1], *r[6:], t[2]]]
    first, *transposed = matrix_layouts(runs[0])
    return [first._replace(stated=bool(indexed)), *transposed]


def _indexed_matrices(names: list[Name]) -> list[list[int]]:
    """The columns of each matrix with names such as r11 or T[0][3], row by row."""
    matrices = []
    for entries in _by_digits(names).values():
        for first in 0, 1:
            for rows, columns in (4, 4), (3, 4), (3, 3):
                keys = [f"{i + first}{j + first}" for i in range(rows) for j in range(columns)]
                if sorted(keys) == sorted(entries):
                    matrices.append([entries[key] for key in keys])
    return matrices


def _numbered_matrices(names: list[Name]) -> list[list[int]]:
    """The columns of each run of 12 or 16 names such as pose_0, unless they are placeholders."""
    runs = (
        {int(digits): k for digits, k in entries.items()}
        for stem, entries in _by_digits(names).items()
        if not PLACEHOLDER.fullmatch(" ".join(stem))
    )
    return [
        [run[k] for k in sorted(run)]
        for run in runs
        if len(run) in MATRICES and min(run) <= 1 and max(run) - min(run) + 1 == len(run)
    ]


def _by_digits(names: list[Name]) -> dict[tuple[str, ...], dict[str, int]]:
    """The columns whose names end in digits, by the words before those."""
    groups: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    for column, name in enumerate(names):
        words = " ".join(name.measured(METRES)[0])
        if found := re.fullmatch(r"(.*?\D)(\d \d|\d+)", words):
            groups[tuple(found[1].split())][found[2].replace(" ", "")] = column
    return groups


def _why_no_rotation(names: list[Name], found: list[Vector]) -> str:
    words = {word for name in names for word in name.words}
    counts = {stem: len(entries) for stem, entries in _by_digits(names).items()}
    if any(count == 4 and has(_ROTATION, stem) for stem, count in counts.items()):
        return (
            "the header does not name the quaternion's axes, and its order is ambiguous: w may be "
            f"first or last. {_NAME_THEM}"
        )
    if 9 in counts.values():
        return (
            "the header does not say whether the rotation matrix goes by rows or by columns. Name "
            "its entries r11 r12 r13 r21 and so on, with the row first"
        )
    turns = [x for x in found if has(_ROTATION, x.stem) or has(_TURN, x.stem)]
    if found and (any(x <= words for x in _ANGLES) or any("q" not in x.stem for x in turns)):
        return THREE_ANGLES
    return f"the header does not name a quaternion or a matrix. {_NAME_THEM}"
