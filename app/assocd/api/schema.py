"""The OpenAPI schema, shaped for client generators: doubles marked as such, and no unions, tuples or nulls."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from fastapi import FastAPI
from fastapi.responses import PlainTextResponse
from pydantic import TypeAdapter

from assocd.api.responses import PROBLEM_JSON
from assocd.core.schema import Schema, schema_of
from assocd.pipeline.routes import ROUTES
from assocd.wire.documents import ErrorDocument, Health, Info
from assocd.wire.models import model_of

DESCRIPTION = (
    "Marginal association probabilities for multi-target trackers: exact where that is cheap, and with an "
    "estimate of their error where it is not; and identified tracks from detections. "
    "Indices start at 0. A body may also be CBOR with the same fields "
    "and with typed arrays (RFC 8746), and Accept: application/cbor asks for such an answer; errors stay JSON."
)
_REFERENCE = "#/components/schemas/{model}"
_ERRORS = {
    400: "invalid_json: the body is neither JSON nor CBOR.",
    401: "unauthorized: the server has keys, and the request has none of them.",
    408: "request_timeout: the body did not arrive in time.",
    413: "too_large: past a size limit, which is named.",
    422: "invalid_problem, infeasible or too_costly.",
    500: "internal_error: a fault in assocd. The detail has the request id to look for in the log.",
    503: "overloaded: the queue is full, or the server is not ready. Retry-After says when to try again.",
    504: "deadline_exceeded: the solve ran past the deadline, and was stopped.",
}
_PROBLEMS: dict[str, dict[str, Any]] = {
    "dense": {"weights": [[4, 1, 0], [2, 3, 0.5]], "miss_weights": [0.5, 0.25], "clutter_weights": [1, 2, 0.1]},
    "edges": {
        "edges": {"tracks": [0, 0, 1], "measurements": [0, 1, 1], "weights": [4, 1, 3]},
        "track_count": 2,
        "measurement_count": 2,
        "best_assignments": 3,
    },
    "gaussian": {
        "gaussian": {
            "means": [[0, 0], [2, 0]],
            "covariances": [[[1, 0.3], [0.3, 2]], [[1.5, 0], [0, 1]]],
            "measurements": [[0.8, 0.2], [1.7, -0.4]],
            "detection_probability": 0.9,
            "clutter_density": 0.01,
        }
    },
    "hypotheses": {
        "hypotheses": {"tracks": [0, 0, 1], "measurements": [[0, 2], [1], [0, 1]], "weights": [6, 2, 3]},
        "miss_weights": [1, 1],
        "measurement_count": 3,
    },
    "multisensor": {
        "multisensor": {
            "means": [[0, 0], [2, 0]],
            "covariances": [[[1, 0], [0, 1]]] * 2,
            "sensors": [
                {
                    "measurements": points,
                    "measurement_matrix": [[1, 0], [0, 1]],
                    "noise_covariance": [[0.2, 0], [0, 0.2]],
                }
                | {"detection_probability": 0.9, "clutter_density": 0.01}
                for points in ([[0.8, 0.2], [1.7, -0.4]], [[1.5, -0.2], [0.6, 0.1]])
            ],
        }
    },
}
_TRACKS: dict[str, dict[str, Any]] = {
    "points": {
        "model": {"region": [[0, 100], [0, 50]], "speed": [2], "velocity_walk": [0.2], "lifetime": 100}
        | {"sensors": [{"noise": [1], "false_alarms": 2}]},
        "scans": [{"time": 0, "detections": [[10, 20], [70, 5]]}, {"time": 1, "detections": [[11.5, 20.3]]}],
    },
    "boxes": {
        "model": {"boxes": {"width": 1920, "height": 1080}},
        "scans": [{"detections": [[left, 300, left + 80, 520]], "scores": [0.9]} for left in (100, 104)],
    },
}
_EXAMPLES = {
    "Problem": _PROBLEMS,
    "Batch": {"every form": {"problems": list(_PROBLEMS.values())}},
    "TracksRequest": _TRACKS,
}


def operation(
    name: str, answer: Schema | None, body: Schema | None = None, errors: Sequence[int] = ()
) -> dict[str, Any]:
    """The arguments of a route's decorator. Without an `answer` model the route answers in plain text."""
    statuses = list(_ERRORS) if body else errors
    error_content = {PROBLEM_JSON: {"schema": _reference(schema_of(ErrorDocument))}}
    extra: dict[str, Any] = {
        "responses": {str(status): {"description": _ERRORS[status], "content": error_content} for status in statuses}
    }
    if answer:
        extra["responses"]["200"] = {"content": {"application/json": {"schema": _reference(answer)}}}
    if 401 in statuses:
        extra["security"] = [{"bearer": []}, {}]
    if body:
        examples = {title: {"value": value} for title, value in _EXAMPLES[body.name].items()}
        # CBOR is left to the description: given two media types, generators rename methods or pick the wrong one.
        content = {"application/json": {"schema": _reference(body), "examples": examples}}
        extra["requestBody"] = {"required": True, "content": content}
    arguments = {
        "operation_id": name,
        "response_model": None,
        "response_description": "Success.",
        "openapi_extra": extra,
    }
    return arguments | {"tags": ["assocd"]} | ({} if answer else {"response_class": PlainTextResponse})


def install(app: FastAPI) -> None:
    """Add the models to the schema that FastAPI makes from the routes."""
    from_routes = app.openapi

    @cache
    def openapi() -> dict[str, Any]:
        answers = [*(route.answer for route in ROUTES.values()), *map(schema_of, (ErrorDocument, Info, Health))]
        roots = [model_of(route.request, True) for route in ROUTES.values()]
        roots += [model_of(answer, False) for answer in answers]
        adapters: Any = [(root, "validation", TypeAdapter(root)) for root in roots]
        definitions = TypeAdapter.json_schemas(adapters, ref_template=_REFERENCE)[1]["$defs"]
        for model in definitions.values():
            for field in model["properties"].values():
                _sharpen(field)
        key = {"type": "http", "scheme": "bearer", "description": "Needed where the server sets ASSOCD_API_KEYS."}
        return from_routes() | {"components": {"schemas": definitions, "securitySchemes": {"bearer": key}}}

    app.openapi = openapi  # type: ignore[method-assign]


def _reference(schema: Schema) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=schema.name)}


def _sharpen(field: dict[str, Any]) -> None:
    """Drop a field's title and give its numbers a 64-bit format, in place, so that generators use doubles."""
    field.pop("title", None)
    if field.get("type") in ("number", "integer"):
        field["format"] = "double" if field["type"] == "number" else "int64"
    for part in ("items", "additionalProperties"):
        if part in field:
            _sharpen(field[part])
