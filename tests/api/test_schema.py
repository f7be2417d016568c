"""The schema is current, is fit for client generators, and says what the service does."""

import dataclasses
import json
import re
from pathlib import Path

import jsonschema_rs
import pytest

import assocd
from assocd.inputs.arguments import Arguments
from assocd.wire.limits import RequestLimits

SCHEMA = json.loads((Path(__file__).parents[2] / "openapi" / "openapi.json").read_text())
MODELS = SCHEMA["components"]["schemas"]
OPERATIONS = {(path, verb): each for path, verbs in SCHEMA["paths"].items() for verb, each in verbs.items()}
EXAMPLES = [
    pytest.param(path, example["value"], id=name)
    for (path, verb), operation in OPERATIONS.items()
    if verb == "post"
    for name, example in operation["requestBody"]["content"]["application/json"]["examples"].items()
]
TRACKING_REQUESTS = "TracksRequest", "TrackingModel", "SensorModel", "MotionMode", "ImageSize", "Scan"
# No anyOf, oneOf, allOf, prefixItems or nullable. No default, which generated clients would send with every request.
KEYWORDS = {
    *("$ref", "type", "format", "title", "description", "enum", "items", "properties", "additionalProperties"),
    *("required", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"),
}


def nested(schema):
    yield schema
    for part in (schema.get("items"), schema.get("additionalProperties"), *schema.get("properties", {}).values()):
        if isinstance(part, dict):
            yield from nested(part)


def bodies(operation):
    for message in (operation.get("requestBody"), *operation["responses"].values()):
        if message:
            yield from (media["schema"] for media in message["content"].values())


def assert_fits(document, message, media_type):
    schema = message["content"][media_type]["schema"]
    jsonschema_rs.validate(schema | {"components": SCHEMA["components"]}, document)


def assert_as_documented(response):
    operation = OPERATIONS[response.request.url.path, response.request.method.lower()]
    assert_fits(response.json(), operation["responses"][str(response.status_code)], response.headers["content-type"])


def test_committed_schema_is_the_served_one(http):
    assert http.get("/openapi.json").json() == SCHEMA, "run: make openapi"


def test_names_in_generated_clients_stay():
    names = sorted(operation["operationId"] for operation in OPERATIONS.values())
    assert names == ["info", "live", "metrics", "ready", "solve", "solveBatch", "updateTracks"]
    assert all(operation["tags"] == ["assocd"] for operation in OPERATIONS.values())
    assert set(MODELS) == {
        *("Problem", "Edges", "Gaussian", "Answer", "EdgeProbabilities", "Cluster", "Assignment"),
        *("Hypotheses", "Multisensor", "Sensor"),
        *TRACKING_REQUESTS,
        *("Tracks", "TracksAnswer"),
        *("Batch", "BatchAnswer", "BatchEntry", "ErrorDocument", "Fault", "Info", "Limits", "Health"),
    }


def test_every_type_is_plain():
    roots = [*MODELS.values(), *(body for operation in OPERATIONS.values() for body in bodies(operation))]
    for schema in (schema for root in roots for schema in nested(root)):
        assert schema.keys() <= KEYWORDS, schema
        if "$ref" in schema:
            assert schema["$ref"].removeprefix("#/components/schemas/") in MODELS
            continue
        assert schema["type"] in ("object", "array", "number", "integer", "string", "boolean"), schema
        assert schema.get("format") == {"number": "double", "integer": "int64"}.get(schema["type"]), schema
        assert ("items" in schema) == (schema["type"] == "array"), schema
        assert "properties" not in schema or schema in MODELS.values(), "a generator would make up a name for this"


def test_everything_is_described():
    fields = [field for model in MODELS.values() for field in model["properties"].values() if "$ref" not in field]
    responses = [response for operation in OPERATIONS.values() for response in operation["responses"].values()]
    for part in (SCHEMA["info"], *OPERATIONS.values(), *responses, *MODELS.values(), *fields):
        assert part.get("description"), part
    assert all(re.fullmatch("[a-z_]+", name) for model in MODELS.values() for name in model["properties"])


def test_only_requests_are_closed_to_new_fields():
    closed = {name for name, model in MODELS.items() if model.get("additionalProperties") is False}
    assert closed == {
        "Batch",
        "Problem",
        "Edges",
        "Gaussian",
        "Hypotheses",
        "Multisensor",
        "Sensor",
        *TRACKING_REQUESTS,
    }


def test_errors_have_the_real_model():
    content = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/ErrorDocument"}}}
    for (_, verb), operation in OPERATIONS.items():
        errors = {status: response for status, response in operation["responses"].items() if status != "200"}
        assert all(response["content"] == content for response in errors.values())
        assert verb == "get" or errors.keys() >= {"400", "401", "413", "422", "503", "504"}


def test_guarded_routes_take_a_bearer_key():
    scheme = SCHEMA["components"]["securitySchemes"]["bearer"]
    assert (scheme["type"], scheme["scheme"]) == ("http", "bearer")
    for (path, _), operation in OPERATIONS.items():
        guarded = path.startswith(("/v1/", "/metrics"))
        assert ({"bearer": []} in operation.get("security", [])) == ("401" in operation["responses"]) == guarded


@pytest.mark.parametrize(("path", "example"), EXAMPLES)
def test_examples_solve(http, path, example):
    assert_fits(example, OPERATIONS[path, "post"]["requestBody"], "application/json")
    response = http.post(path, json=example)
    assert response.status_code == 200
    assert_as_documented(response)
    if "scans" in example:
        assert response.json()["results"][-1]["ids"] == [1]
        return
    entries = response.json().get("results", [{"result": response.json()}])
    assert [entry["result"]["exact"] for entry in entries] == [True] * len(example.get("problems", [example]))


def test_other_replies_are_as_documented(http):
    full = {"weights": [[1, 2], [3, 4]], "method": "bp", "include_clusters": True, "track_ids": ["a", "b"]}
    for response in (
        *(http.get(path) for path in ("/v1/info", "/health/live", "/health/ready")),
        http.post("/v1/marginals", content=b"{"),
        http.post("/v1/marginals", json={"weights": [[-1]]}),
        http.post("/v1/marginals/batch", json={"problems": [full, {}]}),
    ):
        assert_as_documented(response)


def test_problem_has_the_arguments_of_solve():
    assert set(MODELS["Problem"]["properties"]) == {"weights", *Arguments.__annotations__}


@pytest.mark.parametrize(
    ("model", "record"),
    [
        ("Gaussian", assocd.Gaussian),
        ("Answer", assocd.Result),
        ("EdgeProbabilities", assocd.EdgeProbabilities),
        ("Cluster", assocd.Cluster),
        ("Assignment", assocd.Assignment),
        ("Limits", RequestLimits),
    ],
)
def test_models_have_the_fields_of_the_python_types(model, record):
    fields = dataclasses.fields(record)
    assert set(MODELS[model]["properties"]) == {field.name for field in fields}
    assert set(MODELS[model]["required"]) == {field.name for field in fields if field.default is not None}
