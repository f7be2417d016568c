"""The decoder of the route for tracks.

Beside the declared forms, it takes those of `leniency`. With the shaping of the model and scans, that means:

- `state`: [], {} or null at first, but not "".
- `scans`, `sensors`: one object, for a list of one.
- `region`: [0, 100], for one axis.
- `speed`, `velocity_walk`, `position_walk`, `noise`: a bare number, for all axes.
- `detections`: [], {} or null for none; a flat list or a column for one; with one axis, a flat list of all.
- `scores`, `classes`: a bare number for one detection, or a column.
- `covariances`: one matrix for one detection; rows of d * d numbers; with one axis, a flat list of variances.
- A scan's other fields: [] where they are not set, as in a struct array.
"""

from typing import Any

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TooLargeError
from assocd.inputs.arguments import FORMS, present
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import SCAN, TRACKS_REQUEST
from assocd.wire.arrays import as_lists
from assocd.wire.decoding import Decoder, checked_fields, clean_fields, parse, quote, refuse_non_numbers, validator_for
from assocd.wire.documents import SOLVE_PATH
from assocd.wire.leniency import coerce_fields, without_row_names
from assocd.wire.limits import RequestLimits
from assocd.wire.peeking import peek_time_limit
from assocd.wire.tracks import shape_request

_MATRICES = "region", "detections", "covariances"
_OPERATIONS_PER_SCAN = 20_000


def _read(body: bytes, limits: RequestLimits, budget: Budget) -> list[Fields | AssocdError]:
    document = parse(body, limits, budget)
    if type(document) is not dict:
        raise InvalidProblemError.at("", f"must be an object with a model and scans, not {quote(document)}")
    for name in filter(document.__contains__, FORMS):
        raise InvalidProblemError.at(f"/{name}", f"unknown field; a request for marginals goes to {SOLVE_PATH}")
    document = present(document, TRACKS_REQUEST.fields, "")
    for name in TRACKS_REQUEST.required:
        if name not in document:
            raise InvalidProblemError.at(f"/{name}", "is missing; a request for tracks has a model and scans")
    count = len(document["scans"]) if type(document["scans"]) is list else 1
    if count > limits.max_batch_problems:
        limit = f"the limit of {limits.max_batch_problems:,} scans (ASSOCD_MAX_BATCH_PROBLEMS)"
        raise TooLargeError.at("/scans", f"more than {limit}; send fewer, and go on from their state")
    budget.spend(_OPERATIONS_PER_SCAN * count)

    # Most models have bare numbers for lists. Reading those leniently must not slow the scans down.
    model = _lenient({"model": document["model"], "scans": []}, budget)["model"]
    rest = document | {"model": {}}
    fields = clean_fields(rest, TRACKS_REQUEST) or _lenient(rest, budget)
    if not fields["scans"]:
        raise InvalidProblemError.at("/scans", 'is empty; give at least one, such as {"detections": []}')
    # MATLAB and some generated clients send an empty list for a field that is not set.
    for part in (model, *model.get("sensors", ()), *(scan for scan in fields["scans"] if len(scan["detections"]))):
        for name in [name for name, value in part.items() if type(value) is list and not value]:
            del part[name]
    if "time_limit_ms" in fields:
        fields["time_limit_ms"] = limits.before_deadline(fields["time_limit_ms"])
    return [fields | {"model": model}]


def _lenient(document: Fields, budget: Budget) -> Fields:
    """The fields of a request as real programs write it. Matrices may still lack levels, which the model settles."""
    fields = coerce_fields(without_row_names(as_lists(document, budget), TRACKS_REQUEST), TRACKS_REQUEST)
    matrices = []
    for index, (place, part) in enumerate(_parts(fields)):
        schema = SCAN if index else TRACKS_REQUEST.fields["model"].kind
        for name in filter(part.__contains__, _MATRICES) if type(part) is dict else ():
            refuse_non_numbers(part[name], schema.fields[name].depth, (*place, name))
            matrices.append((index, name, part[name]))
            part[name] = []
    parts = _parts(checked := checked_fields(fields, TRACKS_REQUEST, lambda _: None))
    for index, name, matrix in matrices:
        parts[index][1][name] = matrix
    return checked


def _parts(fields: Fields) -> list[tuple[tuple[str | int, ...], Any]]:
    """The model and then each scan, with its place."""
    return [(("model",), fields["model"]), *((("scans", index), scan) for index, scan in enumerate(fields["scans"]))]


def _compact(fields: Fields, _budget: Budget) -> Fields:
    return fields | shape_request(fields["model"], fields["scans"])


SCANS = Decoder(peek_time_limit, _read, _compact)
validator_for(TRACKS_REQUEST)
