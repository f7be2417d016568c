"""Read the scans of a whole file, or of a pipe as they come. Each comes with the `ScanReader` that describes it."""

import io
import re
from collections.abc import Iterable, Iterator
from configparser import ConfigParser
from configparser import Error as IniError
from itertools import chain, dropwhile, groupby, islice
from pathlib import Path

from assocd.core.budget import Budget
from assocd.core.errors import TooLargeError
from assocd.core.limits import Limits
from assocd.files.cells import COMMENT, Row, decode_text, split_lines, without_empty_end
from assocd.files.content import FileError, follow_lines, open_content
from assocd.files.numerals import is_number, read_number
from assocd.files.recordings.columns import HEAD, Table, find_table
from assocd.files.recordings.scans import FileScan, Reading, ScanReader
from assocd.files.size_checks import check_rows


def read_file(name: str, reading: Reading, limits: Limits, max_bytes: int) -> tuple[ScanReader, list[FileScan]]:
    """Read all the scans of a file, whose rows may be in any order. The name `-` is standard input."""
    with open_content(name, max_bytes, max_bytes // 8) as content:
        if content.kind != "csv":
            raise FileError("is not a table; give CSV with a time and a position in each row, or use assocd.track")
        text = without_empty_end(decode_text(content.body, reading.encoding))
    try:
        check_rows(text, 0, "max_measurements", limits, spare=HEAD)
    except TooLargeError:
        raise _too_many_rows(limits) from None
    lines = io.StringIO(text)
    head = list(islice(lines, HEAD))
    table = find_table(head, reading.columns, reading.separator, reading.decimal)
    reader, rows = ScanReader(table, reading, limits, True), _listed(_data_rows(chain(head, lines), table), limits)
    if not rows:
        raise FileError("has no rows of detections below its header")
    return reader, list(reader.read(rows))


def follow_pipe(name: str, reading: Reading, limits: Limits, max_bytes: int) -> tuple[ScanReader, Iterator[FileScan]]:
    """Read a pipe's header, and return an iterator over its scans. `max_bytes` bounds each line.

    A scan is yielded once a row of another time has come, or the pipe has closed.
    """
    decode_text(b"x", reading.encoding)  # refuses a name that is not known
    lines, head = follow_lines(name, reading.encoding, max_bytes), list[str]()
    for line in islice(lines, HEAD):
        head.append(line)
        if _has_data(head, reading):
            break
    table = find_table(head, reading.columns, reading.separator, reading.decimal)
    reader = ScanReader(table, reading, limits, False)
    clocks = [table.columns[role][0] for role in ("frame", "time", "date") if role in table.columns]

    def time_of(row: Row) -> list[object]:
        """Return the row's time cells, as numbers where possible, so that 1 and 1.0 are one time."""
        texts = (row.cell(column).text for column in clocks)
        return [text if (number := read_number(text, reading.decimal or "point")) is None else number for text in texts]

    times = groupby(_data_rows(chain(head, lines), table), time_of)
    return reader, (scan for _, rows in times for scan in reader.read(_listed(rows, limits)))


def _has_data(head: list[str], reading: Reading) -> bool:
    """Whether a pipe's first lines have reached its rows, so that waiting for more would show no other header."""
    try:
        return any(_data_rows(head, find_table(head, reading.columns, reading.separator, reading.decimal)))
    except FileError:
        words = re.findall(r'[^\s,;|"]+', head[-1])
        return 2 * sum(map(is_number, words)) > len(words)


def _data_rows(lines: Iterable[str], table: Table) -> Iterator[Row]:
    """Yield the rows below the header, skipping further rows of names or units, comments, and empty rows."""
    header, columns = table.header, [indices[0] for role, indices in table.columns.items() if role != "class"]
    lines = (COMMENT.sub("", line) for line in islice(lines, header.line, None))
    rows = (row for row in split_lines(lines, table.separator, True, header.line + 1) if row.end)

    def is_words(row: Row) -> bool:
        return not any(re.match(r"\W?\d", row.cell(column).text) for column in columns)

    for row in dropwhile(is_words, rows):
        if row.first_quoted and len(row.texts) == len(header.texts) + 1:  # R writes a row's name, under no heading
            row = row._replace(texts=row.texts[1:])
        # A separator within a cell would move every later column.
        if header.line and (row.end > len(header.texts) or (table.separator == " " and row.end < header.end)):
            raise FileError(
                f"line {row.line}: has {row.end} cells, but the header has {len(header.texts)}; "
                "name every column, and quote any cell that holds the separator"
            )
        if row.texts != header.texts:  # as where files were joined
            yield row


def _listed(rows: Iterable[Row], limits: Limits) -> list[Row]:
    listed = list(islice(rows, limits.max_measurements + 1))
    if len(listed) > limits.max_measurements:
        raise _too_many_rows(limits)
    return listed


def _too_many_rows(limits: Limits) -> FileError:
    return FileError(f"has more rows than {Budget(limits).name('max_measurements')}; split it, or raise the limit")


def read_image_size(name: str) -> dict[str, float] | None:
    """Read the image's size from MOTChallenge's seqinfo.ini, beside the file or one folder up. None if absent."""
    for folder in Path(name).absolute().parents[:2] if name != "-" else ():
        if (path := folder / "seqinfo.ini").is_file():
            try:
                settings = ConfigParser(interpolation=None)
                settings.read_string(decode_text(path.read_bytes(), None))
                return {side: settings.getfloat("Sequence", f"im{side}") for side in ("width", "height")}
            except (OSError, ValueError, IniError):
                raise FileError(f"{path} gives no imWidth and imHeight; correct it, or give --boxes") from None
    return None
