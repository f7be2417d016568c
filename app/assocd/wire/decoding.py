"""From a body's bytes to a request's fields. A clean request never reaches `leniency`."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import orjson
from pydantic import TypeAdapter, ValidationError

from assocd.core.budget import Budget
from assocd.core.errors import MAX_FAULTS, AssocdError, Fault, InvalidProblemError, TooLargeError, brief
from assocd.core.limits import Limits
from assocd.core.methods import METHODS
from assocd.core.options import READERS
from assocd.core.spelling import not_known
from assocd.inputs.arguments import FORMS, FUSIONS, LAYOUTS, POSTERIORS, SCALES, present
from assocd.inputs.reading import BARE, Fields
from assocd.wire import cbor, leniency
from assocd.wire.arrays import as_lists, put_arrays, take_arrays
from assocd.wire.limits import RequestLimits
from assocd.wire.models import PARTS, Gaussian, Problem, Sensor

_validate_lists = TypeAdapter(Problem).validator.validate_python
_PARTS = {name: model.__annotations__ for name, model in PARTS.items()}
_CHOICES = {"layout": LAYOUTS, "scale": SCALES, "method": METHODS, "fusion": FUSIONS, "posterior": POSTERIORS}
_WANTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "a string",
    "list_type": "a list",
    "dict_type": "an object",
}
_WRITE_ZERO = (
    'write weight 0 as 0, on the log scale as "-Infinity", or as a cost of "Infinity" '
    '(in MATLAB: jsonencode(..., "ConvertInfAndNaN", false))'
)
_LITERAL = re.compile(r"true|false|-?\d[\d.eE+-]{0,40}")
_LIMIT = "time_limit_ms"
_BEFORE_DEADLINE = 900.0  # milliseconds of each second of the server's deadline
OPERATIONS_PER_BYTE = 25
_OPERATIONS_PER_MENDED_BYTE = 100
_OPERATIONS_PER_PROBLEM = 50_000  # to read it, and the least that solving it takes


def read_request(body: bytes, batch: bool, limits: RequestLimits, budget: Budget) -> list[Fields | AssocdError]:
    """A body's problems. In a batch, one that is bad has its error in its place, and does not fail the rest."""
    document = parse(body, limits, budget)
    mending = [_OPERATIONS_PER_MENDED_BYTE * len(body)]  # paid once, since a problem's share of a batch is not known

    def prepare(problem: Any) -> Any:
        if cbor.is_cbor(body):
            return as_lists(problem, budget)
        budget.spend(mending.pop() if mending else 0)
        return problem

    if not batch:
        return [_within(read_problem(document, limits, prepare), None, limits)]
    listed, shared = read_batch(document, limits, budget), None
    if document.get(_LIMIT) is not None:
        given = read_problem({_LIMIT: document[_LIMIT]}, limits, partial(as_lists, budget=budget)).get(_LIMIT)
        shared = None if given is None else READERS[_LIMIT](given, f"/{_LIMIT}")
    budget.spend(_OPERATIONS_PER_PROBLEM * len(listed))
    problems: list[Fields | AssocdError] = []
    listed.reverse()
    while listed:  # each is freed once it is copied, and its memory serves the next while that is still in the cache
        try:
            problems.append(_within(read_problem(listed.pop(), limits, prepare), shared, limits))
        except AssocdError as error:
            error.__context__ = None
            problems.append(error.with_traceback(None))
    return problems


def _within(fields: Fields, shared: float | None, limits: RequestLimits) -> Fields:
    """With the shortest of its own time limit, its batch's and, if it has either, the server's deadline."""
    if (own := fields.get(_LIMIT, shared)) is not None and own < math.inf:
        fields[_LIMIT] = min(own, shared or own, _BEFORE_DEADLINE * limits.deadline_seconds)
    return fields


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
        names = _count_names(document)
        if body.count(b":") == names or body.count(b'":') == names:  # the first is quicker, but ids may hold colons
            return document
        del document
    if len(body) > 1_000:
        budget.spend(2 * OPERATIONS_PER_BYTE * len(body))
    return leniency.parse(body)


def _count_names(document: Any, depth: int = 0) -> int:
    if type(document) is not dict or depth > 2:
        return 0
    count = len(document)
    for name in _PARTS:
        if name in document:
            count += _count_names(document[name], depth + 1)
    if type(sensors := document.get("sensors")) is list and depth:
        count += sum(len(sensor) for sensor in sensors if type(sensor) is dict)
    if type(problems := document.get("problems")) is list and not depth:
        count += sum(_count_names(problem, 1) for problem in problems)
    return count


def read_problem(document: Any, limits: Limits, prepare: Callable[[Any], Any]) -> Fields:
    """One problem's fields, with the right types and no null. If it needs mending, `prepare` makes it plain JSON."""
    if type(document) is not dict:
        several = type(document) is list and document and type(document[0]) is dict
        mend = '; several go in a batch, as {"problems": [...]}' if several else ""
        if type(document) is str and document.startswith("{"):
            mend = "; it seems to have been encoded as JSON twice"
        raise InvalidProblemError.at(
            "", f'a problem is an object such as {{"weights": [[1, 2]]}}, not {_quote(document)}{mend}'
        )
    if "problems" in document:
        raise InvalidProblemError.at("/problems", "unknown field; a batch goes to /v1/marginals/batch")
    if type(rows := document.get("weights")) is list and len(rows) > limits.max_tracks and type(rows[0]) is list:
        _claim_rows(len(rows), document.get("layout"), limits)
    try:
        fields = _check_types(_without_nulls(document))
        if len(fields.keys() & FORMS) == 1:
            return fields
    except (ValidationError, InvalidProblemError):
        pass
    document = leniency.without_row_names(prepare(document))
    _without_nulls(document)
    try:
        return _validate(_without_nulls(leniency.mend_problem(document)))
    except ValidationError as error:
        faults = [_fault(entry) for entry in error.errors(include_url=False)[:MAX_FAULTS]]
    raise InvalidProblemError(f"{faults[0].pointer}: {faults[0].message}", faults)


def _validate(fields: Fields) -> Fields:
    """The schema knows only lists of miss and clutter weights, since a union would break generated clients."""
    if fields.keys().isdisjoint(BARE):
        return _validate_lists(fields)  # type: ignore[no-any-return]
    bare = [name for name in BARE if type(fields.get(name)) in (float, int)]
    checked: Fields = _validate_lists(fields | {name: [fields[name]] for name in bare})
    return checked | {name: checked[name][0] for name in bare}


def _check_types(fields: Fields) -> Fields:
    try:
        return _validate(fields)
    except ValidationError:
        if not (arrays := take_arrays(fields)):
            raise
    return put_arrays(_validate(fields), arrays)


def _claim_rows(rows: int, layout: Any, limits: Limits) -> None:
    """Millions of short rows are the slowest body to check, so they are refused first. Rows may be measurements."""
    if layout is None or rows > limits.max_measurements + 1:
        Budget(limits).claim("max_tracks", rows, "weights")


def read_batch(document: Any, limits: RequestLimits, budget: Budget) -> list[Any]:
    """The problems of a batch, each still to be read."""
    if type(document) is not dict or "problems" not in document:
        raise InvalidProblemError.at(
            "/problems", 'is missing; a batch is {"problems": [{...}]}, and one problem goes to /v1/marginals'
        )
    for stray in document:
        if stray not in ("problems", _LIMIT):
            raise InvalidProblemError.at(
                "", f"a batch has only problems and {_LIMIT}, not {brief(stray)}; other options go in each problem"
            )
    if type(problems := document["problems"]) is not list:
        problems = leniency.as_list(as_lists(problems, budget))
    if len(problems) > limits.max_batch_problems:
        raise TooLargeError.at(
            "/problems",
            f"more than the limit of {limits.max_batch_problems:,} problems (ASSOCD_MAX_BATCH_PROBLEMS); send fewer",
        )
    return problems


def _without_nulls(document: dict[str, Any]) -> dict[str, Any]:
    """Also refuses the first unknown name, where pydantic would list millions."""
    fields = present(document, Problem.__annotations__, "")
    if _PARTS.keys().isdisjoint(fields):
        return fields
    for name, known in _PARTS.items():
        if type(fields.get(name)) is dict:
            fields[name] = present(fields[name], known, "/" + name)
    if type(scene := fields.get("multisensor")) is dict and type(scene.get("sensors")) is list:
        scene["sensors"] = [
            present(sensor, Sensor.__annotations__, f"/multisensor/sensors/{index}") if type(sensor) is dict else sensor
            for index, sensor in enumerate(scene["sensors"])
        ]
    return fields


def _fault(entry: Any) -> Fault:
    place, kind, given = entry["loc"], entry["type"], entry["input"]
    pointer = "/" + "/".join(map(str, place))
    if kind == "missing":
        return Fault(pointer, "is missing; if there are none, give an empty list")
    if given is None and (kind == "float_type" or (kind == "list_type" and len(place) > 1)):
        mend = "check what produced it" if place[0] in ("gaussian", "multisensor") else _WRITE_ZERO
        return Fault(pointer, f"is null, which encoders write for NaN and for either infinity; {mend}")
    if place[-1] in _CHOICES and type(given) is not bytes:
        return Fault(pointer, not_known(given, _CHOICES[place[-1]]))
    if kind not in _WANTED:
        return Fault(pointer, entry["msg"])
    hint = ""
    if isinstance(given, list) and (plural := f"{str(place[-1])[:-1]}ies") in Gaussian.__annotations__:
        hint = f"; a list belongs in {plural}"
    elif isinstance(given, str) and _LITERAL.fullmatch(given):
        hint = "; write it without quotes"
    elif isinstance(given, str) and (_LITERAL.match(given) or given.startswith("System.")) and len(place) > 2:
        hint = "; in PowerShell, use ConvertTo-Json -Depth 10"
    elif isinstance(given, dict) and kind == "list_type":
        hint = "; in R, turn a data frame into a matrix with as.matrix"
    return Fault(pointer, f"must be {_WANTED[kind]}, not {'null' if given is None else _quote(given)}{hint}")


def _quote(value: Any) -> str:
    if type(value) is bytes:
        return "a byte string; give a typed array its tag, and write a name as text"
    return "a list" if hasattr(value, "shape") else brief(value)
