"""What every request passes through: its id, the key check, the last-resort error, metrics and its log line.

The key is checked before the body is read. In the metrics, a path that is no route is counted as `other`.
"""

import hashlib
import hmac
import itertools
import re
import secrets
from collections.abc import Sequence
from time import perf_counter

from starlette.responses import Response
from starlette.routing import BaseRoute, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from assocd.api.logs import log_request, logger
from assocd.api.responses import error_response
from assocd.api.service import Service
from assocd.core.errors import AssocdError, UnauthorizedError

_PLAIN_ID = re.compile(rb"[\w.:-]{1,128}")  # a caller's X-Request-ID is used if it matches; otherwise one is made
# W3C Trace Context. A later version may have more parts, ff is no version, and neither id may be all zeros.
_TRACEPARENT = re.compile(rb"(?!ff|00-.{52}.)[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})[\da-f]{16}-[\da-f]{2}(-.*)?")
_HUNG_UP = 499  # nginx's status for it; never sent


class Gateway:
    """ASGI middleware.

    The POST routes take no parameters, so their endpoints are called from here: FastAPI's routing and dependency
    handling would cost as much as a small solve.
    """

    def __init__(self, app: ASGIApp, service: Service, routes: Sequence[BaseRoute]) -> None:
        self._app, self._service = app, service
        self._routes = {route.path for route in routes if isinstance(route, Route)}
        self._posts = {
            each.path: each.endpoint for each in routes if isinstance(each, Route) and each.methods == {"POST"}
        }
        self._digests = [_digest(key.get_secret_value().encode()) for key in service.settings.api_keys]
        self._guarded = ("/v1/", "/metrics") if service.settings.metrics_need_key else ("/v1/",)
        self._prefix, self._serial = secrets.token_hex(6).encode(), itertools.count()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, path, headers, service = perf_counter(), scope["path"], dict(scope["headers"]), self._service
        request_id = headers.get(b"x-request-id")
        if request_id is None or not _PLAIN_ID.fullmatch(request_id):
            request_id = b"%b-%x" % (self._prefix, next(self._serial))
        status, ids = _HUNG_UP, {"request_id": request_id.decode()}
        if b"traceparent" in headers:
            ids |= _trace(scope)

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id)]
                if service.draining:
                    message["headers"].append((b"connection", b"close"))
            await send(message)

        try:
            if self._digests and self._is_guarded(scope) and not self._accepts(key := _bearer_key(headers)):
                await _refusal(key)(scope, receive, send_marked)
            elif scope["method"] == "POST" and path in self._posts:
                await (await self._posts[path]())(scope, receive, send_marked)
            elif scope["method"] == "HEAD":  # the HTTP server leaves out the body
                await self._app({**scope, "method": "GET"}, receive, send_marked)
            else:
                await self._app(scope, receive, send_marked)
        except Exception:
            logger.exception("request failed", extra={"fields": ids})
            if status == _HUNG_UP:
                failure = AssocdError(f"a fault in assocd; the log has it under request id {request_id.decode()}")
                await error_response(failure)(scope, receive, send_marked)

        seconds = perf_counter() - began
        service.metrics.count_request(path if path in self._routes else "other", status, seconds)
        entry = {
            "message": "request",
            **ids,
            "method": scope["method"],
            "path": scope["raw_path"][:200].decode("latin-1"),  # as sent, so control characters stay escaped
            "status": status,
            "duration_ms": round(1000 * seconds, 3),
        }
        log_request(entry, probe=path.startswith(("/health/", "/metrics")) and status != 401)

    def _is_guarded(self, scope: Scope) -> bool:
        return bool(scope["path"].removeprefix(scope.get("root_path", "")).startswith(self._guarded))

    def _accepts(self, key: bytes) -> bool:
        """Whether the key is known. All digests are compared, so timing shows neither its length nor which matched."""
        digest = _digest(key)
        return sum(hmac.compare_digest(digest, known) for known in self._digests) > 0 and bool(key)


def _bearer_key(headers: dict[bytes, bytes]) -> bytes:
    """The key in `Authorization`. Empty if there is none, or if the scheme is another."""
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    return key.strip() if scheme.lower() == b"bearer" else b""


def _refusal(key: bytes) -> Response:
    """The 401 for a wrong key, or for none. Only a wrong one has an error code in its challenge (RFC 6750, 3.1)."""
    if not key:
        return error_response(UnauthorizedError("this server needs a key; send the header 'Authorization: Bearer KEY'"))
    response = error_response(UnauthorizedError("the key was not accepted; send one of the server's ASSOCD_API_KEYS"))
    response.headers["WWW-Authenticate"] = 'Bearer error="invalid_token"'
    return response


def _trace(scope: Scope) -> dict[str, str]:
    """The `trace_id` for the log, if the request has exactly one traceparent header and that is valid."""
    given = [value for name, value in scope["headers"] if name == b"traceparent"]
    found = _TRACEPARENT.fullmatch(given[0].strip(b" \t")) if len(given) == 1 else None
    return {"trace_id": found[1].decode()} if found else {}


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()
