"""uvicorn's HTTP protocol, with bounds on what a connection may cost outside a request's own limits.

Headers and trailers past 64 KiB get 400, and trailers are otherwise ignored. A connection that stalls in its headers,
or does not read its answers, is dropped after the upload timeout (`app_state["patience"]`).

A request may be refused before its body has arrived. If the connection is then to close, the server first discards what
still comes, so that the client can read the refusal: until 5 s of silence, and for at most the upload timeout. Refusing
a request that waits on `Expect: 100-continue` always closes the connection.
"""

import asyncio
import socket
from contextlib import suppress
from http import HTTPStatus
from itertools import chain

import httptools
import orjson
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from assocd.wire.documents import status_document

_MAX_HEAD_BYTES = 1 << 16
_LONG_HEAD = f"the headers have more than the limit of {_MAX_HEAD_BYTES:,} bytes"
_LOOKS = 4  # checks for a stalled connection, in each upload timeout
_LINGER_SECONDS = 5.0  # of silence, after which a refused client has nothing more on its way


class _LongHeadError(Exception):
    pass


class Connection(HttpToolsProtocol):
    _head_bytes = 0  # since the last whole head or piece of body, so trailers count too
    _watch: asyncio.TimerHandle
    _suspect: object = None
    _strikes = 0
    _fields = 0  # of the last head; any more are trailers
    _mid_request = False
    _heard: float | None = None  # when the client last sent anything, once the connection is lingering

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._look()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        if self._heard is not None:
            self._heard = self.loop.time()
            return None
        self._head_bytes += len(data)
        try:
            while True:
                try:
                    self.parser.feed_data(data)
                    break
                except httptools.HttpParserUpgrade as upgrade:
                    if self.parser.get_method() == b"CONNECT":
                        return self._refuse("assocd is not a proxy")
                    data = self._decline_upgrade() + data[upgrade.args[0] :]
        except httptools.HttpParserError as error:
            if isinstance(error.__context__, _LongHeadError):
                return self._refuse(_LONG_HEAD)
            return self._refuse("the request is not valid HTTP/1.1; check the URL's scheme and the headers")
        if self._head_bytes > _MAX_HEAD_BYTES:
            self._refuse(_LONG_HEAD)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        self._measure_head()
        self._mid_request = True
        super().on_headers_complete()
        self.headers = self.headers.copy()  # trailers are added to this list, and must not reach the request's own
        if not self.parser.should_upgrade():
            self.cycle.transport = _Outlet(self, self.cycle)  # type: ignore[assignment]

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if len(self.headers) > self._fields:
            self._measure_head()
        self._mid_request = False
        super().on_message_complete()

    def is_closing(self) -> bool:
        return self._heard is not None or self.transport.is_closing()

    def close(self) -> None:
        """End the connection after a response."""
        if self._mid_request or self.pipeline:
            self._linger()
        elif not self.is_closing():
            self.transport.close()

    def shutdown(self) -> None:
        super().shutdown()
        if self.scheme == "https":
            self._stop_reading_once_closed()

    def _stop_reading_once_closed(self) -> None:
        """TLS waits for the client's own close_notify, which an idle client never sends.

        The end of reading ends that wait. Unlike an abort, it lets the rest of an answer reach a slow client.
        """
        if self not in self.connections:
            return
        if self.transport.is_closing() and not self.transport.get_write_buffer_size():
            with suppress(OSError), self.transport.get_extra_info("socket").dup() as link:
                link.shutdown(socket.SHUT_RD)
        else:
            self.loop.call_later(0.1, self._stop_reading_once_closed)

    def _linger(self) -> None:
        """Close in stages (RFC 9112, 9.6): stop writing, and discard what still comes.

        Closing a socket with bytes unread resets the connection, and the client may then never see its answer.
        """
        if self.is_closing():
            return
        self._heard = self.loop.time()
        self.pipeline.clear()
        if self.cycle is not None and not self.cycle.response_complete:
            self.cycle.disconnected = True
            self.cycle.message_event.set()
        if self.transport.can_write_eof():  # TLS cannot
            with suppress(OSError):
                self.transport.write_eof()
        self.flow.resume_reading()
        self._watch.cancel()
        self._await_silence(self._heard + self.app_state["patience"])

    def _await_silence(self, latest: float) -> None:
        assert self._heard is not None
        left = min(self._heard + _LINGER_SECONDS, latest) - self.loop.time()
        if left > 0.01:
            self._watch = self.loop.call_later(left, self._await_silence, latest)
        else:
            self.transport.close()
            self._look()

    def _measure_head(self) -> None:
        """Refuse a long head that came whole in one read. The count in `data_received` stops one that never ends."""
        self._fields = len(self.headers)
        if len(self.url) + sum(map(len, chain.from_iterable(self.headers))) + 4 * self._fields > _MAX_HEAD_BYTES:
            raise _LongHeadError

    def _should_upgrade(self) -> bool:
        return True  # which makes uvicorn leave such a request to `_decline_upgrade`

    def _decline_upgrade(self) -> bytes:
        """Reset the parser, and return the request's head without its Upgrade header, to be parsed again.

        Java's client offers HTTP/2 with that header, and httptools then skips the body.
        """
        start = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        self.parser = httptools.HttpRequestParser(self)
        return b"\r\n".join([start, *(b"%b: %b" % pair for pair in self.headers if pair[0] != b"upgrade"), b"\r\n"])

    def _refuse(self, detail: str) -> None:
        self.logger.warning(detail)
        body = orjson.dumps(status_document(HTTPStatus.BAD_REQUEST, detail))
        self.transport.write(
            b"HTTP/1.1 400 Bad Request\r\ncontent-type: application/problem+json\r\ncontent-length: %d\r\n"
            b"connection: close\r\n\r\n%b" % (len(body), body)
        )
        self._linger()

    def _look(self) -> None:
        """Drop a connection that for too long has not read its answers, or has not sent a whole head."""
        answering = self.cycle is not None and not self.cycle.response_complete
        stalled = (
            self.transport.is_closing() or self.flow.write_paused or not (answering or self.timeout_keep_alive_task)
        )
        suspect = self.cycle or self
        self._strikes = (self._strikes + 1 if suspect is self._suspect else 1) if stalled else 0
        self._suspect = suspect
        if self._strikes > _LOOKS:
            self.transport.abort()
        else:
            self._watch = self.loop.call_later(self.app_state["patience"] / _LOOKS, self._look)


class _Outlet:
    """The transport, as one request sees it."""

    __slots__ = ("_connection", "_head", "_uninvited")

    def __init__(self, connection: Connection, cycle: RequestResponseCycle) -> None:
        self._connection = connection
        # The head of a POST's answer goes with its body: a proxy cannot retry once it has the head.
        self._head: bytes | None = None if cycle.scope["method"] == "POST" else b""
        # A client that is refused while it waits for 100 Continue may or may not send its body, so none can follow.
        self._uninvited = None
        if cycle.waiting_for_100_continue and cycle.keep_alive:
            self._uninvited, cycle.keep_alive = cycle, False

    def write(self, data: bytes) -> None:
        if self.is_closing():
            return
        if self._head is not None:
            self._connection.transport.write(self._head + data)
            self._head = b""
        elif data.startswith(b"HTTP/1.1 100"):
            self._connection.transport.write(data)
            if self._uninvited is not None:
                self._uninvited.keep_alive = True
        else:
            self._head = data
        self._uninvited = None

    def is_closing(self) -> bool:
        return self._connection.is_closing()

    def close(self) -> None:
        self._connection.close()
