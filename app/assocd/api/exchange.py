"""A route that solves: read the body within its limits, run the job, and send the answer."""

import asyncio
import re
from time import perf_counter
from urllib.parse import parse_qs

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from assocd.api.admission import Disconnected
from assocd.api.responses import error_response
from assocd.api.service import Service
from assocd.core.errors import (
    AssocdError,
    InvalidJsonError,
    InvalidProblemError,
    RequestTimeoutError,
    TooCostlyError,
    brief,
)
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import ROUTES, Route
from assocd.wire import cbor

_CHUNK = 1 << 20
_JSON = "application/json"
_FIELDS = {name for route in ROUTES.values() for name in route.request.fields}
_QUALITY = re.compile(r";\s*q\s*=\s*([01](?:\.\d*)?)")


class Exchange(Response):
    """A response that reads the request itself, since it must watch the connection while the job runs."""

    def __init__(self, service: Service, route: Route) -> None:
        self._service, self._route = service, route
        self._held = 0
        self.background = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        service = self._service
        try:
            service.require_ready()
        except AssocdError as error:
            return await error_response(error)(scope, receive, send)
        service.accepted += 1
        try:
            await self._answer(scope, receive, send)
        except AssocdError as error:
            await error_response(error)(scope, receive, send)
            error.__traceback__ = None  # breaks a cycle that would keep the request in memory
        except MemoryError:
            shortage = TooCostlyError("the server ran out of memory for this request; ask for less, or give it more")
            await error_response(shortage)(scope, receive, send)
        except Disconnected:
            pass
        finally:
            service.accepted -= 1
            service.admission.hold(bodies=-self._held)

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        service = self._service
        if scope["query_string"]:
            _refuse_options(scope["query_string"])
        job = Job(await self._read_body(scope, receive), self._route, service.settings.limits, _wants_cbor(scope))
        began = perf_counter()
        try:
            reply = service.admission.run_inline(job) or await service.admission.run_pooled(job, receive)
        except InvalidJsonError:
            _refuse_coding(scope)
            raise
        total = perf_counter() - began
        service.metrics.count_job(job)
        parts = job.parse_time, max(total - job.parse_time - job.solve_time, 0), job.solve_time, total
        timing = b"parse;dur=%.3f, queue;dur=%.3f, solve;dur=%.3f, total;dur=%.3f" % tuple(
            1000 * part for part in parts
        )
        size = sum(map(len, reply))
        headers = [
            (b"content-type", job.media_type),
            (b"content-length", b"%d" % size),
            (b"server-timing", timing),
        ]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        if size < _CHUNK:
            await send({"type": "http.response.body", "body": b"".join(reply)})
        else:
            await self._send_slowly(reply, size, send)

    async def _read_body(self, scope: Scope, receive: Receive) -> list[bytes]:
        settings = self._service.settings
        for name, value in scope["headers"]:
            if name == b"content-length":
                settings.limits.check_body_size(int(value))
        chunks = []
        try:
            async with asyncio.timeout(settings.upload_timeout_seconds):
                while True:
                    message = await receive()
                    if message["type"] == "http.disconnect":
                        raise Disconnected
                    chunks.append(message["body"])
                    settings.limits.check_body_size(self._held + len(chunks[-1]))
                    self._service.admission.reserve(len(chunks[-1]), self._held)
                    self._held += len(chunks[-1])
                    if not message.get("more_body"):
                        return chunks
        except TimeoutError:
            raise RequestTimeoutError(
                f"the body did not arrive within {settings.upload_timeout_seconds:g} s "
                "(ASSOCD_UPLOAD_TIMEOUT_SECONDS); check that Content-Length is right"
            ) from None

    async def _send_slowly(self, reply: list[bytes], size: int, send: Send) -> None:
        """Send a large answer in chunks. It counts against the queue's bytes until it has been read or timed out."""
        self._service.admission.hold(bodies=-self._held, answers=size)
        self._held = 0
        try:
            async with asyncio.timeout(self._service.settings.upload_timeout_seconds):
                while reply:
                    chunk = reply.pop(0)
                    await send({"type": "http.response.body", "body": chunk, "more_body": bool(reply)})
                    await asyncio.sleep(0)  # a client that reads quickly must not keep the event loop to itself
        except TimeoutError:
            raise Disconnected from None
        finally:
            self._service.admission.hold(answers=-size)


def _wants_cbor(scope: Scope) -> bool:
    """Whether the Accept header asks for CBOR.

    It must name application/cbor. If it also names application/json, the higher `q` wins, and then the first. A
    wildcard stands for JSON, and wins only by a higher `q`.
    """
    accept = b",".join([value for name, value in scope["headers"] if name == b"accept"]).lower()
    if b"cbor" not in accept:
        return False
    qualities: dict[str, float] = {}
    for entry in accept.decode("latin-1").split(","):
        qualities[entry.partition(";")[0].strip()] = float(given[1]) if (given := _QUALITY.search(entry)) else 1.0
    if not (wish := qualities.get(cbor.MEDIA_TYPE)):
        return False
    if _JSON not in qualities:
        return wish >= qualities.get("application/*", qualities.get("*/*", 0))
    return max((name for name in qualities if name in (_JSON, cbor.MEDIA_TYPE)), key=qualities.__getitem__) != _JSON


def _refuse_coding(scope: Scope) -> None:
    """Refuse an unknown Content-Encoding, for a body that could not be read.

    Other bodies are not checked, since some clients put a character set or the like in this header.
    """
    stated = b",".join(value for name, value in scope["headers"] if name == b"content-encoding")
    for coding in stated.decode("latin-1").lower().replace(",", " ").split():
        if coding not in ("gzip", "x-gzip", "identity") and not coding.startswith("utf"):
            raise InvalidJsonError(
                f"the body has Content-Encoding {brief(coding)}, which assocd cannot undo; send it plain, or as gzip"
            ) from None


def _refuse_options(query: bytes) -> None:
    """Refuse a request's field in the URL, where it would be ignored. Other parameters may be a proxy's own."""
    for name in parse_qs(query.decode("latin-1")).keys() & _FIELDS:
        raise InvalidProblemError.at(f"/{name}", "goes in the JSON body, not in the URL")
