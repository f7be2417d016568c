"""A list of pairs from CSV: a track, a measurement and a weight on each row."""

import re
from typing import Any, NamedTuple

from assocd.core.errors import brief
from assocd.files.cells import Cell, Row
from assocd.files.content import FileError
from assocd.files.headers import MISS, ROW_NUMBERS, is_miss_or_clutter
from assocd.files.numerals import is_key, is_name, is_number, read_whole

_SUFFIX = r"s?([ _.-]?(ids?|idx|index|indices|no\.?|num|number|name|label))?"
_COLUMNS = {
    "tracks": re.compile(rf"(track|trk|target|tgt|object|row|source|from|i){_SUFFIX}|level_0", re.IGNORECASE),
    "measurements": re.compile(
        rf"(measurement|meas|detection|det|plot|observation|obs|report|col|column|to|j){_SUFFIX}|level_1", re.IGNORECASE
    ),
    "weights": re.compile(
        r"(log|ln)?[ _.-]?(weight|w|likelihood|lik|cost|score|value|prob|probability)s?|probabilities", re.IGNORECASE
    ),
}
_SCAN = re.compile(rf"(scan|frame|step|time|timestamp|t|k|epoch|sensor){_SUFFIX}", re.IGNORECASE)
_SAMPLE = 200


class PairTable(NamedTuple):
    rows: list[Row]
    columns: tuple[int, ...]  # of the tracks, the measurements and the weights
    names: tuple[str, ...]
    unused: tuple[str, ...] = ()  # the names of other columns

    def cells(self, side: int) -> list[Cell]:
        return [row.cell(self.columns[side]) for row in self.rows]


def find_pairs(rows: list[Row], remark: Row, stated: bool, header: bool | None, ambiguous: bool) -> PairTable | None:
    """Find the columns of a list of pairs. Returns None if the table is a matrix.

    `stated` is true if the user has said that it is a list of pairs. `ambiguous` is true if no flag implies a matrix; a
    table that could be either is then refused. Other columns are ignored, unless one such as `scan` or `time` has
    several values.
    """
    rows = [row for row in rows if row.end]
    for index, row in enumerate(rows[:_SAMPLE] if header is not False else ()):
        if table := _under_header(row, rows[index + 1 :]):
            return table
        if row.end >= rows[-1].end and any(map(is_number, row.texts[1:])):
            break
    start = next((index for index, row in enumerate(rows) if row.end > 2 and is_number(row.texts[row.end - 1])), 0)
    above, data = rows[:start], rows[start + bool(header and not start) :]
    left = min((row.start for row in data), default=0)
    if _has_row_numbers(rows, left):
        above, data, left = rows[:1], rows[1:], left + 1
    three = bool(data) and max(row.end for row in data) == left + 3
    if stated:
        if not three:
            raise FileError("with --edges, needs three columns: track, measurement and weight; name them in a header")
        name = above[-1].cell(left + 2).text if above else ""
        if not name and remark.end == left + 3:  # NumPy's savetxt writes a header as a remark
            name = remark.cell(left + 2).text
        return PairTable(data, (left, left + 1, left + 2), ("", "", name))
    if ambiguous and three and _look_like_pairs(above[-1:], data[:_SAMPLE], left):
        raise FileError(
            f"line {data[0].line}: starts three columns that could be a matrix, or a track, a measurement and a weight "
            "on each row; give --edges or --no-edges"
        )
    return None


def names_pairs(header: Row) -> bool:
    """Whether it has a column for the track, one for the measurement and one for their weight."""
    return all(any(map(rule.fullmatch, header.texts)) for rule in _COLUMNS.values())


def _has_row_numbers(rows: list[Row], left: int) -> bool:
    """Whether the first of four columns is the index that pandas and R write."""
    if len(rows) < 2 or rows[0].end != left + 4 or not ROW_NUMBERS.fullmatch(rows[0].cell(left).text):
        return False
    return all(row.cell(left).text.isdigit() for row in rows[1:_SAMPLE])


def _under_header(header: Row, rows: list[Row]) -> PairTable | None:
    names = header.texts[: header.end]
    if "source" in (lower := [name.lower() for name in names]):  # as NetworkX names the two ends
        names = ["to" if low == "target" else name for name, low in zip(names, lower)]
    found = [[index for index, name in enumerate(names) if rule.fullmatch(name)] for rule in _COLUMNS.values()]
    others = [index for index, name in enumerate(names) if not ROW_NUMBERS.fullmatch(name)]
    others = [index for index in others if not any(index in each for each in found)]
    if not (found[0] and found[1] and (found[2] or others)):
        return None
    if not found[2]:
        # With no weight named, a matrix whose measurement is called "plot" or "j" is told by its numbers.
        texts = [row.cell(found[1][0]).text for row in rows[:_SAMPLE]]
        if not all(map(is_key, texts)) or len(names[found[1][0]]) < 3:
            return None
        if any(MISS.fullmatch(name) for name in names):
            return None
        found[2], others = others, []
    for noun, each in zip(_COLUMNS, found):
        if len(each) > 1:
            raise header.cell(each[1]).fault(
                f"and {brief(header.texts[each[0]])} could each hold the {noun} of a list of pairs; delete one, or "
                "give --no-edges if this is a matrix"
            )
    shift = int(bool(rows) and all(row.end == len(names) + 1 > len(header.texts) for row in rows))  # R's row names
    if long := next((row for row in rows if row.end > len(header.texts) + shift), None):
        raise long.cell(long.end - 1).fault("is in a column that the header does not name; delete it")
    for index in others:
        if _SCAN.fullmatch(names[index]) and len({row.cell(index + shift).text for row in rows}) > 1:
            raise header.cell(index).fault("has several values, but a list of pairs is one scan; split the file")
    columns = [each[0] for each in found]
    return PairTable(
        rows,
        tuple(column + shift for column in columns),
        tuple(names[column] for column in columns),
        tuple(names[index] for index in others),
    )


def _look_like_pairs(header: list[Row], rows: list[Row], left: int) -> bool:
    first, second, third = ([row.cell(left + column).text for row in rows] for column in range(3))
    if not any(map(is_number, third)):
        return False
    if header and header[0].end == left + 3:
        names = header[0].texts[left : left + 3]
        if _COLUMNS["weights"].fullmatch(names[2]) and len(names[2]) > 1:
            return True
        if _heads_matrix(names):
            return False
    if all(map(is_name, second)):
        return True
    tracks, measurements = (list(map(read_whole, texts)) for texts in (first, second))
    if None in measurements or len(set(zip(first, second))) < len(rows):
        return False
    if None in tracks:
        return all(map(is_name, first)) and len(set(first)) < len(rows)
    sides = [{index or 0 for index in side} for side in (tracks, measurements)]
    counted = all(min(side) <= 1 and max(side) - min(side) == len(side) - 1 for side in sides)
    if None in map(read_whole, third):
        return len(rows) >= (2 if counted else 3)
    return counted and len(rows) >= 4


def _heads_matrix(names: list[str]) -> bool:
    """Whether a header is that of a matrix: it has an empty corner, a column of misses, or a series such as z0, z1."""
    second, third = (name.rstrip("0123456789") for name in names[1:])
    return bool(ROW_NUMBERS.fullmatch(names[0]) or any(map(MISS.fullmatch, names)) or (second and second == third))


def read_side(
    table: PairTable, side: int, labels: bool | None, count: int | None
) -> tuple[list[int], dict[str, Any], str]:
    """Read the column of tracks (`side` 0) or of measurements (1) as indices.

    Returns the indices, the field that fixes their number (the ids or the count), and a note on where that came from.
    Numeric ids are put in numeric order, and names in order of appearance. Without `count`, that of indices is the
    largest plus 1.
    """
    noun, cells = ("track", "measurement")[side], table.cells(side)
    for cell in cells:
        cell.check_decoded()
        if not cell.text:
            raise cell.fault(f"should hold a {noun}; fill it in")
        if not is_key(cell.text) and not labels:
            raise cell.fault(f"is neither the index of a {noun} nor a name; give --labels if it is an id")
        if is_miss_or_clutter(cell.text):
            raise cell.fault(f"would be a {noun}; for misses and clutter, write a matrix or JSON")
    numbers = [number for cell in cells if (number := read_whole(cell.text)) is not None]
    whole = len(numbers) == len(cells)
    if labels is None:
        named = re.search("(id|name|label)s?$", table.names[side], re.IGNORECASE)
        padded = any(re.match("0[0-9]", cell.text) for cell in cells)
        labels = not whole or (count is None and bool(named or padded or (numbers and 0 not in numbers)))
    if labels:
        texts = [cell.text for cell in cells]
        ids = list(dict.fromkeys(texts))
        if whole:
            ids.sort(key=lambda text: read_whole(text) or 0)
        positions = {name: position for position, name in enumerate(ids)}
        return [positions[text] for text in texts], {f"{noun}_ids": ids}, f"{_count(len(ids), noun)}, by the file's ids"
    if not whole:
        cell = next(cell for cell in cells if read_whole(cell.text) is None)
        raise cell.fault(f"is not the index of a {noun}; leave out --no-labels")
    source = f"from --{noun}-count"
    if count is None:
        count, source = max(numbers, default=-1) + 1, f"from the file's largest index (--{noun}-count gives another)"
    return numbers, {f"{noun}_count": count}, f"{_count(count, noun)}, {source}"


def _count(count: int, noun: str) -> str:
    return f"{brief(count)} {noun}{'s' * (count != 1)}"
