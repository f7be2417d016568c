"""From a body's bytes to the fields of a declared object, with their types checked. It knows no route."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import orjson
from pydantic import TypeAdapter, ValidationError

from assocd.core.budget import Budget
from assocd.core.errors import MAX_FAULTS, AssocdError, Fault, InvalidProblemError, brief
from assocd.core.scalars import Choice
from assocd.core.schema import Schema
from assocd.core.spelling import not_known
from assocd.inputs.arguments import describe_missing, present
from assocd.inputs.reading import Fields
from assocd.wire import cbor, leniency
from assocd.wire.arrays import put_arrays, take_arrays
from assocd.wire.limits import RequestLimits
from assocd.wire.models import model_of

_WANTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "a string",
    "list_type": "a list",
    "dict_type": "an object",
}
_LITERAL = re.compile(r"true|false|-?\d[\d.eE+-]{0,40}")
_DEEPEST = 5  # levels of objects in any request
OPERATIONS_PER_BYTE = 25

Place = Sequence[str | int]  # the steps of a pointer


class Decoder(NamedTuple):
    """How one route's bodies are read. It needs no Numba, and is sent to the process that reads a large body."""

    # The time limit of the whole request, from the chunks of a body that is not parsed yet.
    peek_limit: Callable[[list[bytes]], float | None]
    # The problems in a body. One that is bad may have its error in its place, and not fail the rest.
    read: Callable[[bytes, RequestLimits, Budget], list[Fields | AssocdError]]
    # One problem with its long lists turned into arrays, which pass quickly between processes.
    compact: Callable[[Fields, Budget], Fields]


def parse(body: bytes, limits: RequestLimits, budget: Budget) -> Any:
    """The JSON or CBOR document in a body that is not compressed."""
    if cbor.is_cbor(body):
        return cbor.parse(body, limits, budget)
    if len(body) > 1_000:
        budget.spend(OPERATIONS_PER_BYTE * len(body))
    # Two bytes of JSON can become forty of Python objects, so the values are counted before any is made.
    if 2 * len(body) > limits.max_body_values:
        limits.check_body_values(body.count(b",") + 2 * (body.count(b"[") + body.count(b"{")))
    try:
        document = orjson.loads(body)
    except orjson.JSONDecodeError:
        pass
    else:
        # orjson keeps the last of two fields with one name, and says nothing.
        names = _count_names(document) if type(document) is dict else 0
        if body.count(b":") == names or body.count(b'":') == names:  # the first is quicker, but ids may hold colons
            return document
        del document
    if len(body) > 1_000:
        budget.spend(2 * OPERATIONS_PER_BYTE * len(body))
    return leniency.parse(body)


def _count_names(document: dict[str, Any], depth: int = _DEEPEST) -> int:
    """The names in an object and in those inside it; never more than there are."""
    count = len(document)
    for value in document.values() if depth else ():
        if type(value) is dict:
            count += _count_names(value, depth - 1)
        elif type(value) is list and value and type(value[0]) is dict:
            count += sum(_count_names(each, depth - 1) for each in value if type(each) is dict)
    return count


def clean_fields(document: dict[str, Any], schema: Schema) -> Fields | None:
    """The object's fields without any null, if each has its declared type. None if it needs `leniency`."""
    try:
        return _validate_with_arrays(_without_nulls(document, schema), schema)
    except (ValidationError, InvalidProblemError):
        return None


def checked_fields(document: dict[str, Any], schema: Schema, if_null: Callable[[Place], str | None]) -> Fields:
    """As `clean_fields`, but a wrong type is refused. `if_null` may give advice on a null where a number belongs."""
    try:
        return _validate(_without_nulls(document, schema), schema)
    except ValidationError as error:
        faults = [_fault(entry, schema, if_null) for entry in error.errors(include_url=False)[:MAX_FAULTS]]
    raise InvalidProblemError(f"{faults[0].pointer}: {faults[0].message}", faults)


def refuse_non_numbers(value: Any, depth: int, place: Place, if_null: str | None = None) -> None:
    """Refuse any entry that is not a number, in an array that is declared with `depth` levels of lists.

    It may still lack some of those levels, so pydantic cannot check it yet. `if_null` is advice for a null entry.
    """
    if type(value) is list and depth:
        for index, entry in enumerate(value):
            if type(entry) not in (float, int):
                refuse_non_numbers(entry, depth - 1, (*place, index), if_null)
    else:
        kind = "list_type" if depth and type(value) is dict else "float_type"
        raise InvalidProblemError.at(_pointer(place), _wrong_type(value, kind, place, if_null))


@cache
def validator_for(schema: Schema) -> Callable[[Fields], Fields]:
    """The function that checks an object's types. Making one takes milliseconds, so a decoder does so on import."""
    return TypeAdapter(model_of(schema, True)).validator.validate_python


def _validate(fields: Fields, schema: Schema) -> Fields:
    """Check the fields' types. A bare number is checked as a list of one, since the model has no unions."""
    if fields.keys().isdisjoint(schema.bare):
        return validator_for(schema)(fields)
    bare = [name for name in schema.bare if type(fields.get(name)) in (float, int)]
    checked = validator_for(schema)(fields | {name: [fields[name]] for name in bare})
    return checked | {name: checked[name][0] for name in bare}


def _validate_with_arrays(fields: Fields, schema: Schema) -> Fields:
    """Check the fields' types. The model knows no typed array, so those are set aside if it refuses them."""
    try:
        return _validate(fields, schema)
    except ValidationError:
        if not (arrays := take_arrays(fields, schema)):
            raise
    return put_arrays(_validate(fields, schema), schema, arrays)


def _without_nulls(document: dict[str, Any], schema: Schema, within: str = "") -> Fields:
    """Drop the null fields at every level. Refuses the first unknown name, where pydantic would list millions."""
    return schema.change_parts(present(document, schema.fields, within), within, _without_nulls)


def _fault(entry: Any, schema: Schema, if_null: Callable[[Place], str | None]) -> Fault:
    """One of pydantic's errors, in words that say what to do."""
    place, kind, given = entry["loc"], entry["type"], entry["input"]
    *outer, name = (step for step in place if type(step) is str)
    for step in outer:
        schema = schema.fields[step].kind
    if kind == "missing":
        message = describe_missing(schema.fields[name])
    elif isinstance(choice := schema.fields[name].values, Choice) and type(given) is not bytes:
        message = not_known(given, choice.names)
    else:
        message = _wrong_type(given, kind, place, if_null(place)) if kind in _WANTED else entry["msg"]
    if isinstance(given, list) and name == place[-1] and (plural := f"{name[:-1]}ies") in schema.fields:
        message += f"; a list belongs in {plural}"
    return Fault(_pointer(place), message)


def _wrong_type(given: Any, kind: str, place: Place, if_null: str | None = None) -> str:
    if given is None and (kind == "float_type" or (kind == "list_type" and len(place) > 1)):
        return f"is null, which encoders write for NaN and for either infinity; {if_null or 'check what produced it'}"
    hint = ""
    if place[-1] == "time":
        hint = "; give seconds since some moment, or any other number, without quotes"
    elif isinstance(given, str) and _LITERAL.fullmatch(given):
        hint = "; write it without quotes"
    elif isinstance(given, str) and (_LITERAL.match(given) or given.startswith("System.")) and len(place) > 2:
        hint = "; in PowerShell, use ConvertTo-Json -Depth 10"
    elif isinstance(given, dict) and kind == "list_type":
        hint = "; in R, turn a data frame into a matrix with as.matrix"
    return f"must be {_WANTED[kind]}, not {'null' if given is None else quote(given)}{hint}"


def _pointer(place: Place) -> str:
    return "/" + "/".join(map(str, place))


def quote(value: Any) -> str:
    if type(value) is bytes:
        return "a byte string; give a typed array its tag, and write a name as text"
    return "a list" if hasattr(value, "shape") else brief(value)
