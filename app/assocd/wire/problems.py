"""The decoders of the two routes for marginals: one problem, and a batch. A clean request never reaches `leniency`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TooLargeError, brief
from assocd.core.limits import Limits
from assocd.core.options import READERS
from assocd.inputs.arguments import FORMS, PROBLEM
from assocd.inputs.fusion_shapes import afford_sensors
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields
from assocd.wire import cbor, leniency, problem_leniency
from assocd.wire.arrays import as_arrays, as_lists
from assocd.wire.decoding import Decoder, Place, checked_fields, clean_fields, parse, quote, validator_for
from assocd.wire.documents import BATCH_PATH, SOLVE_PATH, TRACKS_PATH
from assocd.wire.limits import RequestLimits
from assocd.wire.peeking import peek_time_limit

_WRITE_ZERO = (
    'write weight 0 as 0, on the log scale as "-Infinity", or as a cost of "Infinity" '
    '(in MATLAB: jsonencode(..., "ConvertInfAndNaN", false))'
)
_LIMIT = "time_limit_ms"
_OPERATIONS_PER_COERCED_BYTE = 100
_OPERATIONS_PER_PROBLEM = 50_000  # to read it, and the least that solving it takes


def _read_one(body: bytes, limits: RequestLimits, budget: Budget) -> list[Fields | AssocdError]:
    return [_within(read_problem(parse(body, limits, budget), limits, _preparer(body, budget)), None, limits)]


def _read_many(body: bytes, limits: RequestLimits, budget: Budget) -> list[Fields | AssocdError]:
    document, prepare = parse(body, limits, budget), _preparer(body, budget)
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


def _preparer(body: bytes, budget: Budget) -> Callable[[Any], Any]:
    """Return a function that makes one of the body's problems plain JSON, and charges `budget` for coercing it."""
    unpaid = [_OPERATIONS_PER_COERCED_BYTE * len(body)]  # paid once, since a problem's share of a batch is not known

    def prepare(problem: Any) -> Any:
        if cbor.is_cbor(body):
            return as_lists(problem, budget)
        budget.spend(unpaid.pop() if unpaid else 0)
        return problem

    return prepare


def _within(fields: Fields, shared: float | None, limits: RequestLimits) -> Fields:
    """Set a problem's time limit, if it or its batch has one, to the shortest of those and the server's deadline."""
    if (own := fields.get(_LIMIT, shared)) is not None and own < math.inf:
        fields[_LIMIT] = limits.before_deadline(min(own, shared or own))
    return fields


def read_problem(document: Any, limits: Limits, prepare: Callable[[Any], Any]) -> Fields:
    """One problem's fields, with the right types and no null. If it needs coercion, `prepare` makes it plain JSON."""
    if type(document) is not dict:
        several = type(document) is list and document and type(document[0]) is dict
        hint = '; several go in a batch, as {"problems": [...]}' if several else ""
        if type(document) is str and document.startswith("{"):
            hint = "; it seems to have been encoded as JSON twice"
        raise InvalidProblemError.at(
            "", f'a problem is an object such as {{"weights": [[1, 2]]}}, not {quote(document)}{hint}'
        )
    if "problems" in document:
        raise InvalidProblemError.at("/problems", f"unknown field; a batch goes to {BATCH_PATH}")
    if "scans" in document:
        raise InvalidProblemError.at("/scans", f"unknown field; a request for tracks goes to {TRACKS_PATH}")
    if type(rows := document.get("weights")) is list and len(rows) > limits.max_tracks and type(rows[0]) is list:
        _claim_rows(len(rows), document.get("layout"), limits)
    if (fields := clean_fields(document, PROBLEM)) is not None and len(fields.keys() & FORMS) == 1:
        return fields
    document = leniency.without_row_names(prepare(document), PROBLEM)
    return checked_fields(problem_leniency.coerce_problem(document), PROBLEM, _if_null)


def _if_null(place: Place) -> str | None:
    return None if place[0] in ("gaussian", "multisensor") else _WRITE_ZERO


def _claim_rows(rows: int, layout: Any, limits: Limits) -> None:
    """Refuse too many rows early, since they are the slowest body to check. In one layout, rows are measurements."""
    if layout is None or rows > limits.max_measurements + 1:
        Budget(limits).claim("max_tracks", rows, "weights")


def read_batch(document: Any, limits: RequestLimits, budget: Budget) -> list[Any]:
    """The problems of a batch, each still to be read."""
    if type(document) is not dict or "problems" not in document:
        raise InvalidProblemError.at(
            "/problems", 'is missing; a batch is {"problems": [{...}]}, and one problem goes to ' + SOLVE_PATH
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


def _compact(fields: Fields, budget: Budget) -> Fields:
    """Turn a problem's long lists into arrays, after refusing lists of ids or sensors that no limit allows."""
    for side in (TRACK, MEASUREMENT):
        budget.claim(side.limit, len(fields.get(side.ids, ())), side.ids)
    if count := len(fields.get("multisensor", {}).get("sensors", ())):
        afford_sensors(count, budget)
    return as_arrays(fields, PROBLEM)


ONE_PROBLEM = Decoder(peek_time_limit, _read_one, _compact)
MANY_PROBLEMS = Decoder(partial(peek_time_limit, beside=b"problems"), _read_many, _compact)
validator_for(PROBLEM)
