"""Errors as HTTP responses."""

from typing import Any

import orjson
from starlette.responses import Response

from assocd.core.errors import AssocdError
from assocd.wire.documents import error_document

PROBLEM_JSON = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 408: {"Connection": "close"}, 503: {"Retry-After": "1"}}


def error_response(error: AssocdError) -> Response:
    return document_response(error_document(error))


def document_response(document: dict[str, Any]) -> Response:
    return Response(orjson.dumps(document), document["status"], _HEADERS.get(document["status"]), PROBLEM_JSON)
