"""Bodies as real programs write them. What has one reading is accepted; what has two is refused with a hint.

Nothing here runs for a clean request, and nothing here validates: whatever is not understood is left as it is, for the
usual checks to name. With `problem_leniency`, this accepts:

- From anything: gzip, and indices such as 1.0.
- From PowerShell and Notepad: a byte-order mark, UTF-16 and UTF-32, and arrays wrapped as {"value": ..., "Count": ...}.
- From MATLAB: a bare value for a list of one; a flat list for one row, column, point or dimension; and [] for an empty
  matrix, or for an unset field that is not a list.
- From R: boxed scalars such as ["log"], "-Inf", {} for NULL, `edges` as a data frame, and jsonlite's `_row`.
- From Python, C++ and C#: -Infinity and -inf, bare or quoted, and option values such as Log or MissFirst.
- From Go: null for an empty list. For `weights`, the counts must then be given too.
"""

import json
import math
import re
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from assocd.core.budget import Budget
from assocd.core.errors import InvalidJsonError, InvalidProblemError, brief
from assocd.core.scalars import Choice
from assocd.core.schema import Field, Schema
from assocd.inputs.arguments import present
from assocd.inputs.reading import Fields
from assocd.wire.limits import RequestLimits

_CHUNK = 1 << 16
_QUOTED = {"nan": math.nan, "na": math.nan} | {
    sign + word: -math.inf if sign == "-" else math.inf for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# A string, which is passed over, or a bare infinity or NaN in any spelling.
_BARE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|(?P<infinity>\+?\binf(?:inity)?\b)|(?P<nan>-?\bnan\b)', re.IGNORECASE)

# By the character at which the parser gave up.
_HINTS = {
    **dict.fromkeys("/#", "; JSON has no comments"),
    **dict.fromkeys("]}", "; JSON has no comma after the last entry, and its brackets must match"),
    "'": "; JSON takes double quotes only",
    **dict.fromkeys("weg", "; if a shell has eaten the quotes, send the body from a file, as with curl -d @file"),
}


# Bytes


def is_compressed(body: bytes) -> bool:
    return body.startswith(b"\x1f\x8b")


def expand(body: bytes, limits: RequestLimits, budget: Budget) -> bytes:
    """Undo gzip, stopping as soon as the result passes the body limit."""
    chunks, size, stream = [], 0, zlib.decompressobj(wbits=31)
    try:
        for start in range(0, len(body), _CHUNK):
            pending = body[start : start + _CHUNK]
            while pending:
                budget.spend(5 * _CHUNK)
                if stream.eof:
                    stream = zlib.decompressobj(wbits=31)
                chunks.append(stream.decompress(pending, _CHUNK))
                limits.check_body_size(size := size + len(chunks[-1]), "expands to")
                budget.occupy("max_body_bytes", size)
                pending = stream.unused_data if stream.eof else stream.unconsumed_tail
    except zlib.error as error:
        raise InvalidJsonError(f"the body starts as gzip, but is damaged: {error}") from None
    if not stream.eof:
        raise InvalidJsonError(f"the gzip body is cut short at byte {len(body):,}")
    return b"".join(chunks)


def parse(body: bytes) -> Any:
    """Parse JSON in any Unicode encoding, with bare infinities. A name that is given twice is refused."""
    encoding = json.detect_encoding(body)
    try:
        text = body.decode(encoding)
    except UnicodeDecodeError as error:
        raise InvalidJsonError(
            f"the body is not {encoding.upper()} text at byte {error.start:,}; send JSON as UTF-8, plain or as gzip"
        ) from None
    if not text.strip():
        raise InvalidJsonError('the body is empty at line 1, column 1; send JSON such as {"weights": [[1, 2]]}')
    try:
        return _load(text)
    except json.JSONDecodeError as error:
        fault, position = error.msg, error.pos
    if (word := _BARE.match(text, position) or _BARE.match(text, position + 1)) and word.lastgroup:
        try:
            return _load(_BARE.sub(_respell, text))
        except json.JSONDecodeError as error:
            fault, position = error.msg, error.pos
        for match in _BARE.finditer(text):
            if match.start() >= position:
                break
            position -= len(_respell(match)) - len(match[0])
    place = json.JSONDecodeError(fault, text, position)
    hint = "; the body seems to be cut short" if position >= len(text.rstrip()) else _HINTS.get(text[position], "")
    raise InvalidJsonError(
        f"not JSON at line {place.lineno}, column {place.colno} (character {position}): "
        f"{fault[0].lower()}{fault[1:].removesuffix(' at')}{hint}"
    )


def _respell(match: re.Match[str]) -> str:
    return {"infinity": "Infinity", "nan": "NaN", None: match[0]}[match.lastgroup]


def _load(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except RecursionError:
        raise InvalidJsonError("the JSON is nested too deeply; no request needs more than 9 levels") from None
    except ValueError as error:
        if type(error) is ValueError:  # Python's limit on the digits of an integer
            raise InvalidJsonError("the JSON holds an integer with thousands of digits") from None
        raise


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise InvalidProblemError.at("", f"the field {brief(name)} is given twice; keep one")
        fields[name] = value
    return fields


# Values


def as_list(value: Any) -> list[Any]:
    """A value as a list. Go writes an empty list as null and R as {}, and MATLAB writes a list of one as its entry."""
    return [] if value is None or value == {} else value if type(value) is list else [value]


def without_row_names(document: Fields, schema: Schema, within: str = "") -> Fields:
    """Drop the fields named `_row`, which jsonlite adds to a data frame whose rows have names."""
    fields = {name: value for name, value in document.items() if name != "_row"}
    return schema.change_parts(fields, within, without_row_names)


def _unbox(value: Any) -> Any:
    while type(value) is list and len(value) == 1:
        value = value[0]
    return value


def _number(value: Any) -> Any:
    value = _unbox(value)
    return _QUOTED.get(value.lower(), value) if type(value) is str else value


def _whole(value: Any) -> Any:
    value = _unbox(value)
    return int(value) if type(value) is float and value.is_integer() else value


def _exactly_whole(value: Any) -> Any:
    """As `_whole`, but a double past 2^53 stays a double: it may have been rounded, so is no 64-bit integer."""
    value = _unbox(value)
    return value if type(value) is float and 2**53 <= abs(value) <= 2**63 else _whole(value)


def _name(value: Any) -> Any:
    value = _whole(value) if type(value) is not float or abs(value) < 2**53 else value
    return str(value) if type(value) is int else value


def _word(names: Iterable[str], value: Any) -> Any:
    """One of the names in any letter case, as C# and Java enumerations have it: Log, MISS_FIRST, MissFirst."""
    value = _unbox(value)
    if type(value) is not str:
        return value
    spelled = re.sub(r"[_-]", "", value[:40].lower())
    return next((known for known in names if known.replace("_", "") == spelled), value)


def _coercer(field: Field) -> Callable[[Any], Any]:
    """The function that converts one value of this field to its declared type."""
    if isinstance(field.values, Choice):
        return partial(_word, field.values.names)
    return {float: _number, int: _exactly_whole if field.depth else _whole, str: _name}.get(field.kind, _unbox)


def coerce_entries(value: Any, depth: int, coerce: Callable[[Any], Any]) -> Any:
    """Coerce every entry, however few of its `depth` levels of lists are around it."""
    if depth and type(value) is dict and value.keys() == {"value", "Count"}:
        value = value["value"]  # how PowerShell 5 wraps an inner array
    if depth == 0 or type(value) is not list:
        return coerce(value)
    if depth == 1 and coerce is _number:
        return [entry if type(entry) in (float, int) else coerce(entry) for entry in value]
    return [coerce_entries(entry, depth - 1, coerce) for entry in value]


def coerce_fields(document: Fields, schema: Schema, within: str = "") -> Fields:
    """An object and those inside it, with each value in its declared type where it has one reading.

    A matrix may still lack levels of lists, since only the rest of a request can tell a row from a column.
    """
    present(document, schema.fields, within)
    fields: Fields = {}
    for name, value in document.items():
        field = schema.fields[name]
        if not field.required and (value is None or value == {} or (value == [] and not field.depth)):
            continue  # how R writes NULL, and MATLAB a field that is not set
        if field.may_be_bare and type(value) is not list and type(number := _number(value)) in (float, int):
            fields[name] = number
            continue
        if field.depth:
            value = as_list(value)
        if field.depth == 1 and len(value) == 1 and type(value[0]) is list:
            value = value[0]  # a 1 x n matrix
        fields[name] = coerce_entries(value, field.depth, _coercer(field))
    return schema.change_parts(fields, within, coerce_fields)
