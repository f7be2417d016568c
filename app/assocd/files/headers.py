"""Find the numbers in a sheet, and what is around them: titles, a header row and a column of labels."""

import re
from itertools import pairwise
from typing import NamedTuple

from assocd.core.errors import brief
from assocd.files.cells import Row
from assocd.files.content import KINDS, FileError
from assocd.files.numerals import is_key, is_name, is_number

MISS = re.compile(r"miss(ed|es)?([ _-]?(weights?|detections?))?", re.IGNORECASE)
_CLUTTER = re.compile(r"clutter([ _-]?weights?)?|false[ _-]?alarms?", re.IGNORECASE)
_THING = r"(track|tracklet|trk|target|tgt|object|obj|vessel|ship|aircraft|vehicle|meas|measurement|detection|row)s?"
_KEY = r"(ids?|idx|index|no\.?|nr\.?|num|number|names?|labels?|key|#)"
ID = re.compile(
    rf"({_THING}[ _.-]?)?{_KEY}|{_THING}|mmsi|imo|icao(24)?|call[ _-]?sign|[gu]?uid|tid|(?-i:\w*[a-z]I[dD])"
    rf"|\w+[ _.-]([gu]?u)?id|id[ _.-]{_THING}|(tail|serial)[ _.-]?(no\.?|num|number)|serial"
    r"|unnamed: 0(\.\d)?|\.\.\.1|tracks? ?[\\/] ?meas\w*",
    re.IGNORECASE,
)
ROW_NUMBERS = re.compile(r"|index|unnamed: 0(\.\d)?|\.\.\.1", re.IGNORECASE)
_SAMPLE = 50


class Frame(NamedTuple):
    """The rows of numbers, and the indices of their columns. Labels are to the left of those."""

    rows: list[Row]
    columns: range
    labelled: bool
    header: Row | None
    header_shift: int = 0  # R leaves out the corner, which moves each name one column to the left
    label_column: int = 0


def is_miss_or_clutter(name: str) -> bool:
    return bool(MISS.fullmatch(name) or _CLUTTER.fullmatch(name))


def find_frame(rows: list[Row], header: bool | None, labels: bool | None, corner_is_weight: bool) -> Frame:
    """Find a matrix's numbers, header and labels, or raise `FileError` if they can be read in two ways.

    `header` and `labels` are None unless the user has said whether there are any. With `corner_is_weight`, an empty top
    left cell may be data, so does not show that there is a header.
    """
    above, rows = _split_at_numbers([row for row in rows if row.end])
    left = min(row.start for row in rows)
    right = max(row.end for row in rows)
    names = None
    if above and header is not False:
        last = above[-1]
        if all(len(row.texts) >= last.end for row in rows):
            right = max(right, last.end)  # a named column of empty cells
        filled = sum(map(bool, last.texts))
        if filled > 1 or right - left == 1 or (right - left == 2 and last.cell(right - 1).text):
            names = last
        if filled > 1 and last.end == right:
            if len(above) > 1 and above[-2].end == right and all(above[-2].texts[left + 1 : right]):
                raise FileError(
                    f"line {above[-2].line} and line {last.line} could each be the header; "
                    "delete one, or give --no-header to pass over both"
                )
            left = min(left, last.start)  # here too, a named column of empty cells
    if (
        names is None
        and len(rows) > 1
        and (header or (header is None and _heads(rows, left, labels, corner_is_weight)))
    ):
        names, rows = rows[0], rows[1:]
    if header and names is None:
        raise FileError(f"line {rows[0].line}: with --header, no row of numbers is left")

    short = names is not None and names.end == right - 1 and bool(names.cell(left).text) and right - left > 1
    if names is not None and names.end != right and not short:
        if header or not _is_prose(names):
            raise FileError(
                f"line {names.line}: the header ends at column {names.end}, but the numbers end at column {right}; "
                "name every column, or if this line is a title give --no-header"
            )
        names = None
    stated = labels is not None
    if labels is None:
        labels = right - left > 1 and _has_labels(rows, left, names, short)
    if names is not None and short and not labels:
        raise FileError(
            f"line {names.line}: {brief(names.cell(left).text)} starts a header with one name too few; give --labels "
            "if the first column holds ids, or --no-header if this line is a title"
        )
    if labels and right - left == 1:
        raise FileError(f"line {rows[0].line}: with --labels, no column of numbers is left")
    frame = Frame(rows, range(left + labels, right), labels, names, int(short), left)
    return _past_id_columns(frame) if names is not None and (labels or not stated) else frame


def check_remark(remark: Row, frame: Frame, layout: str | None, labels: bool | None) -> None:
    """NumPy's savetxt writes a header as a remark. Refuse one that says that a column is not what it is read as."""
    if frame.header or remark.end != frame.columns.stop:
        return
    for cell in map(remark.cell, frame.columns):
        if layout is None and is_miss_or_clutter(cell.text):
            raise cell.fault("in a remark could name a column; give the file's --layout, or --no-header if it does not")
        if (
            labels is None
            and ID.fullmatch(cell.text)
            and all(is_key(row.cell(cell.column - 1).text) for row in frame.rows)
        ):
            raise cell.fault("in a remark could name a column of ids; give --labels or --no-labels")


def _past_id_columns(frame: Frame) -> Frame:
    """Skip further columns of ids, as after the row numbers of pandas and R. The first with a name gives the labels."""
    assert frame.header is not None
    for column in frame.columns:
        name = frame.header.cell(column - frame.header_shift)
        if not ID.fullmatch(name.text):
            continue
        texts = [row.cell(column).text for row in frame.rows]
        if re.fullmatch(_THING, name.text, re.IGNORECASE) and not all(is_key(text) for text in texts):
            continue  # weights, under a name such as "measurement"
        if column > frame.columns.start:
            raise name.fault("names a column of ids among the weights; move it to the front, or delete or rename it")
        if len(frame.columns) == 1:
            raise name.fault("names a column of ids, so no weights are left; add them, or rename it")
        corner = frame.header.cell(frame.label_column - frame.header_shift).text
        unnamed = frame.label_column < frame.header.start + frame.header_shift or ROW_NUMBERS.fullmatch(corner)
        frame = frame._replace(columns=frame.columns[1:], label_column=column if unnamed else frame.label_column)
    return frame


def _split_at_numbers(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    def is_words(row: Row) -> bool:
        return all(is_name(text) for text in row.texts if text)

    start = next((index for index, row in enumerate(rows) if not is_words(row)), None)
    if start is None:
        found = f"line {rows[-1].line} has {brief(rows[-1].cell(rows[-1].end - 1).text)}" if rows else "it is blank"
        raise FileError(f"holds no numbers ({found}); give {KINDS}")
    # A title such as "Scan, 12" holds a number, but is known by the wider header below it.
    for index, row in enumerate(rows[start:-1], start):
        if is_words(row) and row.end == rows[-1].end and not is_words(rows[index + 1]):
            start = index + 1
            break
        if row.end >= rows[-1].end or not is_name(row.texts[0]):
            break
    return rows[:start], rows[start:]


def _is_prose(row: Row) -> bool:
    return any(" " in text for text in row.texts)


def _heads(rows: list[Row], left: int, labels: bool | None, corner_is_weight: bool) -> bool:
    """Whether a first row with numbers in it is a header."""
    corner, *names = rows[0].texts[left : rows[0].end] or [""]
    column = [row.cell(left).text for row in rows[1:]]
    named = all(map(is_name, column))
    if any(map(is_miss_or_clutter, names)):
        return True
    if ID.fullmatch(corner) and (named or _are_whole(names)):
        return True
    if not corner and labels is not False:
        from_pandas = names == [str(index) for index in range(len(names))] and column[0] == "0"
        if from_pandas or (not corner_is_weight and (named or (_are_whole(names) and _are_whole(column)))):
            return True
    skip = int(bool(labels or named or not corner) and bool(names))
    first, *others = (row.texts[left + skip : row.end] for row in rows[:_SAMPLE])
    if _could_be_ids(first, others):
        raise (
            rows[0]
            .cell(left + skip)
            .fault("starts a row of whole numbers that could be ids or weights; give --header or --no-header")
        )
    return False


def _has_labels(rows: list[Row], left: int, names: Row | None, short: bool) -> bool:
    column = [row.cell(left).text for row in rows]
    if any(map(is_name, column)):
        return all(is_name(text) for text in column if text) or (names is not None and _has_corner(names, left))
    if names is not None and _has_corner(names, left):
        return True
    if _are_whole(column) and all(row.first_quoted for row in rows):
        return True
    if short and names is not None and names.cell(left).text == "V1" and _count_up(column):
        return True  # R's own names, written without quotes
    skip = int(not column[0])
    others = [[row.cell(index).text for row in rows[skip:_SAMPLE]] for index in range(left + 1, rows[0].end)]
    odd = names is not None and _are_whole(column) and int(max(column, key=int)) > 1 and _is_odd_name(names, left)
    if not short and (odd or (len(column) > 1 + skip and _could_be_ids(column[skip:], others))):
        raise (
            rows[skip]
            .cell(left)
            .fault("starts a column of whole numbers that could be ids or weights; give --labels or --no-labels")
        )
    return False


def _is_odd_name(names: Row, left: int) -> bool:
    """Whether the first name is not of the series that the others make, as in `hull,z0,z1`."""
    first, *others = names.texts[left : names.end]
    stems = {name.rstrip("0123456789") for name in others if not MISS.fullmatch(name)}
    series = len(stems) == 1 and not stems & {*others} and first.rstrip("0123456789") not in stems
    return series and not is_miss_or_clutter(first)


def _has_corner(names: Row, left: int) -> bool:
    corner = names.cell(left).text
    return not corner or bool(ID.fullmatch(corner))


def _are_whole(texts: list[str]) -> bool:
    return bool(texts) and len(set(texts)) == len(texts) and all(re.fullmatch("[0-9]{1,30}", text) for text in texts)


def _count_up(texts: list[str]) -> bool:
    return _are_whole(texts) and all(int(after) == int(before) + 1 for before, after in pairwise(texts))


def _could_be_ids(texts: list[str], others: list[list[str]]) -> bool:
    """Whether the first row or column is unlike the `others` in the way that ids are unlike weights."""
    if not others or not _are_whole(texts):
        return False
    if any(text[0] == "0" and len(text) > 1 for text in texts) or (texts[0] == "0" and _count_up(texts)):
        return True
    if all(text.isdigit() or not is_number(text) for line in others for text in line):
        return len(texts) > 2 and _count_up(texts) and not _count_up(others[0])
    return len(texts) > 2 or (len(texts) == 2 and (_count_up(texts) or min(map(int, texts)) >= 10))
