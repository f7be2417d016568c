"""Find a table's header, and the role of each of its columns."""

import re
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Literal, NamedTuple

from assocd.core.errors import brief
from assocd.files.cells import SEPARATORS, Row, read_rows, split_lines
from assocd.files.content import FileError
from assocd.files.numerals import is_number, read_whole
from assocd.files.recordings.angles import BEARING_NAMES

Kind = Literal["points", "geographic", "boxes", "polar"]

HEAD = 100  # the header must be within this many lines
_OF = "(?:position|pos|center|centre|centroid|location|coord|coordinate|p|c)"
_BOX = "(?:bb|bbox|box)?"
_LENGTH = "(?:[kcm]?m|(?:kilo)?met(?:er|re)s|nmi?|mi|(?:nautical)?miles|yds?|yards|ft|feet)?"
# Each role's pattern. It is matched to a name in lower case, without its unit and with only its letters and digits.
_NAMES = {
    "frame": "(?:frame|scan|step)(?:id|no|nr|idx|index|num|number)?",
    "time": "(?:unix|utc|gps|scan)?time(?:stamp)?|(?:base)?datetime|ts?|utc|epoch|seconds|positiont",
    "date": "date",
    "x": f"{_OF}?x|x{_OF}|east(?:ing)?",
    "y": f"{_OF}?y|y{_OF}|north(?:ing)?",
    "z": f"{_OF}?z|z{_OF}",
    "latitude": "lat(?:itude)?",
    "longitude": "lon(?:g|gitude)?|lng",
    "range": f"(?:slant|ground)?(?:range|rng|dist(?:ance)?){_LENGTH}",
    "bearing": BEARING_NAMES,
    "left": f"{_BOX}(?:left|x1|xmin)",
    "top": f"{_BOX}(?:top|y1|ymin)",
    "right": f"{_BOX}(?:right|x2|xmax)",
    "bottom": f"{_BOX}(?:bottom|y2|ymax)",
    "width": f"{_BOX}(?:width|w)",
    "height": f"{_BOX}(?:height|h)",
    "score": "score|conf(?:idence)?",
    "class": "class(?:id)?",
}
ROLES = tuple(_NAMES)
_ROLE = re.compile("|".join(f"(?P<{role}>{names})" for role, names in _NAMES.items()))
_UNIT = re.compile(
    r"\s*[(\[]([^(\[]*)[)\]]$"
    r"|(?:[ _./-]|[ _]in[ _])([kcmnu\u03bc]?m|met(?:er|re)s|microns?|ft|px|pixels?|[mnu]?s|sec(?:ond)?s?|min|utc"
    r"|deg(?:rees)?|rad(?:ians)?)$"
)
_POLAR = "range", "bearing"
# The sets of roles that give a position. Of one kind, the first that is complete is taken.
_POSITIONS: tuple[tuple[Kind, tuple[str, ...]], ...] = (
    ("points", ("x", "y", "z")),
    ("points", ("x", "y")),
    ("geographic", ("latitude", "longitude")),
    ("boxes", ("left", "top", "right", "bottom")),
    ("boxes", ("left", "top", "width", "height")),
    ("polar", _POLAR),
)
# Boxes by their centres. These are taken only if the user names the columns, since x and y might be a corner.
_CENTRED: tuple[Kind, tuple[str, ...]] = "boxes", ("x", "y", "width", "height")
_AXES = {axis for _, axes in _POSITIONS for axis in axes}
_NO_HEADER = Row(0, [])
_MOTCHALLENGE = {"frame": 0, "left": 2, "top": 3, "width": 4, "height": 5, "score": 6}
_EXAMPLE = "as in --columns time=NAME,x=NAME,y=NAME"


class Table(NamedTuple):
    """A file's layout: its separator, its header, and the role of each column that is used."""

    separator: str
    header: Row  # without a header, it has no cells, and its line is 0
    columns: dict[str, list[int]]  # for each role that is used, the indices of the columns that may have it
    kind: Kind
    axes: tuple[str, ...]  # the roles that give the position
    is_motchallenge: bool

    def name(self, column: int) -> str:
        text = self.header.cell(column).text.encode(errors="replace").decode()
        return brief(text) if text else f"column {column + 1}"


def find_table(lines: list[str], named: Mapping[str, str], separator: str | None, decimal: str | None) -> Table:
    """Find a file's layout from its first `lines`.

    `named` is from `--columns`. It maps a role to a column's name, to its number from 1, or to "" for no column. A
    `separator` or `decimal` of None is found from the lines.
    """
    headers = [(header, mark, _match(header, named)) for header, mark in _possible_headers(lines, separator)]
    # A header has the most roles. A title may have some, but only as words, so spaces are the last separator tried.
    header, mark, roles = max(headers, key=lambda each: min(len(each[2]), 3), default=(_NO_HEADER, "", {}))
    if any(role not in named or not named[role].isdecimal() for role in roles):
        return _make_table(mark, header, roles, named)

    rows, mark, _ = read_rows("".join(lines), separator, decimal)
    first = next((row for row in rows if any(map(is_number, row.texts))), None)
    if first is None:
        raise FileError("has no rows of numbers; give a table with a time and a position in each row")
    if is_motchallenge(first) and named.keys().isdisjoint(_AXES):
        roles = {role: [column] for role, column in _MOTCHALLENGE.items() if column < first.end and role not in named}
        return _make_table(mark, _NO_HEADER, roles | _match(_NO_HEADER, named), named)._replace(is_motchallenge=True)
    above = [row for row in rows if row.line < first.line and row.end > 1]
    if not above and not any(named.values()):
        raise FileError(
            f"line {first.line}: has no header above it, and is not in MOTChallenge's layout; "
            "number the columns from 1, as in --columns time=1,x=2,y=3"
        )
    header = above[-1] if above else _NO_HEADER
    return _make_table(mark, header, _match(header, named), named)


def is_motchallenge(row: Row) -> bool:
    """Whether a row has MOTChallenge's layout: a frame, an id, a box and perhaps more numbers.

    In a file of detections the id is -1. A row of ground truth has a real id, and 9 or 10 cells.
    """
    if not 6 <= row.end <= 10 or read_whole(row.texts[0]) is None or not all(map(is_number, row.texts[: row.end])):
        return False
    name = row.texts[1]
    return read_whole(name[1:]) == 1 if name[0] in "-\u2212" else read_whole(name) is not None and row.end >= 9


def names_detections(header: Row) -> bool:
    """Whether a row names a time and a position."""
    roles = _match(header, {}).keys()
    return bool(roles & {"frame", "time", "date"}) and any(roles >= set(axes) for _, axes in _POSITIONS)


def _possible_headers(lines: list[str], separator: str | None) -> Iterable[tuple[Row, str]]:
    """Yield each line that is mostly words, as split by each separator, with that separator.

    A leading comment mark is dropped, since NumPy writes a header as a comment.
    """
    for mark in separator or SEPARATORS:
        for number, line in enumerate(islice(lines, HEAD), 1):
            for row in split_lines([re.sub("^(?:[#%]+|//) *", "", line)], mark, False, number):
                if row.end > 1 and 2 * sum(map(is_number, row.texts)) < row.end:
                    yield row, mark


def _split_unit(name: str) -> tuple[str, str]:
    """Split a column's name into the name itself, in the form that `_NAMES` matches, and its unit."""
    name = name.casefold()
    unit = _UNIT.search(name)
    return re.sub(r"[\W_]", "", name[: unit.start()] if unit else name), (unit[1] or unit[2] or "") if unit else ""


def _match(header: Row, named: Mapping[str, str]) -> dict[str, list[int]]:
    """Map each role to the columns that may have it. A column that the user named has only the role given."""
    roles: dict[str, list[int]] = {}
    for role, name in named.items():
        exact = [column for column, text in enumerate(header.texts) if name and text == name]
        alike = [column for column, text in enumerate(header.texts) if name and text.casefold() == name.casefold()]
        if columns := exact or alike or ([int(name) - 1] if name.isdecimal() and int(name) else []):
            roles[role] = columns
    taken = {column for columns in roles.values() for column in columns}
    for column, text in enumerate(header.texts):
        found = len(text) < 100 and _ROLE.fullmatch(_split_unit(text)[0])
        if found and found.lastgroup and found.lastgroup not in named and column not in taken:
            roles.setdefault(found.lastgroup, []).append(column)
    # Unless the user names one, a range and a bearing count only together, and only where there is no other position.
    chosen = {role for role, name in named.items() if name} & _AXES
    kinds = {kind for kind, axes in _POSITIONS if roles.keys() >= set(axes)}
    if chosen.isdisjoint(_POLAR) and (chosen or kinds != {"polar"}):
        return {role: columns for role, columns in roles.items() if role not in _POLAR}
    return roles


def _make_table(separator: str, header: Row, roles: dict[str, list[int]], named: Mapping[str, str]) -> Table:
    """Choose the time and the position among the `roles` that were found, and refuse a header that lacks either."""
    chosen = {role for role, name in named.items() if name}
    if missing := sorted(chosen - roles.keys()):
        raise _fault(header, f"has no column {brief(named[missing[0]])}; correct --columns, or number the columns")
    # A frame's number comes first, since it shows the scans that have no row.
    clock = next(filter(roles.__contains__, [*sorted(chosen & {"frame", "time"}), "frame", "time", "date"]), None)
    if clock is None:
        raise _fault(header, f"has no column for the time or the frame; name the columns, {_EXAMPLE}")
    kind, axes = _choose_position(header, roles, chosen)
    used = [*(["date"] if clock == "time" else []), clock, *axes, "score", "class"]
    columns = {role: roles[role] for role in used if role in roles}

    units = {_split_unit(header.cell(columns[axis][0]).text)[1] for axis in axes[:2]} - {""}
    if kind == "points" and len(units) > 1:
        raise _fault(header, "has x and y in different units; convert one, or take the units out of their names")
    if kind == "geographic" and any(unit.startswith("rad") for unit in units):
        raise _fault(header, "has latitudes and longitudes in radians; give them in degrees")
    is_motchallenge = [_split_unit(text)[0] for text in header.texts[:3]] == ["frame", "id", "bbleft"]
    return Table(separator, header, columns, kind, axes, is_motchallenge and kind == "boxes")


def _choose_position(header: Row, roles: dict[str, list[int]], chosen: set[str]) -> tuple[Kind, tuple[str, ...]]:
    """Return the kind of position and the roles that give it. `chosen` are the roles that the user named."""
    offered = (*_POSITIONS, _CENTRED) if chosen >= {"x", "width"} else _POSITIONS
    complete = [(kind, axes) for kind, axes in offered if roles.keys() >= set(axes)]
    if wanted := chosen & _AXES:
        complete = [(kind, axes) for kind, axes in complete if wanted <= set(axes)]
    elif "bbleft" in (_split_unit(text)[0] for text in header.texts):  # MOTChallenge's x, y and z are not in the image
        complete = [(kind, axes) for kind, axes in complete if kind == "boxes"]
    # One axis is taken only where no other column could be a second one, or the user has said so.
    if not complete and "x" in roles and (wanted == {"x"} or sum(map(bool, header.texts)) == len(roles)):
        return "points", ("x",)
    if not complete:
        raise _fault(header, _describe_lack(header, wanted))
    (kind, axes), others = complete[0], [axes for other, axes in complete if other != complete[0][0]]
    if others:
        flags = " or ".join(f"--columns {each[0]}={roles[each[0]][0] + 1}" for each in (axes, others[0]))
        raise _fault(header, f"has two positions, {', '.join(axes)} and {', '.join(others[0])}; choose with {flags}")
    return kind, axes


def _describe_lack(header: Row, wanted: set[str]) -> str:
    """Explain why a header has no position. `wanted` are the roles of a position that the user named."""
    names = [_split_unit(text)[0] for text in header.texts if len(text) < 100]
    polar = {role for role in _POLAR if role in wanted or any(re.fullmatch(_NAMES[role], name) for name in names)}
    if len(polar) == 1 and wanted <= polar:
        lack = "bearings but no ranges, so no track could start" if "bearing" in polar else "ranges but no bearings"
        return f"has {lack}; give --columns range=NAME,bearing=NAME, or x=NAME,y=NAME for a position"
    positions = "x and y, latitude and longitude, range and bearing, or box"
    return f"has no position: no {positions}; name the columns, {_EXAMPLE}"


def _fault(header: Row, message: str) -> FileError:
    if not header.line:
        return FileError(message)
    names = ", ".join(map(brief, islice(filter(None, header.texts), 12))) + ", ..." * (header.end > 12)
    return FileError(f"line {header.line}: the header ({names}) {message}")
