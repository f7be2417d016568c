"""From a CSV file's bytes to rows of cells that know their place in the file."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from assocd.core.errors import brief
from assocd.files.content import KINDS, FileError
from assocd.files.numerals import is_number, read_number

SEPARATORS = "\t;|, "  # in the order in which they are tried
_SAMPLE_ROWS, _SAMPLE_CELLS = 60, 2_000
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
COMMENT = re.compile(r"^(?:[#%]+|//)(?: .*)?$", re.MULTILINE)
_TO_FIRST_EMPTY_ROW = re.compile(r".*\n(?:\n*+.+\n)?")
_UNDECODED = re.compile("[\udc80-\udcff]")
_PADDING = " \t\n\xa0\u2009\u200b\u202f\u3000\ufeff"


class Cell(NamedTuple):
    """A cell's text and place. Lines and columns count from 1, and columns count cells, as in a spreadsheet."""

    text: str
    line: int
    column: int

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column}"

    def fault(self, message: str) -> FileError:
        """An error that gives the cell's place and text, followed by `message`."""
        self.check_decoded()
        return FileError(f"{self.place}: {brief(self.text) if self.text else 'the empty cell'} {message}")

    def check_decoded(self) -> None:
        if _UNDECODED.search(self.text):
            shown = str(self.text[:40].encode(errors="surrogateescape"))[1:]
            raise FileError(
                f"{self.place}: {shown} is not UTF-8, and the file does not say which code page it has; "
                "name it, as in --encoding cp1252 (Western European Windows)"
            )


class Row(NamedTuple):
    line: int
    texts: list[str]
    first_quoted: bool = False  # and no other cell is, as R writes a row's name before its numbers

    def cell(self, index: int) -> Cell:
        return Cell(self.texts[index] if index < len(self.texts) else "", self.line, index + 1)

    @property
    def start(self) -> int:
        """The index of the first cell that is not empty."""
        return next((index for index, text in enumerate(self.texts) if text), 0)

    @property
    def end(self) -> int:
        """The index after the last cell that is not empty."""
        return next((index for index in range(len(self.texts), 0, -1) if self.texts[index - 1]), 0)


class Sheet(NamedTuple):
    rows: list[Row]  # without comments and empty lines
    separator: str
    remark: Row  # the comment just above them, as cells; it has none if there is no such comment


def read_rows(text: str, separator: str | None, decimal: str | None) -> Sheet:
    """Split text into rows of cells. Without a `separator`, it is taken from a `sep=` line or else detected."""
    if declared := _SEPARATOR_LINE.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    plain = COMMENT.sub("", text)
    separator = separator or _find_separator(plain, decimal)
    rows = list(_split(plain, separator, strict=True))
    line = rows[0].line - 1 if rows else 0
    above = text.split("\n", line)[line - 1].partition(" ")[2] if line else ""
    return Sheet(rows, separator, next(_split(above, separator, strict=False), Row(line, []))._replace(line=line))


def find_decimal(texts: Iterable[str], separator: str, find: Callable[[str], Cell]) -> str | None:
    """The decimal mark of the numbers among `texts`, or None if they show none. `find` gives a text's cell."""
    marked = [text for text in texts if "," in text or "." in text]
    points = next((text for text in marked if _only(text, "point", "comma")), None)
    commas = next((text for text in marked if _only(text, "comma", "point")), None)
    if points and commas:
        raise find(commas).fault(
            f"has a decimal comma, but {brief(points)} at {find(points).place} has a decimal point; use only one"
        )
    if points or commas:
        return "comma" if commas else "point"
    # Semicolons come from the countries where 1.234 is over a thousand.
    if text := next((text for text in marked if ("," in text or separator == ";") and _differs(text)), None):
        raise find(text).fault(
            f"could be {read_number(text, 'point')} or {read_number(text, 'comma')}; "
            "give --decimal point or --decimal comma"
        )
    return None


def _only(text: str, decimal: str, other: str) -> bool:
    return read_number(text, decimal) is not None and read_number(text, other) is None


def _differs(text: str) -> bool:
    return "#" not in text and read_number(text, "point") != read_number(text, "comma")


def without_empty_end(text: str) -> str:
    """Drop the empty rows at the end, of which a spreadsheet can write a million, but keep the first of them."""
    kept = _TO_FIRST_EMPTY_ROW.match(text, len(text.rstrip("\n\t ,;")))
    return text[: kept.end()] if kept else text


def decode_text(body: bytes, encoding: str | None) -> str:
    """Decode a text file, and give it plain line endings. A binary file is refused."""
    text = _decode(body, encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if re.search("[\x00-\x08]", text):
        raise FileError(f"is binary, not text; give {KINDS}")
    return text


def _decode(body: bytes, encoding: str | None) -> str:
    """Decode bytes. Those of an unknown code page become surrogates, since they do no harm in a title or a comment."""
    marked = json.detect_encoding(body)
    if marked != "utf-8" or encoding is None:
        return body.decode(marked, "surrogateescape")
    try:
        return body.decode(encoding)
    except LookupError:
        raise FileError(f"--encoding {brief(encoding)} is not known; give a name such as cp1252") from None
    except UnicodeError as error:
        line = body.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FileError(f"line {line}: is not {encoding} text; give another --encoding") from None


def _split(text: str, separator: str, strict: bool) -> Iterator[Row]:
    return split_lines(io.StringIO(text), separator, strict)


def split_lines(lines: Iterable[str], separator: str, strict: bool, line: int = 1) -> Iterator[Row]:
    """The rows that are not empty, each as soon as its line has come. `line` is the number of the first."""
    if separator == " ":
        lines = (each.replace("\t", " ").strip() + "\n" for each in lines)
    else:
        padded = re.compile(f'" +(?={re.escape(separator)}|$)')
        lines = (padded.sub('"', each) if '" ' in each else each for each in lines)
    latest = ""

    def noted() -> Iterator[str]:
        nonlocal latest
        for latest in lines:  # noqa: UP028
            yield latest

    reader, first = csv.reader(noted(), delimiter=separator, skipinitialspace=True, strict=strict), line
    try:
        for texts in reader:
            row = Row(line, [text.strip(_PADDING) for text in texts], latest[0] == '"' and latest.count('"') == 2)
            if len(texts) > 1 or row.end:
                yield row
            line = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise FileError(f"line {line}: cannot be split into cells ({error}); check its quotes") from None


def _find_separator(text: str, decimal: str | None) -> str:
    """The separator that gives most rows of numbers. Commas and spaces also occur within cells, so come last."""
    samples = {
        separator: list(islice((row for row in _split(text, separator, strict=False) if row.end), _SAMPLE_ROWS))
        for separator in SEPARATORS
        if separator in text or separator in ", "
    }
    data = {separator: [row for row in rows if _is_data(row, separator)] for separator, rows in samples.items()}
    best = max(data, key=lambda separator: len(data[separator]))
    if not data[best]:  # every row has a fault, which is best named with the most numbers read
        marks = [separator for separator in samples if separator != " " and separator in text] or [" "]
        return max(marks, key=lambda key: sum(is_number(text) for row in samples[key] for text in row.texts))
    if best != "," or decimal == "point" or len(data[" "]) < len(data[","]) or data[" "][-1] != samples[" "][-1]:
        return best
    split = next((row for row, other in zip(data[" "], data[","]) if row != other and "," in row.texts[-1]), None)
    if split is None:
        return best
    if decimal == "comma":
        return " "
    above = [row for row in samples[","] if row.line < data[","][0].line]
    if above and above[-1].end == data[","][0].end > 1 and " " not in "".join(above[-1].texts):
        return best  # a header names both columns
    raise split.cell(split.end - 1).fault(
        "could be two cells, or one number with a decimal comma; give --separator comma, or --decimal comma"
    )


def _is_data(row: Row, separator: str) -> bool:
    """Whether a row holds numbers, perhaps after a label."""
    first, *rest = islice(filter(None, row.texts), _SAMPLE_CELLS)
    if len(row.texts) == 1:
        return separator in ", " and " " not in first and is_number(first)
    if not rest:
        return is_number(first)
    label = not all(is_number(piece) for piece in re.split(r"[\s,;|]+", first) if piece)
    if separator == " " and re.search("[,;|]", first):
        label = False  # more likely a whole row, of names such as "plot 1"
    if len(rest) in (2, 3) and separator != " ":
        rest = [text for text in rest[:-1] if not re.fullmatch(r"[^\W\d][^,;|\t]*", text)] + rest[-1:]  # a pair's ids
    return (label or is_number(first)) and all(map(is_number, rest))
