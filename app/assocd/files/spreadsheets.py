"""A matrix or a list of pairs from CSV. A file with two readings is refused, with the flag that settles it.

Also refused are a list of detections, which is for `assocd track`; a column of ids among the weights; and a row or
column named miss, clutter or total that the layout would make a track or a measurement.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import brief
from assocd.core.limits import Limits
from assocd.files.cells import Cell, Row, decode_text, find_decimal, read_rows, without_empty_end
from assocd.files.content import FileError
from assocd.files.detections import refuse_boxes, refuse_detections
from assocd.files.headers import Frame, check_remark, find_frame, is_miss_or_clutter
from assocd.files.numerals import is_number, read_number
from assocd.files.pairs import PairTable, find_pairs, names_pairs, read_side
from assocd.files.size_checks import check_rows, check_weights, check_width
from assocd.files.variables import check_scale

_WEIGHT_ZERO: dict[str | None, float] = {"log": -math.inf, "cost": math.inf}
_DEFAULT_LIMITS = Limits()
_TITLES, _HEAD = 20, 50_000  # the rows that may be above the numbers, and the characters that show what a table is
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None leaves it to be found out."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    labels: bool | None = None
    empty_as_zero: bool = False
    edges: bool | None = None


class Source(NamedTuple):
    """A request's fields from a file, and what the user should know about how they were read."""

    fields: dict[str, Any]
    notes: Sequence[str] = ()
    place: Callable[[str], str | None] = lambda _pointer: None  # where in the file /weights/0/1 or the like is


def read_sheet(
    body: bytes,
    dialect: Dialect,
    layout: str | None = None,
    scale: str | None = None,
    counts: tuple[int | None, int | None] = (None, None),
    limits: Limits = _DEFAULT_LIMITS,
) -> Source:
    """Read a CSV file. `layout`, `scale` and `counts` (tracks, measurements) are None unless the user has said."""
    text = without_empty_end(decode_text(body, dialect.encoding))
    _check_size(text, dialect, layout, scale, limits)
    rows, separator, remark = read_rows(text, dialect.separator, dialect.decimal)
    if table := _find_pairs(rows, remark, dialect, layout):
        return _read_pairs(table, dialect, separator, scale, counts)
    if scale in (None, "linear"):
        refuse_boxes(rows)
    unused_corner = layout == "jpda_events"
    frame = find_frame(rows, dialect.header, dialect.labels, unused_corner or dialect.empty_as_zero)
    _check_shape(rows, frame, dialect.empty_as_zero)
    if dialect.header is None:
        check_remark(remark, frame, layout, dialect.labels)
    ids = _find_ids(frame, layout or "pairs")

    def place(pointer: str) -> str | None:
        match pointer.split("/")[1:]:
            case ["weights", row, column]:
                return frame.rows[int(row)].cell(frame.columns[int(column)]).place
            case [name, index] if name in ids:
                return ids[name][int(index)].place
        return None

    fields = {name: [cell.text for cell in cells] for name, cells in ids.items()}
    return Source({"weights": _read_weights(frame, dialect, separator, scale, unused_corner), **fields}, (), place)


def _find_pairs(rows: list[Row], remark: Row, dialect: Dialect, layout: str | None) -> PairTable | None:
    """Find a list of pairs, or None for a matrix. A list of detections is refused, unless a flag says otherwise."""
    if dialect.header is None and dialect.edges is None and layout is None:
        words = list(takewhile(lambda row: not any(map(is_number, row.texts)), rows[:_TITLES]))
        for row, flag in ((remark, "--no-header"), *((row, "--header") for row in words)):
            if not names_pairs(row):
                refuse_detections(row, len(rows) - len(words), flag)
    if dialect.edges is False:
        return None
    return find_pairs(rows, remark, bool(dialect.edges), dialect.header, layout is None and dialect.labels is None)


def _check_size(text: str, dialect: Dialect, layout: str | None, scale: str | None, limits: Limits) -> None:
    """Refuse a table past the limits before it is split. Its first rows show its kind, and so which limits apply."""
    if len(text) <= min(limits.max_tracks, limits.max_measurements, limits.max_pairs):
        return
    if layout != "miss_diagonal":
        check_width(text, limits)
    head = text[: text.find("\n", _HEAD) % (len(text) + 1)]
    down = "max_measurements" if layout == "jpda_events" else "max_tracks"
    try:
        rows, separator, remark = read_rows(head, dialect.separator, dialect.decimal)
        table = _find_pairs(rows, remark, dialect, layout)
        data = table or find_frame(
            rows, dialect.header, dialect.labels, layout == "jpda_events" or dialect.empty_as_zero
        )
    except FileError:
        # The rest may settle the doubt, unless it is too long to be a matrix at all.
        if len(head) < len(text) and text.count("\n") > getattr(limits, down) + head.count("\n") and '"' not in head:
            raise
        return
    if not data.rows:
        return
    start = sum(len(line) + 1 for line in head.split("\n")[: data.rows[0].line - 1])
    if not isinstance(data, Frame):
        return check_rows(text, start, "max_pairs", limits)
    check_rows(text, start, down, limits, spare=layout == "jpda_events")
    if layout in (None, "pairs"):
        Budget(limits).claim("max_measurements", len(data.columns), "weights")
    beside = data.columns.start + (layout not in (None, "pairs"))  # in each row, the cells that may be no pairs
    spare = beside * (text.count("\n", start) + 1) + len(data.columns) * (layout == "jpda_events")
    check_weights(text, start, " \t" if separator == " " else separator, scale, spare, limits)


def _read_pairs(
    table: PairTable, dialect: Dialect, separator: str, scale: str | None, counts: tuple[int | None, int | None]
) -> Source:
    check_scale(table.names[2], scale)
    column = table.columns[2]
    if short := next((row for row in table.rows if len(row.texts) <= column), None):
        raise short.cell(column).fault("should hold a weight; fill it in")
    tracks, track_fields, track_note = read_side(table, 0, dialect.labels, counts[0])
    measurements, measurement_fields, measurement_note = read_side(table, 1, dialect.labels, counts[1])
    lines: dict[tuple[int, int], int] = {}
    for row, pair in zip(table.rows, zip(tracks, measurements)):
        if lines.setdefault(pair, row.line) != row.line:
            raise FileError(f"line {row.line}: repeats the pair of line {lines[pair]}; list each pair once")
    frame = Frame(table.rows, range(column, column + 1), True, None)
    weights = _read_weights(frame, replace(dialect, header=True), separator, scale, False).ravel()
    edges = {"tracks": tracks, "measurements": measurements, "weights": weights}

    def place(pointer: str) -> str | None:
        match pointer.split("/")[1:]:
            case ["edges", name, index]:
                return table.rows[int(index)].cell(table.columns[list(edges).index(name)]).place
        return None

    note = f"a list of pairs: {track_note}, and {measurement_note}"
    if table.unused:
        note += f"; passed over {', '.join(map(brief, table.unused[:10]))}"
    return Source({"edges": edges, **track_fields, **measurement_fields}, [note], place)


def _check_shape(rows: list[Row], frame: Frame, empty_as_zero: bool) -> None:
    first = frame.rows[0]
    for row in frame.rows:
        if len(row.texts) < frame.columns.stop:
            full = max(frame.rows, key=lambda row: row.end)
            raise FileError(
                f"line {row.line}: ends at column {len(row.texts)}, with {brief(row.texts[-1])}, but line {full.line} "
                f"goes on to column {full.end}; make the rows equally long, or start a remark with '# '"
            )
    if not empty_as_zero:
        return
    # Where empty cells are weights, a row or a column of them could be a track or a measurement with nothing gated.
    hint = "is all empty, so could be blank or all weight 0; delete it, or write the weight in one cell"
    top = frame.header.line if frame.header else 0
    if not frame.labelled and (blank := next((row for row in rows if row.line > top and not row.end), None)):
        raise FileError(f"line {blank.line}: {hint}")
    if frame.header is None and frame.columns.start > 0 and not frame.labelled:
        raise FileError(f"line {first.line}, column 1: the column {hint}")
    if frame.header is None and len(first.texts) > frame.columns.stop:
        raise FileError(f"{first.cell(frame.columns.stop).place}: the column {hint}")


def _find_ids(frame: Frame, layout: str) -> dict[str, list[Cell]]:
    """The header and the labels as ids, without the names of rows and columns that hold misses or clutter."""
    down, across = ("measurement_ids", "track_ids") if layout == "jpda_events" else ("track_ids", "measurement_ids")
    ids = {}
    if frame.labelled:
        ids[down] = [row.cell(frame.label_column) for row in frame.rows][layout == "jpda_events" :]
    if frame.header:
        names = [frame.header.cell(column - frame.header_shift) for column in frame.columns]
        ends = {"pairs": len(names), "miss_last": -1, "miss_diagonal": -len(frame.rows)}
        ids[across] = names[: ends[layout]] if layout in ends else names[1:]
    for name, cells in ids.items():
        noun = name.removesuffix("_ids")
        for cell in cells:
            cell.check_decoded()
            if not cell.text:
                raise cell.fault(f"should hold the id of a {noun}; fill it in")
            if is_miss_or_clutter(cell.text):
                raise cell.fault(f"would be a {noun} in layout {layout}; give the file's --layout, or rename it")
            if _TOTAL.fullmatch(cell.text):
                raise cell.fault(f"would be a {noun}; delete the totals, or rename it")
    return ids


def _read_weights(frame: Frame, dialect: Dialect, separator: str, scale: str | None, unused_corner: bool) -> Floats:
    texts = [row.texts[frame.columns.start : frame.columns.stop] for row in frame.rows]
    if unused_corner and texts[0] and texts[0][0].lower() in ("", "-", "na", "n/a", "nan"):
        texts[0][0] = "0"
    distinct = list(dict.fromkeys(text for row in texts for text in row))

    def find(text: str) -> Cell:
        index = next(index for index, row in enumerate(texts) if text in row)
        return frame.rows[index].cell(frame.columns[texts[index].index(text)])

    decimal = dialect.decimal or find_decimal(distinct, separator, find) or "point"
    values = {"": _WEIGHT_ZERO.get(scale, 0.0)} if dialect.empty_as_zero else {}
    for text in distinct:
        if text in values:
            continue
        value = read_number(text, decimal)
        if value is None:
            raise _not_a_number(find(text), frame, dialect)
        if value == 0 and scale not in _WEIGHT_ZERO and re.match(r"[^eEdD]*[1-9]", text):
            raise find(text).fault("is too small for a double; write logarithms, and give --scale log")
        values[text] = value
    return np.array([[values[text] for text in row] for row in texts], np.float64)


def _not_a_number(cell: Cell, frame: Frame, dialect: Dialect) -> FileError:
    hints = ["correct it"]
    if not cell.text:
        hints = ["fill it in", "give --empty-as-zero if such pairs are outside the gate"]
    if cell.line == frame.rows[0].line and frame.header is None and dialect.header is None:
        hints.append("give --header if this row holds ids")
    if cell.column == frame.columns.start + 1 and not frame.labelled and dialect.labels is None:
        hints.append("give --labels if this column holds ids")
    cause = "is not a number" if cell.text else "could be weight 0 or a lost value"
    if cell.text and dialect.decimal:
        cause += f" with a decimal {dialect.decimal}"
    return cell.fault(f"{cause}; {', or '.join(hints)}")
