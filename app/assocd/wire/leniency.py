"""Bodies as real programs write them. What has one reading is accepted; what has two is refused with the mend.

Nothing here runs for a clean request, and nothing here validates: whatever is not understood is left as it is, for
the usual checks to name. docs/languages.md lists the forms.
"""

import json
import math
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from assocd.core.budget import Budget
from assocd.core.errors import InvalidJsonError, InvalidProblemError, brief
from assocd.inputs.arguments import FORMS, FUSIONS, LAYOUTS, POSTERIORS, present
from assocd.inputs.fusion_shapes import shape_multisensor
from assocd.inputs.reading import BARE, MEASUREMENT, TRACK, Fields, stated_count
from assocd.inputs.shapes import (
    COVARIANCES,
    POINTS,
    Shape,
    counts_of,
    flattened_size,
    is_one_point,
    is_one_row,
    scene_dimensions,
    shape_class_weights,
)
from assocd.wire.limits import RequestLimits
from assocd.wire.models import PARTS, Edges, Problem, Sensor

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
                pending = stream.unused_data if stream.eof else stream.unconsumed_tail
    except zlib.error as error:
        raise InvalidJsonError(f"the body starts as gzip, but is damaged: {error}") from None
    if not stream.eof:
        raise InvalidJsonError(f"the gzip body is cut short at byte {len(body):,}")
    return b"".join(chunks)


def parse(body: bytes) -> Any:
    """JSON in any Unicode encoding, with bare infinities, and with no name given twice."""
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
    """Go's null and R's {} for an empty list, and MATLAB's bare value for a list of one."""
    return [] if value is None or value == {} else value if type(value) is list else [value]


def without_row_names(document: dict[str, Any]) -> dict[str, Any]:
    """jsonlite adds `_row` by itself to a data frame whose rows have names."""

    def strip(value: Any) -> Any:
        return {name: part for name, part in value.items() if name != "_row"} if type(value) is dict else value

    fields: dict[str, Any] = strip(document)
    for name in PARTS:
        if name in fields:
            fields[name] = list(map(strip, fields[name])) if type(fields[name]) is list else strip(fields[name])
    return fields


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


def _name(value: Any) -> Any:
    value = _whole(value) if type(value) is not float or abs(value) < 2**53 else value
    return str(value) if type(value) is int else value


def _word(value: Any) -> Any:
    """An option's value in any letter case, as C# and Java enumerations have it: Log, MISS_FIRST, MissFirst."""
    value = _unbox(value)
    if type(value) is not str:
        return value
    spelled = re.sub(r"[_-]", "", value[:40].lower())
    return next((known for known in _WORDS if known.replace("_", "") == spelled), value)


def _shape_of(hint: Any) -> tuple[int, Callable[[Any], Any]]:
    """How many levels of lists a field has, and what mends one of its entries."""
    if get_origin(hint) is list:
        depth, mend = _shape_of(get_args(hint)[0])
        return depth + 1, mend
    return 0, {float: _number, int: _whole, str: _name}.get(hint, _word)


_FIELDS = {
    model: {name: _shape_of(hint) for name, hint in get_type_hints(model).items()}
    for model in (Problem, Sensor, *PARTS.values())
}
_WORDS = [word for name in ("layout", "scale", "method") for word in get_args(get_type_hints(Problem)[name])]
_WORDS += FUSIONS + POSTERIORS


def _entries(value: Any, depth: int, mend: Callable[[Any], Any]) -> Any:
    """Mend every entry, however few levels of lists are around it."""
    if depth and type(value) is dict and value.keys() == {"value", "Count"}:
        value = value["value"]  # how PowerShell 5 wraps an inner array
    if depth == 0 or type(value) is not list:
        return mend(value)
    if depth == 1 and mend is _number:
        return [entry if type(entry) in (float, int) else mend(entry) for entry in value]
    return [_entries(entry, depth - 1, mend) for entry in value]


def _mend_fields(document: Mapping[str, Any], model: Any) -> Fields:
    fields: Fields = {}
    for name, value in document.items():
        depth, mend = _FIELDS[model][name]
        if name not in model.__required_keys__ and (value is None or value == {} or (value == [] and not depth)):
            continue  # how R writes NULL, and MATLAB a field that is not set
        if name in BARE and type(value) is not list and type(number := _number(value)) in (float, int):
            fields[name] = number
            continue
        if depth:
            value = as_list(value)
        if depth == 1 and len(value) == 1 and type(value[0]) is list:
            value = value[0]  # a 1 x n matrix
        fields[name] = _entries(value, depth, mend)
    return fields


def _mend_form(document: dict[str, Any]) -> Fields:
    """Changes to which form of problem is given, where an encoder blurs "empty" and "not set"."""
    forms = {name: document[name] for name in FORMS if name in document}
    blank = [
        name
        for name, value in forms.items()
        if value is None or value == [] or (type(value) is dict and all(part is None for part in value.values()))
    ]
    changes: Fields = dict.fromkeys(blank)
    if len(blank) == len(forms):
        if forms.get("weights") == []:
            changes["weights"] = []
        elif forms.get("edges") is not None:
            changes["edges"] = dict.fromkeys(Edges.__annotations__) | (forms["edges"] or {})
        elif "weights" in forms and (document.get("track_count") == 0 or document.get("miss_weights") == []):
            changes["weights"] = []  # Go's nil slice for a matrix of no rows
        elif name := next((name for name in blank if forms[name]), None):
            del changes[name]
    names = Edges.__annotations__.keys()
    for form in ("edges", "hypotheses"):
        rows = forms.get(form)
        if type(rows) is list and len(rows) > 1 and all(type(row) is dict and row.keys() == names for row in rows):
            changes[form] = {name: [row[name] for row in rows] for name in names}  # an R data frame
    return changes


def mend_problem(document: dict[str, Any]) -> Fields:
    """A problem whose field names are known, with each value in the schema's own form where it has one reading."""
    fields = _mend_fields(document | _mend_form(document), Problem)
    for name, model in PARTS.items():
        if type(fields.get(name)) is dict:
            present(fields[name], model.__annotations__, "/" + name)
            fields[name] = _mend_fields(fields[name], model)
    if "weights" in fields and fields.get("layout", "pairs") in LAYOUTS:
        collapsed = _is_flat(fields["weights"])
        fields["weights"] = _mend_matrix(fields["weights"], fields)
        if collapsed and fields.get("scale") in ("log", "cost"):
            _refuse_lone_null(document, fields)
    if type(fields.get("gaussian")) is dict:
        _mend_scene(fields["gaussian"], fields)
    if type(part := fields.get("hypotheses")) is dict and "measurements" in part:
        _mend_sets(part)
    if type(fields.get("multisensor")) is dict:
        fields["multisensor"] = _mend_multisensor(fields["multisensor"])
    return fields


# Collapsed matrices


def _is_flat(value: list[Any]) -> bool:
    return bool(value) and all(type(entry) is not list for entry in value)


def _mend_matrix(weights: list[Any], fields: Fields) -> list[Any]:
    """MATLAB writes a row and a column alike, as a flat list. The rest of the request may tell which it was."""
    size, layout = len(weights), fields.get("layout", "pairs")
    if layout == "jpda_events" and weights:
        corner = weights[0] if type(weights[0]) is list else weights
        corner[:1] = [0 if entry is None else entry for entry in corner[:1]]  # unused, so often NaN
    if not _is_flat(weights):
        return weights
    if stated_count(fields, MEASUREMENT) == 0 and weights.count(None) == size:
        return [[] for _ in weights]  # Go's nil rows
    if weights.count(None) == size:
        raise InvalidProblemError.at(
            "/weights",
            "is all null, which encoders write for an empty row, for NaN and for either infinity; for a scan without "
            'measurements give measurement_count: 0, and write weight 0 as "-Infinity" on the log scale, or as '
            'a cost of "Infinity"',
        )
    if any(type(entry) not in (float, int) for entry in weights):
        return weights
    return [weights] if is_one_row(size, layout, fields) else [[entry] for entry in weights]


def _refuse_lone_null(document: Mapping[str, Any], fields: Fields) -> None:
    """An encoder that collapses lists writes a single infinite log weight or cost as null, which looks like absent."""
    rows = fields["weights"]
    if type(rows[0]) is not list:
        return
    for side, count in zip((TRACK, MEASUREMENT), counts_of(fields.get("layout", "pairs"), len(rows), len(rows[0]))):
        if count == 1 and document.get(side.weights, 0) is None:
            sign, word = ("-", "minus infinity") if fields["scale"] == "log" else ("", "infinity")
            raise InvalidProblemError.at(
                "/" + side.weights, f'is null, which could be absent or {word}; leave it out, or write "{sign}Infinity"'
            )


def _shape(value: Any) -> Shape:
    """Going by the first entries."""
    shape: Shape = ()
    while type(value) is list and len(shape) < 4:
        shape, value = (*shape, len(value)), value[0] if value else None
    return shape


def _mend_scene(scene: Fields, fields: Fields) -> None:
    """MATLAB drops the levels of length 1: for a single track or measurement, and for a single dimension."""
    for points, name in zip(POINTS, COVARIANCES):
        if d := flattened_size(shape := _shape(scene.get(name)), _shape(scene.get(points))):
            rows = scene[name] if len(shape) > 1 else [scene[name]]
            scene[name] = [
                [row[at : at + d] for at in range(0, len(row), d)] if type(row) is list else row for row in rows
            ]
    size = scene_dimensions(
        {name: _shape(scene[name]) for name in POINTS + COVARIANCES if name in scene}, scene, fields
    )
    for name in POINTS:
        if _is_flat(points := scene.get(name, [])):
            scene[name] = [points] if is_one_point(len(points), size, f"/gaussian/{name}") else [[x] for x in points]
    for name in COVARIANCES:
        spreads = scene.get(name, [])
        if size == 1 and spreads:
            scene[name] = [[[_unbox(entry)]] for entry in spreads]
        elif spreads and all(type(row) is list and _is_flat(row) for row in spreads):
            scene[name] = [spreads]
    if _is_flat(scene.get("class_weights", [])):
        scene["class_weights"] = shape_class_weights(scene, scene, "/gaussian")["class_weights"].tolist()


def _mend_sets(part: Fields) -> None:
    """MATLAB writes a set of one as a bare index, and the only set of a single hypothesis as a flat list."""
    sets = part["measurements"]
    if len(part.get("weights", ())) == 1 and len(sets) != 1 and all(type(entry) is int for entry in sets):
        sets = [sets]
    part["measurements"] = [as_list(entry) for entry in sets]


def _mend_multisensor(scene: Fields) -> Fields:
    for index, sensor in enumerate(sensors := scene.get("sensors", [])):
        if type(sensor) is dict:
            sensor = {name: value for name, value in sensor.items() if name != "_row"}
            present(sensor, Sensor.__annotations__, f"/multisensor/sensors/{index}")
            sensors[index] = sensor = _mend_fields(sensor, Sensor)
            for name in sensor.keys() & {"predicted_measurements", "jacobians"}:  # a track out of sight may have NaN
                sensor[name] = _entries(sensor[name], 3, lambda entry: math.nan if entry is None else entry)
    scene = shape_multisensor(scene)
    for part in (scene, *scene["sensors"]):
        part.update({name: value.tolist() for name, value in part.items() if isinstance(value, np.ndarray)})
    return scene
