"""A request for tracks: its decoder on the server, and its document and answer in a client."""

from collections.abc import Iterable, Mapping
from typing import Any

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TooLargeError
from assocd.core.tracks import TracksAnswer
from assocd.inputs.arguments import FORMS, present
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import OPTIONS, SCAN, TRACKS_REQUEST
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.scans import shape_scan
from assocd.wire.arrays import as_lists
from assocd.wire.decoding import Decoder, checked_fields, clean_fields, parse, quote, refuse_non_numbers, validator_for
from assocd.wire.documents import SOLVE_PATH, decode_record
from assocd.wire.leniency import mend_fields, without_row_names
from assocd.wire.limits import RequestLimits
from assocd.wire.peeking import peek_time_limit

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
    fields = mend_fields(without_row_names(as_lists(document, budget), TRACKS_REQUEST), TRACKS_REQUEST)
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
    return fields | _shaped(fields["model"], fields["scans"])


def _shaped(model: Any, scans: Iterable[Any]) -> Fields:
    checked = read_model(shaped := shape_model(model))
    return {"model": shaped, "scans": [shape_scan(scan, checked, f"/scans/{k}") for k, scan in enumerate(scans)]}


def write_request(model: Any, scans: Any, state: str | None, options: Mapping[str, Any]) -> Fields:
    """A client's arguments as plain values and arrays. What those arrays hold is left for the server to judge."""
    if isinstance(scans, Mapping | str | bytes) or not isinstance(scans, Iterable):
        raise InvalidProblemError.at("/scans", 'must be a list of scans, such as [{"detections": [[1, 2]]}]')
    if not isinstance(state, str | None):
        raise InvalidProblemError.at("/state", f"must be the state of the last answer, a string, not {quote(state)}")
    document = {name: OPTIONS[name].read(value, f"/{name}") for name, value in present(options, OPTIONS, "").items()}
    return document | _shaped(model, scans) | ({} if state is None else {"state": state})


def read_answer(request: Fields, answer: Mapping[str, Any]) -> TracksAnswer:
    """The answer to the document `request`, with its arrays in their shapes even where there are no tracks."""
    found: TracksAnswer = decode_record(TracksAnswer, answer)
    d = read_model(request["model"]).dimensions
    for tracks in found.results:
        tracks.positions, tracks.velocities = tracks.positions.reshape(-1, d), tracks.velocities.reshape(-1, d)
        tracks.covariances = tracks.covariances.reshape(-1, 2 * d, 2 * d)
        tracks.boxes = None if tracks.boxes is None else tracks.boxes.reshape(-1, d)
    return found


SCANS = Decoder(peek_time_limit, _read, _compact)
validator_for(TRACKS_REQUEST)
