"""Declare the API's batches, errors and server information, and convert results and errors to and from documents."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Annotated, Any, TypedDict

import numpy as np
import orjson

from assocd.core import errors
from assocd.core.errors import AssocdError, Fault
from assocd.core.result import Result
from assocd.core.scalars import POSITIVE
from assocd.core.schema import Schema, declared, schema_of
from assocd.inputs.arguments import ProblemRequest
from assocd.wire.limits import RequestLimits

SOLVE_PATH, BATCH_PATH, TRACKS_PATH, INFO_PATH = "/v1/marginals", "/v1/marginals/batch", "/v1/tracks", "/v1/info"

_KINDS: dict[type[AssocdError], tuple[HTTPStatus, str]] = {
    errors.InvalidJsonError: (HTTPStatus(400), "Invalid JSON"),
    errors.UnauthorizedError: (HTTPStatus(401), "Unauthorized"),
    errors.RequestTimeoutError: (HTTPStatus(408), "Request timeout"),
    errors.TooLargeError: (HTTPStatus(413), "Too large"),
    errors.InvalidProblemError: (HTTPStatus(422), "Invalid problem"),
    errors.InfeasibleError: (HTTPStatus(422), "Infeasible"),
    errors.TooCostlyError: (HTTPStatus(422), "Too costly"),
    errors.OverloadedError: (HTTPStatus(503), "Overloaded"),
    errors.DeadlineExceededError: (HTTPStatus(504), "Deadline exceeded"),
}
_STATUSES = {kind.code: entry for kind, entry in _KINDS.items()}
_CLASSES = {kind.code: kind for kind in _KINDS}
_OPTIONS = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_PASSTHROUGH_DATACLASS


@declared()
class Batch(TypedDict):
    """Several problems in one request. The limits apply to their sum."""

    problems: Annotated[
        list[ProblemRequest], "problems", ProblemRequest, "The problems, which share one allowance of work."
    ]
    time_limit_ms: Annotated[
        float | None, POSITIVE, "A limit that all problems share. Time left by easy ones goes to the least accurate."
    ]


@declared("Fault")
class FaultDocument(TypedDict):
    """One place at fault."""

    pointer: Annotated[str, "A JSON Pointer into the request, such as /weights/0/1."]
    message: Annotated[str, "What is wrong there."]


@declared()
class ErrorDocument(TypedDict):
    """An error, in the form of RFC 9457."""

    title: Annotated[str, "The kind of error, in words."]
    status: Annotated[int, "The HTTP status."]
    code: Annotated[str, "The kind of error, for programs: invalid_problem, infeasible, too_large and so on."]
    detail: Annotated[str, "What is wrong, and how to fix it."]
    errors: Annotated[list[FaultDocument], "faults", FaultDocument, "At most 20 places at fault."]


@declared()
class BatchEntry(TypedDict):
    """Either result or error."""

    result: Annotated[Result | None, "The answer, if the problem was solved."]
    error: Annotated[ErrorDocument | None, "The error, if it was not."]


@declared()
class BatchAnswer(TypedDict):
    """The outcomes of a batch."""

    results: Annotated[list[BatchEntry], "problems", BatchEntry, "One for each problem, in order."]


@declared()
class Info(TypedDict):
    """What this server offers."""

    version: Annotated[str, "The version of assocd."]
    methods: Annotated[list[str], "methods", str, "The values of method."]
    encodings: Annotated[
        list[str] | None, "encodings", str, "The encodings of bodies and answers: json and cbor. If absent, only json."
    ]
    limits: Annotated[RequestLimits, "The limits in force."]


@declared()
class Health(TypedDict):
    """A passed health check."""

    status: Annotated[str, "The check that passed: live or ready."]


def encode_result(result: Any) -> bytes:
    """The answer's bytes. Numbers keep full precision, and a field that does not apply is absent."""
    # orjson's own bytes keep all the room that it reserved, which can be a hundred times their length.
    return bytes(memoryview(orjson.dumps(result, _given_fields, _OPTIONS)))


def _given_fields(record: object) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if value is not None}


def decode_result(answer: Mapping[str, Any]) -> Result:
    """The `Result` for a parsed answer. Fields that a later release added are passed over."""
    result: Result = decode_record(Result, answer)
    return result


def decode_record(cls: type, document: Mapping[str, Any]) -> Any:
    """Build a declared class from a parsed document, with its rectangular lists of numbers as arrays."""
    fields, declarations = {}, schema_of(cls).fields
    for name, value in document.items():
        if (field := declarations.get(name)) is None or value is None:
            continue
        if isinstance(field.kind, Schema):
            value = (
                [decode_record(field.values, each) for each in value]
                if field.depth
                else decode_record(field.values, value)
            )
        elif field.is_array and not field.is_ragged:
            value = np.asarray(value, np.int64 if field.kind is int else np.float64)
        fields[name] = value
    return cls(**fields)


def error_document(error: AssocdError, within: str = "") -> dict[str, Any]:
    """The RFC 9457 document. `within` is the pointer to the problem, if it is part of a batch."""
    status, title = _STATUSES.get(error.code, (HTTPStatus(500), "Internal error"))
    faults = [{"pointer": within + pointer, "message": message} for pointer, message in error.errors]
    return _document(title, status, error.code, error.detail, faults)


def status_document(status: HTTPStatus, detail: str) -> dict[str, Any]:
    """The RFC 9457 document for a fault of HTTP itself, such as 404. Its title and code come from `status`."""
    return _document(status.phrase, status, status.name.lower(), detail, [])


def _document(title: str, status: HTTPStatus, code: str, detail: str, faults: list[dict[str, str]]) -> dict[str, Any]:
    return {"title": title, "status": status.value, "code": code, "detail": detail, "errors": faults}


def decode_error(document: Mapping[str, Any], within: str = "") -> AssocdError:
    """The exception that `error_document` was made from."""
    faults = (Fault(fault["pointer"].removeprefix(within), fault["message"]) for fault in document["errors"])
    return _CLASSES.get(document["code"], AssocdError)(document["detail"], faults)
